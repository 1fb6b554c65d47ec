"""Yield curves as they are published: a column for each currency, or a row for each date."""

import re
from collections.abc import Sequence
from datetime import date

from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.curves import layouts
from jointlife.warehouse.reading.curves.curve import Curve
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.sheets import Sheet, Xml, matching, numbered, sheets_of

# The European Union's own codes for these countries, which EIOPA now uses, are not ISO's.
_ISO_COUNTRY = {"UK": "GB", "EL": "GR"}


def of_currency(codes: Sequence[str], currency: str) -> list[int]:
    """The places of its codes. One may be its country's, with which a currency's begins."""
    wanted, *codes = (_ISO_COUNTRY.get(code, code) for code in (currency.upper(), *codes))
    return [
        i
        for i, code in enumerate(codes)
        if code in (wanted, wanted[:2]) and len(wanted) < 4 and code
    ]


def _chosen(name: str, curves: list[Curve], source: Source) -> Curve:
    if source.currency:
        coded = of_currency([curve.code for curve in curves], source.currency)
        if not (named := coded or matching([curve.title for curve in curves], source.currency)):
            code, known = source.currency.upper(), ", ".join(dict.fromkeys(c.title for c in curves))
            raise InputError(f"{name} has no curve for {code}; set `currency` to one of {known}")
        curves = [curves[place] for place in named]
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


def published_curve(file: File, source: Source, today: date, findings: Findings) -> Curve | None:
    def score(sheet: Sheet) -> int:
        return layouts.terms_across(sheet.rows) is not None or any(layouts.by_column(sheet))

    sheets = sheets_of(file, source, score, findings)
    if isinstance(sheets, Xml):
        raise InputError(f"{file.name} is XML, which no yield curve is read from; use CSV or Excel")
    curves: list[Curve] = []
    for sheet in sheets:
        at = layouts.terms_across(sheet.rows)
        dated = None if at is None else layouts.by_date(sheet, at, source, today)
        curves += [dated] if dated else layouts.by_column(sheet)
    if not curves:
        return None
    if not (spot := [c for c in curves if not re.search(r"(?i)forward|fwd", c.title)]):
        raise InputError(
            f"{curves[0].name} holds forward rates; use the spot curve's sheet or file"
        )
    whole = [curve for curve in spot if "short end" not in curve.title.lower()]
    return _chosen(file.name, whole or spot, source)
