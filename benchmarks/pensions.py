"""Pensions at exact ages: whole runs against a bare NumPy loop, and the API against heavylight."""

import tomllib
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import jointlife
from benchmarks import books, pension_book
from benchmarks.books import report, timed
from benchmarks.running import Measured, apart, command, new_folder, run

_PEER_POLICIES = 20_000


def _write(folder: Path, size: int, rated: bool) -> None:
    make = pension_book.rated_pensions if rated else pension_book.pensions
    make(size).write_csv(folder / "policies.csv")
    pension_book.CURVE.write_csv(folder / "curve.csv")


def _project(size: int, rated: bool = False, by_year: bool = False, workers: int = 0) -> Measured:
    configuration = pension_book.CONFIG + pension_book.SEGMENTS * rated
    configuration += f"[compute]\nreserves_by_year = {str(by_year).lower()}\n"
    configuration += f"workers = {workers}\n" * bool(workers)
    folder = new_folder(f"pensions_{size}", configuration)
    apart(_write, folder, size, rated)
    what = f"{size:,} {'rated ' * rated}pensions{' with reserves by year' * by_year}"
    what += f" on a cluster of {workers} workers" * bool(workers)
    return run(folder, what, 2 if size < 1_000_000 else 1)


def _bare_loop(size: int, folder: Path) -> float:
    """Its time, once its reserves are seen to be the run's."""
    book = pension_book.pensions(size)
    seconds, expected = timed(lambda: pension_book.bare_loop(book), 2)
    with duckdb.connect(folder / "warehouse.duckdb", read_only=True) as connection:
        for model, reserves in zip(("independent", "frank", "markov"), expected, strict=True):
            query = f"SELECT reserve FROM valuation WHERE model = '{model}' ORDER BY policy_id"
            np.testing.assert_allclose(connection.sql(query).pl()["reserve"], reserves, rtol=2e-5)
    return seconds


def against_bare_loop() -> None:
    """The bare loop knows no segments or multipliers, so the rated book meets its plain time."""
    start_up, plain = _project(100).seconds, _project(400_000)
    peer = apart(_bare_loop, 400_000, plain.folder)
    for rated in (False, True):
        name = "rated " * rated + "pensions"
        elapsed = (_project(400_000, rated) if rated else plain).seconds - start_up
        figures = f"{elapsed:.1f} s against {peer:.1f} s: {elapsed / peer:.2f} times as long"
        what = f"400,000 {name} less start-up, against the bare loop"
        report(what, figures)

        by_year = _project(20_000, rated, by_year=True)
        times = (by_year.seconds - start_up) / 20_000 / (peer / 400_000)
        figures = f"{times:.1f} times the bare loop's time a policy"
        what = f"20,000 {name} with reserves by year, less start-up"
        report(what, figures)
        size = by_year.stored / 20_000 / 1000
        report("Their warehouse", f"{size:.1f} kB a policy")


def growth() -> None:
    start_up, large, largest = (_project(size, rated=True) for size in (100, 400_000, 4_000_000))
    whole, net = ((largest.seconds - s) / (large.seconds - s) for s in (0, start_up.seconds))
    figures = f"{whole:.1f} times the time; {net:.1f} less start-up"
    report("From 400,000 to 4 million rated pensions", figures)
    peak = largest.gigabytes
    report("Peak memory at 4 million", f"{peak:.2f} GB")


def _write_linked(folder: Path, size: int, with_retirement: bool) -> None:
    pension_book.linked_members(size, with_retirement).write_csv(folder / "policies.csv")
    pension_book.CURVE.write_csv(folder / "curve.csv")


def linked() -> None:
    plain = _project(250_000).seconds
    configuration = (
        pension_book.CONFIG + pension_book.LINKED + "[compute]\nreserves_by_year = false"
    )
    for with_retirement in (False, True):
        folder = new_folder("linked", configuration)
        apart(_write_linked, folder, 100_000, with_retirement)
        what = (
            "100,000 members with four linked tranches" + ", a quarter deferred" * with_retirement
        )
        seconds = run(folder, what, 2).seconds
        report("The same, against 250,000 plain pensions", f"{seconds / plain:.2f} times as long")


def _write_later(folder: Path, size: int) -> None:
    """A month on: one member in 500 has gone, and the curve has risen."""
    book = pension_book.pensions(size)
    book.filter(pl.int_range(pl.len()) % 500 > 0).write_csv(folder / "policies.csv")
    pension_book.CURVE.with_columns(pl.col("rate") + 0.001).write_csv(folder / "curve.csv")
    settings, later = folder / "jointlife.toml", pension_book.TODAY.replace(month=2)
    settings.write_text(settings.read_text().replace(str(pension_book.TODAY), str(later)))


def _then_later(size: int) -> tuple[float, float]:
    first = _project(size)
    apart(_write_later, first.folder, size)
    return first.seconds, command("run", str(first.folder))[0]


def movement() -> None:
    """Each run is taken less a run of 100 pensions at the same date."""
    first, later = np.subtract(_then_later(200_000), _then_later(100))
    figures = f"{later:.1f} s against {first:.1f} s: {later / first:.2f} times as long"
    report("200,000 pensions at a later date with their movement, less start-up", figures)


def cluster() -> None:
    plain, on_cluster = (_project(400_000, workers=workers).seconds for workers in (0, 2))
    report(
        "A local cluster of two workers, against none", f"{on_cluster / plain:.2f} times as long"
    )


def against_heavylight() -> None:
    from benchmarks import pension_in_heavylight

    book, curve = pension_book.pensions(400_000), new_folder("heavylight", "") / "curve.csv"
    pension_book.CURVE.write_csv(curve)
    basis = {"valuation_date": pension_book.TODAY, "age": "exact", "extrapolate": True}
    basis |= {"improvement": pension_book.IMPROVEMENT, "table_year": pension_book.TABLE_YEAR}
    products = {"spouses_pension": pension_book.PRODUCT}
    value = partial(jointlife.value, book, books.LIFE_TABLE, curve, products=products, **basis)
    elapsed, values = timed(value, 3)
    # It keeps every month of every quantity, so the whole book would not fit in memory.
    peer, expected = timed(lambda: pension_in_heavylight.value(book.head(_PEER_POLICIES)), 3)
    np.testing.assert_allclose(values["reserve"][:_PEER_POLICIES], expected, rtol=1e-6)
    ours, theirs = book.height / elapsed, _PEER_POLICIES / peer
    figures = f"{ours:,.0f} against {theirs:,.0f} policies a second: {ours / theirs:.1f} times"
    report("Independent pensions, against heavylight", figures)

    rated, segments = pension_book.rated_pensions(400_000), tomllib.loads(pension_book.SEGMENTS)
    basis |= {"mortality": segments["mortality"]}
    elapsed = timed(
        lambda: jointlife.value(rated, books.LIFE_TABLE, curve, products=products, **basis), 3
    )[0]
    ours = rated.height / elapsed
    figures = f"{ours:,.0f} policies a second: {ours / theirs:.1f} times"
    report("The same, rated, against heavylight unrated", figures)
