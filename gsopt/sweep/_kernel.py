"""The compiled work of a sweep: draw a batch of instances, solve them and score them."""

import itertools
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from gsopt.operators import Operator
from gsopt.runtime._programs import compile_quickly
from gsopt.solution import Status
from gsopt.sweep import metrics
from gsopt.sweep._config import Config
from gsopt.sweep._draw import Ensemble, Instance, Shape
from gsopt.sweep._grid import Cell
from gsopt.sweep._method import Answer
from gsopt.sweep._own import ONE_AT_A_TIME, OwnMethod, describe
from gsopt.sweep._records import RAISED, RECORD, SCORES


class Kernel:
    """Runs `width` trials of one cell at a time: `batch` on each of the devices.

    A batch that is not solved `at_once`, under `vmap`, only spreads the cost of a call.
    """

    def __init__(
        self, config: Config, shape: Shape, batch: int, at_once: bool, devices: Sequence[Any]
    ) -> None:
        self.config, self.ensemble, self.devices = config, Ensemble(config, shape), devices
        self.batch, self.at_once, self.width = batch, at_once, batch * len(devices)
        self.draw = self._spread(self.ensemble.draw)
        self.solvers = [self._spread(partial(self._solve, method)) for method in config.methods]
        self.score = jax.jit(self._score)
        self._compiled: dict[Any, Any] = {}
        self._compiling = {function: threading.Lock() for function in (self.draw, *self.solvers)}
        self._runs = itertools.count()

    def check(self, cell: Cell) -> None:
        """Trace gsopt's methods, which raises for a bad option and is not wasted on a good one."""
        with jax.enable_x64(self.config.dtype == np.float64):
            shared = jax.eval_shape(partial(self.ensemble.shared_matrix, cell))
            self.ensemble.last_matrix = (None, None)
            common = shared, self.ensemble.numbers(cell)
            drawn = self.draw.eval_shape(self.sources(cell, [0]), common)
            for method, solve in zip(self.config.methods, self.solvers, strict=True):
                try:
                    if not isinstance(method, OwnMethod):
                        solve.eval_shape(drawn, common)
                except (TypeError, ValueError) as error:
                    raise ValueError(f"method {method.label!r}: {error}") from None

    def sources(self, cell: Cell, trials: Sequence[int]) -> Any:
        places = 0 if self.width == 1 else np.arange(self.width) % len(trials)
        return jax.tree.map(lambda part: part[places], self.ensemble.sources(cell, trials))

    def run(self, cell: Cell, trials: Sequence[int], wanted: np.ndarray) -> np.ndarray:
        """The scores by trial and method, at least those `wanted`. Safe to call from threads."""
        records = np.zeros(wanted.shape, RECORD)
        with jax.enable_x64(self.config.dtype == np.float64):
            common = (self.ensemble.shared_matrix(cell), self.ensemble.numbers(cell))
            drawn, _ = self._timed(self.draw, self.sources(cell, trials), common)
            # Each run starts with another method, so that threads compile side by side.
            for index in np.roll(np.flatnonzero(wanted.any(0)), -next(self._runs)).tolist():
                method = self.config.methods[index]
                if isinstance(method, OwnMethod) and not method.jit:
                    for place in np.flatnonzero(wanted[:, index]).tolist():
                        one = jax.tree.map(partial(self._of_trial, place), drawn)
                        solve = partial(self._on_host, method, cell, one, common[0])
                        _enter(records[place : place + 1, index], solve, forgiving=True)
                else:
                    solve = partial(self._timed, self.solvers[index], drawn, common)
                    _enter(records[:, index], solve, forgiving=isinstance(method, OwnMethod))
        return records

    def release(self) -> None:
        """Free the programs. Each holds hundreds of a process's 65,530 memory maps."""
        self._compiled, self.ensemble.last_matrix = {}, (None, None)
        for function in (self.ensemble.make_matrix, self.draw, self.score, *self.solvers):
            function.clear_cache()  # type: ignore[union-attr]

    def _of_trial(self, place: int, batch: Array) -> np.ndarray:
        return np.asarray(batch) if self.width == 1 else np.asarray(batch)[place]

    def _timed(self, function: Any, *arguments: Any) -> tuple[Any, float]:
        """Its result, and the seconds for each trial."""
        with self._compiling[function]:  # ahead of the clock, and only once
            if (program := self._compiled.get(function)) is None:
                rows, _, cell = self.ensemble.shape
                lowered = function.lower(*arguments)
                program = self._compiled[function] = compile_quickly(lowered, max(rows, cell.n))
        start = time.perf_counter()
        result = jax.block_until_ready(program(*arguments))
        return result, (time.perf_counter() - start) / self.batch

    def _on_host(self, method: Any, cell: Cell, drawn: Instance, shared: Any) -> tuple[Any, float]:
        A = drawn.A if shared is None else shared
        if isinstance(A, Operator):
            A = _written_out(A, cell.m, self.config.dtype)
        # Copies, without the padding, so that a solver may change them.
        A, b = (np.array(np.asarray(array)[: cell.m]) for array in (A, drawn.b))
        with ONE_AT_A_TIME:
            start = time.perf_counter()
            answer = jax.device_get(method.solve(A, b, self.ensemble.groups, {"s": cell.s}))
            seconds = time.perf_counter() - start
        return np.asarray(self.score(answer, drawn.x)), seconds

    def _spread(self, function: Callable[[Any, Any], Any]) -> Any:
        """Map a function of (one trial, what trials share) over the batch and the devices."""
        if self.width == 1:
            return jax.jit(function)

        def in_turn(trials: Any, common: Any) -> Any:
            return lax.map(lambda trial: function(trial, common), trials)

        mapped = jax.vmap(function, (0, None)) if self.at_once else in_turn
        if len(self.devices) > 1:
            split, whole = PartitionSpec("trials"), PartitionSpec()
            mesh = Mesh(np.array(self.devices), ("trials",))
            mapped = jax.shard_map(
                mapped, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
            )
        return jax.jit(mapped)

    def _solve(self, method: Any, drawn: Instance, common: Any) -> Array:
        (shared, numbers), shape = common, self.ensemble.shape
        known = {"m": numbers["m"] if shape.padded else shape.rows, "s": numbers["s"]}
        known |= {"noise": drawn.noise, "noise_type": shape.cell.noise_type}
        A = drawn.A if shared is None else shared
        return self._score(method.solve(A, drawn.b, self.ensemble.groups, known), drawn.x)

    def _score(self, answer: Answer, truth: Array) -> Array:
        x, groups, finite = answer.x, self.ensemble.groups, jnp.isfinite(answer.x).all()
        used = x if answer.support is None else groups.expand(answer.support)
        scores = (
            metrics.relative_error(x, truth),
            metrics.exact_support(used, truth, groups) & finite,
            metrics.f1(used, truth, groups) * finite,
            jnp.where(finite, answer.status, int(Status.NONFINITE)),
            answer.steps,
        )
        return jnp.stack([score.astype(self.config.dtype) for score in scores])


def _enter(records: np.ndarray, solve: Callable[[], tuple[Any, float]], forgiving: bool) -> None:
    """Fill in some records. If it is `forgiving`, an error fails those trials and no more."""
    try:
        scores, records["seconds"] = solve()
    except (Exception, SystemExit) as error:
        if not forgiving:
            raise
        advice = "; if it is not JAX code, set jit = false" * isinstance(
            error, jax.errors.JAXTypeError
        )
        records["rel_error"], records["seconds"], records["status"] = np.nan, np.nan, RAISED
        records["message"] = (describe(error)[:300] + advice).encode(errors="replace")
        return
    for name, values in zip(SCORES, np.asarray(scores).reshape(-1, len(SCORES)).T, strict=True):
        records[name] = values[: len(records)]
    if forgiving:
        records["message"][records["status"] == Status.NONFINITE] = b"x holds NaN or inf"


def _written_out(A: Operator, rows: int, dtype: Any) -> np.ndarray:
    A = A._replace(_real=False) if A.takes_real_only else A
    return np.asarray(A.H @ np.eye(A.shape[0], rows, dtype=dtype)).conj().T
