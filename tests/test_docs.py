"""The examples in the docs run, and the docs name what exists."""

import importlib
import re
import tomllib
from pathlib import Path

import pytest

import gsopt
from gsopt.sweep._config import Config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@pages_with("python")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": __name__})


@pages_with("toml")
def test_configs_are_valid(page):
    for block in blocks(page, "toml"):
        assert Config(tomllib.loads(block)).grid.cells


def test_links_and_commands_lead_somewhere():
    for page in PAGES:
        text = page.read_text()
        for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
            assert (page.parent / link).exists(), (page.name, link)
        for module in re.findall(r"python -m (experiments[\w.]+\w)", text):
            place = ROOT / module.replace(".", "/")
            files = place.with_suffix(".py"), place / "__main__.py"
            assert any(file.exists() for file in files), (page.name, module)


@pytest.mark.parametrize(
    "module", ["criteria", "estimators", "losses", "nn", "operators", "penalties", "solvers"]
)
def test_every_public_name_is_documented(module):
    package = getattr(gsopt, module)
    assert f"::: gsopt.{module}\n" in (ROOT / f"docs/interface/{module}.md").read_text()
    assert not [name for name in package.__all__ if not getattr(package, name).__doc__]


@pytest.mark.parametrize(
    ("package", "page"), [("gsopt", "solves"), ("gsopt.estimators", "estimators")]
)
def test_a_page_that_orders_its_names_has_them_all(package, page):
    listed = re.search(r"members: \[(.*)\]", (ROOT / f"docs/interface/{page}.md").read_text())
    module = importlib.import_module(package)
    public = {name for name in module.__all__ if callable(getattr(module, name))}
    assert set(listed[1].split(", ")) == public
