"""A first configuration for the user's own extract, in which every guess and gap is marked."""

import json
import os
from pathlib import Path

from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.inputs.portfolio.proposal import Column, propose
from jointlife.warehouse.inputs.portfolio.schema import Choices, as_written
from jointlife.warehouse.reading.formats.headers import Names

TO_DO = "TO DO"
_MOST_CODES = 30
_NEEDED = Names.of(as_written(Choices())).needed


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", " ")


def _mapping(columns: list[Column]) -> list[str]:
    lines, names = (
        ["", "[inputs.portfolio.columns]   # jointlife's name = your heading"],
        {c.name for c in columns},
    )
    for column in (column for column in columns if column.is_guess):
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
        usual = "pension, life_annuity, term_insurance, whole_life or another product"
        lines += ["", f"[inputs.portfolio.values.{column.name}]"]
        lines.append(
            f"# {TO_DO}: say what each code is: {usual if column.name == 'product' else 'M or F'}."
        )
        lines += [f'# {_quoted(value)} = ""' for value in column.unknown_values[:_MOST_CODES]]
    return lines


def configuration(extract: Path, folder: Path, sheet: str | None) -> tuple[str, list[Column]]:
    """The basis is left for the user to choose, so it does not run until that is done."""
    longest, columns = propose(File(str(extract), extract), Source(path=str(extract), sheet=sheet))
    try:
        path = Path(os.path.relpath(extract.resolve(), folder.resolve()))
    except ValueError:  # on another drive
        path = extract.resolve()
    groups = [_quoted(c.heading) for c in columns if not c.name and 1 < len(c.values) <= 12]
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
        "# [products.pension]",
        '# extends = "pension"',
        "# frequency = 12",
        *["", "# [results]", f"# group_by = [{', '.join(groups[:3])}]"] * bool(groups),
        "",
        "[gate]",
        "max_reserve_change = 0.05    # hold a run that moves this far from the published one",
    ]
    return "\n".join([*lines, ""]), columns
