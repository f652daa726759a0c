"""The command that runs the papers resumes, and says what it could not do."""

import tomllib
from pathlib import Path

import pytest

from experiments.papers import __main__ as papers

TINY = """
[instance]
n = 16
m = 12
group_size = 2
s = [1, 2]
[run]
trials = 2
[[method]]
solver = "OMP"
"""


def test_a_job_that_has_ended_is_not_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(papers, "SWEEPS", ["tiny.toml"])
    (tmp_path / "tiny.toml").write_text(TINY)
    papers.main(["tiny"])
    trials = tmp_path / "results/papers/tiny.toml/trials.csv"
    assert len(trials.read_text().splitlines()) == 1 + 4
    (tmp_path / "tiny.toml").write_text("a second run would fail on this")
    papers.main(["tiny"])


def test_a_shortened_sweep_differs_only_in_its_trials(tmp_path):
    short = tomllib.loads(Path(papers.config_for("jiang_fig4b", tmp_path / "new")).read_text())
    whole = tomllib.loads((papers.CONFIGS / "jiang_fig4b.toml").read_text())
    assert short["run"].pop("trials") < whole["run"].pop("trials")
    assert short == whole


def test_a_sweep_of_one_solver_has_the_same_instances(tmp_path):
    alone = tomllib.loads(Path(papers.config_for("jiang_fig4b_hiwt", tmp_path)).read_text())
    whole = tomllib.loads((papers.CONFIGS / "jiang_fig4b.toml").read_text())
    assert alone["method"] == [{"solver": "HIWT"}]
    assert alone["instance"] == whole["instance"]


def test_a_job_without_its_data_is_named(tmp_path):
    with pytest.raises(SystemExit, match="not finished: li_table1"):
        papers.main(["li_table1", "--out", str(tmp_path)])
    assert not list(tmp_path.iterdir())
