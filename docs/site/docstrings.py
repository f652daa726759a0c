"""Griffe extensions, which mend what a reading of the source alone gets wrong."""

import inspect
import pkgutil
import re
from typing import Any

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
MODULES = "criteria", "estimators", "losses", "nn", "operators", "penalties", "solvers"


class PlainText(griffe.Extension):
    """Doctests become code, and the stars of an equation stay stars."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = obj.docstring.value.replace(" * ", " \N{MIDDLE DOT} ")
            examples = iter(DOCTEST.findall(obj.docstring.value))
            obj.docstring.value = DOCTEST.sub(lambda _: f"```pycon\n{next(examples)}\n```", text)


class Constructors(griffe.Extension):
    """Subclasses of `Pytree` get their constructors on import, so those are read from there."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for module in MODULES:
            for name in pkg[module].exports:
                member = pkg[module][name]
                if member.is_class:
                    source = member.final_target if member.is_alias else member
                    source.set_member("__init__", _constructor(pkgutil.resolve_name(member.path)))
        # Only gsopt makes a Problem, and most of its fields may change.
        pkg["solvers.Problem"].final_target.del_member("__init__")


def _default(parameter: inspect.Parameter) -> str | None:
    if parameter.default is parameter.empty:
        return None
    value = parameter.default
    return value.__name__ if isinstance(value, type) else repr(value)


def _constructor(kind: type) -> griffe.Function:
    method = kind.__new__ if issubclass(kind, tuple) else kind.__init__
    first, *others = inspect.signature(method).parameters.values()
    public = [first.replace(name="self"), *(p for p in others if not p.name.startswith("_"))]
    parameters = [
        griffe.Parameter(
            parameter.name,
            kind=griffe.ParameterKind[parameter.kind.name.lower()],
            default=_default(parameter),
        )
        for parameter in public
    ]
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
