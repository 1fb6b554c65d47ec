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
from jointlife.warehouse.reading.life_tables.across import turned
from jointlife.warehouse.reading.life_tables.body import body_of
from jointlife.warehouse.reading.life_tables.cells import MORTALITY, SCALE, Table
from jointlife.warehouse.reading.life_tables.grid import Grid, grid_of
from jointlife.warehouse.reading.life_tables.printed import tables_of
from jointlife.warehouse.reading.life_tables.soa import is_soa, read_soa_csv, read_xtbml
from jointlife.warehouse.reading.life_tables.words import BOTH, YEARS, heading_of, period_in, sex_in
from jointlife.warehouse.reading.values.labels import is_total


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


def _grid(sheet: Sheet, source: Source) -> Grid | None:
    grid = grid_of(sheet, source)
    return grid if grid and grid.has_data else turned(sheet, source) or grid


def _score(source: Source, sheet: Sheet) -> int:
    if is_soa(sheet.rows):
        return 2
    return 0 if (grid := _grid(sheet, source)) is None else 1 + grid.has_data


def _in_sheet(sheet: Sheet, source: Source, findings: Findings) -> list[Table]:
    if is_soa(sheet.rows):
        return read_soa_csv(sheet, source)
    if (grid := _grid(sheet, source)) is None:
        return []
    body = body_of(sheet, grid, findings)
    sex = pl.col("sex").fill_null(pl.lit(sex_in([sheet.title]), pl.String))
    period = period_in(sheet.title) or period_in(" ".join(grid.titles))
    tables = [
        replace(table, cells=table.cells.with_columns(sex), period=table.period or period)
        for table in tables_of(sheet, grid, body, findings)
    ]
    if not body.rest:
        return tables
    if not (below := _in_sheet(replace(sheet, read=body.rest.copy), source, findings)):
        findings.note(f"{sheet.name}: no rates are found from line {body.rest[0][0]} on")
    return tables + [
        replace(
            table,
            label=f"{table.label}, from line {body.rest[0][0]}"
            if table.label == tables[0].label
            else table.label,
            titles=table.titles or tables[0].titles,
        )
        for table in below
    ]


def _is_for_both(sheet: Sheet, table: Table) -> bool:
    labels = (sex or sheet.title for sex in table.sexes)
    return all(is_total(label) and heading_of(label, {}).sex == BOTH for label in labels)


def _in_file(file: File, source: Source, content: str, findings: Findings) -> list[Table]:
    """A workbook's sheets may be its years, of which only the chosen one is read."""
    every = sheets_of(file, source, partial(_score, source), findings)
    if isinstance(every, Xml):
        return read_xtbml(every, source)
    sheets, dated = every, {s.title: period for s in every if (period := period_in(s.title))}
    if len(set(dated.values())) > 1 and len({key(YEARS.sub("", title)) for title in dated}) == 1:
        period = _choose_period(file.name, list(set(dated.values())), source.year)
        sheets = [sheet for sheet in sheets if dated.get(sheet.title) == period]
    if sheets[1:]:
        # A sheet of notes can look like a header, but has no ages under it.
        sheets = [sheet for sheet in sheets if _score(source, sheet) == 2]
    tables = [
        replace(table, is_spare=True) if _is_for_both(sheet, table) else table
        for sheet in sheets
        for table in _in_sheet(sheet, source, findings)
    ]
    if not tables and content == MORTALITY:
        for sheet in every:
            sheet.require_calculated()
        raise _no_table(file.name, every[0].hint)
    return tables


def _of_chosen_period(name: str, tables: list[Table], source: Source) -> list[Table]:
    """Where the tables that could be meant are of different years, `year` chooses among them."""
    usual = [table for table in tables if not table.is_spare] or tables
    periods = list({table.period for table in usual if table.period})
    if len(periods) > 1 and (source.year or (source.table is None and _overlap(usual))):
        period = _choose_period(name, periods, source.year)
        return [table for table in tables if table.period == period]
    if periods and source.year and usual[0].cells["year"].is_null().all():
        _choose_period(name, periods, source.year)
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
        named = (
            [table for table in named if not table.is_spare] or named if _overlap(named) else named
        )
        if not named or _overlap(named):
            how_many = "several tables" if named else "no table"
            raise InputError(f"{name} has {how_many} for table = {wanted!r}; {ask}")
        layers.append(named)
    return layers


def _no_table(name: str, hint: str = "") -> InputError:
    return InputError(
        f"{name}: no life table found; it needs a header with age and one of qx, lx or mx, and sex "
        f"unless the sexes are side by side. If they have other names, set `columns`{hint}"
    )


def tables_in(
    data: File | pl.DataFrame, source: Source, findings: Findings, content: str = MORTALITY
) -> list[Table]:
    """All that a file or a frame holds. Those with other `content` are read only if asked for."""
    if isinstance(data, File):
        name, tables = data.name, _in_file(data, source, content, findings)
    else:
        name, sheet = source.path, Sheet(source.path, partial(rows_of, data))
        if not (tables := _in_sheet(sheet, source, findings)):
            raise _no_table(name)
    others = [
        t for t in tables if t.content not in (None, content) or (content == SCALE and t.measure)
    ]
    if len(others) < len(tables):
        tables = [replace(t, is_spare=True, is_rival=False) if t in others else t for t in tables]
    return _of_chosen_period(name, tables, source)
