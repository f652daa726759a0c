"""The user's own functions: where they come from, and how a solver among them is called."""

import importlib.util
import inspect
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gsopt.groups import Groups
from gsopt.groups._layouts import owners_of
from gsopt.inputs._checks import as_array, check_flag
from gsopt.solution import Solution, Status
from gsopt.sweep._method import Answer, checked_label

#: Other libraries need not be safe in threads, so their code runs one call at a time.
ONE_AT_A_TIME = threading.Lock()
MODULE = "gsopt_plugin"


def load_plugin(path: Any) -> dict[str, Callable[..., Any]]:
    """Run the file that the user named, and return its functions."""
    if path is None:
        return {}
    spec = importlib.util.spec_from_file_location(MODULE, path)
    if spec is None or spec.loader is None or not Path(path).is_file():
        raise ValueError(f"plugin {path} is not a Python file")
    module = sys.modules[MODULE] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise ValueError(f"plugin {path} does not load: {describe(error)}") from error
    return {name: value for name, value in vars(module).items() if callable(value)}


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)  # a partial
    return getattr(function, "__name__", type(function).__name__)


def describe(error: BaseException) -> str:
    first = next(iter(str(error).strip().splitlines()), "")
    return "".join(c if c.isprintable() else " " for c in f"{type(error).__name__}: {first}")


class OwnMethod:
    """A [[method]] table whose solver is `function(A, b, groups, s, **further keys)`."""

    def __init__(self, table: dict[str, Any], function: Callable[..., Any]) -> None:
        self.function, self.jit = function, table.get("jit", True)
        check_flag(self.jit, "jit")
        self.label = checked_label(table.get("label", table["solver"]))
        self.options = {k: v for k, v in table.items() if k not in ("solver", "label", "jit")}
        self.table = table | {"jit": self.jit}
        try:
            inspect.signature(function).bind("A", "b", "groups", "s", **self.options)
        except TypeError as error:
            raise ValueError(f"{table['solver']} must take (A, b, groups, s): {error}") from None

    def solve(self, A: Any, b: Any, groups: Groups, known: dict[str, Any]) -> Answer:
        given = groups if self.jit else owners_of(groups)
        found = self.function(A, b, given, known["s"], **self.options)
        x = as_array(found.x if isinstance(found, Solution) else found, "x", real=False)
        if x.shape != (shape := (groups.n, *b.shape[1:])):
            raise ValueError(f"x must have shape {shape}, not {x.shape}")
        if isinstance(found, Solution):
            return Answer(
                x, found.status, found.steps, None if found.std is None else found.support
            )
        return Answer(x, np.int32(Status.CONVERGED), np.int32(0))
