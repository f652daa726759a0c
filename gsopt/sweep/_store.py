"""A result folder: its manifest and its trials."""

import contextlib
import csv
import io
import json
import os
import platform
import time
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

import gsopt
from gsopt.solution import Status
from gsopt.sweep._config import Config
from gsopt.sweep._grid import Cell, Grid
from gsopt.sweep._runner import Task
from gsopt.sweep._text import as_cell

FORMAT = 1
MANIFEST, TRIALS, LOCK = "manifest.json", "trials.csv", ".lock"
OUTCOMES = ("trial", "rel_error", "exact_support", "f1", "success", "status", "steps", "seconds")
COLUMNS = ("method", *Cell._fields, *OUTCOMES)
SYNC_SECONDS = 5.0


def replace_file(path: Path, content: bytes) -> None:
    """Write a whole file or leave the old one."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


class Folder:
    """An existing result folder, for reading. It needs neither the config nor a matrix file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            manifest = json.loads((path / MANIFEST).read_bytes())
            version = manifest["format"]
            if version == FORMAT:
                self.identity = manifest["config"]
                self.grid = Grid(self.identity["instance"])
                self.labels = [method["label"] for method in self.identity["method"]]
                self.shape = (
                    len(self.grid.cells),
                    self.identity["run"]["trials"],
                    len(self.labels),
                )
        except (FileNotFoundError, NotADirectoryError):
            raise ValueError(f"{path} is not a result folder: it has no {MANIFEST}") from None
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path / MANIFEST} is damaged, or not gsopt's") from None
        if version != FORMAT:
            raise ValueError(f"{path} has format {version}; upgrade gsopt to read it")

    def trials(self) -> Iterator[tuple[int, int, dict[str, float]]]:
        """Each saved trial's cell, method and outcomes. A line cut short by a crash is not one."""
        path = self.path / TRIALS
        if not path.exists():
            return
        cells = {tuple(map(str, cell)): index for index, cell in enumerate(self.grid.cells)}
        methods = {as_cell(label): index for index, label in enumerate(self.labels)}
        seen, split = np.zeros(self.shape, bool), 1 + len(Cell._fields)
        with path.open("rb") as file:
            lines = (line.decode("utf-8-sig", "replace") for line in file if line.endswith(b"\n"))
            for number, row in enumerate(csv.reader(lines), 1):
                if not row or (number == 1 and tuple(row) == COLUMNS):
                    continue
                try:
                    row[COLUMNS.index("status")] = str(
                        Status[row[COLUMNS.index("status")].upper()].value
                    )
                    outcomes = dict(zip(OUTCOMES, map(float, row[split:]), strict=True))
                    place = cells[tuple(row[1:split])], int(outcomes["trial"]), methods[row[0]]
                    if place[1] < 0 or seen[place]:
                        raise IndexError
                except (LookupError, ValueError):
                    raise ValueError(
                        f"line {number} of {path} is damaged, repeated or not from this sweep; "
                        "delete that line to go on"
                    ) from None
                seen[place] = True
                yield place[0], place[2], outcomes


class Writer:
    """Appends trials to a folder that it holds locked."""

    def __init__(self, folder: Folder, config: Config, file: io.FileIO) -> None:
        self.folder, self.config, self.file = folder, config, file
        self.synced = time.monotonic()
        #: Which trials were saved when the folder was opened, by cell, trial and method.
        self.done = np.zeros(folder.shape, bool)
        for cell, method, outcomes in folder.trials():
            self.done[cell, int(outcomes["trial"]), method] = True
        with (folder.path / TRIALS).open("rb") as lines:
            whole = sum(len(line) for line in lines if line.endswith(b"\n"))
        file.truncate(whole)
        if not whole:
            self._append([COLUMNS])

    def save(self, task: Task, scores: np.ndarray) -> None:
        rows, config = [], self.config
        for place, method in np.argwhere(task.missing):
            error, exact, f1, status, steps, seconds = scores[place, method]
            success = exact if config.success == "exact_support" else error < config.success
            where = as_cell(config.methods[method].label), *config.grid.cells[task.cell]
            quality = f"{error:.7g}", int(exact), f"{f1:.6g}", int(success)
            ending = Status(int(status)).name.lower(), int(steps), f"{seconds:.4g}"
            rows.append((*where, task.trials[place], *quality, *ending))
        self._append(rows)

    def _append(self, rows: Iterable[Iterable[Any]]) -> None:
        content = as_csv(rows)
        while content:
            content = content[self.file.write(content) :]
        if time.monotonic() > self.synced + SYNC_SECONDS:
            os.fsync(self.file.fileno())
            self.synced = time.monotonic()


def check_folder(path: Path, config: Config) -> None:
    """Refuse a folder that holds results from anything but this config."""
    if path.exists() and not path.is_dir():
        raise ValueError(f"{path} is a file; the results need a folder")
    if (path / MANIFEST).exists():
        stored = Folder(path).identity
        if differing := [
            k for k in stored | config.identity if stored.get(k) != config.identity.get(k)
        ]:
            raise ValueError(
                f"{path} holds the results of another config (its {differing[0]} differs); "
                "choose another folder"
            )
    elif (path / TRIALS).exists() or (path / "summary.csv").exists():
        raise ValueError(f"{path} holds results but no {MANIFEST}; choose another folder")


@contextlib.contextmanager
def writing(path: Path, config: Config) -> Iterator[Writer]:
    check_folder(path, config)
    path.mkdir(parents=True, exist_ok=True)
    try:
        # The system frees this lock when its process dies, even by kill -9.
        lock = filelock.FileLock(path / LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"another run is using {path}; wait, or choose another folder") from None
    with lock:
        check_folder(path, config)  # a run may have come and gone since the first look
        if not (path / MANIFEST).exists():
            replace_file(path / MANIFEST, json.dumps(_manifest(config), indent=2).encode())
        with io.FileIO(path / TRIALS, "a") as file:
            yield Writer(Folder(path), config, file)
            os.fsync(file.fileno())


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"gsopt": gsopt.__version__, "python": platform.python_version(), **libraries}


def _manifest(config: Config) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "config": config.identity,
        "versions": versions(),
        "device": {"kind": jax.local_devices()[0].device_kind, "count": jax.device_count()},
    }
