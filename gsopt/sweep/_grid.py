"""The [instance] table: axes, and the cells that they span."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from gsopt.inputs._checks import check_choice, check_range
from gsopt.sweep._matrix_text import MAX_ENTRIES
from gsopt.sweep._text import check_keys
from gsopt.sweep.instances import AMPLITUDES, MATRICES, NOISES, ORTHONORMAL, SIGNALS, TRANSFORMS

MAX_CELLS = 100_000
#: A solve holds about this many vectors for each right-hand side.
VECTORS = 16

#: What `matrix` reads in results when the user gave a file.
OWN_MATRIX = "file"

CHOICES = {"matrix": (*MATRICES, OWN_MATRIX), "amplitude": AMPLITUDES, "noise_type": NOISES}
CHOICES["signal"] = SIGNALS
WHOLE = {"n": "[1, inf)", "m": "[1, inf)", "group_size": "[1, inf)", "s": "[0, inf)"}
WHOLE |= {"within": "[0, inf)", "rhs": "[1, inf)", "group_spread": "[0, inf)"}
REAL = {"m_over_n": "(0, 1e9)", "ts_over_m": "(0, 1e9)", "noise": "[0, 1e30)"}
REAL |= {"correlation": "(-1, 1)", "density": "(0, 1]"}
REAL |= {"within_correlation": "(-1, 1)", "snr": "[-200, 200]"}
KEYS = (*WHOLE, *REAL, *CHOICES)


class Cell(NamedTuple):
    """One distribution of instances."""

    m: int
    n: int
    s: int
    group_size: int = 1
    noise: float = 0.0
    noise_type: str = "gaussian"
    amplitude: str = "gaussian"
    within: int = 0  # nonzeros per active group; 0 for all
    matrix: str = "gaussian"
    correlation: float = 0.7
    density: float = 0.08
    # Result files have a column for each further field only if the sweep uses it.
    signal: str = "real"
    within_correlation: float = 0.0
    rhs: int = 1
    group_spread: int = 0
    snr: float = math.inf

    @property
    def ts_over_m(self) -> float:
        return self.s * self.group_size / self.m

    @property
    def difficulty(self) -> float:
        """The numbers that it takes to name the support and its entries, for each row."""
        choices = self.n / self.group_size / max(self.s, 1)
        return self.s * (self.group_size + math.log(choices)) / self.m

    @property
    def line(self) -> "Cell":
        """What the cells along s have in common."""
        return self._replace(s=0)

    @property
    def entries(self) -> int:
        """About how many numbers an instance takes."""
        stored = VECTORS * self.n if self.matrix in TRANSFORMS else self.m * self.n
        return stored + VECTORS * (self.rhs - 1) * (self.m + self.n)

    def labels(self) -> np.ndarray:
        """Each coefficient's group. The sizes run through their range, again and again."""
        count = self.n // self.group_size
        cycle = 2 * self.group_spread + 1
        places = np.arange(count)
        offsets = (places % cycle - self.group_spread) * (places < count - count % cycle)
        return places.repeat(self.group_size + offsets)

    def settings(self) -> dict[str, Any]:
        """The fields that are not at their defaults, so that a new field changes no old trial."""
        return {k: v for k, v in self._asdict().items() if v != self._field_defaults.get(k)}


USUAL_FIELDS = Cell._fields[: Cell._fields.index("signal")]


class Grid:
    """Every combination of the axes. Combinations that round to the same sizes share a cell."""

    def __init__(self, table: Any) -> None:
        check_keys(table, "[instance]", KEYS)
        for choice in (("n",), ("m", "m_over_n"), ("s", "ts_over_m")):
            if sum(key in table for key in choice) != 1:
                raise ValueError(f"[instance] needs exactly one {' or '.join(choice)}")
        if "noise" in table and "snr" in table:
            raise ValueError("[instance] takes noise or snr, not both")
        axes = {key: _axis(key, table[key]) for key in KEYS if key in table}
        self.axes = {k: v for k, v in axes.items() if v != [Cell._field_defaults.get(k)]}
        if math.prod(map(len, self.axes.values())) > MAX_CELLS:
            raise ValueError(f"[instance] spans more than the limit of {MAX_CELLS:,} cells")
        points = itertools.product(*self.axes.values())
        self.cells = list(
            dict.fromkeys(self.cell(dict(zip(self.axes, p, strict=True))) for p in points)
        )
        self.fields = [key for key in Cell._fields if key in USUAL_FIELDS or key in self.axes]
        #: The numbers of the cells that differ in s alone, which rises along each list.
        self.lines: dict[Cell, list[int]] = {}
        for number, cell in sorted(enumerate(self.cells), key=lambda pair: pair[1].s):
            self.lines.setdefault(cell.line, []).append(number)

    def columns(self, cell: Cell) -> dict[str, Any]:
        return {key: getattr(cell, key) for key in self.fields}

    def cell_of(self, row: dict[str, Any]) -> Cell:
        return Cell(**{key: row[key] for key in self.fields})

    @property
    def varying(self) -> list[str]:
        return [key for key, values in self.axes.items() if len(values) > 1]

    def cell(self, point: dict[str, Any]) -> Cell:
        """The cell at some axis values; the other axes take their first."""
        point = {key: values[0] for key, values in self.axes.items()} | point
        if "m_over_n" in point:
            point["m"] = max(1, round(point.pop("m_over_n") * point["n"]))
        if "ts_over_m" in point:
            active = point.pop("ts_over_m") * point["m"]
            point["s"] = max(1, round(active / point.get("group_size", 1)))
        cell = Cell(**point)
        if fault := _fault(cell):
            raise ValueError(f"impossible cell m={cell.m}, n={cell.n}, s={cell.s}: {fault}")
        return cell


def _fault(cell: Cell) -> str | None:
    if cell.n % cell.group_size:
        return f"group_size {cell.group_size} does not divide n"
    if cell.s * cell.group_size > cell.n:
        return f"there are only {cell.n // cell.group_size} groups"
    if cell.within > cell.group_size:
        return f"within is {cell.within}, above group_size {cell.group_size}"
    if cell.group_spread >= cell.group_size:
        return f"group_spread must be below group_size {cell.group_size}"
    if cell.group_spread and 2 * cell.group_spread >= cell.n // cell.group_size:
        return f"group_spread {cell.group_spread} needs more than {2 * cell.group_spread} groups"
    if cell.matrix in ORTHONORMAL and cell.m > cell.n:
        return "orthonormal rows need m <= n"
    if cell.noise_type == "logistic" and (cell.signal == "complex" or cell.matrix == "fourier"):
        return "logistic labels need a real signal and matrix"
    if cell.entries > MAX_ENTRIES:
        return f"A is past the limit of {MAX_ENTRIES:,} entries"
    return None


def _axis(key: str, given: Any) -> list[Any]:
    if isinstance(given, dict) and key not in CHOICES:
        given = _range(key, given)
    values = given if isinstance(given, list | tuple | range) else [given]
    if not 0 < len(values) <= MAX_CELLS:
        raise ValueError(f"{key} needs between 1 and {MAX_CELLS:,} values")
    if key in CHOICES:
        for value in values:
            check_choice(value, key, CHOICES[key])
        return sorted(set(values))
    for value in values:
        check_range(value, key, (WHOLE | REAL)[key])
        if key in WHOLE and value % 1:
            raise ValueError(f"{key} must be a whole number, not {value}")
    return sorted({int(value) if key in WHOLE else float(value) + 0.0 for value in values})


def _range(key: str, table: dict[str, Any]) -> list[float]:
    check_keys(table, f"the range of {key}", ("start", "stop", "step"))
    start = table.get("start")
    stop = table.get("stop")
    step = table.get("step", 1)
    check_range(start, f"{key}.start", "(-inf, inf)")
    check_range(stop, f"{key}.stop", f"[{start}, inf)")
    check_range(step, f"{key}.step", "(0, inf)")
    steps = (stop - start) / step  # type: ignore[operator]
    if steps >= MAX_CELLS:
        raise ValueError(f"the range of {key} is past the limit of {MAX_CELLS:,} cells")
    # Rounding makes 0.1 + 2 * 0.1 the 0.3 that a list would hold.
    return [float(f"{start + k * step:.12g}") for k in range(int(steps + 1e-9) + 1)]
