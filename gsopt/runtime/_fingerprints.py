"""Names for compiled programs, which change with anything that could change the program."""

import enum
import functools
import hashlib
import os
import platform
import sys
import types
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial, PyTreeDef

PLAIN = type(None), bool, int, float, str
#: The lines of /proc/cpuinfo that say which instructions a processor has.
PROCESSOR_FIELDS = "vendor_id", "model", "flags", "Features", "CPU implementer", "CPU part"


class ForeignError(Exception):
    """A program depends on code that is not gsopt's, whose changes no fingerprint would show."""


def fingerprint(program: Any) -> str:
    """Of a function, the structure and types of its arguments, and the present settings."""
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    parts = surroundings(), os.environ.get("XLA_FLAGS"), sorted(settings.items()), _plain(program)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@functools.cache
def surroundings() -> tuple[str, ...]:
    """gsopt's source, the libraries that trace and compile it, and the processor."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    versions = jax.__version__, metadata.version("jaxlib"), np.__version__, sys.version
    return source.hexdigest(), *versions, *_processor()


def _processor() -> list[str]:
    listing = Path("/proc/cpuinfo")
    if not listing.exists():  # nothing then tells two models apart, so no other host may share
        return [platform.node(), platform.machine(), platform.processor()]
    first = listing.read_text().split("\n\n")[0].splitlines()
    return [line for line in first if line.startswith(PROCESSOR_FIELDS)]


def _plain(value: Any) -> Any:
    """Nested lists and strings that are the same in every process."""
    if type(value) in PLAIN or isinstance(value, np.dtype | np.generic):
        return repr(value)
    if isinstance(value, PyTreeDef):
        kind, constants = value.node_data() or (None, None)
        constants = getattr(constants, "fun", constants) if kind is Partial else constants
        return _plain((kind, constants, *value.children()))
    if isinstance(value, tuple | list):
        return [_plain(type(value)), *map(_plain, value)]
    if isinstance(value, enum.Enum):
        return _plain((type(value), value.name))
    if isinstance(value, types.MethodType):
        return _plain((value.__self__, value.__name__))
    if value in (tuple, list, dict, type(None), Partial):
        return value.__name__
    if not (isinstance(value, type | types.FunctionType) and _is_own(value)):
        raise ForeignError
    cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    line = value.__code__.co_firstlineno if isinstance(value, types.FunctionType) else 0
    return [value.__module__, value.__qualname__, line, *map(_plain, cells)]


def _is_own(code: Any) -> bool:
    """A function goes by its globals, as `functools.wraps` copies the name of its module."""
    module = code.__module__ if isinstance(code, type) else code.__globals__.get("__name__", "")
    return bool(module.split(".")[0] == "gsopt")
