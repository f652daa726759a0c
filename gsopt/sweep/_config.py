"""Reading and checking a sweep's config."""

import contextlib
import hashlib
import json
import math
import sys
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gsopt.inputs._checks import check_choice, check_flag, check_range, hint
from gsopt.sweep._grid import KEYS, OWN_MATRIX, Grid
from gsopt.sweep._matrix_file import read_matrix
from gsopt.sweep._matrix_text import MAX_ENTRIES, Layout, Reading
from gsopt.sweep._method import NAMES, Method
from gsopt.sweep._own import OwnMethod, load_plugin, name_of
from gsopt.sweep._text import check_keys, open_text
from gsopt.sweep.instances import MATRICES, TRANSFORMS

MAX_BYTES = 2**20
MAX_METHODS = 32
MAX_ROWS = 100_000_000
MAX_PLACES = 2**30  # an adaptive sweep keeps a byte for each trial that it might draw
LAYOUT_KEYS = "matrix_header", "matrix_row_names"

RUN_DEFAULTS = {
    "trials": 100,
    "seed": 0,
    "dtype": "float32",
    "success": "exact_support",
    "share_matrix": False,
    "batch": None,
    "sampling": "grid",
    "precision": None,
}
ADAPTIVE_DEFAULTS = {"trials": 1000, "precision": 0.01}
#: About how many trials adaptive sampling spends on a line of cells, in all and in one round.
LINE_TRIALS = 200
ROUND_TRIALS = 16
#: What a generator decides for itself.
DRAWN = ("matrix", "correlation", "density", "amplitude", "within", "signal", "within_correlation")


class Config:
    """A checked config, from a TOML file, the name of a bundled one, or a dict.

    `started_on` is the SHA-256 of the matrix that the result folder was started with, if any.
    `plugin` is a Python file, whose functions the config may name.
    """

    def __init__(self, source: Any, started_on: str = "", plugin: Any = None) -> None:
        path = None if isinstance(source, dict) else _locate(Path(source))
        tables = _read(path) if path else json.loads(json.dumps(source, default=_plain))
        given, functions = tables if path else source, load_plugin(plugin)
        check_keys(tables, "the config", ("instance", "run", "method"))

        run = _checked_run(tables.get("run", {}))
        self.trials, self.seed, self.batch = run["trials"], run["seed"], run["batch"]
        self.success, self.share_matrix = run["success"], run["share_matrix"]
        self.dtype, self.precision = np.dtype(run["dtype"]), run["precision"]

        listed = tables.get("method")
        if not isinstance(listed, list) or not 0 < len(listed) <= MAX_METHODS:
            raise ValueError(f"the config needs 1 to {MAX_METHODS} [[method]] tables")
        self.methods = [
            _method(*pair, functions) for pair in zip(listed, given["method"], strict=True)
        ]
        labels = [method.label for method in self.methods]
        if twins := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"two methods are called {twins[0]!r}; give each its own label")

        instance = tables.get("instance", {})
        check_keys(instance, "[instance]", (*KEYS, *LAYOUT_KEYS, "generator"))
        self.generator: Any = None
        if (generator := instance.pop("generator", None)) is not None:
            self.generator = _function(given["instance"]["generator"], functions)
            if self.generator is None:
                raise ValueError(f"generator {generator!r} is not a function of the plugin")
            if (
                clash := [key for key in DRAWN if key in instance]
                + ["share_matrix"] * self.share_matrix
            ):
                raise ValueError(f"a generator draws A and x itself; leave out {clash[0]}")
        self.matrix: np.ndarray | None = None
        self.grid = Grid(self._with_matrix(instance, path, started_on))
        self.shape = len(self.grid.cells), self.trials, len(labels)
        self.shared = self.share_matrix or self.matrix is not None
        self._check_sizes()

        #: All that decides the results. Defaults are left out, so a new key changes no old folder.
        self.identity = {
            "instance": self.grid.axes,
            "run": {k: v for k, v in run.items() if v != RUN_DEFAULTS[k] and k != "batch"}
            | {"trials": self.trials},
            "method": [method.table | {"label": method.label} for method in self.methods],
        }
        if self.matrix is not None:
            self.identity["matrix_sha256"] = _digest(self.matrix)
        if generator is not None:
            self.identity["generator"] = generator
        # JSON has no inf, which r, p and weights may be.
        self.identity = json.loads(json.dumps(self.identity), parse_constant=str)

    @property
    def expected_trials(self) -> float:
        """Per cell."""
        if self.precision is None:
            return self.trials
        return min(self.trials, LINE_TRIALS * len(self.grid.lines) / len(self.grid.cells))

    @property
    def trials_at_once(self) -> float:
        """Per cell: about how many are asked for before any of their outcomes is known."""
        if self.precision is None:
            return self.trials
        return min(self.trials, ROUND_TRIALS * len(self.grid.lines) / len(self.grid.cells))

    def _check_sizes(self) -> None:
        on_host = any(isinstance(method, OwnMethod) and not method.jit for method in self.methods)
        for cell in self.grid.cells:
            if self.matrix is not None and (
                cell.m > len(self.matrix) or cell.n != self.matrix.shape[1]
            ):
                m, n = self.matrix.shape
                raise ValueError(f"m={cell.m}, n={cell.n} does not fit the {m} x {n} matrix file")
            if on_host and cell.matrix in TRANSFORMS and cell.m * cell.n > MAX_ENTRIES:
                raise ValueError(
                    f"with jit = false, A is past the limit of {MAX_ENTRIES:,} entries"
                )
        if len(self.grid.cells) * self.expected_trials * len(self.methods) > MAX_ROWS:
            raise ValueError(f"cells x trials x methods is past the limit of {MAX_ROWS:,}")
        if math.prod(self.shape) > MAX_PLACES:
            raise ValueError(
                f"cells x the most trials x methods is past the limit of {MAX_PLACES:,}; "
                "lower trials"
            )
        if self.precision is not None and max(map(len, self.grid.lines.values())) < 2:
            raise ValueError("adaptive sampling needs several values of s or ts_over_m")

    def _with_matrix(self, instance: Any, config_path: Path | None, started_on: str) -> Any:
        """Read the matrix file if there is one, and fill in the sizes that it gives."""
        flags = {key: instance.pop(key) for key in LAYOUT_KEYS if key in instance}
        for key, flag in flags.items():
            check_flag(flag, key)
        given = instance.get("matrix")
        if given == OWN_MATRIX or (isinstance(given, list) and OWN_MATRIX in given):
            raise ValueError("matrix must be families or one file's path")
        if not isinstance(given, str) or given in MATRICES:
            if flags:
                raise ValueError(f"{next(iter(flags))} needs a file as the matrix")
            return instance
        path = Path(given.replace("\\", "/")).expanduser()
        if not path.suffix:
            families = ", ".join(MATRICES)
            raise ValueError(f"matrix {given!r} is not {families} or a file{hint(given, MATRICES)}")
        beside = config_path.parent / path if config_path else path
        path = beside if beside.exists() or not path.exists() else path
        layout = Layout(*map(flags.get, LAYOUT_KEYS))  # type: ignore[arg-type]
        self.matrix, taken, doubts = _read_as_started(path, self.dtype, layout, started_on)
        m, n = self.matrix.shape
        print(f"gsopt: read {path} as {m} x {n}{taken}", file=sys.stderr)
        for doubt in doubts:
            warnings.warn(f"{path}: {doubt}", stacklevel=2)
        sizes = {"n": n} if "m_over_n" in instance else {"n": n, "m": m}
        return sizes | instance | {"matrix": OWN_MATRIX}


def _checked_run(table: Any) -> dict[str, Any]:
    check_keys(table, "[run]", RUN_DEFAULTS)
    adaptive = table.get("sampling") == "adaptive"
    run = RUN_DEFAULTS | (ADAPTIVE_DEFAULTS if adaptive else {}) | table
    check_range(run["trials"], "trials", "[1, inf)", whole=True)
    check_range(run["seed"], "seed", "[0, inf)", whole=True)
    check_range(1 if run["batch"] is None else run["batch"], "batch", "[1, 65536]", whole=True)
    check_flag(run["share_matrix"], "share_matrix")
    check_choice(run["dtype"], "dtype", ("float32", "float64"))
    check_choice(run["sampling"], "sampling", ("grid", "adaptive"))
    if run["success"] != "exact_support":
        check_range(run["success"], 'success, unless it is "exact_support",', "(0, inf)")
    if adaptive:
        check_range(run["precision"], "precision", "(0, inf)")
    elif run["precision"] is not None:
        raise ValueError('precision needs sampling = "adaptive"')
    return run


def _function(given: Any, functions: dict[str, Any]) -> Callable[..., Any] | None:
    if callable(given):
        return given
    return functions.get(given) if isinstance(given, str) else None


def _method(table: Any, given: Any, functions: dict[str, Any]) -> Method | OwnMethod:
    """`table` is the plain copy of what was `given`, with names in place of functions."""
    solver = given.get("solver") if isinstance(given, dict) else None
    function = None if isinstance(solver, str) and solver in NAMES else _function(solver, functions)
    if isinstance(given, dict) and (
        keys := [k for k in given if callable(given[k]) and k != "solver"]
    ):
        raise TypeError(
            f"{keys[0]} must be a number, text, a list or a table, not a function or class"
        )
    return Method(table) if function is None else OwnMethod(table, function)


def _digest(matrix: np.ndarray) -> str:
    return hashlib.sha256(matrix.data).hexdigest()


def _read_as_started(path: Path, dtype: Any, layout: Layout, started_on: str) -> Reading:
    """A folder resumes on its own matrix, even where a new sweep would read the file otherwise."""
    earlier = [layout._replace(by_line=True, literal=literal) for literal in (False, True)]
    for tried in [layout, *earlier] if started_on else []:
        with contextlib.suppress(ValueError):
            reading = read_matrix(path, dtype, tried)
            if _digest(reading.matrix) == started_on:
                kept = ", as this folder was started; a new one would read it otherwise"
                return reading._replace(taken=reading.taken + kept * tried.by_line)
    return read_matrix(path, dtype, layout)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if callable(value):
        return name_of(value)
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, range) and len(value) <= MAX_BYTES:
        return list(value)
    raise TypeError(f"a config holds numbers, text, lists and tables, not {value!r}")


def _locate(path: Path) -> Path:
    if path.is_file():
        return path
    package = Path(__file__).parents[1]
    # A wheel carries the configs inside the package, and a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    bundled = {file.stem: file for file in sorted(folder.glob("*.toml"))}
    if str(path) not in bundled:
        raise ValueError(f"no config file {path}; the bundled ones are {', '.join(bundled)}")
    return bundled[str(path)]


def _read(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES:,} bytes for a config")
    try:
        with open_text(path) as file:
            return tomllib.loads(file.read().rstrip("\x1a"))
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    except RecursionError:
        raise ValueError(f"{path} nests its lists or tables too deeply") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
