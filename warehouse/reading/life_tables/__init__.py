"""Life tables and improvement scales as they are published, recognised by their content.

Every layout comes out as cells with `sex`, `age` and `rate`, and any `duration` or `year`.
"""

from dataclasses import replace
from functools import partial

import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.sheets import Sheet, Xml, rows_of, sheets_of
from jointlife.warehouse.reading.life_tables.across import turned
from jointlife.warehouse.reading.life_tables.body import body_of
from jointlife.warehouse.reading.life_tables.cells import MORTALITY, SCALE, Table
from jointlife.warehouse.reading.life_tables.choice import choose_period, of_chosen_period
from jointlife.warehouse.reading.life_tables.grid import Grid, grid_of
from jointlife.warehouse.reading.life_tables.printed import tables_of
from jointlife.warehouse.reading.life_tables.soa import is_soa, read_soa_csv, read_xtbml
from jointlife.warehouse.reading.life_tables.words import BOTH, YEARS, heading_of, period_in, sex_in
from jointlife.warehouse.reading.values.labels import is_total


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
    for table in below:
        is_twin = table.label == tables[0].label
        label = f"{table.label}, from line {body.rest[0][0]}" if is_twin else table.label
        tables.append(replace(table, label=label, titles=table.titles or tables[0].titles))
    return tables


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
        period = choose_period(file.name, list(set(dated.values())), source.year)
        sheets = [sheet for sheet in sheets if dated.get(sheet.title) == period]
    if sheets[1:]:
        # A sheet of notes can look like a header, but has no ages under it.
        if unused := [sheet for sheet in sheets if _score(source, sheet) < 2]:
            titles = ", ".join(sheet.title for sheet in unused)
            findings.note(f"{file.name}: sheets in which no rates are found: {titles}")
        sheets = [sheet for sheet in sheets if sheet not in unused]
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
    return of_chosen_period(name, tables, source)
