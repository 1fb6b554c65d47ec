"""The tables that the columns and rows under one header make."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.warehouse.reading import units
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.sheets import Sheet, cell_at
from jointlife.warehouse.reading.life_tables import select, words
from jointlife.warehouse.reading.life_tables.body import Body, Part
from jointlife.warehouse.reading.life_tables.cells import COLUMNS, SCALE, Selection, Table
from jointlife.warehouse.reading.life_tables.columns import Column
from jointlife.warehouse.reading.life_tables.grid import Grid
from jointlife.warehouse.reading.life_tables.words import BOTH

_Cell = tuple[int, str | None, str, str, str | None, str | None, str]  # as COLUMNS lists them


def _rise_with_age(part: Part, column: Column) -> bool:
    """Whether the column looks like rates of death, whatever its heading."""
    numbers = (words.roughly(cell_at(entry.cells, column.place)) for entry in part.entries)
    rates = [number for number in numbers if number is not None]
    rises = sum(later > rate for rate, later in pairwise(rates))
    return 2 * rises > len(rates) > len(part.entries) / 4 and 0 <= 2 * min(rates) < max(rates) <= 1


def _by_table(columns: list[Column]) -> list[list[Column]]:
    seen, together = Counter[object](), dict[object, list[Column]]()
    for column in columns:
        heading = column.heading
        table = (column.table, heading.name, heading.per, heading.sex == BOTH, column.is_spare)
        cell = table, heading.sex, heading.year, column.position and column.position.duration
        seen[cell] += 1
        together.setdefault((table, seen[cell]), []).append(column)
    return list(together.values())


def _cells(grid: Grid, part: Part, column: Column) -> list[_Cell]:
    heading, position, cells = column.heading, column.position, []
    written = [cell_at(entry.cells, column.age) for entry in part.entries]
    ages = words.single_years([words.age_in(age) or age for age in written])
    for entry, age in zip(part.entries, ages, strict=True):
        sex = heading.sex if heading.sex in SEXES else entry.sex
        sex = None if heading.sex == BOTH and not grid.sexes else sex
        rate = words.without_mark(cell_at(entry.cells, column.place))
        if part.duration_at is not None:
            duration = cell_at(entry.cells, part.duration_at)
            position = select.position_of(duration) if duration else select.Position(None)
            duration = duration if position is None or position.duration is not None else ""
        else:
            duration = (
                "" if position is None or position.duration is None else str(position.duration)
            )
        if position and position.ahead and (years := re.fullmatch(r"(\d+)(\+?)", age)):
            age = f"{int(years[1]) + position.ahead}{years[2]}"
        if rate or not position:
            line = grid.lines[column.place] if grid.lines else entry.line
            cells.append(
                (line, sex, age, rate, duration or None, heading.year or entry.year, column.text)
            )
    return cells


def _selection(
    grid: Grid, part: Part, columns: list[Column], cells: pl.DataFrame
) -> Selection | None:
    positions = [column.position for column in columns if column.position]
    by_age_heading = select.rows_are(grid.text_at(columns[0].age))
    rows_are = next(filter(None, (position.rows_are for position in positions)), by_age_heading)
    if part.duration_at is not None:
        ages = [set(rows["age"]) for _, rows in cells.group_by(pl.col("duration").is_null())]
        return Selection(rows_are, "unsaid" if ages[:1] == ages[1:] else "own age")
    if all(position.duration is None for position in positions):
        return None
    ultimate = next(position for position in positions if position.duration is None)
    if ultimate.ahead is not None:
        return Selection(rows_are, "own age")
    return Selection(rows_are, "later duration" if ultimate.is_onwards else "unsaid")


def _table(sheet: Sheet, grid: Grid, body: Body, part: Part, columns: list[Column]) -> Table:
    first, titles = columns[0], " ".join(grid.titles)
    rows = [cell for column in columns for cell in _cells(grid, part, column)]
    cells = pl.DataFrame(rows, schema=COLUMNS, orient="row")
    selection = _selection(grid, part, columns, cells)
    shown, years = [column.text for column in columns], {column.heading.year for column in columns}
    label = f"{shown[0]} to {shown[-1]}" if len(years) > 1 else ", ".join(shown)
    label = f"select rates from {shown[0]}" if selection and first.position else label
    label = ", ".join(filter(None, [part.label, label]))
    is_central = re.search(r"(?i)death rates \(|central (death|mortality) rate", titles)
    names_scale = re.search(r"(?i)improvement|\bscale\b", f"{sheet.title} {titles}")
    is_scale = names_scale and not first.heading.name and not _rise_with_age(part, first)
    # A radix is no unit of the rates.
    around = [*grid.titles, *body.notes]
    around = [
        t for t in around if units.stated([t], "rate") and words.heading_of(t, {}).name != "lx"
    ]
    # A "Total" is both sexes together only beside a column for one of them.
    is_third = first.heading.sex == BOTH and any(c.heading.sex in SEXES for c in grid.columns)
    unusable = first.unusable
    if selection and first.heading.name == "lx":
        unusable = "it is a select table of survivors, from which no rates are worked out"
    return Table(
        sheet.name,
        "; ".join([*(title for title in grid.titles[:1] if title not in label), label]),
        first.heading.name or ("mx" if is_central else None),
        cells,
        sheet.point_is_decimal,
        {name: grid.heading(name) for name in ("age", "sex", "year")}
        | {"rate": first.unit_heading},
        label=": ".join(filter(None, [sheet.title * (sheet.name[-1] == "]"), label])),
        description=titles,
        content=SCALE if is_scale else None,
        unusable=unusable,
        titles=tuple(around),
        period=words.period_in(part.label),
        selection=selection,
        is_by_year=len(years) > 1,
        is_spare=first.is_spare or is_third,
        is_rival=first.is_spare and first.is_rival and not is_third,
    )


def tables_of(sheet: Sheet, grid: Grid, body: Body, findings: Findings) -> list[Table]:
    """Those that the headings name come first, and then any that only their numbers show."""
    unnamed = [column for column in grid.unnamed if _rise_with_age(body.parts[0], column)]
    ultimate = [
        replace(
            column, position=column.position._replace(rows_are=None), is_spare=True, is_rival=False
        )
        for column in grid.columns
        if column.position and column.position.duration is None
    ]
    if unused := [column.text for column in grid.unnamed if column not in unnamed]:
        findings.note(f"{sheet.name}: columns not used: {', '.join(dict.fromkeys(unused))}")
    return [
        _table(sheet, grid, body, part, columns)
        for some in (grid.columns, ultimate, unnamed)
        for part in body.parts
        for columns in _by_table(some)
    ]
