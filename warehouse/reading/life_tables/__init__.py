"""Life tables and improvement scales as they are published, recognised by their content.

Every layout comes out as cells with `sex`, `age` and `rate`, and any `duration` or `year`.
"""

import re
from dataclasses import replace
from functools import partial
from itertools import combinations

import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.sheets import (
    Sheet,
    Xml,
    matching,
    numbered,
    rows_of,
    sheets_of,
)
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.life_tables.cells import Table
from jointlife.warehouse.reading.life_tables.grid import grid_of, read_grid
from jointlife.warehouse.reading.life_tables.soa import is_soa, read_soa_csv, read_xtbml
from jointlife.warehouse.reading.life_tables.words import sex_in

_YEARS = re.compile(r"\b((?:1[6-9]|2[01])\d\d)(?:\s*(?:-|\u2013|to)\s*((?:1[6-9]|2[01])\d\d))?\b")


def _period_in(label: str) -> str | None:
    match = _YEARS.search(label)
    return match and "-".join(year for year in match.groups() if year)


def _choose_period(name: str, periods: list[str], year: int | str | None, hint: str = "") -> str:
    """The period that `year` means; that of a run of years is its middle one."""
    if year is None and len(periods) == 1:
        return periods[0]
    for period in periods:
        ends = [int(end) for end in re.findall(r"\d{4}", period)]
        if key(str(year)) in (key(period), str(sum(ends) // max(len(ends), 1))):
            return period
    problem, known = (
        "holds several years" if year is None else f"has no table for {year}",
        sorted(periods),
    )
    listed = ", ".join(known if len(known) < 40 else [*known[:2], "...", known[-1]])
    raise InputError(f"{name} {problem}; set `year` to one of {listed}{hint}")


def in_chosen_year(table: Table, source: Source) -> Table:
    """One year's rates, unless the years are to be the generations of one table."""
    years = table.cells["year"].str.strip_chars().str.strip_prefix(NUMERIC).str.strip_suffix(".0")
    if years.is_null().all():
        return table
    if source.year is None and years.n_unique() > 1 and (table.is_by_year or source.year_is):
        return replace(table, is_by_year=True)
    hint = ', or use them all with year_is = "calendar" or "birth"' * (source.year is None)
    chosen = _choose_period(table.name, years.drop_nulls().unique().to_list(), source.year, hint)
    cells = table.cells.filter(years.fill_null(chosen) == chosen)
    return replace(
        table,
        cells=cells.with_columns(year=pl.lit(None, pl.String)),
        period=chosen,
        is_by_year=False,
    )


def _score(source: Source, sheet: Sheet) -> int:
    if is_soa(sheet.rows):
        return 2
    return 0 if (grid := grid_of(sheet, source)) is None else 1 + grid.has_data


def _in_sheet(sheet: Sheet, source: Source, findings: Findings) -> list[Table]:
    if is_soa(sheet.rows):
        return read_soa_csv(sheet, source)
    if (grid := grid_of(sheet, source)) is None:
        return []
    sex = pl.col("sex").fill_null(pl.lit(sex_in([sheet.title]), pl.String))
    period = _period_in(sheet.title) or _period_in(" ".join(grid.titles))
    return [
        replace(table, cells=table.cells.with_columns(sex), period=period)
        for table in read_grid(sheet, grid, findings)
    ]


def _in_file(file: File, source: Source, findings: Findings) -> list[Table]:
    """A workbook's sheets may be its years, of which only the chosen one is read."""
    sheets = sheets_of(file, source, partial(_score, source))
    if isinstance(sheets, Xml):
        return read_xtbml(sheets, source)
    if len(named := list({_period_in(sheet.title) or "" for sheet in sheets} - {""})) > 1:
        period = _choose_period(file.name, named, source.year)
        sheets = [sheet for sheet in sheets if _period_in(sheet.title) == period]
    if sheets[1:]:
        # A sheet of notes can look like a header, but has no ages under it.
        sheets = [sheet for sheet in sheets if _score(source, sheet) == 2]
    tables = [table for sheet in sheets for table in _in_sheet(sheet, source, findings)]
    if len(titled := list({table.period for table in tables if table.period})) > 1:
        period = _choose_period(file.name, titled, source.year)
        return [table for table in tables if table.period == period]
    if titled and source.year and tables[0].cells["year"].is_null().all():
        _choose_period(file.name, titled, source.year)
    return tables


def _overlap(tables: list[Table]) -> bool:
    return any(a.sexes & b.sexes or None in a.sexes | b.sexes for a, b in combinations(tables, 2))


def _listed(tables: list[Table]) -> str:
    def with_ages(table: Table) -> str:
        ages = table.cells.filter(pl.col("rate") != "")["age"]
        return f"{table.label} (ages {ages[0]} to {ages[-1]})" if len(ages) else table.label

    return numbered([with_ages(table) for table in tables])


def chosen(name: str, tables: list[Table], source: Source, findings: Findings) -> list[list[Table]]:
    """For each that `table` names, its one table, or one for each sex."""
    ask = f"set `table` to a number, or to a part of one title:{_listed(tables)}"
    if source.table is None:
        usual = [table for table in tables if not table.is_spare] or tables
        if _overlap(usual):
            sheets = ", or choose with `sheet`" * (len({table.name for table in usual}) > 1)
            raise InputError(f"{name} holds several tables{sheets}; {ask}")
        if any(table.is_spare and None not in table.sexes for table in tables if usual != tables):
            findings.warn(f"{name}: {usual[0].label} is read, but there are other rates; {ask}")
        return [usual]
    layers = []
    for wanted in source.table if isinstance(source.table, tuple) else [source.table]:
        places = matching([table.label for table in tables], wanted)
        places = places or matching([table.title for table in tables], wanted)
        if not (named := [tables[place] for place in places]) or _overlap(named):
            how_many = "several tables" if named else "no table"
            raise InputError(f"{name} has {how_many} for table = {wanted!r}; {ask}")
        layers.append(named)
    return layers


def tables_in(data: File | pl.DataFrame, source: Source, findings: Findings) -> list[Table]:
    """All that a file or a frame holds."""
    if isinstance(data, File):
        return _in_file(data, source, findings)
    return _in_sheet(Sheet(source.path, partial(rows_of, data)), source, findings)
