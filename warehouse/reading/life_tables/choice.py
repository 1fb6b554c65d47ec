"""Which of a file's tables and years is read. Where that is not plain, the user is asked."""

import re
from dataclasses import replace
from itertools import combinations

import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.sheets import (
    matching,
    numbered,
)
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.life_tables.cells import Table


def choose_period(name: str, periods: list[str], year: int | str | None, hint: str = "") -> str:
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
    chosen = choose_period(table.name, years.drop_nulls().unique().to_list(), source.year, hint)
    cells = table.cells.filter(years.fill_null(chosen) == chosen)
    return replace(
        table,
        cells=cells.with_columns(year=pl.lit(None, pl.String)),
        period=chosen,
        is_by_year=False,
    )


def of_chosen_period(name: str, tables: list[Table], source: Source) -> list[Table]:
    """Where the tables that could be meant are of different years, `year` chooses among them."""
    usual = [table for table in tables if not table.is_spare] or tables
    periods = list({table.period for table in usual if table.period})
    if len(periods) > 1 and (source.year or (source.table is None and _overlap(usual))):
        period = choose_period(name, periods, source.year)
        return [table for table in tables if table.period == period]
    if periods and source.year and usual[0].cells["year"].is_null().all():
        choose_period(name, periods, source.year)
    return tables


def _overlap(tables: list[Table]) -> bool:
    return any(a.sexes & b.sexes or None in a.sexes | b.sexes for a, b in combinations(tables, 2))


def _listed(tables: list[Table]) -> str:
    def with_ages(table: Table) -> str:
        ages = table.cells.filter(pl.col("rate") != "")["age"]
        return f"{table.label} (ages {ages[0]} to {ages[-1]})" if len(ages) else table.label

    return numbered([with_ages(table) for table in tables])


def chosen(
    name: str, tables: list[Table], source: Source, findings: Findings, sex: str | None = None
) -> list[list[Table]]:
    """For each that `table` names, its one table, or one for each sex."""
    ask = f"set `table` to a number, or to a part of one title:{_listed(tables)}"
    if source.table is None:
        usual = [table for table in tables if not table.is_spare] or tables
        rivals = [table for table in tables if table.is_rival and table not in usual]
        sexes = set().union(*(table.sexes for table in usual))
        is_one_sex = sexes in ({"M"}, {"F"}) and sex not in sexes
        lacks_sex = is_one_sex and any(table.sexes - sexes for table in rivals)
        lacks_durations = source.select_by and rivals and not usual[0].selection
        if _overlap(usual) or lacks_sex or lacks_durations:
            sheets = ", or choose with `sheet`" * (len({table.name for table in usual}) > 1)
            raise InputError(f"{name} holds several tables{sheets}; {ask}")
        if rivals:
            findings.warn(f"{name}: {usual[0].label} is read, but there are other rates; {ask}")
        return [usual]
    layers = []
    for wanted in source.table if isinstance(source.table, tuple) else [source.table]:
        places = matching([table.label for table in tables], wanted)
        places = places or matching([table.title for table in tables], wanted)
        named = [tables[place] for place in places]
        if _overlap(named):
            named = [table for table in named if not table.is_spare] or named
        if not named or _overlap(named):
            how_many = "several tables" if named else "no table"
            raise InputError(f"{name} has {how_many} for table = {wanted!r}; {ask}")
        layers.append(named)
    return layers
