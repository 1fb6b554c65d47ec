"""Whole runs of textbook books: time, memory, and a query on what they published."""

import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import duckdb
import polars as pl

from benchmarks import books
from benchmarks.books import report, timed
from benchmarks.running import COMMAND, Measured, apart, new_folder, run

_IMPORTS = """
import dagster, duckdb, jinja2, matplotlib.figure, numpy, pandera.polars, polars, pyarrow
import scipy.integrate, scipy.optimize, scipy.special, xlsxwriter
"""
_BASELINE = """
    CREATE TABLE policies AS FROM read_csv($file);
    CREATE TABLE models AS
        FROM (VALUES ('independent', 1.0), ('copula', 1.01), ('markov', 1.02)) t(model, f);
    CREATE TABLE premiums AS SELECT policy_id, model, amount * f / sqrt(age_x) AS single_premium,
        amount * f / sqrt(age_y * premium_term) AS annual_premium FROM policies, models;
    CREATE TABLE valuation AS SELECT policy_id, model, state,
        amount * f * sqrt(duration / age_x) AS reserve FROM policies, models;
    CHECKPOINT
"""


def _write(folder: Path, make: Callable[[int], pl.DataFrame], size: int) -> int:
    book = make(size)
    book.write_csv(folder / "policies.csv")
    return book.select(
        pl.exclude("policy_id", "amount", "duration", "state", "death_year")
    ).n_unique()


def _project(
    size: int,
    make: Callable[[int], pl.DataFrame] = books.realistic,
    basis: str = "",
    rest: str = "",
    repeats: int = 1,
) -> Measured:
    configuration = books.CONFIG.replace("[basis]", f"[basis]\n{basis}") + rest
    folder = new_folder(f"{make.__name__}_{size}", configuration)
    contracts = apart(_write, folder, make, size)
    settings = "".join(f"; {line}" for line in f"{basis}\n{rest}".splitlines() if "=" in line)
    return run(folder, f"{size:,} policies, {contracts:,} distinct contracts{settings}", repeats)


def _load_only(folder: Path) -> float:
    def load() -> None:
        with duckdb.connect(folder / "baseline.duckdb") as connection:
            connection.execute("SET enable_progress_bar = false").fetchall()
            for statement in _BASELINE.split(";"):
                file = {"file": str(folder / "policies.csv")} if "$file" in statement else None
                connection.execute(statement, file).fetchall()

    seconds = []
    for _ in range(2):
        seconds.append(timed(load)[0])
        (folder / "baseline.duckdb").unlink()
    return min(seconds)


def _one_policy(folder: Path) -> float:
    def query() -> int:
        with duckdb.connect(folder / "warehouse.duckdb", read_only=True) as connection:
            return len(connection.sql("FROM reserves WHERE policy_id = 'SYN07654321'").fetchall())

    seconds, rows = timed(query)
    assert rows > 0
    return seconds


def whole_run() -> None:
    start_up = _project(100, repeats=2).seconds
    runs = {millions: _project(millions * 1_000_000, repeats=2) for millions in (1, 2, 10)}
    for millions in (2, 10):
        own, peer = runs[millions].seconds - start_up, apart(_load_only, runs[millions].folder)
        figures = f"{own:.1f} s against {peer:.1f} s: {own / peer:.1f} times as long"
        report(f"{millions} million less start-up, against DuckDB alone", figures)
    growth, net = ((runs[10].seconds - less) / (runs[1].seconds - less) for less in (0, start_up))
    report("From 1 to 10 million", f"{growth:.1f} times the time; {net:.1f} less start-up")
    report("Peak memory at 10 million", f"{runs[10].gigabytes:.2f} GB")
    seconds = apart(_one_policy, runs[10].folder)
    report("One policy's reserves among 10 million", f"{seconds:.2f} s")


def hard_cases() -> None:
    _project(1_000_000, books.nearly_all_different)
    cohorts = "improvement = 0.01\ntable_year = 2012"
    for rest in ("", "[compute]\nreserves_by_year = false"):
        _project(20_000, basis=cohorts, rest=rest)


def _seconds(*command: object, repeats: int = 1) -> float:
    """With nothing beside it: watching a run's memory takes time from one of its two cores."""
    return timed(lambda: subprocess.run(command, check=True, capture_output=True), repeats)[0]


def start() -> None:
    seconds = _seconds(COMMAND, "--help", repeats=5)
    report("`jointlife --help`", f"{seconds:.2f} s")
    runs, imports = [], []
    for _ in range(3):
        imports.append(_seconds(sys.executable, "-c", _IMPORTS))
        shutil.rmtree(folder := books.WORK / "example", ignore_errors=True)
        _seconds(COMMAND, "init", folder)
        runs.append(_seconds(COMMAND, "run", folder))
    ratio = min(runs) / min(imports)
    report(
        "The bundled example's first run, against importing its libraries",
        f"{min(runs):.1f} s against {min(imports):.1f} s: {ratio:.2f} times as long",
    )
