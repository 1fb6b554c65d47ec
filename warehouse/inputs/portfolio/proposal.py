"""Proposes how an extract's headings map to a portfolio's columns. Nothing here is used unseen."""

import re
from dataclasses import dataclass

import polars as pl
from jointlife.engine.contracts.products import BUILT_IN
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.portfolio.schema import STANDARD
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.formats import tables, text, workbook
from jointlife.warehouse.reading.formats.sheets import Sheet, cell_at, rows_of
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
_PART = r"\b(pre|post) ?\d+|\b(gmp|excess|avc|tranche|bridg\w*)\b"
_WHOLE = r"\b(total|current)\b"


@dataclass(frozen=True)
class Column:
    heading: str
    values: list[str]  # the distinct ones among the first rows
    name: str | None = None
    is_guess: bool = False
    doubt: str = ""

    @property
    def unknown_values(self) -> list[str]:
        """Those of a product or a sex that `values` must translate."""
        if self.name == "product":
            return [value for value in self.values if key(value) not in map(key, BUILT_IN)]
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
    if name == "amount" and is_partners:
        return None, "a partner's own amount needs a product that names this column as its sum"
    if name == "amount" and re.search(r"\b(month\w*|week\w*|quarter\w*|pm|pw)\b", plain):
        return None, "amount must be yearly, and this seems not to be; convert it"
    if name == "amount" and re.search(_PART, plain):
        return (
            None,
            "it seems to be only a part of the amount; add the parts, or give each a row",
        )
    # "Pension type" holds no amounts, and "Retired" may hold Y or N.
    column = STANDARD.get(name.format("x"))
    needs_digits = name == "amount" or (column is not None and column.dtype.type == pl.Date)
    if needs_digits and values and not any(re.search(r"\d", value) for value in values):
        return None, ""
    if name == "proportion_married" and not all(re.search(r"\d", value) for value in values):
        return None, "proportion_married must be a number from 0 to 1"
    doubts = {
        "amount": "as a yearly amount or a sum insured; with an issue date, it is that at issue",
        "age_{}": "as the age at issue, not today's",
    }
    return name.format("y" if is_partners else "x") or None, doubts.get(name, "")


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
        if name and name in taken:
            doubt = f"it could be {name} instead of '{taken[name]}'"
            name = None
        taken |= {name: heading} if name else {}
        columns[place] = Column(heading, values, name, bool(name), doubt)
    return sheet.title if sheets[1:] else "", [columns[place] for place, _ in headings]
