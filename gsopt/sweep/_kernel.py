"""The compiled work of a sweep: draw a batch of instances, solve them and score them."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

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
from gsopt.sweep._draw import Ensemble, Instance, Shape, Source, trial_keys
from gsopt.sweep._grid import Cell
from gsopt.sweep._method import Answer
from gsopt.sweep._own import ONE_AT_A_TIME, OwnMethod, describe
from gsopt.sweep._records import RAISED, RECORD, SCORES

#: A batch that is too large for the memory shrinks to this share of what would just fit.
HEADROOM = 0.9


class Common(NamedTuple):
    """What the trials of a batch share: nothing, or a matrix and the number of its rows."""

    A: Any = None
    m: Any = None


class Kernel:
    """Runs `width` trials at a time, of any cells of one shape: `batch` on each of the devices.

    A batch that is not solved `at_once`, under `vmap`, only spreads the cost of a call.
    """

    def __init__(
        self, config: Config, shape: Shape, batch: int, at_once: bool, devices: Sequence[Any]
    ) -> None:
        self.config = config
        self.ensemble = Ensemble(config, shape)
        self.devices = devices
        self.at_once = at_once
        self.score = jax.jit(self._score)
        self._runs = itertools.count()
        self._resize(batch)

    def _resize(self, batch: int) -> None:
        self.batch = batch
        self.width = batch * len(self.devices)
        self.draw = self._spread(lambda source, common: self.ensemble.draw(source, common.A))
        methods = self.config.methods
        self.solvers = [self._spread(partial(self._solve, method)) for method in methods]
        self._compiled: dict[Any, Any] = {}
        self._compiling = {function: threading.Lock() for function in (self.draw, *self.solvers)}

    def outlines(self, cell: Cell) -> tuple[Source, Instance, Common]:
        """The shapes of a batch's sources, of its instances and of what they share."""
        common = jax.eval_shape(partial(self._common, cell))
        self.ensemble.last_matrix = (None, None)
        sources = jax.eval_shape(
            lambda: self._sources([cell], trial_keys(self.config, [cell], [0]))
        )
        return sources, self.draw.eval_shape(sources, common), common

    def check(self, cell: Cell) -> None:
        """Trace gsopt's methods, which raises for a bad option and is not wasted on a good one."""
        with jax.enable_x64(self.config.dtype == np.float64):
            _, drawn, common = self.outlines(cell)
            for method, solve in zip(self.config.methods, self.solvers, strict=True):
                try:
                    if not isinstance(method, OwnMethod):
                        solve.eval_shape(drawn, common)
                except (TypeError, ValueError) as error:
                    raise ValueError(f"method {method.label!r}: {error}") from None

    def fit_into(self, room: int, cell: Cell) -> None:
        """Shrink the batch until the compiler says that its programs fit so many bytes."""
        with jax.enable_x64(self.config.dtype == np.float64):
            while self.batch > 1 and (need := self._bytes(cell)) > room:
                self.release()
                self._resize(max(1, int(HEADROOM * self.batch * room / need)))

    def _bytes(self, cell: Cell) -> int:
        sources, drawn, common = self.outlines(cell)
        programs = [self._program(self.draw, sources, common)]
        for method, solve in zip(self.config.methods, self.solvers, strict=True):
            # A user's solver may fail to compile, which only fails its trials.
            forgiven = (Exception, SystemExit) if isinstance(method, OwnMethod) else ()
            with contextlib.suppress(*forgiven):
                if getattr(method, "jit", True):
                    programs.append(self._program(solve, drawn, common))
        return max(map(bytes_of, programs))

    def _common(self, cell: Cell) -> Common:
        A = self.ensemble.shared_matrix(cell)
        return Common() if A is None else Common(A, np.int32(cell.m))

    def _sources(self, cells: Sequence[Cell], keys: np.ndarray) -> Source:
        """A batch that is not full repeats its trials."""
        places = 0 if self.width == 1 else np.arange(self.width) % len(cells)
        return jax.tree.map(lambda part: part[places], self.ensemble.sources(cells, keys))

    def run(self, cells: Sequence[Cell], keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The scores by trial and method, at least those `wanted`. Safe to call from threads."""
        records = np.zeros(wanted.shape, RECORD)
        with jax.enable_x64(self.config.dtype == np.float64):
            common = self._common(cells[0])
            drawn, _ = self._timed(self.draw, self._sources(cells, keys), common)
            # Each run starts with another method, so that threads compile side by side.
            for index in np.roll(np.flatnonzero(wanted.any(0)), -next(self._runs)).tolist():
                method = self.config.methods[index]
                if isinstance(method, OwnMethod) and not method.jit:
                    for place in np.flatnonzero(wanted[:, index]).tolist():
                        one = jax.tree.map(partial(self._of_trial, place), drawn)
                        solve = partial(self._on_host, method, cells[place], one, common.A)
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

    def _program(self, function: Any, *arguments: Any) -> jax.stages.Compiled:
        with self._compiling[function]:  # only once
            if function not in self._compiled:
                rows, _, cell = self.ensemble.shape
                lowered = function.lower(*arguments)
                self._compiled[function] = compile_quickly(lowered, [(self.width, rows, cell.n)])
            return self._compiled[function]

    def _timed(self, function: Any, *arguments: Any) -> tuple[Any, float]:
        """Its result, and the mean seconds for each trial."""
        program = self._program(function, *arguments)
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
            split = PartitionSpec("trials")
            whole = PartitionSpec()
            mesh = Mesh(np.array(self.devices), ("trials",))
            mapped = jax.shard_map(
                mapped, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
            )
        return jax.jit(mapped)

    def _solve(self, method: Any, drawn: Instance, common: Common) -> Array:
        shape = self.ensemble.shape
        A, m = (drawn.A, drawn.m) if common.A is None else common
        known = {"m": m if shape.padded else shape.rows, "s": drawn.s}
        known |= {"noise": drawn.noise, "noise_type": shape.cell.noise_type}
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


def bytes_of(program: jax.stages.Compiled) -> int:
    """On each device, by the compiler's own account; 0 if it gives none."""
    used = program.memory_analysis()
    parts = "argument", "output", "temp"
    return sum(getattr(used, f"{part}_size_in_bytes", 0) for part in parts)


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
    # A batch holds cells of different difficulty, so its time is shared out by their steps.
    work = 1 + np.asarray(scores).reshape(-1, len(SCORES))[:, SCORES.index("steps")].clip(0)
    records["seconds"] *= work[: len(records)] / work.mean()
    if forgiving:
        records["message"][records["status"] == Status.NONFINITE] = b"x holds NaN or inf"


def _written_out(A: Operator, rows: int, dtype: Any) -> np.ndarray:
    A = A._replace(_real=False) if A.takes_real_only else A
    return np.asarray(A.H @ np.eye(A.shape[0], rows, dtype=dtype)).conj().T
