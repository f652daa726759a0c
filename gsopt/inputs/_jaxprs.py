"""Rewriting and comparing the programs that JAX traces from users' functions."""

import functools
import math
import os
import typing
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util
from jax.sharding import NamedSharding, PartitionSpec

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
BLOCKED = 5  # so many multiplications within a product of matrices cost one
ENTRYWISE = 5  # and an operation on one entry of an array costs so many


class ByIdentity:
    """Equal only to itself. It keeps its value alive, so that no other gets its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def with_numbers_as_inputs(traced: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with its arrays and its float literals as leading inputs, and their values."""
    lifted: dict[Any, Any] = {}
    equations = []

    def lift(value: Any, like: Any) -> Any:
        variable = core.Var(like.aval)
        lifted[variable] = value
        return variable

    def lift_literal(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        kind = typing.cast(jax.core.ShapedArray, atom.aval)
        if not (kind.shape or jnp.issubdtype(kind.dtype, jnp.inexact)):
            return atom
        return lift(np.asarray(atom.val, kind.dtype), atom)

    def copy(closed: Any, inputs: list[Any]) -> list[Any]:
        """Append its equations, on new variables, and return its outputs."""
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[variable] = lift(value, variable)

        def read(atoms: Any) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            operands = read(equation.invars)
            if equation.primitive.name == "jit" and equation.params["jaxpr"].consts:
                results = copy(equation.params["jaxpr"], operands)
            else:
                if equation.primitive.name != "pow":  # XLA has quicker code for known exponents
                    operands = [lift_literal(atom) for atom in operands]
                results = [core.Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    whole = traced.jaxpr
    outputs = copy(traced, whole.invars)
    source = whole.debug_info._replace(arg_names=None)
    jaxpr = core.Jaxpr([], [*lifted, *whole.invars], outputs, equations, whole.effects, source)
    return jaxpr, list(lifted.values())


def key_of(value: Any) -> Any:
    """Something hashable that is equal only for values that compute the same."""
    if hasattr(value, "eqns"):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(key_of, value))
    if isinstance(value, jax.Array):
        return ByIdentity(value)
    if isinstance(value, float | complex) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    # JAX wraps a custom derivative anew in each trace. Its own, such as relu's, hold no data.
    source = getattr(getattr(value, "debug_info", None), "func_src_info", "")
    if JAX_FOLDER in source:
        return source
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def _jaxpr_key(closed: Any) -> Any:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, key_of(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def operation(equation: Any) -> Any:
        parameters = tuple((name, key_of(value)) for name, value in equation.params.items())
        atoms = tuple(map(name, (*equation.invars, *equation.outvars)))
        return equation.primitive, parameters, atoms

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    operations = tuple(map(operation, jaxpr.eqns))
    outputs = tuple(map(name, jaxpr.outvars))
    return key_of(getattr(closed, "consts", ())), inputs, operations, outputs


def on_current_mesh(jaxpr: Any, traced_on: Any) -> Any:
    """A jaxpr that was traced on Explicit mesh axes, with types that name no sharding."""
    context = jax.make_jaxpr(jax.lax.neg)(1.0).eqns[0].ctx
    mesh = jax.sharding.get_abstract_mesh()
    names: dict[Any, Any] = {}

    def atom(old: Any) -> Any:
        aval = jax.core.ShapedArray(old.aval.shape, old.aval.dtype, old.aval.weak_type)
        if isinstance(old, core.Literal):
            return core.Literal(old.val, aval)
        return names.setdefault(old, core.Var(aval))

    def equation(old: Any) -> Any:
        return old.replace(
            invars=[*map(atom, old.invars)],
            outvars=[*map(atom, old.outvars)],
            params={name: rewritten(value) for name, value in old.params.items()},
            ctx=context,
        )

    def rewritten_later(thunk: Any, *arguments: Any) -> Any:
        with jax.sharding.use_abstract_mesh(traced_on):
            traced = thunk.call_wrapped(*arguments)
        return rewritten(traced)

    def rewritten(value: Any) -> Any:
        if isinstance(value, linear_util.WrappedFun):  # a custom derivative, not yet traced
            later = functools.partial(rewritten_later, value)
            return linear_util.wrap_init(later, debug_info=value.debug_info)
        if isinstance(value, NamedSharding):
            return NamedSharding(mesh, PartitionSpec(*(None for _ in value.spec)))
        if type(value) is tuple:
            return tuple(map(rewritten, value))
        if not hasattr(value, "eqns"):
            return value
        if (inner := getattr(value, "jaxpr", value)) is not value:
            return value.replace(jaxpr=rewritten(inner))
        ends = {
            end: [*map(atom, getattr(value, end))] for end in ("constvars", "invars", "outvars")
        }
        return value.replace(eqns=[*map(equation, value.eqns)], **ends)

    return rewritten(jaxpr)


def cost_of(closed: Any) -> int:
    """About how long it runs, in multiplications of a matrix by a vector. A `while` counts once."""
    return sum(map(_cost_of_equation, getattr(closed, "jaxpr", closed).eqns))


def _cost_of_equation(equation: Any) -> int:
    parameters = equation.params
    inner = [part for part in jax.tree.leaves(parameters) if hasattr(part, "eqns")]
    if inner:
        return sum(map(cost_of, inner)) * parameters.get("length", 1)
    sizes = [getattr(atom.aval, "size", 0) for atom in (*equation.invars, *equation.outvars)]
    if equation.primitive.name != "dot_general":
        return ENTRYWISE * max(sizes, default=0)
    shape = equation.invars[0].aval.shape
    summed = math.prod(shape[axis] for axis in parameters["dimension_numbers"][0][0])
    return max(sizes[-1] * summed // BLOCKED, *sizes)
