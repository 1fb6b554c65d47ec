"""The rows under a header: which are data, which are notes, and where one table ends."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats import tables
from jointlife.warehouse.reading.formats.headers import Header, count_notes, line_of, note_on
from jointlife.warehouse.reading.formats.sheets import Sheet, cell_at
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.life_tables import words
from jointlife.warehouse.reading.life_tables.grid import Grid
from jointlife.warehouse.reading.values.labels import is_total

_PERIOD = re.compile(r"((?:1[6-9]|2[01])\d\d)(?:\s*[-/\u2013]\s*(\d\d|\d{4}))?")
_NAMES_DURATION = re.compile(r"(?i)duration|dur|policy.?year|t|dauer|dur[eé]e")


class Entry(NamedTuple):
    """A row of data, with its sex and year as its own cells or a label above it give them."""

    line: int
    cells: list[str]
    sex: str | None
    year: str | None
    ages: tuple[str, ...]  # one for each table side by side

    @property
    def key(self) -> tuple[object, ...]:
        return self.sex, self.year, self.ages


@dataclass
class Part:
    """Rows in which no age comes twice for one sex and year, unless by a fault."""

    label: str = ""
    entries: list[Entry] = field(default_factory=list)
    duration_at: int | None = None  # the place of its durations, in a select table with a row each

    @property
    def keys(self) -> set[object]:
        return {entry.key for entry in self.entries if any(entry.ages)}


@dataclass
class Body:
    parts: list[Part]
    notes: list[str] = field(default_factory=list)
    rest: list[Row] = field(default_factory=list)  # from the title of a table with other headings


def _names_no_rates(label: str) -> bool:
    return words.heading_of(label, {}).name == words.OTHER


def _is_footer(grid: Grid, cells: list[str], follows_note: bool) -> bool:
    """Whether it has numbers but is no age's row, as one of life expectancies is."""
    if any(len(cell_at(cells, at)) > 8 and _names_no_rates(cells[at]) for at in grid.sexes):
        return True
    ages = [cell_at(cells, place) for place in grid.ages]
    label = ages[0] or " ".join(cells[: grid.ages[0]]).strip()
    if any(map(words.age_in, ages)) or not label[:1].isalpha() or words.is_open_age(label):
        return False
    is_prose = len(label.split()) > 2 or (label == ages[0] and not re.search(r"\d", label))
    is_symbol = re.fullmatch(r"e[ _(]?\d+\)?", label)
    return bool(is_prose or is_symbol or follows_note or _names_no_rates(label))


def _heads_another(grid: Grid, rows: list[Row], at: int, ages: set[str]) -> bool:
    """Whether the row at this place is a header unlike the grid's, with the same ages under it."""
    cells = rows[at][1]
    filled = [cell.strip() for cell in cells if cell.strip()]
    if len(filled) < 2 or words.age_in(cell_at(cells, grid.ages[0])) or grid.has_header_row(filled):
        return False
    places = [
        i for i, cell in enumerate(cells) if words.heading_of(cell, grid.lookup).name == "age"
    ]
    texts = [cell_at(cells, column.place) for column in grid.columns]
    places += grid.ages * all(text and not words.is_number(text) for text in texts)
    return any(cell_at(below, place) in ages for _, below in rows[at + 1 :] for place in places)


def _told_apart(grid: Grid, part: Part) -> list[Part]:
    """By the further columns, such as a percentile or a region, that make its ages repeat."""
    entries = part.entries
    repeats = Counter(entry.key for entry in entries)
    if 3 * len(repeats) >= 2 * len(entries):  # a few repeats are faults
        return [part]
    values = {place: [cell_at(e.cells, place) for e in entries] for place in grid.further}
    keys, places = [entry.key for entry in entries], list[int]()
    for place in sorted(values, key=lambda place: len(set(values[place]))):
        finer = [(*key, value) for key, value in zip(keys, values[place], strict=True)]
        is_label = len(set(values[place])) <= 2 * max(repeats.values())
        if is_label and len(set(finer)) > len(set(keys)):
            keys, places = finer, [*places, place]
    if not places:
        return [part]
    duration_at = next((p for p in places if _NAMES_DURATION.fullmatch(grid.text_at(p))), None)
    parts: dict[str, Part] = {}
    for entry in entries:
        told = (
            f"{grid.text_at(p)} {cell_at(entry.cells, p)}".strip()
            for p in places
            if p != duration_at
        )
        label = ", ".join(filter(None, [part.label, *told])).replace(NUMERIC, "")
        parts.setdefault(label, Part(label, [], duration_at)).entries.append(entry)
    return list(parts.values())


def _check_cut(sheet: Sheet, grid: Grid, data: list[Row]) -> None:
    """Refuse rows of a text file that are too long, and a last one that is cut off."""
    line, header = grid.rows[grid.at]
    ragged = [row for row in data if len(row[1]) > len(header)]
    is_last = sheet.unterminated and data[-1] == grid.rows[-1]
    cut = data[-1:] if is_last or sheet.delimiter == " " else []
    width = max(len(cells) for _, cells in grid.rows[max(grid.at - 1, 0) : grid.at + 1])
    width = len(header) if sheet.delimiter == " " else width
    tables.check_widths(sheet.name, ragged + cut, Header(line, width, {}, header), True)
    # A file that ends inside its last rate shows it by that rate's missing digits.
    if sheet.unterminated and len(data) > 10 and grid.columns[-1].place == len(data[-1][1]) - 1:
        *others, last = (cells[-1].strip() for _, cells in data[-11:])
        same = len({len(text) for text in others}) == 1 and len(last) < len(others[0]) - 1
        if same and last.startswith("0"):
            raise InputError(
                f"{sheet.name}, line {data[-1][0]}: the file ends within the rate {last!r} and "
                "looks cut off; copy it again, or if it is whole, end it with a line break"
            )


def _sex_of(label: str) -> str | None:
    is_together = is_total(label) and words.heading_of(label, {}).sex == words.BOTH
    return label if is_together else words.sex_in([label])


def _runs(grid: Grid, rows: list[Row], is_data: list[bool]) -> list[Part]:
    """The rows of data, broken at each label and each empty line."""
    sex_at, year_at = (next(iter(grid.places(name)), None) for name in ("sex", "year"))
    title = line_of(grid.rows[grid.at - 1]) if grid.at else ""
    sex, period = words.sex_in(grid.titles) or _sex_of(title), None
    runs, labels, last_line = list[Part](), list[str](), -1
    for (line, cells), holds_data in zip(rows, is_data, strict=True):
        if holds_data:
            if not runs or line > last_line + 1:
                runs.append(Part(" ".join(labels) or title * (not runs)))
            its_sex = sex if sex_at is None else cell_at(cells, sex_at)
            ages = tuple(cell_at(cells, place) for place in grid.ages)
            runs[-1].entries.append(
                Entry(line, cells, its_sex, cell_at(cells, year_at) or period, ages)
            )
            labels, last_line = [], line
        elif match := _PERIOD.fullmatch(text := line_of((line, cells))):
            last = match[2] and match[1][: 4 - len(match[2])] + match[2]
            period = "-".join(filter(None, (match[1], last)))
        else:
            sex = _sex_of(text) or sex
            labels += [text] * (not grid.has_header_row([c.strip() for c in cells if c.strip()]))
    return runs or [Part()]


def _is_of_expectancies(grid: Grid, run: Part) -> bool:
    """Its label must say so, and its numbers must not rise with age as rates do."""
    texts = (cell_at(run.entries[end].cells, grid.columns[0].place) for end in (0, -1))
    first, last = (words.roughly(text) or 0 for text in texts)
    return _names_no_rates(run.label) and first >= max(last, 1)


def _parts(name: str, grid: Grid, runs: list[Part], findings: Findings) -> list[Part]:
    """A run goes on from the last, unless it has ages that the last has too."""
    kept, seen, are_several = list[Part](), set[object](), False
    for run in runs:
        if not seen.isdisjoint(run.keys) and _is_of_expectancies(grid, run):
            findings.note(f"{name}: the rows under {run.label[:80]!r} are passed over")
            continue
        are_several |= not seen.isdisjoint(run.keys)
        seen |= run.keys
        kept.append(run)
    if not are_several:
        return [Part("", [entry for run in kept for entry in run.entries])]
    parts = kept[:1]
    for run in kept[1:]:
        # "Female smokers" do not go with the male non-smokers above them, as plain "Females" would.
        is_new_group = all(run.entries[0].key[:2] != entry.key[:2] for entry in parts[-1].entries)
        if run.keys & parts[-1].keys or (is_new_group and words.without_sex(run.label)):
            parts.append(Part(run.label or f"from line {run.entries[0].line}", run.entries))
        else:
            parts[-1].entries += run.entries
    return parts


def body_of(sheet: Sheet, grid: Grid, findings: Findings) -> Body:
    every = grid.rows[grid.at + 1 :]
    # Rows for both sexes together are data, though they begin as a closing total does.
    has_totals = any(is_total(cell_at(cells, at)) for _, cells in every[-50:] for at in grid.sexes)
    width = len(grid.rows[grid.at][1])
    end = len(every) - (0 if has_totals else count_notes(sheet.name, every, width, findings))
    rows, rest, is_data, ages = every[:end], list[Row](), list[bool](), set[str]()
    for at, row in enumerate(rows):
        if ages and _heads_another(grid, rows, at, ages):
            end = at - is_data[::-1].index(True)
            rows, rest, is_data = rows[:end], every[end:], is_data[:end]
            break
        is_cut = row is rows[-1] and sheet.unterminated and len("".join(row[1])) < 8
        follows_note = bool(ages) and not is_data[-1]
        is_data.append(
            is_cut or (grid.is_data(row[1]) and not _is_footer(grid, row[1], follows_note))
        )
        ages |= {cell_at(row[1], grid.ages[0])} - {""} if is_data[-1] else set()
    notes = [row for row, holds_data in zip(rows, is_data, strict=True) if not holds_data]
    for row in notes:
        if not _PERIOD.fullmatch(line_of(row)):
            findings.note(note_on(sheet.name, row))
    parts = _parts(sheet.name, grid, _runs(grid, rows, is_data), findings)
    data = [(entry.line, entry.cells) for part in parts for entry in part.entries]
    if sheet.delimiter and data and not grid.lines:
        _check_cut(sheet, grid, data)
    notes += [] if rest else every[end:]
    texts = [cell for _, cells in notes for cell in cells if cell.strip()]
    return Body([each for part in parts for each in _told_apart(grid, part)], texts, rest)
