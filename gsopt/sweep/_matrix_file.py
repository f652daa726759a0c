"""Reading a user's own matrix. Its size is checked before its entries are read."""

import csv
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gsopt._checks import as_array, as_finite
from gsopt.sweep._text import open_text

MAX_ENTRIES = 2**28
MAX_LINE = 2**26


def read_matrix(path: Path, dtype: Any) -> np.ndarray:
    readers = {".npy": _read_npy, ".npz": _read_npz, ".mat": _read_mat, ".csv": _read_csv}
    try:
        if path.suffix.lower() not in readers:
            raise ValueError("it must be a .npy, .npz, .mat or .csv file")
        matrix = as_array(readers[path.suffix.lower()](path), "it")
        return np.ascontiguousarray(as_finite(matrix, "it", dtype))
    except OSError as error:
        raise ValueError(f"cannot read matrix {path}: {error.strerror or error}") from None
    except (ValueError, TypeError, EOFError, csv.Error, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"cannot read matrix {path}: {error}") from None


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"it must be a nonempty 2-D array, but has shape {shape}")
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(f"its shape {shape} is past the limit of {MAX_ENTRIES:,} entries")


def _choose(shapes: dict[str, tuple[int, ...]]) -> str:
    """The array named A, or the only matrix."""
    names = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    if "A" not in shapes and len(names) != 1:
        raise ValueError(f"it must hold one matrix, or one named A, but holds {list(shapes)}")
    name = "A" if "A" in shapes else names[0]
    _check_shape(shapes[name])
    return name


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _read_array(file: IO[bytes]) -> np.ndarray:
    shape, _, dtype = _header(file)
    _check_shape(shape)
    if dtype.kind not in "biuf":
        raise ValueError(f"it must hold real numbers, not {dtype}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        return _read_array(file)


def _read_npz(path: Path) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        shapes = {name: _header(archive.open(f"{name}.npy"))[0] for name in names}
        return _read_array(archive.open(f"{_choose(shapes)}.npy"))


def _read_mat(path: Path) -> np.ndarray:
    from scipy import io, sparse

    with path.open("rb") as file:
        try:
            if io.matlab.matfile_version(file)[0] == 2:
                raise ValueError("it is in MATLAB's v7.3 format; save it with -v7")
            listed = io.whosmat(file)
            nested = ("cell", "struct", "object", "function", "char")
            name = _choose({name: shape for name, shape, kind in listed if kind not in nested})
            matrix = io.loadmat(file, variable_names=[name], spmatrix=False)[name]
        except (io.matlab.MatReadError, IndexError):
            raise ValueError("it is not a MATLAB file") from None
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _read_csv(path: Path) -> np.ndarray:
    # A first pass counts, so that a file past the limit is refused without being held.
    rows = columns = 0
    for _, cells in _table(path):
        rows, columns = rows + 1, columns or len(cells)
        _check_shape((rows, columns))
    _check_shape((rows, columns))
    matrix = np.empty((rows, columns))
    for row, (line, cells) in enumerate(_table(path)):
        if len(cells) != columns:
            raise ValueError(f"line {line} has {len(cells)} values, but the first has {columns}")
        try:
            matrix[row] = cells
        except ValueError:
            bad = next((cell for cell in cells if not _is_number(cell)), "")
            raise ValueError(f"line {line} holds {bad!r}, which is not a number") from None
    return matrix


def _table(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows of numbers with their line numbers, without titles, a header or row names."""
    started = named_rows = False
    for number, cells in _split_lines(path):
        if not started:
            # pandas and R leave the corner empty above row names; pandas numbers its columns.
            counted = [cell for cell in cells if cell] == [
                *map(str, range(len(cells) - (not cells[0])))
            ]
            if not any(_is_number(cell.replace(",", "")) for cell in cells) or (
                counted and len(cells) > 2
            ):
                named_rows = not cells[0]
                continue
        started = True
        yield number, cells[named_rows:]


def _split_lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    # Only names can be in a legacy code page, and names are dropped.
    with open_text(path, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
            if len(line) == MAX_LINE:
                raise ValueError(f"line {number} is past the limit of {MAX_LINE:,} characters")
            delimiter = next((mark for mark in ";\t," if mark in line), " ")
            line = line.strip("\r\n\x1a ").replace("\u2212", "-")
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            cells = [_with_point(cell.strip(), delimiter) for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not line.startswith("# "):  # a comment, unlike a spreadsheet's #DIV/0!
                yield number, cells


def _with_point(cell: str, delimiter: str) -> str:
    """A decimal comma as a point. A cell like "1,200" stays, as it could mean thousands."""
    unclear = delimiter == "," and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell)
    return cell if unclear or "." in cell else cell.replace(",", ".")


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True
