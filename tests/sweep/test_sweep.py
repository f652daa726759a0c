import csv
import errno
import json
import shutil
import tomllib
import warnings
from pathlib import Path

import filelock
import jax
import matplotlib
import numpy as np
import pytest

import gsopt
from gsopt import cli, sweep
from gsopt.problems._request import METHODS
from gsopt.runtime._files import replace_file
from gsopt.sweep import _machine
from gsopt.sweep._config import Config
from gsopt.sweep._draw import assign_shapes
from gsopt.sweep._runner import Runner
from tests.support import assert_lowers
from tests.sweep.helpers import CONFIG, config, outcomes, run, trials

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.xdist_group("sweep")


def command(capsys, *arguments):
    return cli.main(list(map(str, arguments))), capsys.readouterr()


@pytest.fixture(autouse=True)
def _keep_the_users_cache(monkeypatch):
    monkeypatch.setattr(cli, "_cache_compilations", lambda: None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    methods = [{"solver": "HIWT"}, {"solver": "OMP", "label": '=1+1, "$\\x$" ../'}]
    run(config(method=methods), out, figures=True)
    return out


def test_a_folder_holds_trials_summary_figures_and_manifest(folder):
    rows = trials(folder)
    assert len(rows) == 2 * 6 * 6
    assert {row["exact_support"] for row in rows if row["s"] == "1"} == {"1"}
    assert {row["method"] for row in rows} == {"HIWT", '\'=1+1, "$\\x$" ../'}
    with open(folder / "summary.csv") as file:
        first = next(csv.DictReader(file))
    assert (float(first["success_low"]), first["success"]) == (
        pytest.approx(0.60967, abs=1e-4),
        "1",
    )
    figures = {path.stem for path in folder.glob("*.png")}
    assert figures == {"phase", "difference", "fastest", "transition", "recovery", "error", "time"}
    assert json.loads((folder / "manifest.json").read_text())["versions"]["jax"] == jax.__version__


def test_trials_depend_on_neither_the_batch_nor_the_rest_of_the_grid(folder, tmp_path):
    run(config(5, {"m": 24, "s": [1, 3]}, {"batch": 3}), tmp_path)
    whole = outcomes(folder)
    assert outcomes(tmp_path) == pytest.approx(
        {key: whole[key] for key in outcomes(tmp_path)}, rel=1e-2
    )


def test_a_folder_of_format_1_still_opens_and_resumes(tmp_path, capsys):
    stored = ROOT / "tests" / "sweep" / "format_1"
    shutil.copytree(stored, tmp_path / "out")
    assert command(capsys, "plot", tmp_path / "out")[0] == 0
    lines = (stored / "trials.csv").read_bytes().splitlines(keepends=True)
    (tmp_path / "out" / "trials.csv").write_bytes(b"".join(lines[:4]) + lines[4][:20])
    assert command(capsys, "sweep", stored / "config.toml", "--out", tmp_path / "out")[0] == 0
    assert outcomes(tmp_path / "out") == pytest.approx(outcomes(stored), rel=1e-2)


def test_another_config_or_another_run_is_refused(folder, tmp_path):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match="results of another config"):
        run(config(), folder)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="another run"):
        run(config(), tmp_path)


LQ, LOG = {"name": "GroupLq", "q": 0.5}, {"name": "GroupLog", "eps": 0.1}
EXTRAS = {
    "IWT": {"penalty": "GroupTrimmed", "lam_ratio": 0.02},
    "PGM": {"penalty": LQ, "s": "instance"},
    "IRL1": {"penalty": LQ, "lam_ratio": 0.02, "screening": "strong"},
    "InISSAPL": {"penalty": LQ, "lam_ratio": 0.01, "loss": {"name": "LrNorm", "r": 1.5}},
    "GIR": {"penalty": LOG, "budget_ratio": 1.5},
    "SPA": {"penalty": LOG, "budget_ratio": 1.5},
}


def test_every_solver_runs_from_a_config(tmp_path):
    names = [name for name in METHODS if name != "BranchAndBound"]
    methods = [{"solver": name} | EXTRAS.get(name, {}) for name in names]
    rows = run(config(3, {"s": 1, "amplitude": "uniform"}, {"success": 0.05}, methods), tmp_path)
    assert [row["method"] for row in rows if row["success"] < 1] == []


@pytest.mark.parametrize(
    "settings",
    [
        {"matrix": "orthonormal", "noise_type": "laplace", "within": 2, "amplitude": "signs"},
        {"matrix": "binary", "density": 0.3, "noise_type": "uniform"},
        {"matrix": "correlated", "noise_type": "logistic", "m": 200, "noise": 0.05},
    ],
)
def test_other_families_with_a_shared_matrix_in_float64(settings, tmp_path):
    tables = config(4, {"s": 1} | settings, {"share_matrix": True, "dtype": "float64"})
    assert all(row["success"] == 1 for row in run(tables, tmp_path))


def test_every_method_of_the_demo_recovers_the_easy_cells(tmp_path):
    tables = tomllib.loads((ROOT / "configs/demo.toml").read_text())
    tables["instance"] |= {"m_over_n": 0.5, "ts_over_m": [0.1, 0.2]}
    assert [row["success"] for row in run(tables, tmp_path, figures=True)] == [1] * 6
    assert (tmp_path / "transition.csv").read_text().count("every trial succeeds") == 3


def test_a_users_matrix_is_the_one_that_is_used(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(32, 48))
    matrix[:, :24] = 0  # signals on these groups cannot be found
    np.save(tmp_path / "A.npy", matrix)
    (row,) = run(config(60, {"matrix": tmp_path / "A.npy", "m": 32, "s": 1}), tmp_path / "out")
    assert 0.3 < row["success"] < 0.7


def matrix_config(folder, text, keys=""):
    (folder / "A.txt").write_text(text)
    tables = f'[instance]\nmatrix = "A.txt"\ns = 1\n{keys}\n[run]\ntrials = 4\n'
    (folder / "c.toml").write_text(tables + '[[method]]\nsolver = "OMP"\n')
    return "sweep", folder / "c.toml", "--quiet", "--out"


def test_the_shape_that_was_read_is_shown_with_any_doubt(tmp_path, capsys):
    arguments = matrix_config(tmp_path, "0 1 2\n4 1 7\n3 9 1\n")
    with warnings.catch_warnings(action="default"):
        code, output = command(capsys, *arguments, tmp_path / "out")
    assert code == 0 and "A.txt as 2 x 3, with line 1 as a header and no row names" in output.err
    assert "warning" in output.err and "set matrix_header to true or false" in output.err


def test_a_folder_resumes_on_the_matrix_that_it_was_started_with(tmp_path, capsys):
    text = '"a" "b"\n"1" 1 7\n"2" 9 1\n'  # format 1 was once started with such names as a column
    arguments = matrix_config(tmp_path, text, "matrix_row_names = false")
    assert command(capsys, *arguments, tmp_path / "old")[0] == 0
    arguments = matrix_config(tmp_path, text)
    with warnings.catch_warnings(action="ignore"):
        code, output = command(capsys, *arguments, tmp_path / "old")
    assert code == 0 and "as 2 x 3" in output.err and "as this folder was started" in output.err
    assert Config(tmp_path / "c.toml").matrix.shape == (2, 2)


def test_a_complex_matrix_gets_complex_noise(tmp_path):
    parts = np.random.default_rng(0).normal(size=(2, 32, 48)) / 8
    np.save(tmp_path / "A.npy", parts[0] + 1j * parts[1])
    rows = run(config(4, {"matrix": tmp_path / "A.npy", "s": 1}), tmp_path / "out")
    assert [row["success"] for row in rows] == [1, 1]
    noise = sweep.instances.observe(jax.random.key(0), np.zeros(20_000, np.complex64), 2.0)
    assert np.cov(noise.real, noise.imag) == pytest.approx(2 * np.eye(2), abs=0.1)


@pytest.mark.parametrize("torn", [slice(0, 300), slice(200, 500), slice(-150, None)])
def test_a_torn_write_is_recovered_from(torn, tmp_path):
    stored = ROOT / "tests" / "sweep" / "format_1"
    shutil.copytree(stored, tmp_path / "out")
    content = bytearray((stored / "trials.csv").read_bytes())
    content[torn] = bytes(200_000)
    (tmp_path / "out" / "trials.csv").write_bytes(content)
    assert 0 < sum(row["trials"] for row in sweep.summary(tmp_path / "out")) < 8
    run(stored / "config.toml", tmp_path / "out")
    assert outcomes(tmp_path / "out") == pytest.approx(outcomes(stored), rel=1e-2)


def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(ValueError, match="cannot lock files"):
        run(config(), tmp_path)
    with pytest.raises(OSError, match="cannot lock files"):
        gsopt.enable_cache(tmp_path)


def test_two_writers_of_one_file_do_not_meet(tmp_path):
    def slowly():
        yield b"first"
        replace_file(tmp_path / "summary.csv", [b"second"])

    replace_file(tmp_path / "summary.csv", slowly())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_a_label_stays_text_where_semicolons_separate(tmp_path):
    run(config(1, {"m": 24, "s": 1}, method=[{"solver": "OMP", "label": "a;=1+1;"}]), tmp_path)
    for name in ("trials.csv", "summary.csv"):
        with open(tmp_path / name) as file:
            assert len(list(csv.reader(file, delimiter=";"))[1]) == 1


def test_the_users_matplotlibrc_does_not_spoil_the_ticks(folder):
    before = (folder / "recovery.png").read_bytes()
    with matplotlib.rc_context({"axes.formatter.use_mathtext": True}):
        sweep.plot(folder)
    assert (folder / "recovery.png").read_bytes() == before


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_cgroups_memory_limit_is_heeded(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(line + "\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("100000000\n")
    monkeypatch.setattr(_machine, "PROC", tmp_path)
    monkeypatch.setattr(_machine, "CGROUPS", tmp_path)
    with pytest.raises(ValueError, match=r"needs about 0\.5 GB, but the process may use 0\.1"):
        Runner(Config(config(instance={"m": 2000, "n": 10_000})))


def test_running_out_of_memory_gets_one_line(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cli, "solve", lambda *_, **__: np.empty(2**60, bool))
    code, output = command(capsys, "sweep", "demo", "--out", tmp_path)
    assert code == 2 and "out of memory" in output.err and output.err.count("\n") == 1


def test_a_finished_shape_frees_its_programs():
    runner = Runner(Config(config(1, {"n": [48, 52], "m": 24, "s": 1})))
    assert sum(map(len, runner.run(np.ones((2, 1, 1), bool)))) == 2
    assert [len(kernel._compiled) for kernel in runner.kernels] == [0, 2]  # draw and solve


def test_a_coordinator_that_only_this_host_can_reach_is_named(capsys, monkeypatch):
    monkeypatch.setattr("socket.gethostbyname", lambda host: "127.0.1.1")
    cli._warn_of_loopback("127.0.1.1:9911")
    assert not capsys.readouterr().err
    cli._warn_of_loopback("node:9911")
    assert "--bind" in capsys.readouterr().err


def test_the_kernel_lowers_for_accelerators():
    tables = config(
        instance={"matrix": "orthonormal"}, run={"batch": 3}, method=[{"solver": "default"}]
    )
    runner = Runner(Config(tables))
    (kernel,), cell = runner.kernels, runner.config.grid.cells[0]
    sources, _, common = kernel.outlines(cell)
    assert_lowers(lambda sources: kernel.solvers[0](kernel.draw(sources, common), common), sources)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_bundled_configs_are_valid_and_compile_few_shapes(path):
    checked = Config(path.stem)
    shapes = set(assign_shapes(checked))
    diagrams = {shape._replace(rows=0, padded=False) for shape in shapes}
    assert len(shapes) <= 8 * len(diagrams)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_configs_saved_on_windows(encoding, tmp_path):
    (tmp_path / "c.toml").write_bytes((CONFIG % 6).replace("\n", "\r\n").encode(encoding))
    assert Config(tmp_path / "c.toml").identity == Config(config()).identity


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("noise =", "noize =", "no key 'noize'; did you mean 'noise'"),
        ("stop = 5", "stop = 13", "impossible cell"),
        ("stop = 5", "stop = 1e12", "past the limit"),
        ("n = 48", "n = 4800000000", "past the limit"),
        ("trials = 6", "trials = 1000000000", "past the limit"),
        ("noise = 0.01", 'matrix = "absent.npy"', "cannot read matrix"),
        ('"HIWT"', '"HIWT"\np = 3', "p must be one of"),
        ('"HIWT"', '"IRL1"', "cannot solve this problem"),
        ("[run]", "[run", "not valid TOML"),
        pytest.param("n = 48", "n = " + "[" * 5000 + "]" * 5000, "too deeply", id="nested"),
        ("n = 48\nm = [24, 32]", "n = { start = 48, stop = 80044, step = 4 }\nm = 8", "shapes"),
    ],
)
def test_a_bad_config_gets_one_line_before_any_work(old, new, message, tmp_path, capsys):
    (tmp_path / "c.toml").write_text((CONFIG % 6).replace(old, new))
    code, output = command(capsys, "sweep", tmp_path / "c.toml", "--out", tmp_path / "out")
    assert code == 2 and message in output.err and output.err.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_bench_reports(capsys):
    code, output = command(capsys, "bench")
    assert code == 0
    assert "trials per second" in output.out and jax.__version__ in output.out
    assert "bandwidth bound" in output.out and "answers match the CPU's" in output.out


def test_a_label_is_any_one_line():
    label = "\u03bb\u00a0= 1"
    assert Config(config(method=[{"solver": "HIWT", "label": label}])).methods[0].label == label
    with pytest.raises(ValueError, match="label must be one line"):
        Config(config(method=[{"solver": "HIWT", "label": "a\nb"}]))
