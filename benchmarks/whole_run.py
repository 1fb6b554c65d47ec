"""`jointlife run` as a user starts it: time, memory, and a query on what it published."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from benchmarks import books
from benchmarks.books import report, timed

_COMMAND = str(Path(sys.executable).with_name("jointlife"))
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


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float
    folder: Path


def _write(folder: Path, make: Callable[[int], pl.DataFrame], size: int) -> int:
    book = make(size)
    book.write_csv(folder / "policies.csv")
    return book.select(
        pl.exclude("policy_id", "amount", "duration", "state", "death_year")
    ).n_unique()


def _apart(work: Callable[..., Any], *arguments: object) -> Any:
    """In a process of its own: a child's peak memory starts from its parent's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _run(*arguments: str) -> tuple[float, float]:
    started = time.perf_counter()
    process = subprocess.Popen(
        [_COMMAND, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"jointlife {' '.join(arguments)} failed; run it to see why")
    return time.perf_counter() - started, usage.ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    ) / 1e9


def _project(
    size: int,
    make: Callable[[int], pl.DataFrame] = books.realistic,
    basis: str = "",
    rest: str = "",
) -> Measured:
    folder = books.WORK / f"{make.__name__}_{size}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "jointlife.toml").write_text(
        books.CONFIG.replace("[basis]", f"[basis]\n{basis}") + rest
    )
    contracts = _apart(_write, folder, make, size)
    measured = Measured(*_run("run", str(folder)), folder)
    stored = (folder / "warehouse.duckdb").stat().st_size / 1e9
    figures = (
        f"{measured.seconds:.1f} s, peak {measured.gigabytes:.2f} GB, warehouse {stored:.2f} GB"
    )
    settings = "".join(f"; {line}" for line in f"{basis}\n{rest}".splitlines() if "=" in line)
    report(f"{size:,} policies, {contracts:,} distinct contracts{settings}", figures)
    if size >= 1_000_000:
        print(f"|   its steps | {_apart(_slow_steps, folder)} | | |")
    return measured


def _slow_steps(folder: Path) -> str:
    with duckdb.connect(folder / "warehouse.duckdb", read_only=True) as connection:
        steps = connection.sql("SELECT step, seconds FROM steps WHERE seconds > 1").fetchall()
    return ", ".join(f"{name} {seconds:.0f} s" for name, seconds in steps)


def _load_only(folder: Path) -> float:
    def load() -> None:
        with duckdb.connect(folder / "baseline.duckdb") as connection:
            connection.execute("SET enable_progress_bar = false").fetchall()
            for statement in _BASELINE.split(";"):
                file = {"file": str(folder / "policies.csv")} if "$file" in statement else None
                connection.execute(statement, file).fetchall()

    seconds = timed(load)[0]
    (folder / "baseline.duckdb").unlink()
    return seconds


def _one_policy(folder: Path) -> float:
    def query() -> int:
        with duckdb.connect(folder / "warehouse.duckdb", read_only=True) as connection:
            return len(connection.sql("FROM reserves WHERE policy_id = 'SYN07654321'").fetchall())

    seconds, rows = timed(query)
    assert rows > 0
    return seconds


def whole_run() -> None:
    start_up = _project(100).seconds
    runs = {millions: _project(millions * 1_000_000) for millions in (1, 2, 10)}
    for millions in (2, 10):
        own, peer = runs[millions].seconds - start_up, _apart(_load_only, runs[millions].folder)
        figures = f"{own:.1f} s against {peer:.1f} s: {own / peer:.1f} times as long"
        report(
            f"{millions} million less start-up, against DuckDB alone",
            figures,
            "at most 3 times",
            own <= 3 * peer,
        )
    growth, net = ((runs[10].seconds - less) / (runs[1].seconds - less) for less in (0, start_up))
    report(
        "From 1 to 10 million",
        f"{growth:.1f} times the time; {net:.1f} less start-up",
        "at most 11 times",
        growth <= 11,
    )
    report(
        "Peak memory at 10 million",
        f"{runs[10].gigabytes:.2f} GB",
        "under 4 GB",
        runs[10].gigabytes < 4,
    )
    seconds = _apart(_one_policy, runs[10].folder)
    report("One policy's reserves among 10 million", f"{seconds:.2f} s", "under 1 s", seconds < 1)


def hard_cases() -> None:
    _project(1_000_000, books.nearly_all_different)
    cohorts = "improvement = 0.01\ntable_year = 2012"
    for rest in ("", "[compute]\nreserves_by_year = false"):
        _project(20_000, basis=cohorts, rest=rest)


def start() -> None:
    seconds = min(_run("--help")[0] for _ in range(5))
    report("`jointlife --help`", f"{seconds:.2f} s", "under 0.5 s", seconds < 0.5)
    shutil.rmtree(folder := books.WORK / "example", ignore_errors=True)
    _run("init", str(folder))
    seconds = _run("run", str(folder))[0]
    report("The bundled example", f"{seconds:.1f} s", "about 15 s", seconds < 16.5)
