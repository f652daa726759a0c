"""Reading a user's own matrix. Its size is checked before its entries are read."""

import csv
import math
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from gsopt.inputs._checks import as_array, as_finite, like
from gsopt.sweep._matrix_text import MAX_ENTRIES, Layout, Reading, read_text

TEXT = ".csv", ".tsv", ".txt", ".dat"


def read_matrix(path: Path, dtype: Any, layout: Layout) -> Reading:
    readers = {".npy": _read_npy, ".npz": _read_npz, ".mat": _read_mat, ".mtx": _read_mtx}
    suffix = path.suffix.lower()
    try:
        if suffix not in (*readers, *TEXT):
            raise ValueError(f"it must be a {', '.join([*readers, *TEXT])} file")
        if suffix in readers and (layout.header or layout.row_names):
            raise ValueError("matrix_header and matrix_row_names are for text files")
        reading = read_text(path, layout) if suffix in TEXT else Reading(readers[suffix](path))
        matrix = as_array(reading.matrix, "it", real=False)
        matrix = np.ascontiguousarray(as_finite(matrix, "it", like(matrix, dtype)))
        return reading._replace(matrix=matrix)
    except OSError as error:
        raise ValueError(f"cannot read matrix {path}: {error.strerror or error}") from None
    except (
        ValueError,
        TypeError,
        KeyError,
        OverflowError,
        EOFError,
        csv.Error,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(f"cannot read matrix {path}: {error}") from None


def _check_size(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(f"its {entries:,} values are past the limit of {MAX_ENTRIES:,}")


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
    if dtype.kind not in "biufc":
        raise ValueError(f"it must hold numbers, not {dtype}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        return _read_array(file)


def _read_npz(path: Path) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        headers = {name: _header(archive.open(f"{name}.npy")) for name in names}
        shapes = {name: header[0] for name, header in headers.items()}
        if "A" in names or not {"format", "shape", "data"} <= set(names):
            return _read_array(archive.open(f"{_choose(shapes)}.npy"))
    from scipy import sparse

    for shape, _, dtype in headers.values():
        _check_size(math.prod(shape) * max(1, dtype.itemsize // 16))
    with np.load(path, allow_pickle=False) as parts:
        _check_shape(tuple(parts["shape"].tolist()))
    return _dense(sparse.load_npz(path))


def _read_mat(path: Path) -> np.ndarray:
    from scipy import io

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
    return _dense(matrix)


def _read_mtx(path: Path) -> np.ndarray:
    from scipy import io

    path.open("rb").close()  # SciPy would blame the format for a missing file
    rows, columns, entries, *_ = io.mminfo(path)
    _check_shape((rows, columns))
    _check_size(entries)
    return _dense(io.mmread(path, spmatrix=False))


def _dense(matrix: Any) -> np.ndarray:
    if hasattr(matrix, "check_format"):  # an index out of range would crash the process
        matrix.check_format(full_check=True)
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
