"""Writing and locking files safely."""

import contextlib
import os
import sys
import tempfile
import uuid
from collections.abc import Iterable
from pathlib import Path


def replace_file(path: Path, parts: Iterable[bytes]) -> None:
    """Write a whole file or leave the old one, also while another process does the same."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.draft")
    try:
        with draft.open("xb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    # The new name lasts only once the folder is synced, which not every system can do.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def lock_fault(folder: Path) -> str | None:
    """Why files in the folder cannot be locked, as on some network file systems."""
    if sys.platform == "win32":
        return None
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return f"the file system of {folder} cannot lock files (flock: {error.strerror})"
    return None
