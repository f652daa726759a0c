"""Whole executables on disk, with which a later process neither traces nor lowers.

They lie among JAX's own entries, in the same form, so that one size limit holds for both.
"""

import contextlib
import hashlib
import os
import pickle
import stat
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax

from gsopt.runtime._files import replace_file

DIGEST = 32  # bytes
LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


class Shelf:
    """A folder of executables. Entries are code, so it serves only while it is private."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, key: str) -> tuple[jax.stages.Compiled, Any] | None:
        """The executable and the notes that were stored with it, if its entry is sound."""
        from jax.experimental.serialize_executable import deserialize_and_load

        entry = self._entry(key)
        try:
            if not (is_private(self.folder) and is_private(entry)):
                return None
            content = zlib.decompress(entry.read_bytes())
        except (OSError, zlib.error):
            return None
        if content[:DIGEST] != _digest(key, content[DIGEST:]):
            return None
        if b"lapack" in content:  # only lowering a routine loads the library
            jax.jit(lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        serialized, notes = pickle.loads(content[DIGEST:])
        with contextlib.suppress(OSError):
            mark_as_used(entry)
        jax.monitoring.record_event("/jax/compilation_cache/cache_hits")
        return deserialize_and_load(*serialized), notes

    def store(self, key: str, executable: jax.stages.Compiled, notes: Any) -> None:
        """A program that cannot be stored is only compiled again next time."""
        from filelock import FileLock
        from jax.experimental.serialize_executable import serialize

        unstorable = OSError, ValueError, TypeError, AttributeError, pickle.PicklingError
        with contextlib.suppress(*unstorable, jax.errors.JaxRuntimeError):
            content = pickle.dumps((serialize(executable), notes))
            packed = zlib.compress(_digest(key, content) + content, 1)
            with FileLock(self.folder / ".lockfile"):
                if self._make_room(len(packed)):
                    mark_as_used(self._entry(key))
                    replace_file(self._entry(key), [packed])
                    self._entry(key).chmod(0o600)

    def _entry(self, key: str) -> Path:
        return self.folder / f"gsopt-{key}-cache"

    def _make_room(self, size: int) -> bool:
        """Drop the entries that were used longest ago. False if even that would not do."""
        limit = jax.config.values["jax_compilation_cache_max_size"]
        if limit == -1:
            return True
        if size > limit:
            return False
        entries = sorted(self.folder.glob(f"*-{'[0-9a-f]' * 64}-cache"), key=_last_use)
        size += sum(entry.stat().st_size for entry in entries)
        for entry in entries:
            if size > limit:
                size -= entry.stat().st_size
                entry.unlink()
                stamp_of(entry).unlink(missing_ok=True)
        return True


def is_private(path: Path) -> bool:
    """Whether it is this user's own, is no link, and nobody else may write to it."""
    found = path.lstat()
    mine = hasattr(os, "getuid") and found.st_uid == os.getuid()
    shared = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return mine and not shared and not stat.S_ISLNK(found.st_mode)


def stamp_of(entry: Path) -> Path:
    """The file in which JAX keeps the time of an entry's last use."""
    return entry.with_name(entry.name.removesuffix("cache") + "atime")


def mark_as_used(entry: Path) -> None:
    stamp_of(entry).write_bytes(time.time_ns().to_bytes(8, "little"))


def _last_use(entry: Path) -> int:
    stamp = stamp_of(entry)
    return int.from_bytes(stamp.read_bytes(), "little") if stamp.exists() else 0


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@contextlib.contextmanager
def unseen_by_jax() -> Iterator[None]:
    """What is compiled within stays out of JAX's cache, as it is about to be stored whole."""
    usual = jax.config.values[LEAST_SECONDS]
    jax.config.update(LEAST_SECONDS, np.inf)
    try:
        yield
    finally:
        if usual != np.inf:  # or else another thread is in here, and will put it back
            jax.config.update(LEAST_SECONDS, usual)
