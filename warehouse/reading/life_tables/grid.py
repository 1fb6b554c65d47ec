"""A table's header: which columns hold its ages and its rates, and whose rates they are."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.formats.headers import Names
from jointlife.warehouse.reading.formats.sheets import Sheet, cell_at, texts_of
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.life_tables import columns as choosing
from jointlife.warehouse.reading.life_tables import select, words
from jointlife.warehouse.reading.life_tables.columns import Column
from jointlife.warehouse.reading.life_tables.words import MEASURES, Heading

NAMES = Names(
    ("sex", "age", "year", *MEASURES, "qy", "ly"),
    (),
    {"x": "age", "y": "age", "age x": "age", "age (years)": "age", "q": "qx"},
)
_HEADER_ROWS = 4


@dataclass(frozen=True)
class Grid:
    """A sheet's rows, with the last row of its header at `at`."""

    rows: list[Row]
    at: int
    source: Source
    lines: tuple[int, ...] = ()  # of a table turned on its side: the file's line for each column

    @cached_property
    def lookup(self) -> dict[str, str]:
        return NAMES.lookup(self.source)

    @cached_property
    def _texts(self) -> list[list[str]]:
        """The header's rows from the lowest up. A row with one cell is a title, not a heading."""
        above = (cells for _, cells in self.rows[max(self.at - _HEADER_ROWS + 1, 0) : self.at])
        several = [cells for cells in above if sum(bool(cell.strip()) for cell in cells) > 1]
        header = [self.rows[self.at][1], *reversed(several)]
        width = max(map(len, header))
        lowest, *higher = ([cell_at(cells, place) for place in range(width)] for cells in header)
        if higher and any(map(select.position_of, lowest)):
            # "Ultimate" may stand a row higher than the durations.
            lowest = [
                text or over * (select.position_of(over) == select.Position(None))
                for text, over in zip(lowest, higher[0], strict=True)
            ]
        return [lowest, *higher]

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
        return texts_of(self.rows[: self.at])

    def _counts_up(self, place: int) -> bool:
        below = [cell_at(cells, place) for _, cells in self.rows[self.at + 1 : self.at + 6]]
        ages = [int(text) for text in below if text.isdecimal() and len(text) < 4]
        return len(ages) > 2 and ages == list(range(ages[0], ages[0] + len(ages)))

    @cached_property
    def ages(self) -> list[int]:
        """Those so headed, and any that begin another table under an unknown heading."""
        named, lowest = self.places("age"), self._headings[0]
        rates = [i for i, h in enumerate(lowest) if h.name in MEASURES or h.sex or h.year]
        unknown = [i for i, h in enumerate(lowest) if h == Heading() and i not in named]
        ages = named
        for place in filter(self._counts_up, unknown if named else ()):
            more = sorted([*ages, place])
            if all(any(a < i < b for i in rates) for a, b in pairwise([*more, len(lowest)])):
                ages = more
        return ages

    @cached_property
    def sexes(self) -> list[int]:
        return self.places("sex")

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

    def text_at(self, place: int) -> str:
        """The lowest text over that column, if it has any."""
        return " ".join(next(filter(None, (row[place] for row in self._texts)), "").split())

    def heading(self, name: str) -> str:
        return next(filter(None, map(self.text_at, self.places(name))), "")

    def has_header_row(self, filled: list[str]) -> bool:
        """Whether these cells repeat a row of the header, as the top of a new page does."""
        return any(filled == list(filter(None, row)) for row in self._texts)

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

    def _column(self, place: int) -> Column:
        text, meaning, over = self._texts[0][place], self._headings[0][place], self._over(place)
        labels = [text, *(label for label, heading in over if heading.sex or not heading.name)]
        labels = list(dict.fromkeys(labels))
        if not meaning.name:
            above = next((h for _, h in over if h.name in (*MEASURES, words.OTHER)), Heading())
            meaning = replace(meaning, name=above.name)
        of_rates = [(text, meaning), *((t, h) for t, h in over if h.name in (meaning.name, None))]
        unit_heading, per = next(
            ((t, h.per) for t, h in of_rates if h.per and (t == text or h.name)), (text, None)
        )
        return Column(
            place,
            max((age for age in self.ages if age < place), default=self.ages[0]),
            replace(
                meaning, sex=meaning.sex or next((h.sex for _, h in over if h.sex), None), per=per
            ),
            text,
            " ".join(" ".join(reversed(labels)).replace(NUMERIC, "").split()),
            " ".join(map(words.without_sex, labels[bool(meaning.year) :])).strip(),
            " ".join(unit_heading.removeprefix(NUMERIC).split()),
        )

    def _with_centred_sexes(self, columns: list[Column]) -> list[Column]:
        """A label may stand anywhere over its columns, so as many of each are paired in order."""
        for headings in self._headings[1:]:
            sexes = [
                label.sex for label in headings if label.sex and label.name not in ("age", "sex")
            ]
            unsaid = all(not self._headings[0][column.place].sex for column in columns)
            if len(sexes) == len(columns) > 1 and unsaid and not columns[0].position:
                return [
                    replace(column, heading=replace(column.heading, sex=sex), table="")
                    for column, sex in zip(columns, sexes, strict=True)
                ]
        return columns

    @cached_property
    def further(self) -> list[int]:
        """The places of the columns that hold no ages, sexes, years or rates."""
        taken = {*self._keys, *(column.place for column in self.columns)}
        return [place for place in range(len(self._texts[0])) if place not in taken]

    @cached_property
    def _keys(self) -> set[int]:
        return {*self.ages, *self.sexes, *self.places("year")}

    @property
    def _is_named(self) -> bool:
        """Whether the user has named the column of rates, which leaves no doubt."""
        return bool(self.source.columns.keys() - {"age", "sex", "year"})

    @cached_property
    def _every(self) -> list[Column]:
        ignored, lowest = {key(name) for name in self.source.ignore}, enumerate(self._texts[0])
        places = (
            i for i, text in lowest if text and key(text) not in ignored and i not in self._keys
        )
        return list(map(self._column, places)) if self.ages else []

    @cached_property
    def columns(self) -> list[Column]:
        """Those that hold rates."""
        is_named = self._is_named
        ages = {place: self.text_at(place) for place in self.ages}
        every = self._every if is_named else choosing.with_select_tables(self._every, ages)
        return choosing.with_x_for_men(self._with_centred_sexes(choosing.of_rates(every, is_named)))

    @cached_property
    def unnamed(self) -> list[Column]:
        """Those whose headings do not say what they hold.

        One is spare if it follows a column of named rates, and is not headed by a sex alone.
        """
        unnamed = []
        for column in self._every:
            if column.place in self.further and not column.heading.name and column.may_be_meant:
                follows = any(c.age == column.age and c.place < column.place for c in self.columns)
                is_spare = self._is_named or (follows and not column.heading.is_plain)
                unnamed.append(replace(column, is_spare=is_spare, is_rival=not self._is_named))
        return unnamed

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
        # Where spaces part the columns, they do not part the words of a title.
        titles = [(line, [" ".join(part)]) for line, part in rows[:at] if sheet.delimiter == " "]
        grid = Grid(titles + rows[at:] if titles else rows, at, source)
        pairs = zip(cells, headings, strict=True)
        if any(words.is_number(cell.strip()) and not heading.year for cell, heading in pairs):
            is_aged = best and any(words.age_in(cell_at(cells, age)) for age in best.ages)
            if not is_aged and _heads_durations(grid):
                best = grid
            elif best and best.has_data and best.is_data(cells):
                break
        elif best and any(words.age_in(cell_at(cells, age)) for age in best.ages):
            break
        elif any(part.name in ("age", *MEASURES) or part.sex or part.year for part in headings):
            best = grid if grid.columns and not _heads_section(best, cells) else best
        elif _heads_durations(grid):
            best = grid
    return best


def _heads_section(header: Grid | None, cells: list[str]) -> bool:
    """Whether it is a lone label under a header that is whole without it."""
    filled = [cell for cell in cells if cell.strip()]
    return header is not None and len(filled) == 1 and not words.heading_of(filled[0], {}).name


def _heads_durations(grid: Grid) -> bool:
    """Whether its lowest row is a select table's durations, which may be bare numbers."""
    cells = grid.rows[grid.at][1]
    if words.is_number(cells[0].strip()) or sum(map(bool, map(select.position_of, cells))) < 2:
        return False
    return any(column.position for column in grid.columns) and grid.has_data
