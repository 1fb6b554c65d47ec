"""One run's DuckDB file: creating it, writing frames to it and reading them back."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, cast

import duckdb
import polars as pl
from jointlife.warehouse.errors import StorageError
from jointlife.warehouse.files import log_of
from jointlife.warehouse.stopping import scratch
from jointlife.warehouse.store import catalogue, migrations
from jointlife.warehouse.store.catalogue import FORMAT_VERSION

# Nothing here needs an extension that DuckDB would download.
_OFFLINE = {"autoinstall_known_extensions": "false"}
_WRITING = {
    "storage_compatibility_version": "v1.0.0",
    "memory_limit": "1GB",
    # Merging each batch's last rows with the next one's would write them all a second time.
    "max_vacuum_tasks": "0",
}

# Whole numbers, unless the basis takes exact ages.
_AGES = ("age_x", "age_y", "age_z")


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def shown_as(column: str, beside: Iterable[str]) -> str:
    """A group's column loses its leading underscore, unless that would give it another's name."""
    plain = column.removeprefix("_")
    return column if plain.lower() in {name.lower() for name in beside} else plain


def _comment(relation: str, column: str, text: str) -> str:
    return f"COMMENT ON COLUMN {relation}.{identifier(column)} IS {literal(text)}"


@contextmanager
def _writable(path: Path) -> Iterator[Path]:
    """DuckDB takes a question mark for part of a URL, and would put its log in another folder.
    So such a file is written in a temporary folder, and brought back when it is closed."""
    if "?" not in str(path.resolve()):
        yield path
        return
    with scratch() as folder:
        for file in filter(Path.exists, (path, log_of(path))):
            shutil.move(file, folder)
        yield folder / path.name
        for file in folder.glob("*.duckdb*"):
            shutil.move(file, path.parent)


class Store:
    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self.connection, self._on_close = connection, ExitStack()
        self.execute("SET enable_progress_bar = false")

    @classmethod
    def for_writing(cls, path: Path, migrate: bool = True) -> Self:
        """Open a run's own file, creating its empty tables if it is new."""
        is_new = not path.exists()
        with ExitStack() as stack:
            file = stack.enter_context(_writable(path))
            store = cls(duckdb.connect(file, config={**_OFFLINE, **_WRITING}))
            store._on_close = stack.pop_all()
        if is_new:
            with store.transaction():
                store.clear(catalogue.TABLES)
                store.execute("INSERT INTO warehouse_format VALUES (?)", [FORMAT_VERSION])
                store.define_views()
        if store._format(path) < FORMAT_VERSION:
            if migrate:
                store._migrate()
            else:
                store._read_as_today()
        return store

    @classmethod
    def for_reading(cls, path: Path, other_files: bool = False) -> Self:
        """A file in an earlier format is left as it is.

        A file may come from anybody, and its views could read others. Only a user's query may.
        """
        config = _OFFLINE | {"enable_external_access": str(other_files)}
        store = cls(duckdb.connect(path, read_only=True, config={**config}))
        if store._format(path) < FORMAT_VERSION:
            store._read_as_today()
        return store

    def _format(self, path: Path) -> int:
        if (version := self.value("SELECT max(version) FROM warehouse_format")) > FORMAT_VERSION:
            self.close()
            raise StorageError(
                f"{path.name} has warehouse format {version}, and this jointlife reads up to "
                f"{FORMAT_VERSION}; upgrade jointlife"
            )
        return int(version)

    def _missing_tables(self) -> list[str]:
        present = set(self.query("SELECT table_name FROM duckdb_tables()").to_series())
        return [table for table in catalogue.TABLES if table not in present]

    def _read_as_today(self) -> None:
        """For this connection alone: missing tables read as empty, and every check as applying."""
        self.clear(self._missing_tables(), "TEMP")
        if "applies" not in self.columns("checks"):
            self.execute("CREATE TEMP TABLE checks AS SELECT *, true AS applies FROM checks")

    def _migrate(self) -> None:
        """Later formats add tables and columns, and leave every earlier row as it was."""
        with self.transaction():
            self.clear(self._missing_tables())
            for table, columns in catalogue.TABLES.items():
                for name in [name for name in columns if name not in self.columns(table)]:
                    self._add_column(table, name, columns[name])
            for statement in migrations.STATEMENTS:
                self.execute(statement)
            self.define_views()
            self.execute("UPDATE warehouse_format SET version = ?", [FORMAT_VERSION])

    def bound_memory(self, spill: Path) -> None:
        """For a user's query. DuckDB would take most of the machine before it used the disk."""
        self.execute(f"SET memory_limit = '1GB'; SET temp_directory = {literal(str(spill))}")

    def close(self) -> None:
        with self._on_close:
            self.connection.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.connection.begin()
        try:
            yield
        except BaseException:
            with suppress(duckdb.Error):
                self.connection.rollback()
            raise
        self.connection.commit()

    def commit_so_far(self) -> None:
        """Within a transaction: let a long step's rows go to disk, or they fill the memory."""
        self.connection.commit()
        self.connection.begin()

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> None:
        # DuckDB 2 refuses further work until a statement's result has been read.
        self.connection.execute(sql, parameters).fetchall()

    def clear(self, tables: Iterable[str], prefix: str = "", groups: Sequence[str] = ()) -> None:
        """Make these tables empty; with the prefix TEMP, only for this connection.

        Any `groups` are further columns of text, which follow the first.
        """
        statements = []
        for table in tables:
            first, *rest = catalogue.TABLES[table].items()
            columns = dict([first, *((name, catalogue.GROUP_COLUMN) for name in groups), *rest])
            listed = ", ".join(f"{identifier(name)} {c.type}" for name, c in columns.items())
            statements += [
                f"CREATE OR REPLACE {prefix} TABLE {table} ({listed})",
                f"COMMENT ON TABLE {table} IS {literal(catalogue.TABLE_COMMENTS[table])}",
                *(_comment(table, name, column.comment) for name, column in columns.items()),
            ]
        if statements:
            self.execute(";\n".join(statements))

    def empty(self, tables: Sequence[str]) -> None:
        """Declaring a table again takes longer than seeing that it is as it was declared."""
        self.clear(
            t for t in tables if self.count(t) or self.columns(t) != list(catalogue.TABLES[t])
        )

    def columns(self, relation: str) -> list[str]:
        return self.connection.table(relation).columns

    def _add_column(self, table: str, name: str, column: catalogue.Column) -> None:
        self.execute(f"ALTER TABLE {table} ADD {identifier(name)} {column.type}")
        self.execute(_comment(table, name, column.comment))

    def add_policy_columns(self, schema: pl.Schema) -> None:
        """Labels are stored as enums, which are written and read twice as fast as text."""
        stored, is_empty = self.columns("policy_rows"), not self.count("policy_rows")
        for name, kind in schema.items():
            column = catalogue.policy_column(name)
            declared = column.type
            if isinstance(kind, pl.Enum) and name != "file" and len(kind.categories):
                declared = f"ENUM({', '.join(map(literal, kind.categories))})"
            elif name in _AGES and kind.is_float():
                declared = "DOUBLE"
            if name not in stored:
                self._add_column("policy_rows", name, replace(column, type=declared))
            elif is_empty and declared != column.type:
                self.execute(f"ALTER TABLE policy_rows ALTER {name} TYPE {declared}")

    @property
    def has_dated_history(self) -> bool:
        """In a file of an earlier format, a table with such a name is the user's own."""
        return bool(self.value("SELECT max(version) >= 3 FROM warehouse_format"))

    @property
    def has_exact_ages(self) -> bool:
        return self.query("SELECT age_x FROM policy_rows LIMIT 0")["age_x"].dtype.is_float()

    def define_views(self) -> None:
        stored = self.columns("policy_rows")
        # A group that an earlier release showed under one of these names keeps it.
        taken = {name[1:].lower() for name in stored if name.startswith("_")} - set(stored)
        known = {
            name: column
            for name, column in catalogue.POLICY_COLUMNS.items()
            if not (name in taken and name in catalogue.SINCE_FORMAT_2)
        }
        types = {name: column.type for name, column in known.items()}
        types |= dict.fromkeys(_AGES, "DOUBLE") if self.has_exact_ages else {}
        listed = ", ".join(
            f"CAST({name if name in stored else 'NULL'} AS {types[name]}) AS {name}"
            if name in known
            else f"{identifier(name)} AS {identifier(shown_as(name, [*known, *stored]))}"
            for name in dict.fromkeys([*known, *stored])
        )
        self.execute(f"CREATE OR REPLACE VIEW policies AS SELECT {listed} FROM policy_rows")
        self.execute(catalogue.VIEWS_SQL)
        statements = []
        for view, declared in catalogue.VIEWS.items():
            inherited = {name: c.comment for name, c in known.items()} if view == "policies" else {}
            comments = catalogue.COMMON | inherited | declared
            statements.append(f"COMMENT ON VIEW {view} IS {literal(declared['comment'])}")
            statements += [
                _comment(
                    view,
                    name,
                    comments.get(name)
                    or catalogue.policy_column(name if name in stored else "_").comment,
                )
                for name in self.columns(view)
            ]
        self.execute(";\n".join(statements))

    def append(self, table: str, frame: pl.DataFrame) -> None:
        """Columns are matched by name; one that the table lacks is an error."""
        if not frame.is_empty():
            self.connection.register("incoming", frame)
            self.execute(f"INSERT INTO {table} BY NAME SELECT * FROM incoming")
            self.connection.unregister("incoming")

    def delete(self, table: str, **equal: Any) -> None:
        where = " AND ".join(f"{identifier(column)} = ?" for column in equal)
        self.execute(f"DELETE FROM {table} WHERE {where}", list(equal.values()))

    def query(self, sql: str, parameters: Sequence[Any] = ()) -> pl.DataFrame:
        return self.connection.sql(sql, params=list(parameters)).pl()

    def with_enums(self, sql: str) -> pl.DataFrame:
        """A query whose enums stay enums. Fetching their numbers is quicker than their labels."""
        rows = self.connection.sql(sql)
        enums = {
            name: pl.Enum(cast(list[str], dict(kind.children)["values"]))
            for name, kind in zip(rows.columns, rows.types, strict=True)
            if kind.id == "enum"
        }
        listed = (
            f"enum_code({identifier(n)})" if n in enums else identifier(n) for n in rows.columns
        )
        frame = rows.select(", ".join(listed)).pl()
        frame.columns = rows.columns
        return frame.with_columns(frame[name].cat.to(kind) for name, kind in enums.items())

    def read(self, table: str) -> pl.DataFrame:
        return self.query(f"SELECT * FROM {table}")

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        return self.connection.execute(sql, parameters).fetchall()

    def value(self, sql: str, parameters: Sequence[Any] = ()) -> Any:
        rows = self.rows(sql, parameters)
        return rows[0][0] if rows else None

    def count(self, table: str) -> int:
        return int(self.value(f"SELECT count(*) FROM {table}"))
