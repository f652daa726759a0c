"""Keeping compiled solvers on disk."""

import contextlib
import importlib
import os
import re
import time
import zlib
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from gsopt.runtime._files import lock_fault

MAX_BYTES = 512 * 2**20
#: Loading a program costs about this many seconds, so one that compiles faster is not kept.
MIN_SECONDS = 0.01
ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    It sets JAX's own cache, which then serves the rest of the process too. The least recently
    used entries go once the folder holds 512 MiB, or `JAX_COMPILATION_CACHE_MAX_SIZE` bytes if
    that or JAX's option of that name is set. Damaged entries are removed, and no other file is
    touched. Entries are code, so only you should be able to write to the folder.

    Args:
        path: The folder. Left out, it is `JAX_COMPILATION_CACHE_DIR` if that is set, and otherwise
            `gsopt` under `XDG_CACHE_HOME` or `~/.cache`.

    Returns:
        The folder. JAX takes every name that ends in "-cache" for its own, so if another file has
        such a name, it is the folder `gsopt-programs` inside.
    """
    if not isinstance(path, str | os.PathLike | None) or path == "":
        raise TypeError(f"path must name a folder, not {path!r}")
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "gsopt")
    chosen = path or os.environ.get("JAX_COMPILATION_CACHE_DIR") or home
    if "://" in str(chosen):
        raise ValueError(f"path must be a local folder, not {chosen!r}")
    folder = Path(chosen).expanduser().absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    while not all(map(_is_entry, folder.glob("*-cache"))):
        folder /= "gsopt-programs"
        folder.mkdir(mode=0o700, exist_ok=True)
    if fault := lock_fault(folder):
        raise OSError(fault)
    _repair(folder)
    compilation_cache.reset_cache()  # JAX reads these settings once, at its first compilation
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", MIN_SECONDS)
    unlimited = jax.config.values["jax_compilation_cache_max_size"] == -1
    if unlimited and "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
    return folder


def _is_entry(path: Path) -> bool:
    """JAX names an entry by its program and a SHA-256. Another process may just have evicted it."""
    return bool(ENTRY.fullmatch(path.name)) and not (path.is_dir() or path.is_symlink())


def _repair(folder: Path) -> None:
    """JAX never replaces a damaged entry, and cannot evict while one lacks its time of last use."""
    from filelock import FileLock

    stamp = folder / ".checked"
    with FileLock(folder / ".lockfile"):  # JAX's own lock, so that no entry is half written
        checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
        for entry in filter(_is_entry, folder.glob("*-cache")):
            last_use = entry.with_name(entry.name.removesuffix("cache") + "atime")
            if entry.stat().st_ctime_ns >= checked and not _is_whole(entry.read_bytes()):
                entry.unlink()
                last_use.unlink(missing_ok=True)
            elif not last_use.exists():
                last_use.write_bytes(time.time_ns().to_bytes(8, "little"))
        stamp.touch()


def _is_whole(entry: bytes) -> bool:
    """Whether it decompresses, or may. JAX uses zstd where Python has it, and zlib otherwise."""
    if entry.startswith(ZSTD_MAGIC):
        for name in ("compression.zstd", "zstandard"):
            try:
                return bool(importlib.import_module(name).decompress(entry))
            except ImportError:
                continue
            except Exception:  # each has errors of its own
                return False
        return True
    with contextlib.suppress(zlib.error):
        return bool(zlib.decompress(entry))
    return False
