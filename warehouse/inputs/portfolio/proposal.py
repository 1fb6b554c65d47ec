"""Proposes how an extract's headings map to a portfolio's columns. Nothing here is used unseen."""

import re
from dataclasses import dataclass

import polars as pl
from jointlife.engine.contracts.products import BUILT_IN
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.portfolio import pension_columns
from jointlife.warehouse.inputs.portfolio.schema import STANDARD
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.formats import tables, text, workbook
from jointlife.warehouse.reading.formats.sheets import Sheet, cell_at, rows_of
from jointlife.warehouse.reading.schema import metadata_of
from jointlife.warehouse.reading.values.labels import SEX

_KNOWN = (*STANDARD, "spouse_share")
_SAMPLE = 5000
_PARTNER = (
    r"\b(spouse|spouses|sp|partner|wife|husband|widow|dependant|dependent|dep|second|2nd|2)\b"
)
# By the words of a heading. The first that fits counts, and {} stands for x or y.
_HEADINGS = {
    "birth_{}": r"\b(dob|born|birth\w*)\b",
    "death_{}": r"\b(dod|died|date of death|death date)\b",
    "sex_{}": r"\b(sex|gender)\b",
    "retirement_age": r"\b(nra|npa|(retire\w*|pension) age)\b",
    "marital_status": r"\bmarital\b",
    "commutation_factor": r"\bcommut\w* factor\b",
    "commutation": r"\bcommut\w*",
    "spouse_from": r"^spouse from$",
    "age_{}": r"^(?!.*\b(retire\w*|pension|gap|nra)\b).*\bage\b",
    "proportion_married": r"\bmarried\b",
    "spouse_share": rf"{_PARTNER}.*\b(share|pct|percent\w*|fraction|proportion)\b|^reversion",
    "next_increase": r"next (increase|escalation)|increase date",
    "guarantee_end": r"guarantee\w* (end|expiry|until)",
    "guarantee": r"guarantee",
    "start_date": r"\b(nrd|dor|start date)\b|^(date (of )?)?retire(s|d|ment)( on)?$"
    r"|\bretire\w* date\b|\b(pension|annuity) (start|commence|began)",
    "issue_date": r"\b(issued?|commencement|inception)\b",
    "end_date": r"\b(end|cessation|expiry) date\b",
    "revaluation": r"\breval\w*",
    "indexation": r"\b(increases?|escalation|indexation)\b",
    "premium_term": r"premium (term|years|period)",
    "premium_frequency": r"premium (frequency|freq|mode)",
    "frequency": r"\b(frequency|freq)\b",
    "premium": r"^(annual|yearly) premium$",
    "term": r"^(policy )?term( years)?$",
    "policy_id": r"^(ref\w*|id|(policy|member|contract|record|pol) ?(id|no|number|num|ref\w*))$",
    "product": r"^(product|plan|benefit|policy|member)? ?(product|plan|type|code|status)$",
    "amount": r"\b(sum assured|sum insured|face amount|pension|annuity|benefit|amount)\b",
}
# Words that make an amount one part of the benefit, or the whole of it.
_PART = (
    r"\b(pre|post) ?\d+|\b\d\d(\d\d)? (to )?\d\d(\d\d)?\b|\b(gmp|excess|xs|avc|tranche|bridg\w*)\b"
)
_NO_AMOUNT = r"\b(date|age|nra|rate|pct|increases?|escalation|indexation|reval\w*|factor)\b"
TRANCHE = "a tranche"
_WHOLE = r"\b(total|current)\b"


@dataclass(frozen=True)
class Column:
    heading: str
    values: list[str]  # the distinct ones among the first rows
    name: str | None = None
    is_guess: bool = False
    doubt: str = ""

    @property
    def period(self) -> str | None:
        """For which an amount seems to be stated, if that is not a year."""
        return pension_columns.period_in(self.heading)

    @property
    def unknown_values(self) -> list[str]:
        """Those of a product or a sex that `values` must translate."""
        if self.name == "product":
            return [value for value in self.values if key(value) not in map(key, BUILT_IN)]
        if self.name == "marital_status":
            labels = metadata_of(pension_columns.MAPPED[self.name], "labels")
            return [value for value in self.values if not labels.lookup(value)]
        is_sex = (self.name or "").startswith("sex_")
        return [value for value in self.values if is_sex and not SEX.lookup(value)]


def _opening_sheets(file: File, source: Source) -> list[Sheet]:
    head = tables.head_of(file)
    if workbook.is_workbook(head):
        return [
            Sheet(file.name, read, title) for title, read in workbook.sheets(file, source).items()
        ]
    if head.startswith(b"PAR1"):
        batches = tables.parquet_batches(file)
        rows = rows_of(pl.concat([empty := next(batches), next(batches, empty).head(_SAMPLE)]))
        return [Sheet(file.name, lambda: rows)]
    lines = next(text.blocks(file, source)).data.decode().split("\n", _SAMPLE)[:_SAMPLE]
    splits = (list(text.rows(file.name, "\n".join(lines), 1, mark)) for mark in text.DELIMITERS)
    rows = max(splits, key=lambda rows: sorted(len(cells) for _, cells in rows)[len(rows) // 2])
    return [Sheet(file.name, lambda: rows)]


def _words_of(heading: str) -> str:
    return text.words(re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", heading.replace("%", " pct")))


def _guess(heading: str, values: list[str]) -> tuple[str | None, str]:
    """The column that a heading suggests, and any reason not to trust that."""
    plain = _words_of(heading)
    is_partners = bool(re.search(_PARTNER, plain))
    name = next((name for name, words in _HEADINGS.items() if re.search(words, plain)), "")
    numbers = sum(bool(re.fullmatch(r"\W?[\d\s.,]*\d\W?", value)) for value in values)
    is_numeric = 2 * numbers >= max(len(values), 1)
    if re.search(_PART, plain) and is_numeric and not re.search(_NO_AMOUNT, plain):
        if is_partners:
            return (
                None,
                "it may be one tranche's spouse_amount; name it in that tranche's `columns`",
            )
        return TRANCHE, ""
    if re.search(_PART, plain) and name:
        return None, "it may be a term of one tranche; name it in that tranche's `columns`"
    name = "spouse_amount" if name == "amount" and is_partners else name
    # "Pension type" holds no amounts, and "Retired" may hold Y or N.
    column = STANDARD.get(name.format("x"))
    needs_digits = name.endswith(("amount", "_age", "commutation")) or (
        column is not None and column.dtype.type == pl.Date
    )
    if needs_digits and values and not any(re.search(r"\d", value) for value in values):
        return None, ""
    if name == "proportion_married" and not all(re.search(r"\d", value) for value in values):
        return None, "proportion_married must be a number from 0 to 1"
    doubts = {
        "amount": "as a yearly amount or a sum insured; with an issue date, it is that at issue",
        "age_{}": "as the age at issue, not today's",
    }
    return name.format("y" if is_partners else "x") or None, doubts.get(name, "")


def _settled(columns: list[Column]) -> list[Column]:
    """An amount is either whole or in tranches. One part alone is not the whole."""
    parts = sum(column.name == TRANCHE for column in columns)
    if parts == 1 and any(column.name == "amount" for column in columns):
        unused, doubt = TRANCHE, "it seems to be only a part of the amount"
    elif parts:
        unused, doubt = (
            "amount",
            "it seems to be the tranches' total; if not, give it a tranche too",
        )
    else:
        return columns
    return [Column(c.heading, c.values, doubt=doubt) if c.name == unused else c for c in columns]


def propose(file: File, source: Source) -> tuple[str, list[Column]]:
    """The sheet, if there are several, and each of the extract's columns."""
    sheets = _opening_sheets(file, source)
    sheet = max(sheets, key=lambda sheet: len(sheet.rows))
    filled = [
        sum(bool(c.strip()) and not re.match(r"\W?\d", c) for c in cells)
        for _, cells in sheet.rows[: limits.HEADER_WITHIN]
    ]
    if max(filled, default=0) < 3:
        raise InputError(f"{file.name}: no header found; it needs a row with the columns' names")
    at, known = filled.index(max(filled)), {key(name): name for name in _KNOWN}
    header, below = sheet.rows[at][1], sheet.rows[at + 1 : at + _SAMPLE]
    taken = {known[key(cell)]: cell for cell in header if key(cell) in known}
    body = [cells for _, cells in below if sum(map(bool, cells)) > 2]
    headings = [(place, cell.strip()) for place, cell in enumerate(header) if cell.strip()]
    columns = {}
    # Of two headings that suggest one column, the first to ask gets it.
    for place, heading in sorted(headings, key=lambda h: not re.search(_WHOLE, _words_of(h[1]))):
        seen = (cell_at(cells, place).removeprefix(workbook.NUMERIC) for cells in body)
        values = list(dict.fromkeys(filter(None, seen)))
        if key(heading) in known:
            columns[place] = Column(heading, values, known[key(heading)])
            continue
        name, doubt = _guess(heading, values)
        if (
            name
            and name.startswith("age_")
            and re.search(_HEADINGS["birth_{}"], text.words(" ".join(header)))
        ):
            name, doubt = None, "the birth dates give the ages"
        if name and name != TRANCHE and name in taken:
            doubt = f"it could be {name} instead of '{taken[name]}'"
            name = None
        taken |= {name: heading} if name else {}
        columns[place] = Column(heading, values, name, bool(name), doubt)
    return sheet.title if sheets[1:] else "", _settled([columns[place] for place, _ in headings])
