import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from gsopt.sweep._matrix_file import read_matrix

A = np.array([[1.5, -2.0, 3.0], [0.25, 0.0, -1e-3]])
TEXT = "1.5,-2,3\n0.25,0,-1e-3\n"

WRITERS = {
    "a.npy": lambda path: np.save(path, np.asfortranarray(A)),
    "a.npz": lambda path: np.savez(path, labels=np.arange(3), phi=A),
    "a.mat": lambda path: io.savemat(path, {"A": sparse.csc_array(A), "B": A.T}),
    "plain.csv": lambda path: path.write_text(TEXT),
    "bom.csv": lambda path: path.write_bytes(TEXT.replace("\n", "\r\n").encode("utf-8-sig")),
    "wide.csv": lambda path: path.write_bytes(TEXT.replace(",", "\t").encode("utf-16")),
    "german.CSV": lambda path: path.write_bytes(
        ("Größe;b;c\n" + TEXT.replace(",", ";").replace(".", ",") + ";;\n").encode("cp1252")
    ),
    "pandas.csv": lambda path: pd.DataFrame(A).to_csv(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_reads_the_same(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert np.array_equal(read_matrix(tmp_path / name, np.float64), A)


def write_huge_header(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.csv", lambda path: path.write_text("1,2\n3\n"), "line 2 has 1 values"),
        ("a.csv", lambda path: path.write_text("1,2\n3,NA\n"), "line 2 holds 'NA'"),
        ("a.csv", lambda path: path.write_text("1,2\n#DIV/0!,4\n"), "line 2 holds '#DIV/0!'"),
        ("a.csv", lambda path: path.write_text('"1,200","3,400"\n5,6\n'), "line 1 holds '1,200'"),
        ("a.csv", lambda path: path.write_text("1,2\n3,nan\n"), "NaN"),
        ("a.npy", lambda path: np.save(path, A.astype(object)), "real numbers"),
        ("a.npy", write_huge_header, "past the limit"),
        ("a.npz", lambda path: np.savez(path, A, A), "one matrix, or one named A"),
        ("a.mat", lambda path: path.write_text("text"), "cannot read matrix"),
        ("a.xlsx", lambda path: path.touch(), "must be a .npy"),
    ],
)
def test_bad_files(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        read_matrix(tmp_path / name, np.float32)
