"""The one form in which every layout of curve comes out, and what its words say of its rates."""

import re
from dataclasses import dataclass, field, replace
from datetime import date

import polars as pl
from jointlife.warehouse.reading.faults import heading_column
from jointlife.warehouse.reading.formats.text import words

COLUMNS = {
    "line": pl.Int64,
    "term": pl.String,
    "rate": pl.String,
    heading_column("rate"): pl.String,
}
_COMPOUNDING = {
    "continuous": r"\bcontinuous|\bstetig",
    "semiannual": r"\bsemi\W?annual|\bhalf\W?yearly",
    "annual": r"(?<!semi\W)\bannual(ly)? compound|compound\w*\W+annual",
}


@dataclass(frozen=True, eq=False)
class Curve:
    """Its cells as text, and what its file shows of how the rates are quoted."""

    name: str
    title: str
    cells: pl.DataFrame
    point_is_decimal: bool
    code: str = ""
    day: date | None = None
    headings: dict[str, str] = field(default_factory=dict)  # of its term and its rate
    titles: tuple[str, ...] = ()  # the texts around it
    compounding: str | None = None  # None where the file does not say
    par: bool = False
    may_be_annual: bool = True  # whether that can be taken for granted
    passed_over: tuple[str, ...] = ()  # notes on what is not part of it


def as_quoted(curve: Curve) -> Curve:
    """With the compounding that its heading or a title states, and as par yields if they say so."""
    heading = curve.headings.get("rate", "").lower()
    texts = [heading, *(title.lower() for title in curve.titles)]
    # A "semi-annual report" says nothing of its rates, so a long heading only raises the question.
    about = " ".join(text for text in texts if re.search("compound|verzins", text))
    about += f" {heading}" * (len(words(heading).split()) < 4)
    said = [name for name, pattern in _COMPOUNDING.items() if re.search(pattern, about)]
    is_hinted = any(re.search(pattern, heading) for pattern in _COMPOUNDING.values())
    # Spot rates may be "derived from par yields", and in French par is a preposition.
    names_par = any(re.search(r"\bpar\W(yield|rate|curve|swap)|^par\W*$", text) for text in texts)
    par = names_par and not any(re.search(r"\b(spot|zero)", text) for text in texts)
    return replace(
        curve,
        compounding=said[0] if len(said) == 1 else curve.compounding,
        par=curve.par or par,
        may_be_annual=curve.may_be_annual and not (par or said or is_hinted),
    )
