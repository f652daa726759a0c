"""`best_subset` on plain functions, beside skscope. Each call gets a new instance."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import gsopt
from experiments.study import Row, Study, clock, race


class Instance(NamedTuple):
    loss: Callable[[Any], Any]  # a new closure over its data
    groups: Any
    x0: Any
    truth: np.ndarray  # a bool for each group

    @property
    def s(self) -> int:
        return int(self.truth.sum())


def some_of(rng: np.random.Generator, count: int, s: int) -> np.ndarray:
    return rng.permutation(count) < s


def phase_retrieval(seed: int) -> Instance:
    """b = (A x)^2 + noise, with 200 rows and 4 of 100 groups of 4, from a small random start."""
    rng = np.random.default_rng(seed)
    truth = some_of(rng, 100, 4)
    x = truth.repeat(4) * rng.normal(size=400) / 4
    A = np.float32(rng.normal(size=(200, 400)))
    b = np.float32((A @ x) ** 2 + 0.01 * rng.normal(size=200))
    start = np.float32(0.01 * rng.normal(size=400))
    return Instance(lambda x: jnp.mean(((A @ x) ** 2 - b) ** 2), 4, start, truth)


def potts(seed: int) -> Instance:
    """The pseudo-likelihood of 1,000 Gibbs samples of 12 sites with 3 states, and 12 edges."""
    rng = np.random.default_rng(seed)
    sites, states, samples = 12, 3, 1000
    first, second = np.triu_indices(sites, 1)
    truth = some_of(rng, len(first), 12)

    def coupling(x: Any) -> Any:
        blocks = x.reshape(-1, states, states)
        upper = jnp.zeros((sites, states, sites, states), x.dtype).at[first, :, second].set(blocks)
        upper = upper.reshape(sites * states, -1)
        return upper + upper.T

    J = np.asarray(coupling(np.float32(truth.repeat(9) * rng.normal(size=9 * len(first)) * 0.6)))
    spins = np.eye(states, dtype=np.float32)[rng.integers(states, size=(samples, sites))]
    for site in list(range(sites)) * 30:
        fields = (spins.reshape(samples, -1) @ J).reshape(spins.shape)[:, site]
        spins[:, site] = np.eye(states)[(fields + rng.gumbel(size=fields.shape)).argmax(1)]

    def loss(x: Any) -> Any:
        fields = (spins.reshape(samples, -1) @ coupling(x)).reshape(spins.shape)
        return -jnp.sum(spins * jax.nn.log_softmax(fields)) / samples

    return Instance(loss, 9, np.zeros(9 * len(first), np.float32), truth)


def small_net(seed: int) -> Instance:
    """5 of 50 inputs of a net with 16 hidden units, on 500 rows of Friedman's first problem."""
    rng = np.random.default_rng(seed)
    U = rng.uniform(size=(500, 50))
    y = 10 * np.sin(np.pi * U[:, 0] * U[:, 1]) + 20 * (U[:, 2] - 0.5) ** 2
    y += 10 * U[:, 3] + 5 * U[:, 4] + rng.normal(size=500)
    order = rng.permutation(50)
    X = np.float32((U[:, order] - 0.5) * 12**0.5)
    y = np.float32((y - y.mean()) / y.std())
    start = {
        "W": np.float32(rng.normal(size=(50, 16)) / 50**0.5),
        "bias": np.zeros(16, np.float32),
        "v": np.float32(rng.normal(size=16) / 4),
        "c": np.zeros((), np.float32),
    }

    def loss(p: Any) -> Any:
        return jnp.mean((jnp.tanh(X @ p["W"] + p["bias"]) @ p["v"] + p["c"] - y) ** 2)

    return Instance(loss, {"W": 0}, start, order < 5)


def lorenz(seed: int) -> tuple[Instance, np.ndarray, np.ndarray]:
    """Which of 20 cubic terms are in each of 3 equations, over 4 experiments that differ in their
    coefficients. The terms' sizes span 1 to 10^5. Also the same loss as a matrix and a vector."""
    rng = np.random.default_rng(seed)
    powers = [p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3]
    x, y, z, xy, xz = map(powers.index, [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1)])
    terms = [x, y, x, y, xz, xy, z], [0, 0, 1, 1, 1, 2, 2]
    coefficients = np.zeros((20, 3, 4))
    libraries = []

    def library(state: np.ndarray) -> np.ndarray:
        return np.prod(state[..., None, :] ** np.array(powers), -1)

    for k in range(4):
        sigma, rho, beta = rng.uniform(0.9, 1.1, 3) * [10, 28, 8 / 3]
        coefficients[*terms, k] = -sigma, sigma, rho, -1, -1, 1, -beta
        times = np.linspace(0, 10, 300)
        path = solve_ivp(
            lambda _, state, k=k: library(state) @ coefficients[..., k],
            (0, 10),
            rng.normal([-8, 7, 27]),
            t_eval=times,
        )
        libraries.append(library(path.y.T))
    theta = np.float32(libraries)
    rates = np.einsum("kti,iek->kte", theta, coefficients) + rng.normal(size=(4, 300, 3))
    rates = np.float32(rates)

    def loss(x: Any) -> Any:
        return jnp.sum((jnp.einsum("kti,iek->kte", theta, x.reshape(20, 3, 4)) - rates) ** 2) / 2

    matrix = np.einsum("kti,ef,kl->kteifl", theta, np.eye(3), np.eye(4)).reshape(3600, 240)
    instance = Instance(loss, 4, np.zeros(240, np.float32), coefficients.any(2).ravel())
    return instance, np.float32(matrix), rates.ravel()


def ours(instance: Instance) -> tuple[Any, Any]:
    fit = gsopt.best_subset(instance.loss, instance.groups, instance.s, x0=instance.x0)
    return fit.x, fit.support


def theirs(instance: Instance) -> tuple[Any, Any]:
    """skscope's default solver, with its `jit`. Free leaves form a preselected last group."""
    from skscope import ScopeSolver

    start, restore = ravel_pytree(instance.x0)
    count = len(instance.truth)
    size = instance.groups if isinstance(instance.groups, int) else instance.x0["W"].shape[1]
    labels = np.minimum(np.arange(start.size) // size, count)
    free = [count] if labels[-1] == count else []
    solver = ScopeSolver(start.size, instance.s + len(free), group=labels, preselect=free)
    x = solver.solve(
        lambda x: instance.loss(restore(x)), init_params=np.asarray(start, float), jit=True
    )
    return restore(np.float32(x)), np.bincount(labels, x != 0)[:count] > 0


def peers(study: Study) -> Iterator[Row]:
    """The answer is the share of true groups found, and the median loss."""
    warnings.simplefilter("ignore", gsopt.ConvergenceWarning)
    for draw in (phase_retrieval, potts, small_net):
        seeds = range(study.seed, study.seed + study.trials)
        instances = [draw(seed) for seed in seeds]
        runners = {"gsopt": ours, "skscope": theirs}
        first = {name: clock(run, draw(seeds.stop))[0] for name, run in runners.items()}
        warm, _, results = race(runners, instances)
        for name, answers in results.items():
            pairs = list(zip(instances, answers, strict=True))
            found = [np.asarray(support)[case.truth].mean() for case, (_, support) in pairs]
            yield {
                "problem": draw.__name__,
                "solver": name,
                "true groups": float(np.mean(found)),
                "exact": f"{found.count(1)} of {len(found)}",
                "loss": float(np.median([case.loss(x) for case, (x, _) in pairs])),
                "seconds": warm[name],
                "first call": first[name],
            }


def closures(study: Study) -> Iterator[Row]:
    """A new closure for each Lorenz instance, beside a `Partial` of the same data."""

    def squares(A: Any, b: Any, x: Any) -> Any:
        return jnp.sum((A @ x - b) ** 2) / 2

    def solve(loss: Any) -> Any:
        return gsopt.best_subset(loss, 4, 7, x0=start).x

    start = np.zeros(240, np.float32)
    tables = [lorenz(study.seed + k)[1:] for k in range(study.trials)]
    runners = {
        "a new closure": lambda table: solve(lambda x: squares(*table, x)),
        "Partial": lambda table: solve(jax.tree_util.Partial(squares, *table)),
        "tracing alone": lambda table: jax.make_jaxpr(lambda x: squares(*table, x))(start) and 0,
    }
    yield {f"{name}, s": seconds for name, seconds in race(runners, tables)[0].items()}


if __name__ == "__main__":
    Study(peers, closures, trials=20, seed=0)
