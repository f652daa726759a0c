import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from gsopt.sweep._matrix_file import read_matrix
from gsopt.sweep._matrix_text import Layout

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
    "r.txt": lambda path: path.write_text('"V1" "V2" "V3"\n"1" 1.5 -2 3\n"7" 0.25 0 -1e-3\n'),
    "r.csv": lambda path: path.write_text("a,b,c\n1,1.5,-2,3\n2,0.25,0,-1e-3\n"),
    "genes.tsv": lambda path: pd.DataFrame(
        A, pd.Index(["p53", "myc"], name="gene"), list("abc")
    ).to_csv(path, sep="\t"),
    "spectra.csv": lambda path: pd.DataFrame(A, ["x", "y"], [400, 410, 425]).to_csv(path),
    "titled.txt": lambda path: path.write_text(
        "My matrix, of Monday, all of it, again\n" + TEXT.replace(",", " ")
    ),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(A)),
    "sparse.mtx": lambda path: io.mmwrite(path, sparse.coo_array(A)),
    "dense.mtx": lambda path: io.mmwrite(path, A),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_reads_the_same(name, tmp_path):
    WRITERS[name](tmp_path / name)
    reading = read_matrix(tmp_path / name, np.float64, Layout())
    assert np.array_equal(reading.matrix, A) and not reading.doubts


@pytest.mark.parametrize(
    "write",
    [
        lambda path, Z: np.savetxt(path, Z, delimiter=","),
        lambda path, Z: pd.DataFrame(Z).to_csv(path),
        lambda path, Z: path.write_text("1.5,-2+1i,3\n0.25 - 2i,0,-1e-3+0i\n"),
    ],
)
def test_complex_entries(write, tmp_path):
    Z = A + np.array([[0, 1j, 0], [-2j, 0, 0]])
    write(tmp_path / "a.csv", Z)
    assert np.array_equal(read_matrix(tmp_path / "a.csv", np.float64, Layout()).matrix, Z)


@pytest.mark.parametrize(
    ("text", "key", "shape", "with_names"),
    [
        ("400,410,425\n" + TEXT, "header", (3, 3), (2, 3)),
        ("1,2,3\n" + TEXT, "header", (3, 3), (2, 3)),
        ("0,1,2\n" + TEXT, "header", (3, 3), (2, 3)),
        ("id,a,b\n1,5,2\n2,3,9\n", "row_names", (2, 3), (2, 2)),
        ("1,5,2\n2,3,9\n3,0,1\n", "row_names", (3, 3), (3, 2)),
        ("a,b\n17,5,2\n4,3,9\n", "row_names", (2, 3), (2, 2)),
    ],
)
def test_an_ambiguous_file_is_doubted_until_a_key_settles_it(
    text, key, shape, with_names, tmp_path
):
    (path := tmp_path / "a.csv").write_text(text)
    (doubt,) = read_matrix(path, np.float32, Layout()).doubts
    assert f"matrix_{key}" in doubt
    for flag, expected in ((False, shape), (True, with_names)):
        reading = read_matrix(path, np.float32, Layout(**{key: flag}))
        assert reading.matrix.shape == expected and not reading.doubts


AMOUNTS = np.array([[1200.5, -30.25, 7.0], [-1234567.0, 0.5, 4000.0], [3.0, 2.0, 1.5]])


@pytest.mark.parametrize(
    "text",
    [
        "P01;P02,1200.5,-30.25,7\nP03,-1234567,0.5,4000\nP04,3,2,1.5\n",
        "P01;P02\t1200.5\t-30.25\t7\nP03, P05\t-1234567\t0.5\t4000\nP04\t3\t2\t1.5\n",
        '"1,200.50",(30.25),7\n"(1,234,567)",0.5,"4,000"\n3,2,1.5\n',
        "1,200.50\t-30.25\t7\n-1,234,567\t0.5\t4,000\n3\t2\t1.5\n",
        "1.200,5;(30,25);7\n-1.234.567;0,5;4.000\n3;2;1,5\n",
        "1 200,5;-30,25;7\n-1 234 567;0,5;4 000\n3;2;1,5\n",
        "a,site,b,c\n1200.5,Ely,-30.25,7\n-1234567,Rye,0.5,4000\n3,Wem,2,1.5\n",
    ],
)
def test_numbers_as_people_save_them(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    reading = read_matrix(tmp_path / "a.csv", np.float64, Layout())
    assert np.array_equal(reading.matrix, AMOUNTS) and not reading.doubts


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("a,1,5\nb,3,2\nTotal,4,7\n", "line 3 is read as data but is named 'Total'"),
        ("a,b,Sum\n1,5,6\n3,2,5\n", "last column is read as data but is named 'Sum'"),
        ("1,5,\n3,2,\n", "column 3 is empty"),
        ("1,200;7\n3,400;2\n", "'1,200' is read with a decimal comma"),
    ],
)
def test_what_may_not_be_meant_is_named(text, doubt, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    (found,) = read_matrix(tmp_path / "a.csv", np.float64, Layout()).doubts
    assert doubt in found


def write_huge_table(path):
    with path.open("wb") as file:
        file.write(TEXT.encode() * 100)
        file.truncate(2**32)  # a hole, which takes no disk


def write_stray_index(path):
    np.savez(path, format=b"csr", shape=[1, 2], data=[1.0], indices=[10**9], indptr=[0, 1])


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
        ("a.npy", lambda path: np.save(path, A.astype(object)), "must hold numbers"),
        ("a.csv", lambda path: path.write_text("a,b,c\n1,2,\n3,4,\n"), "'c' has no value"),
        ("a.csv", lambda path: path.write_text("a,b,c\n"), "a header and no rows"),
        ("a.csv", lambda path: path.write_text("NA,2\nNA,4\n"), "line 1 holds 'NA'"),
        ("a.csv", write_huge_table, "rows or more of 3 are past the limit"),
        ("a.npz", lambda path: sparse.save_npz(path, sparse.eye_array(10**5)), "past the limit"),
        ("a.npz", write_stray_index, "indices must be"),
        ("a.npy", write_huge_header, "past the limit"),
        ("a.npz", lambda path: np.savez(path, A, A), "one matrix, or one named A"),
        ("a.mat", lambda path: path.write_text("text"), "cannot read matrix"),
        ("a.xlsx", lambda path: path.touch(), "must be a .npy"),
    ],
)
def test_bad_files(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        read_matrix(tmp_path / name, np.float32, Layout())
