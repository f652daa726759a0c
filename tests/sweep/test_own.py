"""The user's own solvers and generators."""

import csv
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsopt
from gsopt import cli, sweep
from tests.sweep.helpers import CONFIG, config, outcomes, run, trials

pytestmark = pytest.mark.xdist_group("own")


def in_jax(A, b, groups, s):
    assert isinstance(b, jax.core.Tracer)
    return gsopt.best_subset(gsopt.losses.LeastSquares(A, b), groups, s, method=gsopt.solvers.OMP())


def in_numpy(A, b, groups, s):
    assert type(A) is type(b) is type(groups) is np.ndarray and type(s) is int
    chosen, x = np.zeros(len(groups), bool), np.zeros(len(groups))
    for _ in range(s):
        chosen |= groups == np.bincount(groups, ((b - A @ x) @ A) ** 2).argmax()
        x[chosen] = np.linalg.lstsq(A[:, chosen], b)[0]
    A[:] = 0  # which no other method may notice
    return x


def errors(folder, label):
    return {key[1:]: value for key, value in outcomes(folder).items() if key[0] == label}


@pytest.mark.parametrize("more", [{}, {"batch": 2, "share_matrix": True}], ids=str)
def test_own_solvers_see_the_same_instances(more, tmp_path):
    methods = [{"solver": in_numpy, "jit": False}, {"solver": "OMP"}, {"solver": in_jax}]
    run(config(4, {"s": [1, 2]}, more, methods), tmp_path)
    for label in ("in_numpy", "in_jax"):
        assert errors(tmp_path, label) == pytest.approx(errors(tmp_path, "OMP"), rel=1e-2)


def fails(A, b, groups, s, how):
    if s == 1:
        return in_numpy(A, b, groups, s)
    if how == "exits":
        sys.exit(0)
    if how == "raises":
        raise RuntimeError('=1+1, "no"\0\nsecond line')
    return {"nan": np.full(len(groups), np.nan), "short": np.zeros(3), "none": None}[how]


def test_a_solver_that_fails_loses_that_trial_only(tmp_path, capsys):
    messages = {"raises": '=1+1, "no"', "nan": "NaN", "short": "shape (48,)", "none": "x must"}
    messages["exits"] = "SystemExit"
    methods = [{"solver": fails, "jit": False, "how": how, "label": how} for how in messages]
    tables = config(3, {"m": 32, "s": [1, 2]}, method=methods)
    assert [row["success"] for row in run(tables, tmp_path, figures=True)] == [1, 0] * 5
    for row in trials(tmp_path):
        assert messages[row["method"]] in row["message"] if row["s"] == "2" else not row["message"]
    assert capsys.readouterr().err.count("failed a trial") == 5
    before = trials(tmp_path)
    run(tables, tmp_path)
    assert trials(tmp_path) == before


def test_a_compiled_solver_that_fails_does_not_end_the_sweep(tmp_path):
    def not_jax(A, b, groups, s):
        return np.linalg.lstsq(A, b)[0]

    def infinite(A, b, groups, s):
        return jnp.where(s == 1, in_jax(A, b, groups, s).x, jnp.inf)

    methods = [{"solver": not_jax}, {"solver": infinite}]
    rows = run(config(2, {"m": 32, "s": [1, 2]}, method=methods), tmp_path)
    assert [row["success"] for row in rows] == [0, 0, 1, 0]
    assert "set jit = false" in trials(tmp_path)[0]["message"]


HANGING = """
import os, signal, sys, time
from tests.sweep.helpers import config, run
signal.signal(signal.SIGINT, signal.default_int_handler)
def hangs(A, b, groups, s):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(1000)
run(config(1, {"m": 24, "s": 1}, method=[{"solver": hangs, "jit": False}]), sys.argv[1])
"""


def test_an_interrupt_ends_python_while_a_solver_hangs(tmp_path):
    command = [sys.executable, "-c", HANGING, str(tmp_path)]
    ended = subprocess.run(command, stderr=subprocess.PIPE, text=True, timeout=200)
    assert "KeyboardInterrupt" in ended.stderr


PLUGIN = """
import pathlib
pathlib.Path(__file__).with_name("ran").touch()
def mine(A, b, groups, s):
    return A.T @ b
"""


def test_only_the_plugin_flag_runs_code(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cli, "_cache_compilations", lambda: None)
    (tmp_path / "mine.py").write_text(PLUGIN)
    (tmp_path / "c.toml").write_text((CONFIG % 1).replace("HIWT", "mine"))
    command = ["sweep", str(tmp_path / "c.toml"), "--out", str(tmp_path / "out")]
    assert cli.main(command) == 2 and "plugin" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()
    assert cli.main([*command, "--plugin", str(tmp_path / "mine.py")]) == 0
    (tmp_path / "ran").unlink()
    assert sweep.plot(tmp_path / "out") and not (tmp_path / "ran").exists()


def identity(rng, m, n, groups, s):
    """Only the first m coefficients are seen."""
    return np.eye(m, n), rng.uniform(1, 2, n) * (groups < s)


def test_a_generator_gives_the_instances(tmp_path):
    tables = config(3, {"generator": identity, "s": [6, 7]}, method=[{"solver": "OMP"}])
    rows = run(tables, tmp_path / "a")
    assert [row["rel_error"] < 0.02 for row in rows] == [True, False, True, True]
    tables["run"]["batch"] = 2
    run(tables, tmp_path / "b")
    assert outcomes(tmp_path / "a") == pytest.approx(outcomes(tmp_path / "b"), rel=1e-2)
    assert len(set(outcomes(tmp_path / "a").values())) == 12


@pytest.mark.parametrize(
    ("instance", "method", "message"),
    [
        ({"generator": lambda *_: (np.eye(3), np.ones(3))}, {}, "A must have shape"),
        ({"generator": lambda *_: 1 / 0}, {}, "generator failed.*ZeroDivisionError"),
        ({"generator": "absent"}, {}, "not a function of the plugin"),
        ({"generator": identity, "matrix": "binary"}, {}, "leave out matrix"),
        ({}, {"solver": lambda A, b: b}, r"must take \(A, b, groups, s\)"),
        ({}, {"solver": in_jax, "jit": "no"}, "jit"),
    ],
)
def test_a_bad_function_is_refused_before_any_work(instance, method, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        run(config(1, instance, method=[{"solver": "OMP"} | method]), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_transitions_are_written_for_a_grid_too(tmp_path):
    methods = [{"solver": "OMP"}, {"solver": lambda A, b, groups, s: 0 * A[0], "label": "=0"}]
    run(config(20, {"m": 24, "s": [1, 2, 3, 4, 5]}, method=methods), tmp_path)
    with open(tmp_path / "transition.csv") as file:
        fitted, failed = csv.DictReader(file)
    rates = [row["success"] for row in sweep.summary(tmp_path)[:5]]
    crossing = np.interp(0.5, rates[::-1], np.arange(5, 0, -1) / 6)
    assert float(fitted["ts_over_m_low"]) < crossing < float(fitted["ts_over_m_high"])
    assert (failed["method"], failed["note"]) == ("'=0", "every trial fails")
