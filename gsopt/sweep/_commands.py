"""Running a sweep, and reading its results."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gsopt.inputs._checks import check_range
from gsopt.sweep import _hosts
from gsopt.sweep._config import Config
from gsopt.sweep._records import MISSING
from gsopt.sweep._runner import Runner
from gsopt.sweep._sampling import rounds
from gsopt.sweep._signals import deferred
from gsopt.sweep._store import Folder, check_folder, started_matrix, writing
from gsopt.sweep._summary import fitted, save_table, summarise
from gsopt.sweep._transition import transitions

Location = str | os.PathLike[str]


def run(
    config: Location | dict[str, Any],
    out: Location,
    *,
    progress: bool = True,
    figures: bool = True,
    plugin: Location | None = None,
) -> list[dict[str, Any]]:
    """Run a sweep into the folder `out`, or finish or grow the one there. Returns `summary(out)`.

    After `jax.distributed.initialize`, call it on every process. Process 0 writes the folder, and
    the others return an empty list.

    Args:
        config: A TOML file, the name of a bundled config, or a dict of the same tables.
        progress: Whether to show a progress bar.
        figures: Whether to draw the figures.
        plugin: A Python file to run, whose functions the config may name.
    """
    folder = solve(config, Path(out), progress, plugin)
    return report(folder, figures)[0] if folder else []


def solve(source: Any, path: Path, progress: bool, plugin: Any = None) -> Folder | None:
    """Save the missing trials. Only process 0 gets the folder."""
    from tqdm import tqdm

    _hosts.meet()
    first = jax.process_index() == 0
    started_on = _hosts.from_first(np.array([started_matrix(path) if first else ""], "S64"))
    with contextlib.ExitStack() as stack:
        try:
            config = Config(source, started_on[0].decode(), plugin)
            if first:
                check_folder(path, config)
            runner = Runner(config)
            writer = stack.enter_context(writing(path, config)) if first else None
        except (ValueError, TypeError, OSError) as error:
            _hosts.agree(None, str(error))
            raise
        _hosts.agree(config.identity, "")
        saved = writer.outcomes if writer else np.zeros(config.shape, np.int8)
        outcomes = _hosts.from_first(saved).copy()
        told = set()
        bar = tqdm(
            total=None if config.precision else outcomes.size,
            initial=int((outcomes != MISSING).sum()),
            unit="solve",
            smoothing=0.02,
            disable=not (progress and first),
        )
        with bar, deferred() as stop:
            for records in _missing(runner, outcomes, stop):
                bar.update(len(records))
                if not writer:
                    continue
                writer.save(records)
                for method, message in records[records["message"] != b""][["method", "message"]]:
                    if method not in told:
                        told.add(method)
                        label, text = config.methods[method].label, message.decode(errors="replace")
                        bar.write(f"gsopt: {label} failed a trial with {text}", file=sys.stderr)
    return writer.folder if writer else None


def _missing(runner: Runner, outcomes: np.ndarray, stop: list[int]) -> Iterator[np.ndarray]:
    """Every process's new records. Each enters them all, and so chooses the same next round."""
    for todo in rounds(runner.config, outcomes, runner.kernel_of):
        for records in _hosts.pooled(runner.run(todo, stop), stop):
            outcomes[records["cell"], records["trial"], records["method"]] = records["success"]
            yield records
        if stop:
            return


def summary(out: Location) -> list[dict[str, Any]]:
    """The rows of `summary.csv` as dicts, computed from the trials saved so far."""
    return summarise(Folder(Path(out)))


def plot(out: Location, *, width: float | None = None) -> list[Path]:
    """Rewrite the summary and the figures from the trials saved so far; return the figures.

    They follow the matplotlib style that is in force. `width` is theirs in inches.
    """
    if width is not None:
        check_range(width, "width", "[2, 40]")
    return report(Folder(Path(out)), True, width)[1]


def report(
    folder: Folder, figures: bool, width: float | None = None
) -> tuple[list[dict[str, Any]], list[Path]]:
    rows = summarise(folder)
    if not rows:
        raise ValueError(f"{folder.path} holds no trials yet; run the sweep first")
    fits = transitions(folder.grid, rows)
    save_table(folder.path / "summary.csv", rows)
    save_table(folder.path / "transition.csv", fitted(folder, fits))
    if not figures:
        return rows, []
    from gsopt.sweep._figures import save_figures

    return rows, save_figures(folder, rows, fits, width)
