"""Imports point down the layers of docs/contributing.md, which meet through documented methods."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "gsopt"
LAYERS = ["__main__", "cli", "sweep", "estimators", "nn", "plot", "problems", "criteria"]
LAYERS += ["defaults", "solvers", "losses", "penalties", "solution", "operators", "groups"]
LAYERS += ["runtime", "linalg", "inputs", "_tree"]
#: `solvers.Auto` is a released name, and this file only lists such names.
FACADE = "gsopt.solvers"
#: Named tuples and `os` have these.
STANDARD = {"_replace", "_asdict", "_fields", "_field_defaults", "_make", "_exit"}


def name_of(file):
    parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


TREES = {name_of(file): ast.parse(file.read_text()) for file in PACKAGE.rglob("*.py")}


def imports_of(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        if isinstance(node, ast.ImportFrom):
            for name in node.names:
                whole = f"{node.module}.{name.name}"
                yield whole if whole in TREES else node.module


GRAPH = {name: set(imports_of(tree)) & set(TREES) - {"gsopt"} for name, tree in TREES.items()}
del GRAPH["gsopt"]


def layer_of(name):
    return name.split(".")[1]


def upward(graph):
    return [
        (name, other)
        for name, used in graph.items()
        for other in used
        if LAYERS.index(layer_of(other)) < LAYERS.index(layer_of(name)) and name != FACADE
    ]


def test_there_is_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_imports_point_down():
    assert upward({"gsopt.sweep._store": {"gsopt.cli"}})
    assert not upward(GRAPH)
    for name, used in GRAPH.items():
        if name.startswith("gsopt.solvers.core"):
            assert all(".core" in other for other in used if ".solvers" in other), name


def members_of(tree):
    """The names that its classes define."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
        for member in node.body if isinstance(node, ast.ClassDef) else ():
            if isinstance(member, ast.FunctionDef):
                yield member.name
            if isinstance(member, ast.AnnAssign):
                yield member.target.id


def underscore_uses(tree):
    for node in ast.walk(tree):
        private = isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_"
        if private and getattr(node.value, "id", None) not in ("self", "cls"):
            yield node.attr


def test_packages_seldom_use_each_others_underscore_members():
    own = defaultdict(set)
    for name in GRAPH:
        own[layer_of(name)].update(members_of(TREES[name]))
    foreign = [
        (name, member)
        for name in GRAPH
        for member in underscore_uses(TREES[name])
        if member not in own[layer_of(name)] | STANDARD
    ]
    assert 0 < len(foreign) < 50, foreign
