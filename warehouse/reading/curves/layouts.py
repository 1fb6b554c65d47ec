"""Curves with their terms down and a column each, or with their terms across and a row a day."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date
from itertools import product

import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits, units
from jointlife.warehouse.reading.curves import tenors
from jointlife.warehouse.reading.curves.curve import COLUMNS, Curve
from jointlife.warehouse.reading.curves.days import choose_day, dates_in
from jointlife.warehouse.reading.formats.headers import note_on
from jointlife.warehouse.reading.formats.sheets import Sheet, cell_at, texts_of
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.life_tables.words import heading_of, is_number

_CODE = re.compile(r"([A-Z]{2,3})_(?:(\d\d?)_(\d\d?)_(\d{4}))?")  # EIOPA's, as EUR_31_12_2017_SWP
_IN_PER_CENT = ("in per cent",)  # which these two publishers leave unsaid


def before_first_term(name: str, labels: Iterable[str]) -> str:
    return f"{name}: the rows before the first term are passed over: {', '.join(labels)}"


def _first_term(rows: list[Row]) -> tuple[int, int] | None:
    """The place of the column of terms, and the row at which they begin."""
    for place, at in product(range(3), range(1, min(len(rows), limits.HEADER_WITHIN))):
        heading, *terms = (cell_at(cells, place) for _, cells in rows[at - 1 : at + 3])
        column = (cell_at(cells, place).removeprefix(NUMERIC) for _, cells in rows[at:])
        # Fractions that never reach 1 are rates.
        if tenors.rise(terms, heading) and any(re.match(r"[1-9]", term) for term in column):
            # A term out of order, or one that cannot be read, still belongs to the curve.
            while at > 1 and tenors.could_be_term(cell_at(rows[at - 1][1], place)):
                rates = [cell for cell in rows[at - 1][1][place + 1 :] if cell.strip()]
                if not any(is_number(rate.strip()) for rate in rates):
                    break
                at -= 1
            return place, at
    return None


def _column_curve(sheet: Sheet, at: int, place: int, column: int) -> Curve | None:
    """That of one column of rates, whose terms are at `place` and begin in row `at`."""
    head, rest = sheet.rows[:at], sheet.rows[at:]
    above = [cell_at(cells, column) for _, cells in head]
    labels = [text for text in above if text and not is_number(text)]
    if not labels:
        return None
    pairs = [(line, cell_at(cells, place), cell_at(cells, column)) for line, cells in rest]
    rated = (
        line for line, term, rate in pairs[::-1] if is_number(rate) and tenors.could_be_term(term)
    )
    if not (last := next(rated, 0)):
        return None
    # A change of unit among the terms stays too, so that it is refused.
    body = [
        (line, term, rate)
        for line, term, rate in pairs
        if (line <= last and (is_number(rate) or units.stated([term, rate])))
        or is_number(term)
        or tenors.is_tenor(term)
    ]
    lines = {line for line, *_ in body}
    notes = [row for row in rest if row[0] not in lines and cell_at(row[1], place)]
    passed = [note_on(sheet.name, row) for row in notes]
    parameters = [row for row in head if is_number(cell_at(row[1], column))]
    if parameters:
        passed.append(before_first_term(sheet.name, (cell_at(row[1], place) for row in parameters)))
    code = next(filter(None, map(_CODE.match, labels)), None)
    title = " ".join(label for label in labels if not _CODE.match(label)) or labels[0]
    titles = tuple(texts_of([row for row in (*head[:-1], *notes) if row not in parameters]))
    return Curve(
        sheet.name,
        title,
        pl.DataFrame([(*row, title) for row in body], COLUMNS, orient="row"),
        sheet.point_is_decimal,
        code[1] if code else "",
        date(int(code[4]), int(code[3]), int(code[2])) if code and code[4] else None,
        {"term": tenors.unit_heading(cell_at(head[-1][1], place), titles), "rate": title},
        titles,
        may_be_annual=not re.search(r"(?i)\b(par|swap|contin|semi)", title),
        passed_over=tuple(passed),
    )


def by_column(sheet: Sheet) -> Iterator[Curve]:
    if not (start := _first_term(sheet.rows)):
        return
    place, at = start
    header = sheet.rows[at - 1][1]
    if heading_of(cell_at(header, place), {"x": "age"}).name == "age":
        return
    for column in range(place + 1, max(len(cells) for _, cells in sheet.rows[at - 1 : at + 3])):
        heading = cell_at(header, column)
        is_named = heading and (heading == cell_at(header, place) or tenors.names_term(heading))
        opening = [cell_at(cells, column) for _, cells in sheet.rows[at : at + 3]]
        if is_named and "rate" not in heading.lower() and tenors.rise(opening, heading):
            place = column  # a table beside the first has terms of its own
        elif curve := _column_curve(sheet, at, place, column):
            yield curve


def _term_heading(rows: list[Row], at: int) -> str:
    """The corner heads the dates as well, so a Day there is no unit."""
    corner = re.sub(r"(?i)^(day|week|quarter|tag|jour|d[ií]a)$", "", rows[at][1][0].strip())
    return tenors.unit_heading(corner, texts_of(rows[:at]))


def terms_across(rows: list[Row]) -> int | None:
    """The last header row of terms; one in years may stand under one in months."""
    header = None
    for at, (_, cells) in enumerate(rows[: limits.HEADER_WITHIN]):
        if re.search(r"\d", cells[0]):
            if header is not None:
                break
            continue
        filled = [cell.strip() for cell in cells[1:] if tenors.could_be_term(cell)]
        if tenors.rise(filled[:3], cells[0]):
            years = tenors.rise(filled, _term_heading(rows, at))
            # The rates in a row with no date, or with an error for one, can rise too.
            is_header = header is None or cells[0].strip()[:1] not in ("", "#")
            if years and (tenors.is_tenor(filled[0]) or (is_header and years[-1] >= 1)):
                header = at
    return header


def by_date(sheet: Sheet, at: int, source: Source, today: date) -> Curve | None:
    header, titles = [cell.strip() for cell in sheet.rows[at][1]], texts_of(sheet.rows[:at])
    is_treasury = key(header[0]) == "date" and {"6 Mo", "1 Yr"} <= set(header)
    if is_treasury and source.day_first is None:
        source = source.model_copy(update={"day_first": False})
    below = sheet.rows[at + 1 :]
    body = [row for row in below if any(is_number(cell.strip()) for cell in row[1][1:])]
    days = dates_in([cells[0].strip() for _, cells in body], source, sheet.day_zero)
    if not (known := [day for day in days if day]):
        return None
    day = choose_day(source.path, known, source, today)
    if known.count(day) > 1:
        raise InputError(
            f"{sheet.name} has {day} twice; keep one row for each date, and one table on the sheet"
        )
    line, rates = body[days.index(day)]
    cells = [
        (line, term, cell_at(rates, place) or "-", term.removeprefix(NUMERIC))
        for place, term in enumerate(header)
        if place and tenors.could_be_term(term)
    ]
    undated = [str(row[0]) for row, its_day in zip(body, days, strict=True) if not its_day]
    unused = [heading for heading in header[1:] if heading and not tenors.could_be_term(heading)]
    passed = {"lines with no date are passed over": undated, "columns not used": unused}
    notes = [row for row in below if not any(is_number(cell.strip()) for cell in row[1])]
    curve = Curve(
        sheet.name,
        next(iter(titles), ""),
        pl.DataFrame(cells, COLUMNS, orient="row"),
        sheet.point_is_decimal,
        day=day,
        headings={"term": _term_heading(sheet.rows, at)},
        titles=(*titles, header[0], *dict.fromkeys(texts_of(notes))),
        may_be_annual=False,
        passed_over=tuple(
            f"{sheet.name}: {what}: {', '.join(them):.80}" for what, them in passed.items() if them
        ),
    )
    in_per_cent = curve.titles if units.stated(curve.titles, "rate") else _IN_PER_CENT
    if is_treasury:
        title = "US Treasury par yields"
        return replace(curve, title=title, titles=in_per_cent, compounding="semiannual", par=True)
    if re.match(r"UK .*curve", curve.title):  # the Bank of England's
        return replace(curve, titles=in_per_cent, compounding="continuous")
    return curve
