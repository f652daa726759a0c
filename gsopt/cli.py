"""The `gsopt` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

import gsopt
from gsopt import sweep
from gsopt.sweep._summary import table

RESUME = "saved trials are safe, and the same command resumes"


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        arguments.action(arguments)
    except (ValueError, TypeError) as error:
        return _fail(" ".join(str(error).split()), 2)
    except OSError as error:
        return _fail(f"{error}; {RESUME}", 1)
    except KeyboardInterrupt:
        return _fail(f"interrupted; {RESUME}", 130)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gsopt", description=gsopt.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=gsopt.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("sweep", help="run or resume a sweep", allow_abbrev=False)
    run.add_argument("config", help="a TOML file, or the name of a bundled config such as demo")
    run.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    run.add_argument("--quiet", action="store_true", help="show no progress bar")
    run.set_defaults(action=_sweep)

    plot = commands.add_parser("plot", help="redraw a sweep's summary and figures")
    plot.add_argument("folder", metavar="DIR")
    plot.set_defaults(action=lambda arguments: print(*sweep.plot(arguments.folder), sep="\n"))
    return parser


def _sweep(arguments: argparse.Namespace) -> None:
    _cache_compilations()
    print(table(sweep.run(arguments.config, arguments.out, progress=not arguments.quiet)))
    print(f"Trials, summary and figures are in {arguments.out}")


def _cache_compilations() -> None:
    """Keep compiled solvers between runs, unless the user has chosen a cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        jax.config.update("jax_compilation_cache_dir", str(home / "gsopt"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _fail(message: str, code: int) -> int:
    print(f"gsopt: {message}", file=sys.stderr)
    return code
