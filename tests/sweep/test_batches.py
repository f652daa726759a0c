"""Batches that span cells, and figures in a user's style."""

import jax
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import image

from gsopt import cli, sweep
from gsopt.sweep import _runner
from gsopt.sweep._config import Config
from gsopt.sweep._kernel import Kernel, bytes_of
from gsopt.sweep._runner import Runner

INSTANCE = {"n": 48, "m": [20, 24, 28], "group_size": 4, "s": [1, 2, 3], "noise": [0.01, 0.1]}


def tables(trials, **run):
    return {"instance": INSTANCE, "run": {"trials": trials, **run}, "method": [{"solver": "HIWT"}]}


@pytest.fixture
def card(monkeypatch):
    """An accelerator of 80 GB, whose programs are not compiled."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(_runner, "memory", lambda device: 80 * 10**9)
    monkeypatch.setattr(Kernel, "check", lambda *_: None)
    monkeypatch.setattr(Kernel, "fit_into", lambda *_: None)


def tasks_of(config):
    return list(Runner(config).tasks(np.ones(config.shape, bool)))


def test_the_papers_phase_diagram_fills_a_card(card):
    config = Config("jiang_fig2_fig3")
    tasks = tasks_of(config)
    assert min(len(task.trials) for task in tasks) >= 1024
    pairs = [pair for task in tasks for pair in zip(task.cells, task.trials, strict=True)]
    assert len(set(pairs)) == len(pairs) == 20 * len(config.grid.cells)


def test_adaptive_rounds_pool_all_curves(card):
    config = Config("demo")
    runner = Runner(config)
    todo = next(sweep._sampling.rounds(config, np.full(config.shape, -1), runner.kernel_of))
    tasks = list(runner.tasks(todo))
    assert len(tasks) == len(config.methods)
    assert len({config.grid.cells[cell].m for cell in tasks[0].cells}) >= 12


def test_a_batch_spans_cells_from_easy_to_hard(monkeypatch):
    monkeypatch.setattr(Kernel, "fit_into", lambda *_: None)
    wide = tables(10, batch=512) | {"instance": INSTANCE | {"m": list(range(20, 30))}}
    config = Config(wide)
    first, rest = tasks_of(config)
    assert (len(first.trials), len(rest.trials)) == (512, 88)
    hardness = [config.grid.cells[cell].difficulty for cell in [*first.cells, *rest.cells]]
    assert hardness == sorted(hardness)


@pytest.mark.parametrize("shared", [False, True])
def test_a_trial_is_the_same_in_any_batch(shared, tmp_path):
    alone, together = (
        sweep.run(tables(2, batch=batch, share_matrix=shared), tmp_path / str(batch), figures=False)
        for batch in (1, 16)
    )
    easy = [pair for pair in zip(alone, together, strict=True) if pair[0]["s"] == 1]
    errors = np.array([[row["rel_error"] for row in pair] for pair in easy])
    np.testing.assert_allclose(errors[:, 0], errors[:, 1], rtol=1e-2)
    assert len(set(errors[:, 0])) == 6


def test_a_batch_shrinks_to_what_the_compiler_says_will_fit():
    config = Config(tables(20, batch=256))
    (kernel,) = Runner(config).kernels
    room = 256 * 4 * 28 * 48
    kernel.fit_into(room, config.grid.cells[0])
    assert 1 < kernel.batch < 256
    assert room / 2 < max(map(bytes_of, kernel._compiled.values())) <= room


def test_figures_follow_a_style_and_a_width(tmp_path, capsys):
    small = tables(1) | {"instance": {"n": 48, "m": 24, "group_size": 4, "s": [1, 2]}}
    sweep.run(small, tmp_path, figures=False)
    with mpl.rc_context({"savefig.dpi": 50}):
        sweep.plot(tmp_path, width=3.4)
    assert image.imread(tmp_path / "recovery.png").shape[1] == 170
    assert cli.main(["plot", str(tmp_path), "--style", "dark_background"]) == 0
    assert not image.imread(tmp_path / "recovery.png")[0, 0, :3].any()
    assert cli.main(["plot", str(tmp_path), "--style", "ggplt"]) == 2
    assert "did you mean 'ggplot'" in capsys.readouterr().err
    with pytest.raises(ValueError, match="width must lie"):
        sweep.plot(tmp_path, width=0)
