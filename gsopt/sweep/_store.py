"""A result folder: its manifest and its trials."""

import contextlib
import csv
import io
import itertools
import json
import os
import platform
import time
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

import gsopt
from gsopt.runtime._files import lock_fault, replace_file
from gsopt.sweep._config import Config
from gsopt.sweep._grid import USUAL_FIELDS, Cell, Grid
from gsopt.sweep._growth import objections
from gsopt.sweep._records import MISSING, STATUSES
from gsopt.sweep._text import as_cell, as_csv

#: A folder of format 1 is a valid one of format 2, which it becomes when it grows.
FORMAT, READABLE = 2, (1, 2)
MANIFEST, TRIALS, LOCK = "manifest.json", "trials.csv", ".lock"
OUTCOMES = ("trial", "rel_error", "exact_support", "f1", "success", "status", "steps", "seconds")
CODES = {name: code for code, name in STATUSES.items()}
SYNC_SECONDS = 5.0


def _whole_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """The lines with their numbers. A crash may cut the last short, or leave NULs in any."""
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if line.endswith(b"\n") and b"\0" not in line:
                yield number, line


def _cells(line: bytes) -> list[str]:
    return next(csv.reader([line.decode("utf-8-sig", "replace")]))


class Folder:
    """An existing result folder, for reading. It needs neither the config nor a matrix file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            manifest = json.loads((path / MANIFEST).read_bytes())
            version = manifest["format"]
            if version in READABLE:
                self.identity = manifest["config"]
                self.grid = Grid(self.identity["instance"])
                self.labels = [method["label"] for method in self.identity["method"]]
                own = any("jit" in method for method in self.identity["method"])
                self.columns = ["method", *self.grid.fields, *OUTCOMES] + ["message"] * own
                self.shape = (
                    len(self.grid.cells),
                    self.identity["run"]["trials"],
                    len(self.labels),
                )
        except (FileNotFoundError, NotADirectoryError):
            raise ValueError(f"{path} is not a result folder: it has no {MANIFEST}") from None
        except (ValueError, KeyError, TypeError, RecursionError):
            raise ValueError(f"{path / MANIFEST} is damaged, or not gsopt's") from None
        if version not in READABLE:
            raise ValueError(f"{path} has format {version}; upgrade gsopt to read it")

    def _rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """By line number. Columns that the folder has gained since take their defaults."""
        header = self.columns
        defaults = {key: str(value) for key, value in Cell._field_defaults.items()}
        defaults = {k: v for k, v in defaults.items() if k not in USUAL_FIELDS} | {"message": ""}
        for number, line in _whole_lines(self.path / TRIALS):
            try:
                cells = _cells(line)
                if number == 1 and cells[:2] == self.columns[:2]:
                    header = cells
                elif cells:
                    yield number, defaults | dict(zip(header, cells, strict=True))
            except (ValueError, csv.Error):
                raise self._damaged(number) from None

    def _damaged(self, number: int) -> ValueError:
        return ValueError(
            f"line {number} of {self.path / TRIALS} is damaged, repeated or not from this sweep; "
            "delete that line to go on"
        )

    def mend(self) -> None:
        """Leave only whole lines, under the present header."""
        path = self.path / TRIALS
        path.touch()
        size, last, count, header = 0, 0, 0, None
        for number, line in _whole_lines(path):
            size, last, count = size + len(line), number, count + 1
            header = _cells(line) if number == 1 else header
        if header == self.columns and last == count:  # nothing is missing but the end
            os.truncate(path, size)
            return
        rows = ([row[key] for key in self.columns] for _, row in self._rows())
        replace_file(path, (as_csv([row]) for row in itertools.chain([self.columns], rows)))

    def trials(self) -> Iterator[tuple[int, int, dict[str, float]]]:
        """Each saved trial's cell, method and outcomes."""
        if not (self.path / TRIALS).exists():
            return
        cells = {tuple(map(str, cell)): index for index, cell in enumerate(self.grid.cells)}
        methods = {as_cell(label): index for index, label in enumerate(self.labels)}
        seen = np.zeros(self.shape, bool)
        for number, row in self._rows():
            try:
                row["status"] = str(CODES[row["status"].lower()])
                outcomes = {key: float(row[key]) for key in OUTCOMES}
                cell = cells[tuple(row[key] for key in Cell._fields)]
                place = cell, int(outcomes["trial"]), methods[row["method"]]
                if place[1] < 0 or seen[place] or outcomes["success"] not in (0, 1):
                    raise IndexError
            except (LookupError, ValueError, OverflowError):
                raise self._damaged(number) from None
            seen[place] = True
            yield place[0], place[2], outcomes


class Writer:
    """Appends trials to a folder that it holds locked."""

    def __init__(self, folder: Folder, file: io.FileIO) -> None:
        self.folder, self.file, self.synced = folder, file, time.monotonic()
        #: As they were when the folder was opened.
        self.outcomes = np.full(folder.shape, MISSING, np.int8)
        for cell, method, outcomes in folder.trials():
            self.outcomes[cell, int(outcomes["trial"]), method] = outcomes["success"]

    def save(self, records: np.ndarray) -> None:
        rows, grid = [], self.folder.grid
        for cell, trial, method, success, *scores, seconds, message in records.tolist():
            error, exact, f1, status, steps = scores
            where = as_cell(self.folder.labels[method]), *grid.columns(grid.cells[cell]).values()
            quality = f"{error:.7g}", int(exact), f"{f1:.6g}", success
            ending = STATUSES[int(status)], int(steps), f"{seconds:.4g}"
            row = *where, trial, *quality, *ending, as_cell(message.decode(errors="ignore"))
            rows.append(row[: len(self.folder.columns)])
        content = as_csv(rows)
        while content:
            content = content[self.file.write(content) :]
        if time.monotonic() > self.synced + SYNC_SECONDS:
            os.fsync(self.file.fileno())
            self.synced = time.monotonic()


def started_matrix(path: Path) -> str:
    """The SHA-256 of the matrix file that a folder was started with, if any."""
    with contextlib.suppress(ValueError, OSError, KeyError):
        return ascii(Folder(path).identity["matrix_sha256"]).strip("'")
    return ""


def check_folder(path: Path, config: Config) -> None:
    """Refuse a folder that holds results that this config does not ask for."""
    if path.exists() and not path.is_dir():
        raise ValueError(f"{path} is a file; the results need a folder")
    if (path / MANIFEST).exists():
        for objection in objections(Folder(path).identity, config.identity):
            raise ValueError(
                f"{path} holds the results of another config ({objection}); only add trials, "
                "methods or axis values, or choose another folder"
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
    except (OSError, NotImplementedError) as error:
        busy = isinstance(error, filelock.Timeout) and f"another run is using {path}"
        raise ValueError(f"{lock_fault(path) or busy or error}; choose another folder") from None
    with lock:
        check_folder(path, config)  # a run may have come and gone since the first look
        stored = Folder(path) if (path / MANIFEST).exists() else None
        if stored is None or stored.identity != config.identity:
            for _ in stored.trials() if stored else ():  # a damaged line stops it before any change
                pass
            replace_file(path / MANIFEST, [json.dumps(_manifest(config), indent=2).encode()])
        folder = Folder(path)
        folder.mend()
        with io.FileIO(path / TRIALS, "a") as file:
            try:
                yield Writer(folder, file)
            finally:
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
