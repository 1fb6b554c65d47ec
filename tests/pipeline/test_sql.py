"""`jointlife sql`: any query's result, in every output."""

import csv
import datetime as dt
import json

import duckdb
import openpyxl
import polars as pl
import pyarrow.parquet as pq
import pytest

from tests.support import cli


@pytest.fixture
def project(one_policy):
    return one_policy


def written(project, query, path):
    """The rows of the file, each by its headings."""
    status, output = cli("sql", query, "--project", project.root, "--output", path)
    assert status == 0 and output.startswith(("Wrote", "warning: the text")), output
    if path.suffix == ".parquet":
        return duckdb.sql(f"SELECT COLUMNS(*)::VARCHAR FROM '{path}'").pl().to_dicts()
    if path.suffix == ".json":
        return json.loads(path.read_text("utf-8"))
    if path.suffix == ".csv":
        return list(csv.DictReader(path.read_text("utf-8").splitlines(keepends=True)))
    headings, *rows = openpyxl.load_workbook(path).active.values
    return [dict(zip(headings, row, strict=True)) for row in rows]


# Each type's least value, its greatest and a blank. DuckDB cannot read back the very least HUGEINT.
EVERY_TYPE = """SELECT * REPLACE (hugeint + (hugeint < 0)::INT AS hugeint),
                       row_number() OVER () AS n FROM test_all_types()"""
ENDINGS = ["csv", "json", "parquet", "xlsx"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_every_type_is_written(project, tmp_path, ending, capfd):
    rows = written(project, EVERY_TYPE, tmp_path / f"a.{ending}")
    texts = duckdb.sql(f"SELECT COLUMNS(*)::VARCHAR FROM ({EVERY_TYPE})").pl()
    assert len(rows) == 3 and list(rows[0]) == texts.columns and not capfd.readouterr().err
    for name in ("bigint", "ubigint", "hugeint", "uhugeint", "date", "interval", "uuid", "bit"):
        assert str(rows[1][name]) == texts[name][1], name
    blank_in = [name for name in texts.columns if rows[1][name] in (None, "")]
    assert not blank_in and {rows[2][name] for name in texts.columns[:-1]} <= {None, ""}


def test_every_type_is_printed(project, capfd):
    status, output = cli("sql", EVERY_TYPE, "--project", project.root)
    assert status == 0 and "5881580-07-10" in output and not capfd.readouterr().err


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_repeated_name_is_numbered(project, tmp_path, ending):
    query = (
        "SELECT *, 7 AS policy_id_1 FROM policies p JOIN valuation v ON p.policy_id = v.policy_id"
    )
    (row,) = written(project, query, tmp_path / f"a.{ending}")
    assert (row["policy_id"], row["policy_id_2"], int(row["policy_id_1"])) == ("P1", "P1", 7)


def test_a_runs_duration_is_printed(project):
    status, output = cli(
        "sql", "SELECT finished_at - started_at FROM runs", "--project", project.root
    )
    assert status == 0 and "\n00:00:" in output


def test_dates_and_times_keep_their_types(project, tmp_path):
    query = "SELECT DATE '2026-12-31' d, TIME '09:30:00' t, TIMESTAMP '2026-12-31 09:30:00' m, "
    query += "DATE '1860-01-01' early, sum(2) total"
    (row,) = written(project, query, tmp_path / "a.xlsx")
    moment = dt.datetime(2026, 12, 31, 9, 30)
    assert list(row.values()) == [dt.datetime(2026, 12, 31), moment.time(), moment, "1860-01-01", 2]
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").active["B2"].number_format == "hh:mm:ss"
    written(project, query, tmp_path / "a.parquet")
    (row,) = pq.read_table(tmp_path / "a.parquet").to_pylist()
    assert list(row.values()) == [moment.date(), moment.time(), moment, dt.date(1860, 1, 1), 2]


def test_a_text_too_long_for_excel_is_cut_with_a_warning_and_its_row_goes_on(project, tmp_path):
    query = "SELECT repeat('a', 40000), 7"
    output = cli("sql", query, "--project", project.root, "--output", tmp_path / "a.xlsx")[1]
    text, number = list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.values)[1]
    assert "40,000 characters" in output and text.endswith("[cut short]") and number == 7


@pytest.mark.parametrize("ending", ["csv", "json", "parquet"])
def test_an_export_in_several_batches_is_whole(project, tmp_path, ending):
    query = "SELECT range AS n, range::VARCHAR || 'x' AS text FROM range(250000)"
    cli("sql", query, "--project", project.root, "--output", path := tmp_path / f"a.{ending}")
    assert getattr(pl, f"read_{ending}")(path).equals(project.sql(query))


@pytest.mark.parametrize(
    ("query", "shown"),
    [
        ("DESCRIBE checks", "applies"),
        ("SHOW TABLES", "liability"),
        ("EXPLAIN SELECT 1", "physical_plan"),
        ("SUMMARIZE policies", "policy_id"),
        ("""SELECT {'a "b"': INTERVAL 1 DAY, 'order': [DATE '2026-12-31']}""", "1 day"),
        ("SELECT (1, INTERVAL 2 DAY), NULL", "2 days"),
    ],
)
def test_other_kinds_of_query_are_printed(project, query, shown):
    status, output = cli("sql", query, "--project", project.root)
    assert status == 0 and shown in output, output
