"""Yield curves as they are published: a column for each currency, or a row for each date."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from itertools import product

import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import heading_column
from jointlife.warehouse.reading.formats.sheets import (
    Sheet,
    Xml,
    cell_at,
    matching,
    numbered,
    sheets_of,
)
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.life_tables.words import heading_of, is_number
from jointlife.warehouse.reading.values.dates import Dates

_TENOR = re.compile(
    r"(?i)(\d+(?:[.,]\d+)?)[ -]?(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)"
)
_UNITS_PER_YEAR = {"d": 365, "w": 365 / 7, "m": 12, "y": 1}
_CODE = re.compile(r"([A-Z]{2,3})_(?:(\d\d?)_(\d\d?)_(\d{4}))?")  # EIOPA's, as EUR_31_12_2017_SWP
# A weekend and the holidays around it.
_DAYS_WITHOUT_TRADING = 7
COLUMNS = {
    "line": pl.Int64,
    "term": pl.String,
    "rate": pl.String,
    heading_column("rate"): pl.String,
}


@dataclass(frozen=True, eq=False)
class Curve:
    """Its cells as text, and what its layout shows of how the rates are quoted."""

    name: str
    title: str
    cells: pl.DataFrame
    point_is_decimal: bool
    code: str = ""
    day: date | None = None
    compounding: str | None = "annual"  # None where it must be asked
    par: bool = False
    per: float = 1
    headings: dict[str, str] = field(default_factory=dict)


def in_years(term: str) -> str:
    """A tenor such as 6M as a number; anything else as it is."""
    if tenor := _TENOR.fullmatch(term.strip()):
        return (
            f"{NUMERIC}{float(tenor[1].replace(',', '.')) / _UNITS_PER_YEAR[tenor[2][0].lower()]!r}"
        )
    return term


def _rise(cells: list[str]) -> bool:
    """Whether these are three or more terms, each longer than the last."""
    try:
        terms = [float(in_years(c).removeprefix(NUMERIC).replace(",", ".")) for c in cells]
    except ValueError:
        return False
    return len(terms) > 2 and terms == sorted(set(terms)) and 1 <= terms[-1] <= 1200


def _by_currency(sheet: Sheet) -> Iterator[Curve]:
    rows = sheet.rows
    for place, at in product(range(3), range(1, min(len(rows), limits.HEADER_WITHIN))):
        if _rise([cell_at(cells, place) for _, cells in rows[at : at + 3]]):
            break
    else:
        return
    if heading_of(cell_at(rows[at - 1][1], place), {"x": "age"}).name == "age":
        return
    body = [row for row in rows[at:] if re.match(rf"{NUMERIC}?\d", cell_at(row[1], place))]
    for column in range(place + 1, len(body[0][1])):
        above = [cell_at(cells, column) for _, cells in rows[:at]]
        labels = [text for text in above if text and not is_number(text)]
        if labels and any(is_number(cell_at(cells, column)) for _, cells in body):
            code = next(filter(None, map(_CODE.match, labels)), None)
            title = " ".join(label for label in labels if not _CODE.match(label)) or labels[0]
            cells = [(line, cell_at(row, place), cell_at(row, column), title) for line, row in body]
            yield Curve(
                sheet.name,
                title,
                pl.DataFrame(cells, COLUMNS, orient="row"),
                sheet.point_is_decimal,
                code[1] if code else "",
                date(int(code[4]), int(code[3]), int(code[2])) if code and code[4] else None,
                None if re.search(r"(?i)\b(par|swap|contin|semi)", title) else "annual",
            )


def _terms_across(rows: list[Row]) -> int | None:
    """The last header row of terms; one in years may stand under one in months."""
    header = None
    for at, (_, cells) in enumerate(rows[: limits.HEADER_WITHIN]):
        if header is not None and re.search(r"\d", cells[0]):
            break
        if not re.search(r"\d", cells[0]) and _rise([c.strip() for c in cells[1:] if c.strip()]):
            header = at
    return header


def choose_day(name: str, days: list[date], source: Source, today: date) -> date:
    """The date asked for, or else the valuation date; on a day with no curve, the last before."""
    wanted = source.date or today
    near = [day for day in days if wanted - timedelta(_DAYS_WITHOUT_TRADING) <= day <= wanted]
    if not near and (source.date or len(set(days)) > 1):
        raise InputError(
            f"{name} has no curve for {wanted} or the week before it; set `date` to a day from "
            f"{min(days)} to {max(days)}"
        )
    return max(near or days)


def dates_in(texts: list[str], source: Source) -> list[date | None]:
    reader, written = (
        Dates(source.day_first, source.date_format),
        pl.Series("text", texts, pl.String),
    )
    reader.learn(written)
    days, unclear = reader.parse(pl.col("text"))
    if written.to_frame().select(unclear.any()).item():
        raise InputError(f"{source.path}: its dates could be day/month or month/day; set day_first")
    return written.to_frame().select(days).to_series().to_list()


def _by_date(sheet: Sheet, at: int, source: Source, today: date) -> Iterator[Curve]:
    header = [cell.strip() for cell in sheet.rows[at][1]]
    title = next((c.strip() for _, cells in sheet.rows[:at] for c in cells if c.strip()), "")
    is_treasury = key(header[0]) == "date" and {"6 Mo", "1 Yr"} <= set(header)
    if is_treasury and source.day_first is None:
        source = source.model_copy(update={"day_first": False})
    body = [row for row in sheet.rows[at + 1 :] if any(is_number(c.strip()) for c in row[1][1:])]
    days = dates_in([cells[0].strip() for _, cells in body], source)
    if not (known := [day for day in days if day]):
        return
    day = choose_day(source.path, known, source, today)
    if known.count(day) > 1:
        raise InputError(f"{sheet.name} has {day} twice; keep one row for each date")
    (line, rates), unit = body[days.index(day)], "m" * key(header[0]).startswith("month")
    cells = [
        (
            line,
            term.removeprefix(NUMERIC) + unit if unit else term,
            rate,
            term.removeprefix(NUMERIC),
        )
        for place, term in enumerate(header)
        if place and term and (rate := cell_at(rates, place)) and rate.upper() not in ("N/A", "NA")
    ]
    frame = pl.DataFrame(cells, COLUMNS, orient="row")
    curve = Curve(sheet.name, title, frame, sheet.point_is_decimal, day=day, compounding=None)
    if is_treasury:
        yield replace(
            curve, title="US Treasury par yields", compounding="semiannual", par=True, per=100
        )
    elif re.match(r"UK .*curve", title):  # the Bank of England's
        yield replace(curve, compounding="continuous", per=100)
    else:
        yield curve


def _chosen(name: str, curves: list[Curve], source: Source) -> Curve:
    if source.currency:
        # A currency's code begins with its country's, which is all that EIOPA gives.
        code = source.currency.upper()
        named = [c for c in curves if c.code in (code, code[:2]) and len(code) < 4 and c.code]
        named = named or [curves[i] for i in matching([c.title for c in curves], source.currency)]
        if not named:
            known = ", ".join(dict.fromkeys(curve.title for curve in curves))
            raise InputError(f"{name} has no curve for {code}; set `currency` to one of {known}")
        curves = named
    if len(sheets := list(dict.fromkeys(curve.name for curve in curves))) > 1:
        listed = ", ".join(sheet.removeprefix(name)[1:-1] for sheet in sheets)
        raise InputError(f"{name} has curves on several sheets; set `sheet` to one of {listed}")
    titles, wanted = [curve.title for curve in curves], source.table or source.columns.get("rate")
    places = matching(titles, wanted) if isinstance(wanted, int | str) else range(len(curves))
    if len(places) != 1:
        raise InputError(
            f"{curves[0].name} holds {len(curves)} curves; set `currency`, or set `table` to a "
            f"number or to a part of one title:{numbered(titles)}"
        )
    return curves[places[0]]


def published_curve(file: File, source: Source, today: date) -> Curve | None:
    def score(sheet: Sheet) -> int:
        return _terms_across(sheet.rows) is not None or any(_by_currency(sheet))

    sheets = sheets_of(file, source, score)
    if isinstance(sheets, Xml):
        raise InputError(f"{file.name} is XML, which no yield curve is read from; use CSV or Excel")
    curves: list[Curve] = []
    for sheet in sheets:
        at = _terms_across(sheet.rows)
        by_date = [] if at is None else list(_by_date(sheet, at, source, today))
        curves += by_date or _by_currency(sheet)
    if not curves:
        return None
    if not (spot := [c for c in curves if not re.search(r"(?i)forward|fwd", c.title)]):
        raise InputError(
            f"{curves[0].name} holds forward rates; use the spot curve's sheet or file"
        )
    whole = [curve for curve in spot if "short end" not in curve.title.lower()]
    return _chosen(file.name, whole or spot, source)
