"""Tables under a header, with the sexes in a column, in titles or side by side."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats import tables
from jointlife.warehouse.reading.formats.headers import Header, Names, count_notes
from jointlife.warehouse.reading.formats.sheets import Sheet, cell_at
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.life_tables import words
from jointlife.warehouse.reading.life_tables.cells import COLUMNS, SCALE, Table
from jointlife.warehouse.reading.life_tables.words import BOTH, MEASURES, Heading

NAMES = Names(
    ("sex", "age", "year", *MEASURES, "qy", "ly"),
    (),
    {"x": "age", "y": "age", "age x": "age", "age (years)": "age", "q": "qx"},
)
_HEADER_ROWS = 4
_PERIOD = re.compile(r"((?:1[6-9]|2[01])\d\d)(?:\s*[-/\u2013]\s*(\d\d|\d{4}))?")


@dataclass(frozen=True)
class _Column:
    place: int
    age: int  # the place of its ages
    heading: Heading
    text: str
    table: str  # the words that tell its table from others
    is_spare: bool = False


@dataclass(frozen=True)
class Grid:
    """A sheet's rows, with the last row of its header at `at`."""

    rows: list[Row]
    at: int
    lookup: dict[str, str]

    @cached_property
    def _texts(self) -> list[list[str]]:
        """The header's rows from the lowest up. A row with one cell is a title, not a heading."""
        above = (cells for _, cells in self.rows[max(self.at - _HEADER_ROWS + 1, 0) : self.at])
        several = [cells for cells in above if sum(bool(cell.strip()) for cell in cells) > 1]
        header = [self.rows[self.at][1], *reversed(several)]
        width = max(map(len, header))
        return [[cell_at(cells, place) for place in range(width)] for cells in header]

    @cached_property
    def _headings(self) -> list[list[Heading]]:
        rows = [[words.heading_of(text, self.lookup) for text in texts] for texts in self._texts]
        for texts, headings in zip(self._texts, rows, strict=True):
            # Beside an H for hombres or hommes, an M is for mujeres.
            if "H" in texts and {"M", "F"} & set(texts):
                for place, text in enumerate(texts):
                    if text in ("H", "M"):
                        headings[place] = Heading(sex="M" if text == "H" else "F", is_plain=True)
        return rows

    @cached_property
    def titles(self) -> list[str]:
        texts = (cell.strip() for _, cells in self.rows[: self.at] for cell in cells)
        return [text.removeprefix(NUMERIC) for text in texts if text]

    @cached_property
    def ages(self) -> list[int]:
        return self.places("age")

    def places(self, name: str) -> list[int]:
        lowest, *above = self._headings
        places = [place for place, heading in enumerate(lowest) if heading.name == name]
        for row in above if name != "year" else ():
            places = places or [
                place
                for place, heading in enumerate(row)
                if heading.name == name and not (lowest[place].name or lowest[place].sex)
            ]
        alone = [words.heading_of(self.rows[self.at - 1][1][0], self.lookup).name] * bool(self.at)
        if not places and name == "age" and (not self._texts[0][0] or alone == ["age"]):
            return [0] * (not lowest[0].name and not lowest[0].sex)
        return places

    def heading(self, name: str) -> str:
        """The lowest text over that column, if it has any."""
        texts = (row[place] for place in self.places(name) for row in self._texts)
        return " ".join(next(filter(None, texts), "").split())

    def _over(self, place: int) -> list[tuple[str, Heading]]:
        """From the lowest up: the label of each higher row that spans this column."""
        spans = []
        for texts, headings in zip(self._texts[1:], self._headings[1:], strict=True):
            start = max((i for i in range(place + 1) if texts[i]), default=0)
            # It ends where a label in a higher row begins.
            higher = self._texts[self._texts.index(texts) + 1 :]
            has_ended = any(any(row[start + 1 : place + 1]) for row in higher)
            if headings[start].name not in ("age", "sex") and (
                headings[start].sex or not has_ended
            ):
                spans.append((texts[start], headings[start]))
        return spans

    def _column(self, place: int) -> _Column:
        text, meaning, over = self._texts[0][place], self._headings[0][place], self._over(place)
        ages = self.ages
        labels = [text, *(label for label, heading in over if heading.sex or not heading.name)]
        if not meaning.name:
            above = next((h for _, h in over if h.name in (*MEASURES, words.OTHER)), Heading())
            meaning = replace(meaning, name=above.name, per=meaning.per or above.per)
        meaning = replace(
            meaning,
            sex=meaning.sex or next((h.sex for _, h in over if h.sex), None),
            per=meaning.per or next((h.per for _, h in over if h.name == meaning.name), None),
        )
        return _Column(
            place,
            max((age for age in ages if age < place), default=ages[0]),
            meaning,
            " ".join(" ".join(reversed(labels)).replace(NUMERIC, "").split()),
            " ".join(map(words.without_sex, labels[bool(meaning.year) :])).strip(),
        )

    def _with_centred_sexes(self, columns: list[_Column]) -> list[_Column]:
        """A label may stand anywhere over its columns, so as many of each are paired in order."""
        for headings in self._headings[1:]:
            sexes = [
                label.sex for label in headings if label.sex and label.name not in ("age", "sex")
            ]
            unsaid = all(not self._headings[0][column.place].sex for column in columns)
            if len(sexes) == len(columns) > 1 and unsaid:
                return [
                    replace(column, heading=replace(column.heading, sex=sex), table="")
                    for column, sex in zip(columns, sexes, strict=True)
                ]
        return columns

    @cached_property
    def columns(self) -> list[_Column]:
        """Those that hold rates. Beside one column of ages, only the best measure counts."""
        if not self.ages:
            return []
        taken = {place for name in ("age", "sex", "year") for place in self.places(name)}
        every = [
            self._column(i) for i, text in enumerate(self._texts[0]) if text and i not in taken
        ]
        rates: list[_Column] = []
        for age in dict.fromkeys(column.age for column in every):
            block = [column for column in every if column.age == age]
            measure = next((m for m in MEASURES if any(c.heading.name == m for c in block)), None)
            block = [c for c in block if c.heading.name == measure]
            block = [c for c in block if measure or c.heading.sex or c.heading.year]
            # Lx, the years lived, differs from lx by its case alone.
            block = [
                c for c in block if not self._texts[0][c.place].startswith("L") or measure != "lx"
            ] or block
            has_plain = measure and any(column.heading.is_plain for column in block)
            rates += [
                replace(c, is_spare=bool(has_plain) and not c.heading.is_plain) for c in block
            ]
        rates = self._with_centred_sexes(rates)
        if any(
            re.match(r"[ql](bar)?y", key(self._texts[0][c.place])) and c.heading.sex for c in rates
        ):
            rates = [
                replace(c, heading=replace(c.heading, sex=c.heading.sex or "M")) for c in rates
            ]
        return rates

    def is_data(self, cells: list[str]) -> bool:
        filled = [cell.strip("(). ") for cell in cells if cell.strip()]
        if len(filled) > 2 and all(
            text == str(n) for n, text in enumerate(filled, int(filled[0] == "1"))
        ):
            return False  # the columns' own numbers
        return any(words.age_in(cell_at(cells, age)) for age in self.ages) or any(
            words.is_number(cell_at(cells, column.place)) for column in self.columns
        )

    @property
    def has_data(self) -> bool:
        following = self.rows[self.at + 1 : self.at + 10]
        ages = [cell_at(cells, age) for _, cells in following for age in self.ages]
        return any(map(words.age_in, ages))


def grid_of(sheet: Sheet, source: Source) -> Grid | None:
    """The header ends with the last row that heads any rates, before the first that holds some."""
    rows, lookup, best = sheet.rows, NAMES.lookup(source), None
    for at, (_, cells) in enumerate(rows[: limits.HEADER_WITHIN]):
        headings = [words.heading_of(cell, lookup) for cell in cells]
        if any(
            words.is_number(c.strip()) and not h.year for c, h in zip(cells, headings, strict=True)
        ):
            if best and best.has_data and best.is_data(cells):
                break
        elif best and any(words.age_in(cell_at(cells, age)) for age in best.ages):
            break
        elif any(part.name in ("age", *MEASURES) or part.sex or part.year for part in headings):
            # Where spaces part the columns, they do not part the words of a title.
            titles = [(line, [" ".join(part)]) for line, part in rows[:at]]
            grid = Grid(titles + rows[at:] if sheet.delimiter == " " else rows, at, lookup)
            best = grid if grid.columns and not _heads_section(best, cells) else best
    return best


def _heads_section(header: Grid | None, cells: list[str]) -> bool:
    """Whether it is a lone label under a header that is whole without it."""
    filled = [cell for cell in cells if cell.strip()]
    return header is not None and len(filled) == 1 and not words.heading_of(filled[0], {}).name


def _body(sheet: Sheet, grid: Grid, findings: Findings) -> list[tuple[Row, str | None, str | None]]:
    """The rows of data, each with the sex and the period that a label above it gives."""
    (line, header), rows = grid.rows[grid.at], grid.rows[grid.at + 1 :]
    rows = rows[: len(rows) - count_notes(sheet.name, rows, len(header), findings)]
    body: list[tuple[Row, str | None, str | None]] = []
    sex, period = words.sex_in(grid.titles), None
    for row in rows:
        is_cut = row is rows[-1] and sheet.unterminated and len("".join(row[1])) < 8
        if grid.is_data(row[1]) or is_cut:
            body.append((row, sex, period))
            continue
        text = " ".join(" ".join(row[1]).replace(NUMERIC, "").split())
        if match := _PERIOD.fullmatch(text):
            last = match[2] and match[1][: 4 - len(match[2])] + match[2]
            period = "-".join(filter(None, (match[1], last)))
        else:
            sex = words.sex_in([text]) or sex
            findings.note(f"{sheet.name}, line {row[0]}: read as a note: {text[:80]!r}")
    data = [row for row, *_ in body]
    if sheet.delimiter and data:
        ragged = [row for row in data if len(row[1]) > len(header)]
        cut = data[-1:] if sheet.unterminated and data[-1] is grid.rows[-1] else []
        cut = data[-1:] if sheet.delimiter == " " else cut
        width = max(len(cells) for _, cells in grid.rows[max(grid.at - 1, 0) : grid.at + 1])
        width = len(header) if sheet.delimiter == " " else width
        tables.check_widths(sheet.name, ragged + cut, Header(line, width, {}, header), True)
        _check_last_rate(sheet, data, grid.columns[-1].place)
    return body


def read_grid(sheet: Sheet, grid: Grid, findings: Findings) -> list[Table]:
    body, titles = _body(sheet, grid, findings), " ".join(grid.titles)
    sex_at, year_at = (next(iter(grid.places(name)), None) for name in ("sex", "year"))
    seen, together = Counter[object](), dict[object, list[_Column]]()
    for column in grid.columns:
        heading = column.heading
        table = (column.table, heading.name, heading.per, heading.sex == BOTH, column.is_spare)
        seen[table, heading.sex, heading.year] += 1
        together.setdefault((table, seen[table, heading.sex, heading.year]), []).append(column)
    in_sheet = []
    for columns in together.values():
        cells = []
        for column in columns:
            heading, written = column.heading, [cell_at(row[1], column.age) for row, *_ in body]
            ages = words.single_years([words.age_in(age) or age for age in written])
            for ((line, row), label, period), age in zip(body, ages, strict=True):
                sex = None if heading.sex == BOTH else heading.sex or label
                sex = sex if sex_at is None or heading.sex in ("M", "F") else cell_at(row, sex_at)
                year = heading.year or cell_at(row, year_at) or period
                rate = words.without_mark(cell_at(row, column.place))
                cells.append((line, sex, age, rate, None, year, column.text))
        first = columns[0].heading
        shown = [column.text for column in columns]
        label = f"{shown[0]} to {shown[-1]}" if first.year and shown[1:] else ", ".join(shown)
        is_central = re.search(r"(?i)death rates \(|central (death|mortality) rate", titles)
        in_sheet.append(
            Table(
                sheet.name,
                "; ".join([*(title for title in grid.titles[:1] if title not in label), label]),
                first.name or ("mx" if is_central else None),
                pl.DataFrame(cells, schema=COLUMNS, orient="row"),
                sheet.point_is_decimal,
                {name: grid.heading(name) for name in ("age", "sex", "year")},
                label=": ".join(filter(None, [sheet.title * (sheet.name[-1] == "]"), label])),
                description=titles,
                content=SCALE
                if not first.name and re.search(r"(?i)improvement|\bscale\b", titles)
                else None,
                per=first.per,
                is_by_year=len({column.heading.year for column in columns}) > 1,
                is_spare=columns[0].is_spare or first.sex == BOTH,
            )
        )
    return in_sheet


def _check_last_rate(sheet: Sheet, body: list[Row], place: int) -> None:
    """A file that ends inside its last rate shows it by that rate's missing digits."""
    if sheet.unterminated and len(body) > 10 and place == len(body[-1][1]) - 1:
        *others, last = (cells[-1].strip() for _, cells in body[-11:])
        same = len({len(text) for text in others}) == 1 and len(last) < len(others[0]) - 1
        if same and last.startswith("0"):
            raise InputError(
                f"{sheet.name}, line {body[-1][0]}: the file ends within the rate {last!r} and "
                "looks cut off; copy it again, or if it is whole, end it with a line break"
            )
