"""Running a sweep, and reading its results."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gsopt.sweep import _hosts
from gsopt.sweep._config import Config
from gsopt.sweep._runner import Runner
from gsopt.sweep._store import Folder, check_folder, writing
from gsopt.sweep._summary import save_summary, summarise

Location = str | os.PathLike[str]


def run(
    config: Location | dict[str, Any],
    out: Location,
    *,
    progress: bool = True,
    figures: bool = True,
) -> list[dict[str, Any]]:
    """Run a sweep into the folder `out`, or finish the one that is there. Returns `summary(out)`.

    After `jax.distributed.initialize`, call it on every process. Process 0 writes the folder, and
    the others return an empty list.

    Args:
        config: A TOML file, the name of a bundled config, or a dict of the same tables.
        progress: Whether to show a progress bar.
        figures: Whether to draw the figures.
    """
    from tqdm import tqdm

    alone, first = jax.process_count() == 1, jax.process_index() == 0
    with contextlib.ExitStack() as stack:
        try:
            checked, path = Config(config), Path(out)
            if first:
                check_folder(path, checked)
            runner = Runner(checked)
            writer = stack.enter_context(writing(path, checked)) if first else None
        except (ValueError, TypeError, OSError) as error:
            if not alone:
                _hosts.agree(None, str(error))
            raise
        if not alone:
            _hosts.agree(
                [checked.identity, [kernel.width for kernel in runner.kernels.values()]], ""
            )
        shape = (len(checked.grid.cells), checked.trials, len(checked.methods))
        done = writer.done if writer else np.zeros(shape, bool)
        done = done if alone else _hosts.from_first(done)
        quiet = not (progress and first)
        with tqdm(
            total=done.size, initial=int(done.sum()), unit="solve", smoothing=0.02, disable=quiet
        ) as bar:
            for task, scores in (
                runner.run(runner.tasks(done)) if alone else _hosts.run_shared(runner, done)
            ):
                if writer:
                    writer.save(task, scores)
                bar.update(int(task.missing.sum()))
        return _report(writer.folder, figures)[0] if writer else []


def summary(out: Location) -> list[dict[str, Any]]:
    """The rows of `summary.csv` as dicts, computed from the trials saved so far."""
    return summarise(Folder(Path(out)))


def plot(out: Location) -> list[Path]:
    """Rewrite the summary and the figures from the trials saved so far; return the figures."""
    return _report(Folder(Path(out)), figures=True)[1]


def _report(folder: Folder, figures: bool) -> tuple[list[dict[str, Any]], list[Path]]:
    rows = summarise(folder)
    if not rows:
        raise ValueError(f"{folder.path} holds no trials yet; run the sweep first")
    save_summary(folder, rows)
    if not figures:
        return rows, []
    from gsopt.sweep._figures import Figures

    return rows, Figures(folder, rows).save()
