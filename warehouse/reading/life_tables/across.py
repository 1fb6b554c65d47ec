"""Tables with their ages across, and a row for each year or sex. They are turned on their side."""

import re

from jointlife.engine.settings.source import Source
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.formats import tables
from jointlife.warehouse.reading.formats.headers import Header, line_of
from jointlife.warehouse.reading.formats.sheets import Sheet, cell_at, texts_of
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.life_tables import words
from jointlife.warehouse.reading.life_tables.grid import NAMES, Grid
from jointlife.warehouse.reading.values.labels import OFFICIAL_SEX

_FEWEST_AGES = 5


def _ages(cells: list[str]) -> dict[int, str]:
    """By place, if the row is a run of ages after some labels. One may be written as Age 60."""
    texts = (re.sub(r"(?i)^(age|âge|alter|edad|x)[ _]?(?=\d)", "", c.strip()) for c in cells)
    ages = {place: text for place, text in enumerate(texts) if words.age_in(text)}
    numbers = [int(re.findall(r"\d+", words.age_in(text) or "")[0]) for text in ages.values()]
    is_run = len(ages) >= _FEWEST_AGES and numbers == sorted(set(numbers)) and 0 not in ages
    return ages if is_run and len(ages) == max(ages) - min(ages) + 1 else {}


def _labels(heading: str, texts: list[str], lookup: dict[str, str]) -> list[str]:
    """One column of labels as a row of headings. A blank repeats the label above it."""
    name, labels = words.heading_of(heading, lookup).name, [""]
    for text in texts:
        if name == "sex":
            text = OFFICIAL_SEX.lookup(text) or text
        elif words.is_number(text) and not words.heading_of(text, {}).year:
            text = f"{heading} {text}"
        labels.append(text or labels[-1])
    return labels[1:]


def turned(sheet: Sheet, source: Source) -> Grid | None:
    opening = (_ages(cells) for _, cells in sheet.rows[: limits.HEADER_WITHIN])
    at, ages = next(((at, ages) for at, ages in enumerate(opening) if ages), (0, {}))
    if not ages:
        return None
    (line, header), titles = sheet.rows[at], texts_of(sheet.rows[:at])
    body, sections, notes = list[Row](), list[str](), list[str]()
    section = next((title for title in titles[-1:] if words.heading_of(title, {}).sex), "")
    for row in sheet.rows[at + 1 :]:
        if _ages(row[1]) == ages:
            continue
        if any(words.is_number(cell_at(row[1], place)) for place in ages):
            body.append(row)
            sections.append(section)
        else:
            notes.append(line_of(row))
            section = notes[-1] if words.heading_of(notes[-1], {}).sex else section
    labels = [
        _labels(
            cell_at(header, place),
            [cell_at(cells, place) for _, cells in body],
            NAMES.lookup(source),
        )
        for place in range(min(ages))
    ]
    # The years, if there are any, become the lowest row of headings.
    labels = sorted(
        (row for row in (sections, *labels) if any(row)),
        key=lambda row: any(words.heading_of(text, {}).year for text in row),
    )
    if not labels:
        return None
    above = [[text] for text in (*titles, *header[: min(ages)], *notes) if text.strip()]
    head = [*above, *(["", *row] for row in labels[:-1]), ["age", *labels[-1]]]
    below = [[age, *(cell_at(cells, place) for _, cells in body)] for place, age in ages.items()]
    rows = [(line, cells) for cells in (*head, *below)]
    grid = Grid(rows, len(head) - 1, source, lines=(line, *(number for number, _ in body)))
    if grid.columns and sheet.delimiter:
        tables.check_widths(sheet.name, body, Header(line, len(header), {}, header), True)
    return grid if grid.columns else None
