"""What is compiled: batches of 1,024 trials at 200 x 800, with groups of 4."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import gsopt
from gsopt import losses, nn, penalties, solvers
from gsopt.operators import Gradient
from gsopt.sweep._config import Config
from gsopt.sweep._runner import Runner

M, N, BATCH, S = 200, 800, 1024, 20
#: These factorise a matrix for every trial at once, and so miss the bound of 0.3 A for each.
OWN_FACTORS = {"LocalSearch": 1.4, "InISSAPL": 1.4}


class Program(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    shared: bool = True
    #: The bounds: on memory, in A per trial; on the kernels of a step; and on the bytes that a step
    #: moves, over those of reading every A twice.
    memory: float = 0.3
    kernels: int | None = None
    traffic: float | None = None


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float32)


def batch(name: str, solve: Callable[[Any], Any], shared: bool = True, **bounds: Any) -> Program:
    def one(A: Any, b: Any) -> Any:
        return solve(losses.LeastSquares(A, b)).x

    A = floats(M, N) if shared else floats(BATCH, M, N)
    function = jax.vmap(one, (None if shared else 0, 0))
    return Program(name, function, (A, floats(BATCH, M)), shared, **bounds)


def subset(method: Any = None) -> Callable[[Any], Any]:
    return lambda loss: gsopt.best_subset(loss, 4, S, method=method)


def penalized(penalty: Any, method: Any = None) -> Callable[[Any], Any]:
    return lambda loss: gsopt.penalized(loss, 4, penalty, method=method)


def constrained(method: Any = None) -> Callable[[Any], Any]:
    return lambda loss: gsopt.constrained(loss, 4, penalties.GroupLog(), 1.0, method=method)


def problems() -> Iterator[Program]:
    lasso = penalties.GroupLasso(0.1)
    yield batch("best_subset", subset())
    yield batch("penalized", penalized(lasso), kernels=35)
    yield batch("constrained", constrained())
    yield batch("path", lambda loss: gsopt.path(loss, 4, lasso, num=10))
    yield batch("transform", lambda loss: gsopt.penalized(loss, 4, lasso, transform=Gradient(N)))
    yield batch("recover", lambda loss: gsopt.recover(loss, 4))


def own_matrices() -> Iterator[Program]:
    yield batch("HIWT, own A", subset(solvers.HIWT()), False, memory=2.2, traffic=1.1)
    yield batch("penalized, own A", penalized(penalties.GroupLasso(0.1)), False, memory=2.2)


def named_solvers() -> Iterator[Program]:
    trimmed = penalties.GroupTrimmed(0.1, s=S)
    root = penalties.GroupLq(0.1)
    ways = {
        "best_subset": subset,
        "penalized": lambda method: penalized(trimmed if method == solvers.IWT() else root, method),
        "constrained": constrained,
    }
    for name in solvers.__all__:
        kind = getattr(solvers, name)
        if getattr(kind, "solves", ()) and name not in ("Auto", "BranchAndBound"):
            yield batch(name, ways[kind.solves[0]](kind()), memory=OWN_FACTORS.get(name, 0.3))


def layers() -> Iterator[Program]:
    def trained(name: str, layer: Callable[[Any, Any], Any]) -> Program:
        gradient = jax.value_and_grad(lambda A, B: (layer(A, B) ** 2).sum(), (0, 1))
        return Program(name, gradient, (floats(M, N), floats(BATCH, M)))

    yield trained("keep_top", lambda A, B: nn.keep_top(B @ A, 4, S))
    yield trained("shrink", lambda A, B: nn.shrink(B @ A, 4, 0.1))
    yield trained("sparse_code", lambda A, B: nn.sparse_code(B, A, 4, s=4))
    yield trained("unrolled", lambda A, B: nn.unrolled(B, A, 4, nn.unrolled_init(A, 5, 0.1)))


def sweep_kernel() -> Iterator[Program]:
    """Sixteen cells of 64 trials, which must make one batch."""
    instance = {"n": N, "m": M, "group_size": 4, "s": list(range(10, 42, 2))}
    config = Config({"instance": instance, "run": {"trials": 64}, "method": [{"solver": "HIWT"}]})
    (kernel,) = Runner(config).kernels
    assert kernel.batch == BATCH
    sources, drawn, common = kernel.outlines(config.grid.cells[0])
    yield Program("sweep: drawing", kernel.draw, (sources, common), False, memory=2.2)
    yield Program("sweep: HIWT", kernel.solvers[0], (drawn, common), False, memory=2.2)


def for_gpu() -> Iterator[Program]:
    for part in (problems, own_matrices, named_solvers, layers, sweep_kernel):
        yield from part()


def for_tpu() -> Iterator[Program]:
    """Memory has no bound here, as a TPU pads its arrays."""
    yield from (program._replace(memory=np.inf, traffic=None) for program in own_matrices())
    yield batch("best_subset, own A", subset(), False, memory=np.inf)
