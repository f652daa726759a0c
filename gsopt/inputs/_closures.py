"""A user's function as a pytree, whose leaves are the arrays that it closes over.

The function is traced once. What remains without those arrays is its form, and two closures of one
form share every compiled program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsopt._tree import Pytree, static
from gsopt.inputs._jaxprs import (
    ByIdentity,
    cost_of,
    key_of,
    on_current_mesh,
    with_numbers_as_inputs,
)
from gsopt.inputs._sharding import explicit_mesh, manual_axes, varying, varying_axes, varying_only


class _Form:
    """A traced function of (arrays, arguments), compared by its operations."""

    def __init__(self, jaxpr: Any, results: Any, mesh: Any) -> None:
        self.jaxpr = jaxpr
        self.results = results
        self.mesh = mesh  # on whose Explicit axes it was traced, if any
        self.key = key_of(jaxpr), results, mesh
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Form) and (self is other or self.key == other.key)


class Closure(Pytree):
    """A function of one array, at one shape."""

    arrays: list[Any]
    form: _Form = static()

    @classmethod
    def of(cls, function: Callable[[Any], Any], argument: Any) -> "Closure":
        """Only the type of the argument is read."""
        traced, results = _trace(function, argument)
        if manual_axes():  # inside shard_map, x will differ wherever the result does
            axes = varying_axes(argument).union(*map(_axes_of, traced.jaxpr.outvars))
            example = varying(jnp.zeros(argument.shape, argument.dtype), axes)
            traced, results = _trace(function, example)
        jaxpr, arrays = with_numbers_as_inputs(traced)
        form = _Form(jaxpr, results, explicit_mesh((arrays, argument)))
        return cls([_snapshot(array) for array in arrays], form)

    def __call__(self, argument: Any) -> Any:
        jaxpr, mesh = self.form.jaxpr, self.form.mesh
        if mesh is not None and jax.sharding.get_abstract_mesh().auto_axes != mesh.auto_axes:
            jaxpr = on_current_mesh(jaxpr, mesh)
        outputs = jax.core.eval_jaxpr(jaxpr, [], *self.arrays, self._typed(argument))
        return self.form.results.unflatten(outputs)

    @property
    def cost(self) -> int:
        return cost_of(self.form.jaxpr)

    def value_and_gradient(self, argument: Any) -> tuple[Any, Any]:
        return jax.value_and_grad(self.__call__)(self._typed(argument))

    def _typed(self, argument: Any) -> Any:
        axes = _axes_of(self.form.jaxpr.invars[-1])
        return varying(varying_only(argument, axes), axes)


@jax.tree_util.register_static
class Opaque(ByIdentity):
    """A function that closes over nothing traced. JAX does not look into it."""

    def __call__(self, argument: Any) -> Any:
        return self.value(argument)


def as_pytree(function: Any, argument: Any) -> Any:
    """A callable pytree that can be kept, and used later in another trace or on another mesh."""
    if isinstance(function, Opaque):
        function = function.value
    # A pytree of arrays, such as jax.tree_util.Partial, already keeps its data traced.
    leaves = jax.tree.leaves(function)
    if leaves and all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in leaves):
        return function
    traced = _trace(function, argument)[0]
    if any(isinstance(array, jax.core.Tracer) for array in traced.consts):
        return Closure.of(function, argument)
    return Opaque(function)


def _trace(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """Its jaxpr, and the structure of its results."""
    # The lambda is new each time, so JAX never answers with an earlier trace's arrays.
    traced, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    return traced, jax.tree.structure(results)


def _axes_of(variable: Any) -> frozenset[Any]:
    return variable.aval.manual_axis_type.varying


def hoisted(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], list[Any]]:
    """The function as one of (arrays, *arguments), and the arrays that it closed over.

    `custom_vmap` needs that form, if a user's class or function closes over a part of the batch.
    """
    traced, results = _trace(function, *arguments)
    jaxpr = traced.jaxpr

    def call(arrays: list[Any], *given: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(given))
        return results.unflatten(outputs)

    return call, list(traced.consts)


def closing_over_varying(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """The same function. Inside `shard_map`, all that it closes over is marked as varying.

    `lax.custom_linear_solve` marks those arrays after it has traced its functions with them.
    """
    if not manual_axes():
        return function
    call, arrays = hoisted(function, example)
    marked = [varying(jnp.asarray(array)) for array in arrays]
    axes = [varying_axes(array) for array in arrays]

    def on_marked(argument: Any) -> Any:
        unmarked = list(map(varying_only, marked, axes))
        # JAX 0.10 types an argsort as equal on all devices. Better NaN than a wrong derivative.
        whole = [pair for pair in zip(marked, unmarked, strict=True) if pair[0].dtype.kind == "i"]
        intact = jnp.all(jnp.array([(before == after).all() for before, after in whole]))
        results = varying(call(unmarked, argument))
        return jax.tree.map(lambda result: result * jnp.where(intact, 1, jnp.nan), results)

    return on_marked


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
