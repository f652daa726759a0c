"""A sweep's instances, and the few shapes for which its programs are compiled."""

import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.groups import Groups
from gsopt.inputs._checks import as_array, as_finite, like
from gsopt.linalg._numerics import squared
from gsopt.operators import as_operator
from gsopt.operators._base import by_column
from gsopt.sweep import instances
from gsopt.sweep._config import Config
from gsopt.sweep._grid import Cell
from gsopt.sweep._own import ONE_AT_A_TIME, OwnMethod, describe

MAX_HEIGHTS, MAX_SHAPES = 8, 1000
#: Compiling one more shape costs about as much as solving instances with this many entries.
ENTRIES_PER_COMPILE = 2e8
#: The fields of a cell that are traced, so that their values compile nothing.
COUNTS, REALS = (
    ("m", "s", "within"),
    ("noise", "correlation", "density", "within_correlation", "snr"),
)


class Shape(NamedTuple):
    """What a kernel is compiled for."""

    rows: int
    padded: bool
    cell: Cell  # each traced field says only whether it is in use


class Instance(NamedTuple):
    A: Any  # None if the trials share it
    b: Array
    x: Array
    noise: Array
    m: Array
    s: Array


class Source(NamedTuple):
    """What a trial is drawn from."""

    key: Any
    numbers: dict[str, Any]  # the traced fields of its cell
    made: tuple[Any, ...]  # any arrays from the user's generator


def assign_shapes(config: Config, width: int = 1) -> list[Shape]:
    """Each cell's shape. Values of m are pooled into a few row counts and padded up to them, so
    that each count has trials for a batch of that `width`."""
    cells = config.grid.cells
    heights = sorted({cell.m for cell in cells})
    entries = config.expected_trials * sum(cell.entries for cell in cells)
    # With k shapes, padding wastes about 1/k of the work and compiling costs k.
    count = int(np.clip(np.sqrt(entries / ENTRIES_PER_COMPILE), 1, min(MAX_HEIGHTS, len(heights))))
    trials = Counter(cell.m for cell in cells)

    def fills(pool: np.ndarray) -> bool:
        return sum(trials[m] for m in pool) * config.trials_at_once >= width

    while count > 1 and not config.shared and not all(map(fills, np.array_split(heights, count))):
        count -= 1
    if any(isinstance(method, OwnMethod) and method.jit for method in config.methods):
        count = len(heights)  # it would take the padding for data
    pools = {m: pool for pool in np.array_split(heights, count) for m in pool}

    def shape_of(cell: Cell) -> Shape:
        traced: dict[str, Any] = dict.fromkeys(COUNTS + REALS, False)
        traced |= {key: key in cell.settings() for key in ("within", "within_correlation", "snr")}
        return Shape(int(pools[cell.m][-1]), len(pools[cell.m]) > 1, cell._replace(**traced))

    shapes = list(map(shape_of, cells))
    if (needed := len(set(shapes))) > MAX_SHAPES:
        raise ValueError(
            f"[instance] needs {needed:,} compiled shapes, past the limit of {MAX_SHAPES:,}; "
            "give fewer values of n or group_size"
        )
    return shapes


def key_words(*identity: Any) -> np.ndarray:
    """Two words of key from a hash, so that no trial depends on the rest of the grid."""
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).digest()
    return np.frombuffer(digest[:8], "<u4")


def trial_keys(config: Config, cells: Sequence[Cell], trials: Sequence[int]) -> np.ndarray:
    pairs = zip(cells, trials, strict=True)
    return np.array([key_words(config.seed, cell.settings(), trial) for cell, trial in pairs])


def matrix_identity(cell: Cell) -> tuple[Any, ...]:
    """Cells that agree in this have the same matrix, if trials share one."""
    return cell.m, cell.n, cell.matrix, cell.correlation, cell.density


def _key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


class Ensemble:
    """Draws the instances of one shape."""

    def __init__(self, config: Config, shape: Shape) -> None:
        self.config, self.shape, self.groups = config, shape, Groups(shape.cell.labels())
        self.shared = config.shared
        self.make_matrix = jax.jit(self._matrix)
        self.last_matrix: tuple[Any, Any] = (None, None)

    def numbers(self, cells: Sequence[Cell]) -> dict[str, np.ndarray]:
        kinds = dict.fromkeys(COUNTS, np.dtype(np.int32)) | dict.fromkeys(REALS, self.config.dtype)
        return {k: np.array([getattr(cell, k) for cell in cells], t) for k, t in kinds.items()}

    def sources(self, cells: Sequence[Cell], keys: np.ndarray) -> Source:
        """For trials of these cells, with these keys."""
        made = [] if self.config.generator is None else list(map(self._generated, cells, keys))
        return Source(keys, self.numbers(cells), tuple(map(np.stack, zip(*made, strict=True))))

    def shared_matrix(self, cell: Cell) -> Any:
        if not self.shared:
            return None
        identity = matrix_identity(cell)
        made_for, A = self.last_matrix
        if made_for != identity:
            if self.config.matrix is None:
                numbers = {name: values[0] for name, values in self.numbers([cell]).items()}
                A = self.make_matrix(key_words(self.config.seed, *identity), numbers)
            else:
                A = jax.device_put(self._padded(self.config.matrix[: cell.m]))
            self.last_matrix = (identity, A)
        return A

    def draw(self, source: Source, shared: Any) -> Instance:
        words, numbers, made = source
        A = made[0] if made else shared if self.shared else self._matrix(words, numbers)
        x = made[-1] if made else self._signal(_key(words), numbers)
        clean, noise = by_column(as_operator(A).apply, x), numbers["noise"]
        if self.shape.cell.snr:
            powers = squared(clean).reshape(len(clean), -1).mean(1)
            power = jnp.mean(powers, where=jnp.arange(len(clean)) < numbers["m"])
            noise = jnp.sqrt(power) * 10 ** (-numbers["snr"] / 20)
        b = instances.observe(_key(words), clean, noise, self.shape.cell.noise_type)
        b = made[1] if len(made) == 3 else b
        return Instance(None if self.shared else A, b, x, noise, numbers["m"], numbers["s"])

    def _matrix(self, words: Array, numbers: Any) -> Any:
        rows, padded, cell = self.shape
        options = {key: numbers[key] for key in ("correlation", "density")}
        dtype = np.result_type(self.config.dtype, 1j if cell.signal == "complex" else 1.0)
        options |= {"rows": numbers["m"] if padded else None, "dtype": dtype}
        A = instances.matrix(_key(words), rows, cell.n, cell.matrix, **options)
        if cell.matrix == "fourier":
            return A._replace(_real=cell.signal != "complex")
        return A

    def _signal(self, key: Array, numbers: Any) -> Array:
        cell = self.shape.cell
        return instances.signal(
            *(key, self.groups, numbers["s"], cell.amplitude),
            within=numbers["within"] if cell.within else None,
            dtype=self.config.dtype,
            kind=cell.signal,
            correlation=numbers["within_correlation"] if cell.within_correlation else None,
            rhs=cell.rhs,
        )

    def _generated(self, cell: Cell, words: np.ndarray) -> list[np.ndarray]:
        more = (cell.rhs,) * (cell.rhs > 1)
        shapes = {"A": (cell.m, cell.n), "b": (cell.m, *more), "x": (cell.n, *more)}
        try:
            with ONE_AT_A_TIME:
                rng = np.random.default_rng(words)
                made = self.config.generator(rng, cell.m, cell.n, cell.labels(), cell.s)
            if not isinstance(made, tuple | list) or len(made) not in (2, 3):
                raise ValueError("it must return (A, x) or (A, b, x)")
            arrays = []
            for name, value in zip("Abx" if len(made) == 3 else "Ax", made, strict=True):
                array = np.asarray(as_array(value, name, real=False))
                if array.shape != shapes[name]:
                    raise ValueError(f"{name} must have shape {shapes[name]}, not {array.shape}")
                array = as_finite(array, name, like(array, self.config.dtype))
                arrays.append(array if name == "x" else self._padded(array))
            return arrays
        except (Exception, SystemExit) as error:
            where = f"m={cell.m}, n={cell.n}, s={cell.s}"
            raise ValueError(f"the generator failed at {where}: {describe(error)}") from error

    def _padded(self, array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, self.shape.rows - len(array))] + [(0, 0)] * (array.ndim - 1))
