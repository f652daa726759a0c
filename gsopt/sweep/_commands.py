"""Running a sweep, and reading its results."""

import os
from pathlib import Path
from typing import Any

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

    Args:
        config: A TOML file, the name of a bundled config, or a dict of the same tables.
        progress: Whether to show a progress bar.
        figures: Whether to draw the figures.
    """
    from tqdm import tqdm

    checked, path = Config(config), Path(out)
    check_folder(path, checked)
    runner = Runner(checked)
    with writing(path, checked) as writer:
        done = writer.done
        with tqdm(
            total=done.size,
            initial=int(done.sum()),
            unit="solve",
            smoothing=0.02,
            disable=not progress,
        ) as bar:
            for task, scores in runner.run(runner.tasks(done)):
                writer.save(task, scores)
                bar.update(int(task.missing.sum()))
        return _report(writer.folder, figures)[0]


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
