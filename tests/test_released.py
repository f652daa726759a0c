"""The names and signatures that the released README and docs show keep working.

`released.json` lists those of commit ea6b54d. An entry goes only with an upgrade step in
CHANGELOG.md.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def find(name):
    module, _, path = name.partition(":")
    found = importlib.import_module(module)
    for part in path.split("."):
        fields = getattr(found, "__dataclass_fields__", {})
        found = fields[part] if part in fields else getattr(found, part)
    return found


def parameters(function):
    """Name, kind and default of each parameter. A required one has the default None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("module", sorted({name.partition(":")[0] for name in RELEASED}))
def test_released_calls_still_bind_as_they_did(module):
    for name, before in RELEASED.items():
        if not name.startswith(f"{module}:"):
            continue
        found = find(name)
        if not isinstance(before, list):  # an attribute, with its value if it is a status
            assert before is None or found == before, name
            continue
        # An argument that has gained a default binds as it did.
        required = [p[0] for p in before if p[2] is None]
        now = [[*p[:2], None if p[0] in required else p[2]] for p in parameters(found)]
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional, name
        assert not [p for p in before if p not in now], name
        added = [p for p in now if p not in before and not p[1].startswith("VAR")]
        assert not [p for p in added if p[2] is None], f"{name} has a new required argument"


def test_released_names_are_still_exported():
    for name in RELEASED:
        module, _, path = name.partition(":")
        exported = getattr(importlib.import_module(module), "__all__", None)
        assert exported is None or path.split(".")[0] in exported, name
