"""A user's function as a pytree, whose leaves are the arrays that it closes over.

The function is traced once. What remains without those arrays is its form, and two closures of one
form share every compiled program.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from gsopt._tree import Pytree, static

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class _Form:
    """A traced function of (arrays, arguments), compared by its operations."""

    def __init__(self, jaxpr: Any, results: Any) -> None:
        self.jaxpr = jaxpr
        self.results = results
        self.key = _key_of(jaxpr), results
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Form) and (self is other or self.key == other.key)


class Closure(Pytree):
    """A function at one shape of its arguments."""

    arrays: list[Any]
    form: _Form = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Closure":
        """Only the types of the arguments are read."""
        # The lambda is new each time, so JAX never answers with an earlier trace's arrays.
        trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
        traced, results = trace(*arguments)
        jaxpr, arrays = _with_numbers_as_inputs(traced)
        form = _Form(jaxpr, jax.tree.structure(results))
        return cls([_snapshot(array) for array in arrays], form)

    def __call__(self, *arguments: Any) -> Any:
        inputs = [*self.arrays, *jax.tree.leaves(arguments)]
        return self.form.results.unflatten(jax.core.eval_jaxpr(self.form.jaxpr, [], *inputs))


def hoisted(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], list[Any]]:
    """The function as one of (arrays, *arguments), and the arrays that it closed over.

    `custom_vmap` needs that form, if a user's class or function closes over a part of the batch.
    """
    traced, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    jaxpr = traced.jaxpr

    def call(arrays: list[Any], *given: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(given))
        return jax.tree.structure(results).unflatten(outputs)

    return call, list(traced.consts)


def is_closure(node: Any) -> bool:
    return isinstance(node, Closure)


def _snapshot(array: Any) -> Any:
    """A copy of a NumPy array, which its owner may change later."""
    if isinstance(array, jax.Array):
        return array
    copy = np.array(array)
    if not copy.ndim:
        return copy
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)


def _with_numbers_as_inputs(traced: Any) -> tuple[Any, list[Any]]:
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
        if not (atom.aval.shape or jnp.issubdtype(atom.aval.dtype, jnp.inexact)):
            return atom
        return lift(np.asarray(atom.val, atom.aval.dtype), atom)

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


def _key_of(value: Any) -> Any:
    """Something hashable that is equal only for values that compute the same."""
    if hasattr(value, "eqns"):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_key_of, value))
    if isinstance(value, jax.Array):
        return _Identity(value)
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
        return _Identity(value)
    return value


def _jaxpr_key(closed: Any) -> Any:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, _key_of(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def operation(equation: Any) -> Any:
        parameters = tuple((name, _key_of(value)) for name, value in equation.params.items())
        atoms = tuple(map(name, (*equation.invars, *equation.outvars)))
        return equation.primitive, parameters, atoms

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    operations = tuple(map(operation, jaxpr.eqns))
    outputs = tuple(map(name, jaxpr.outvars))
    return _key_of(getattr(closed, "consts", ())), inputs, operations, outputs


class _Identity:
    """Equal only to itself. It keeps its value alive, so that no other gets its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
