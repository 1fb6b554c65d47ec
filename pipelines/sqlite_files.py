"""Keeps Dagster's SQLite files open from one event to the next.

Dagster connects anew for each event, and whenever a file's last connection closes, SQLite merges
its log into it and waits for the disk. An idle connection leaves that until the end.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sqlalchemy import event
from sqlalchemy.engine import Dialect, Engine


@contextmanager
def files_kept_open() -> Iterator[None]:
    """Each SQLite file that this process opens through SQLAlchemy meanwhile."""
    idle: dict[str, sqlite3.Connection] = {}

    def keep(dialect: Dialect, _record: object, arguments: list[Any], _options: object) -> None:
        if dialect.name == "sqlite":
            # Whatever is wrong with the file, Dagster's own connection will find and report it.
            with suppress(sqlite3.Error):
                if (file := arguments[0]) not in idle:
                    idle[file] = sqlite3.connect(file, timeout=0, check_same_thread=False)
                idle[file].execute("PRAGMA schema_version").fetchall()  # reading joins the log

    event.listen(Engine, "do_connect", keep)
    try:
        yield
    finally:
        event.remove(Engine, "do_connect", keep)
        for connection in idle.values():
            connection.close()
