"""A curve's terms: numbers in the unit that the file states, or tenors such as 6M."""

import re
from collections.abc import Iterable

from jointlife.warehouse.reading import units
from jointlife.warehouse.reading.formats.text import words
from jointlife.warehouse.reading.formats.workbook import NUMERIC

_PART = r"(\d+(?:[.,]\d+)?)[ -]?([^\W\d_]+)\.? ?"
_DAYS = {"on": 1, "o n": 1, "overnight": 1, "tn": 2, "t n": 2, "sn": 3, "s n": 3}
_NAMES_TERM = re.compile(
    r"\b(term|tenor|maturit|duration|\w*laufzeit|echeance|duree|plazo|vencimiento|scadenz|durata"
    r"|looptijd|zapadaln|lejarat|futamid)"
)


def _tenor(term: str) -> float | None:
    """In years, if the text carries its own unit."""
    if term[-1:].isdigit():
        return None
    if days := _DAYS.get(words(term)):
        return days / 365
    if not re.fullmatch(f"(?:{_PART})+", term := term.strip()):
        return None
    years = 0.0
    for number, word in re.findall(_PART, term):
        if not (unit := units.time_unit(word)):
            return None
        years += float(number.replace(",", ".")) / unit.per
    return years


def as_number(term: str, per_year: float) -> str:
    """A tenor in the unit of its column's bare numbers; anything else as it is."""
    return term if (years := _tenor(term)) is None else f"{NUMERIC}{years * per_year!r}"


def is_tenor(term: str) -> bool:
    return _tenor(term) is not None


def could_be_term(text: str) -> bool:
    """Even one that cannot be read, which must then be refused and not passed over."""
    return bool(re.search(rf"\d|{NUMERIC}", text)) or is_tenor(text)


def names_term(heading: str) -> bool:
    return bool(_NAMES_TERM.search(words(heading)))


def unit_heading(heading: str, titles: Iterable[str]) -> str:
    """The heading, or else a title that gives the terms' unit, as "Maturities in months" does."""
    if units.stated([heading], "time"):
        return heading
    for title in titles:
        parts = re.findall(r"(?i)(?:\b(?:in|en|w) |[(\[]|: ?)((?:business )?\w+)", title)
        is_unit_alone = not words(units.without_unit(title))
        for part in [title] if is_unit_alone else parts * names_term(title):
            if units.stated([part], "time"):
                return f"{heading} ({part.strip('():')})".strip()
    return heading


def per_year(heading: str) -> float:
    said = units.stated([heading], "time")
    return said[0].per if len(said) == 1 else 1


def rise(cells: list[str], heading: str = "") -> list[float]:
    """These in years, if they are three or more terms and each is longer than the last."""
    per = per_year(heading)
    try:
        numbers = (as_number(cell, per).removeprefix(NUMERIC) for cell in cells)
        terms = [float(number.replace(",", ".")) / per for number in numbers]
    except ValueError:
        return []
    return terms if len(terms) > 2 and terms == sorted(set(terms)) and terms[-1] <= 1200 else []
