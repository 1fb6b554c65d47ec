"""A first configuration for the user's own extract, in which every guess and gap is marked."""

import json
import os
import re
from pathlib import Path

from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.inputs.portfolio.proposal import TRANCHE, Column, propose
from jointlife.warehouse.inputs.portfolio.schema import Choices, as_written
from jointlife.warehouse.reading.formats.headers import Names

TO_DO = "TO DO"
_MOST_CODES = 30
_CODES = {
    "product": "pension, life_annuity, term_insurance, whole_life or another product",
    "marital_status": "married, single, divorced, widowed or unknown",
}
_PARTNERS = {"birth_y", "age_y", "proportion_married", "marital_status"}
_NO_NAME = ("pension", "amount", "pa", "pm", "pw", "monthly", "weekly", "per", "month", "week")
_RULE = [
    "",
    "# A rule follows an index, which is a rate or a curve's file:",
    "# [inflation.cpi]",
    "# rate = 0.025",
    "# [increases.cpi5]",
    '# index = "cpi"',
    "# floor = 0",
    "# cap = 0.05",
]
_NEEDED = Names.of(as_written(Choices())).needed


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", " ")


def _mapping(columns: list[Column]) -> list[str]:
    lines, names = (
        ["", "[inputs.portfolio.columns]   # jointlife's name = your heading"],
        {"amount" if c.name == TRANCHE else c.name for c in columns},
    )
    for column in (column for column in columns if column.is_guess and column.name != TRANCHE):
        note = " ".join(filter(None, ["guessed", column.doubt]))
        lines.append(f"{f'{column.name} = {_quoted(column.heading)}':44} # {note}")
    for name in (any_of[0] for any_of in _NEEDED if not names & set(any_of)):
        lines.append(
            f'# {name} = ""   # {TO_DO}: no heading suggests it; name one, or add the column'
        )
    for column in (column for column in columns if not column.name):
        lines.append(
            f"# Not used: {_quoted(column.heading)}"
            + f"; {_quoted(column.doubt)[1:-1]}" * bool(column.doubt)
        )
    return lines


def _codes(columns: list[Column]) -> list[str]:
    lines = []
    for column in (column for column in columns if column.unknown_values):
        lines += ["", f"[inputs.portfolio.values.{column.name}]"]
        lines.append(f"# {TO_DO}: say what each code is: {_CODES.get(str(column.name), 'M or F')}.")
        lines += [f'# {_quoted(value)} = ""' for value in column.unknown_values[:_MOST_CODES]]
    return lines


def _tranches(columns: list[Column]) -> list[str]:
    lines, taken = [], set[str]()
    for number, column in enumerate((c for c in columns if c.name == TRANCHE), 1):
        words = re.findall(r"[a-z0-9]+", column.heading.lower())
        name = "_".join(word for word in words if word not in _NO_NAME)
        name = name if key(name) not in {"", *taken} else f"{name}_part{number}".lstrip("_")
        taken.add(key(name))
        lines += ["", f"{f'[tranches.{name}]':44} # guessed", f"amount = {_quoted(column.heading)}"]
        lines += [f'amount_period = "{column.period}"'] * bool(column.period)
        lines.append(f'# indexation = ""            # {TO_DO}: 0, a rate, or a rule\'s name')
        lines.append('# revaluation = ""           # the same, until a deferred member retires')
    return lines + _RULE * bool(lines)


def _product(columns: list[Column]) -> list[str]:
    names, terms = {column.name for column in columns}, []
    if period := next((c.period for c in columns if c.name in ("amount", "current_amount")), None):
        terms.append(f'amount_period = "{period}"      # guessed; any other product needs it too')
    if names & _PARTNERS and not names & {"spouse_share", "spouse_amount"}:
        terms.append(
            f"# spouse_share = 0.5         # {TO_DO}, for a pension: no heading suggests it"
        )
    table = ["[products.pension]", 'extends = "pension"']
    return [*(line if terms else f"# {line}" for line in table), "# frequency = 12", *terms]


def configuration(extract: Path, folder: Path, sheet: str | None) -> tuple[str, list[Column]]:
    """The basis is left for the user to choose, so it does not run until that is done."""
    longest, columns = propose(File(str(extract), extract), Source(path=str(extract), sheet=sheet))
    try:
        path = Path(os.path.relpath(extract.resolve(), folder.resolve()))
    except ValueError:  # on another drive
        path = extract.resolve()
    groups = [_quoted(c.heading) for c in columns if not c.name and 1 < len(c.values) <= 12]
    # Beside tranches, a column that is read by its own name would count again.
    totals = [_quoted(c.heading) for c in columns if not c.name and key(c.heading) == "amount"]
    lines = [
        f"# Check each `guessed` line, fill in each {TO_DO}, then run `jointlife check`.",
        "",
        "[inputs]",
        f'# life_table = ""            # {TO_DO}: its file, or {{ M = "...", F = "..." }}',
        "",
        "[inputs.portfolio]",
        f"path = {_quoted(path.as_posix())}",
        *[f"sheet = {_quoted(sheet or longest)}" + "   # guessed: the longest" * (not sheet)]
        * bool(sheet or longest),
        *[f"ignore = [{', '.join(totals)}]"] * bool(totals),
        *_mapping(columns),
        *_codes(columns),
        "",
        "[basis]",
        f"# interest = 0.03            # {TO_DO}: a rate, or a yield curve's file",
        f"# valuation_date = 2026-12-31   # {TO_DO}: the extract's date",
        'age = "exact"',
        'partner_sex = "other"        # where a partner\'s sex is blank',
        "extrapolate = true           # continue the life table to 120",
        "",
        "# Payments are yearly in advance, unless a column or a product says otherwise:",
        *_product(columns),
        *_tranches(columns),
        *["", "# [results]", f"# group_by = [{', '.join(groups[:3])}]"] * bool(groups),
        "",
        "[gate]",
        "max_reserve_change = 0.05    # hold a run that moves this far from the published one",
    ]
    return "\n".join([*lines, ""]), columns
