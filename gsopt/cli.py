"""The `gsopt` command."""

import argparse
import contextlib
import io
import os
import re
import signal
import socket
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

import gsopt
from gsopt import sweep
from gsopt.inputs._checks import check_choice
from gsopt.sweep._bench import bench
from gsopt.sweep._commands import report, solve
from gsopt.sweep._hosts import PeerError
from gsopt.sweep._summary import fitted, table, transition_table
from gsopt.sweep._transition import transitions

RESUME = "saved trials are safe, and the same command resumes"


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            arguments.action(arguments)
    except (ValueError, TypeError) as error:
        _say(error)
        return 2
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
            raise
        return _fail(f"out of memory; lower batch or the sizes, or allow more ({error})", 2)
    except (OSError, PeerError) as error:
        return _fail(f"{error}; {RESUME}", 1)
    except (KeyboardInterrupt, SystemExit) as stop:
        _say(f"interrupted; {RESUME}")
        jax.distributed.shutdown()  # every process has heard of the signal
        os._exit(getattr(stop, "code", 128 + signal.SIGINT))  # without waiting for running solves
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gsopt", description=gsopt.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=gsopt.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("sweep", help="run, resume or grow a sweep", allow_abbrev=False)
    run.add_argument("config", help="a TOML file, or the name of a bundled config such as demo")
    run.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    run.add_argument("--quiet", action="store_true", help="show no progress bar")
    run.add_argument("--plugin", metavar="FILE", help="a Python file with your own functions")
    hosts = run.add_argument_group("several hosts, each running this same command")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--bind", metavar="ADDRESS:PORT", help="what it binds, if not --coordinator")
    hosts.add_argument("--processes", type=int, metavar="N", help="how many there are")
    hosts.add_argument("--process-id", type=int, metavar="K", help="this one's number, from 0")
    hosts.add_argument("--slurm", action="store_true", help="take what is not given from Slurm")
    run.set_defaults(action=_sweep)

    plot = commands.add_parser("plot", help="redraw a sweep's summary and figures")
    plot.add_argument("folder", metavar="DIR")
    plot.add_argument("--width", type=float, metavar="INCHES", help="of each figure")
    plot.add_argument("--style", default=[], help="a matplotlib style, by name or as a file")
    plot.set_defaults(action=_plot)

    check = commands.add_parser("bench", help="time a short sweep on this device")
    check.set_defaults(action=lambda arguments: print(bench()))
    return parser


def _sweep(arguments: argparse.Namespace) -> None:
    _cache_compilations()
    _join_hosts(arguments)
    folder = solve(arguments.config, Path(arguments.out), not arguments.quiet, arguments.plugin)
    jax.distributed.shutdown()  # the others would wait only 300 s for the summary
    if folder:
        rows = report(folder, figures=True)[0]
        if "precision" in folder.identity["run"]:  # means over chosen cells would say little
            print(transition_table(fitted(folder, transitions(folder.grid, rows))))
        else:
            print(table(rows))
        print(f"Trials, summary and figures are in {arguments.out}")


def _plot(arguments: argparse.Namespace) -> None:
    from matplotlib import style

    known = [*style.available, "default"]
    if arguments.style and not Path(arguments.style).is_file():
        check_choice(arguments.style, "--style, unless it is a file,", known)
    with style.context(arguments.style):
        print(*sweep.plot(arguments.folder, width=arguments.width), sep="\n")


def _join_hosts(arguments: argparse.Namespace) -> None:
    given = (arguments.coordinator, arguments.processes, arguments.process_id)
    if not arguments.slurm:
        if given == (None, None, None) and arguments.bind is None:
            return
        if None in given or not 0 <= arguments.process_id < arguments.processes:
            raise ValueError(
                "several hosts need --coordinator, --processes N and --process-id below N"
            )
    elif "SLURM_JOB_ID" not in os.environ:
        raise ValueError("--slurm works only inside a Slurm job; start the command with srun")
    for address in filter(None, (arguments.coordinator, arguments.bind)):
        if not re.fullmatch(r".+:\d{1,5}", address):
            raise ValueError(f"{address!r} must be like HOST:PORT")
    # JAX may end a process without Python seeing it, so the advice comes first.
    _say(f"if any process stops, all do; {RESUME}")
    if arguments.coordinator and not arguments.bind and not arguments.process_id:
        _warn_of_loopback(arguments.coordinator)
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python hears nothing while JAX waits
    jax.distributed.initialize(
        *given,
        coordinator_bind_address=arguments.bind or arguments.coordinator,
        cluster_detection_method="slurm" if arguments.slurm else "deactivate",
        heartbeat_timeout_seconds=30,
    )


def _cache_compilations() -> None:
    """A cache that the user has chosen stays as it is. A sweep can do without one."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            gsopt.enable_cache()
        except OSError as error:
            _say(f"going on without a compilation cache: {error}")


def _warn_of_loopback(address: str) -> None:
    """Debian gives a machine's own name the address 127.0.1.1, which no other host can reach."""
    host, port = address.rsplit(":", 1)
    with contextlib.suppress(OSError):
        found = socket.gethostbyname(host)
        if found.startswith("127.") and host not in (found, "localhost"):
            _say(
                f"warning: {host} is {found} here, so other hosts cannot connect; "
                f"add --bind ADDRESS:{port} with an address that they can reach"
            )


def _say(message: object) -> None:
    print("gsopt:", *str(message).split(), file=sys.stderr, flush=True)


def _fail(message: str, code: int) -> int:
    """End for a fault that the other processes do not know of."""
    _say(message)
    if jax.distributed.is_initialized():
        os._exit(code)  # a normal exit would wait for them
    return code
