"""Hashing, copying and moving files so that a kill or a power cut leaves each one whole."""

import hashlib
import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from jointlife.warehouse.errors import InputError, StorageError
from jointlife.warehouse.stopping import scratch


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def flush(path: Path) -> None:
    """Put a file or a folder's entries on the disk, so that a power cut cannot reorder steps."""
    if path.is_dir() and os.name == "nt":
        return
    handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def move(source: Path, target: Path) -> None:
    """Windows refuses while either file is open, as it briefly is to a virus scanner."""
    for pause in (0.05, 0.2, 1.0):
        try:
            source.replace(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    source.replace(target)


def install(draft: Path, target: Path) -> None:
    flush(draft)
    move(draft, target)
    flush(target.parent)


def write_with(path: Path, write: Callable[[Path], object]) -> None:
    """An existing file is replaced only by a whole one."""
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist; create it")
    with scratch(path.parent) as folder:
        write(draft := folder / path.name)
        move(draft, path)


def copy_settled(source: Path, target: Path) -> None:
    """Copy a file that somebody may be writing, taking no lock on it."""
    for _ in range(5):
        before = source.stat()
        shutil.copyfile(source, target)
        after = source.stat()
        if (before.st_mtime_ns, before.st_size) == (after.st_mtime_ns, after.st_size):
            return
    raise StorageError(f"{source.name} keeps changing while it is read; try again when it is saved")


def log_of(database: Path) -> Path:
    """Where a DuckDB client keeps the changes that it has not yet written into the file."""
    return database.with_name(f"{database.name}.wal")
