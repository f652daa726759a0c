"""A [[method]] table: how one solver is called on an instance."""

import dataclasses
import inspect
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt import losses, penalties, problems
from gsopt.groups import Groups, project
from gsopt.inputs._checks import check_choice, check_flag, check_range
from gsopt.operators._base import by_column
from gsopt.problems._request import METHODS
from gsopt.sweep._text import check_keys, is_one_line
from gsopt.sweep.instances import NOISES

BLIND_KEYS = ("solver", "label", "tol", "max_steps")
KEYS = (
    *BLIND_KEYS,
    "loss",
    "penalty",
    "project",
    "s_offset",
    "lam_ratio",
    "budget",
    "budget_ratio",
)

#: A proof is steered from the host, which a compiled batch of trials cannot be.
NAMES = ("default", "recover", *(name for name in METHODS if name != "BranchAndBound"))

#: As the value of a solver's `s` or `noise`, it stands for the cell's.
FROM_CELL = "instance"


class Answer(NamedTuple):
    x: Array
    status: Any
    steps: Any
    support: Any = None  # if it is not where x is nonzero


def checked_label(label: Any) -> str:
    if not (isinstance(label, str) and is_one_line(label)):
        raise ValueError(f"label must be one line of text, not {label!r}")
    check_range(len(label.strip()), "the length of label", "[1, 200]")
    return label.strip()


class Method:
    def __init__(self, table: Any) -> None:
        if not isinstance(table, dict) or "solver" not in table:
            raise ValueError('each [[method]] needs a key like solver = "HIWT"')
        self.table, name = table, table["solver"]
        check_choice(name, "solver, unless it is a function of the plugin,", NAMES)
        self.solver: Any = METHODS.get(name)
        self.recovers = name == "recover"
        options = _fields(self.solver) if self.solver else ["noise"] * self.recovers
        check_keys(
            table, f"[[method]] {name}", (*(BLIND_KEYS if self.recovers else KEYS), *options)
        )
        self.options = {key: table[key] for key in options if key in table}

        shown = [f"{key}={value}" for key, value in self.options.items()]
        if "penalty" in table:
            shown.insert(0, _build(table["penalty"], "penalty", penalties)[0].__name__)
        described = f"{name} ({', '.join(shown)})" if shown else name
        self.label = checked_label(table.get("label", described))

        check_flag(table.get("project", False), "project")
        check_range(table.get("s_offset", 0), "s_offset", "[-1e9, 1e9]", whole=True)
        tuning = [key for key in ("lam_ratio", "budget", "budget_ratio") if key in table]
        if len(tuning) > 1 or (tuning and "penalty" not in table):
            raise ValueError(
                "lam_ratio, budget and budget_ratio need a penalty and exclude each other"
            )
        for key in tuning:
            check_range(table[key], key, "[0, inf)")

    def solve(self, A: Any, b: Array, groups: Groups, known: dict[str, Any]) -> Answer:
        """Solve from the data and what is `known` of the cell: m, s, noise and noise_type.

        Rows past m are padding.
        """
        table = self.table
        s = jnp.clip(known["s"] + table.get("s_offset", 0), 0, groups.count)
        given = {"s": s, "noise": known["noise"]}
        used = (
            None
            if isinstance(known["m"], int)
            else (jnp.arange(len(b)) < known["m"]).astype(b.real.dtype)
        )
        usual = "Logistic" if known["noise_type"] == "logistic" else "LeastSquares"
        kind, arguments = _build(table.get("loss", usual), "loss", losses)
        loss = kind(A, b, sample_weight=used, **arguments)

        common: dict[str, Any] = {key: table.get(key) for key in ("tol", "max_steps")}
        options = {k: given.get(k, v) if v == FROM_CELL else v for k, v in self.options.items()}
        if self.recovers:
            fit = problems.recover(loss, groups, **options, **common)
            return Answer(fit.x, fit.status, fit.steps, fit.support)
        if self.solver:
            common["method"] = self.solver(**options)
        if "penalty" not in table:
            fit = problems.best_subset(loss, groups, s, **common)
            return Answer(fit.x, fit.status, fit.steps)

        kind, arguments = _build(table["penalty"], "penalty", penalties)
        if "s" in _fields(kind) and arguments.get("s", FROM_CELL) == FROM_CELL:
            arguments["s"] = s
        if "lam_ratio" in table:
            if "lam" in arguments:
                raise ValueError("give lam or lam_ratio, not both")
            gradient = by_column(loss.A.adjoint, loss.value_and_slope(jnp.zeros_like(b))[1])
            arguments["lam"] = table["lam_ratio"] * groups.norms(gradient).max()
        penalty = kind(**arguments)
        if "budget" in table or "budget_ratio" in table:
            budget = table.get("budget", table.get("budget_ratio", 0) * _noise_loss(loss, known))
            fit = problems.constrained(loss, groups, penalty, budget, **common)
        else:
            fit = problems.penalized(loss, groups, penalty, **common)
        x = project(fit.x, groups, s) if table.get("project") else fit.x
        return Answer(x, fit.status, fit.steps)


def _noise_loss(loss: Any, known: dict[str, Any]) -> Array:
    """The loss of typical noise: m evenly spaced quantiles. The drawn noise stays unseen."""
    places = jnp.minimum(np.arange(len(loss.b)), known["m"] - 1) + 0.5
    typical = NOISES[known["noise_type"]]((places / known["m"]).astype(loss.b.real.dtype))
    return loss._total((loss.b.T + known["noise"] * typical).T)


def _fields(kind: Any) -> list[str]:
    data = "A", "b", "sample_weight", "offset"
    return [field.name for field in dataclasses.fields(kind) if field.name not in data]


def _build(given: Any, what: str, module: Any) -> tuple[Any, dict[str, Any]]:
    """The class and arguments for a name, or for a table like { name = "GroupLq", q = 0.5 }."""
    arguments = dict(given) if isinstance(given, dict) else {"name": given}
    name = arguments.pop("name", None)
    concrete = [each for each in module.__all__ if not inspect.isabstract(getattr(module, each))]
    drawn = [each for each in concrete if each not in ("Cox", "Quadratic")]  # these take no A, b
    check_choice(name, f"the name of {what}", drawn)
    check_keys(arguments, f"{what} {name}", _fields(getattr(module, name)))
    return getattr(module, name), arguments
