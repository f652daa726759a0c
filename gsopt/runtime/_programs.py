"""Compiled programs for eager calls, of which a process keeps a bounded number.

A long solve calls a few separately compiled pieces, so that Ctrl-C works between them. Under a
trace the same code becomes one program.
"""

import contextlib
import functools
import gc
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from gsopt.inputs._checks import is_traced

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
Shapes = list[tuple[int, ...]]

#: Each program holds up to some hundreds of the 65,530 memory maps that Linux allows a process.
MAX_PROGRAMS = 128
#: XLA adds long vectors in a tree, for accuracy. Up to this length that only costs kernels.
SHORT = 4096
#: Each shortens compilation on a CPU. None is a stable interface. With the first, a kernel that
#: overwrites its own input is not vectorised.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": max(4, min(os.cpu_count() or 1, 16)),
}
#: With no more entries in any array, waking a second thread takes longer than most kernels.
LIGHT = 2**18

_unknown_options: set[str] = set()


def is_eager(arguments: Any) -> bool:
    """Whether the arguments are concrete, and no `jit` is recording the call."""
    return not (is_transformed() and is_traced((arguments, checkpoint_name(0, "probe"))))


def is_transformed() -> bool:
    """Whether the call lies inside any transform, such as a `vmap` of other arguments."""
    return core.get_opaque_trace_state() != _untransformed()


@functools.cache
def _untransformed() -> Any:
    with jax.core.eval_context():
        return core.get_opaque_trace_state()


def compiled(function: F) -> F:
    """A piece: a program of its own for concrete arguments, and inlined under a trace."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return function(*arguments) if is_traced(arguments) else jitted(function, *arguments)

    return cast(F, call)


def jitted(function: Callable[..., T], *arguments: Any, outermost: bool = True) -> T:
    """`jax.jit(function)(*arguments)`, from a bounded set of programs.

    JAX takes compiler options only for a program that is `outermost`.
    """
    program, leaves = program_for(function, *arguments, outermost=outermost)
    return program(leaves)


def program_for(
    function: Any, *arguments: Any, outermost: bool = True
) -> tuple["Program", list[Any]]:
    """The program for arguments like these, and their leaves, with which to call it."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple([_type_of(leaf) for leaf in leaves])
    return _program(function, structure, types, outermost, jax.enable_x64.value), leaves


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any]:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else ((), type(leaf))


class Program:
    """A function for arguments of one structure. JAX keeps its code for as long as this lives."""

    def __init__(
        self, function: Any, structure: Any, types: Any, outermost: bool, x64: bool
    ) -> None:
        #: Once it is traced: the results' structure, and which of them are arguments.
        self.notes: list[Any] = []
        flat = _flattened(function, structure, self.notes)
        self.run = with_options(flat, [shape for shape, _ in types]) if outermost else jax.jit(flat)
        #: For a short program, whether a longer one that begins like it has had to take over.
        self.superseded = False

    def __call__(self, leaves: list[Any]) -> Any:
        if self.notes:
            fresh = iter(self.run(*leaves))
        else:
            with _uncollected():
                fresh = iter(self.run(*leaves))
        structure, sources = self.notes
        return structure.unflatten([next(fresh) if k is None else leaves[k] for k in sources])


_program = functools.lru_cache(MAX_PROGRAMS)(Program)


def _flattened(function: Any, structure: Any, notes: list[Any]) -> Any:
    def flat(*leaves: Any) -> list[Any]:
        results, result_structure = jax.tree.flatten(function(*structure.unflatten(leaves)))
        # XLA would copy an argument that is returned as it came, such as A.
        places = {id(leaf): place for place, leaf in enumerate(leaves)}
        notes[:] = result_structure, [places.get(id(result)) for result in results]
        return [result for result in results if id(result) not in places]

    flat.__name__ = function.__name__
    return flat


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes so many objects that Python would search its whole heap for garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def compiler_options(shapes: Shapes) -> dict[str, Any]:
    """For arrays of these shapes: the options that this XLA knows, and the user has not set."""
    if jax.default_backend() != "cpu":
        return {}
    options = dict(CPU_OPTIONS)
    if all(size <= SHORT for shape in shapes for size in shape):
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        if all(math.prod(shape) <= LIGHT for shape in shapes):
            options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in options.items() if k not in flags and k not in _unknown_options}


def forget_option(error: Exception, options: dict[str, Any]) -> None:
    """Stop using the option that the error names. If it names none, raise it."""
    named = {name for name in options if name in str(error)}
    if not named:
        raise error
    _unknown_options.update(named)


def with_options(function: Callable[..., T], shapes: Shapes) -> Callable[..., T]:
    options = compiler_options(shapes)
    run: Callable[..., T] = jax.jit(function, compiler_options=options)

    def call(*arguments: Any) -> T:
        nonlocal run
        try:
            return run(*arguments)
        except jax.errors.JaxRuntimeError as error:
            forget_option(error, options)
            run = with_options(function, shapes)
            return run(*arguments)

    return call


def compile_quickly(lowered: jax.stages.Lowered, shapes: Shapes) -> jax.stages.Compiled:
    """Ahead of time, for a program whose largest arrays have these shapes."""
    options = compiler_options(shapes)
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        forget_option(error, options)
        return compile_quickly(lowered, shapes)


def fetch(value: Any) -> Any:
    """A concrete value as NumPy, on which arithmetic compiles nothing. A tracer stays as it is."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)
