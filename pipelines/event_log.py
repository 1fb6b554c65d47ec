"""Dagster's SQLite event log with its connections kept open, for command-line runs.

The stock class builds an engine and checkpoints the file for every statement, which takes a
quarter of a small run. The files are the same, so the UI reads them with the stock class.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any, Self

import sqlalchemy
from dagster._core.storage.event_log import SqliteEventLogStorage
from sqlalchemy.engine import Connection, Engine

_INDEX = "index"


class OpenEventLog(SqliteEventLogStorage):
    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Any) -> Self:
        return cls(inst_data=inst_data, **config_value)

    @cached_property
    def _engines(self) -> dict[str, Engine]:
        return {}

    @cached_property
    def _present(self) -> set[tuple[str, str]]:
        """Tables and columns seen to exist; Dagster asks again before most statements."""
        return set()

    @contextmanager
    def _kept(self, shard: str) -> Iterator[Connection]:
        if shard not in self._engines:
            with super().run_connection(shard):  # creates its tables
                address = self.conn_string_for_shard(shard)
            self._engines[shard] = sqlalchemy.create_engine(address, connect_args={"timeout": 30})
        with self._engines[shard].begin() as connection:
            yield connection

    def run_connection(self, run_id: str | None = None) -> AbstractContextManager[Connection]:
        return self._kept(run_id or _INDEX)

    def index_connection(self) -> AbstractContextManager[Connection]:
        return self._kept(_INDEX)

    def has_table(self, table_name: str) -> bool:
        if ("table", table_name) not in self._present and super().has_table(table_name):
            self._present.add(("table", table_name))
        return ("table", table_name) in self._present

    def _has_asset_key_col_on_connection(self, conn: Connection, column_name: str) -> bool:
        key = ("column", column_name)
        if key not in self._present and super()._has_asset_key_col_on_connection(conn, column_name):
            self._present.add(key)
        return key in self._present

    def dispose(self) -> None:
        for engine in self._engines.values():
            engine.dispose()
        super().dispose()
