"""Of the columns under a header, those that hold rates, and which of them belong together."""

import re
from dataclasses import dataclass, replace

from jointlife.engine.core.names import key
from jointlife.warehouse.reading.life_tables import select, words
from jointlife.warehouse.reading.life_tables.select import Position
from jointlife.warehouse.reading.life_tables.words import MEASURES


@dataclass(frozen=True)
class Column:
    place: int
    age: int  # the place of its ages
    heading: words.Heading
    own_text: str  # its lowest heading
    text: str  # with the labels above it
    table: str  # the words that tell its table from others
    unit_heading: str  # the heading that states its unit, if any does
    position: Position | None = None  # in a select table
    unusable: str | None = None
    is_spare: bool = False
    is_rival: bool = False

    @property
    def may_be_meant(self) -> bool:
        """Not a statistic of the rates, nor another of a life table's functions, such as A(x)."""
        is_function = not self.heading.name and re.fullmatch(r"\w{1,3}[xy]", key(self.own_text))
        return not (is_function or words.is_statistic(self.text))


def _ages_of_ultimate(
    column: Column, first: Column, every: list[Column], ages: dict[int, str]
) -> int | None:
    """The place of a column of attained ages that is there for the ultimate rates alone."""
    beside = column.place + 1
    if beside in ages and all(other.age != beside for other in every):
        return beside if ages[beside] != ages[first.age] else None
    return column.age if column.age != first.age else None


def with_select_tables(every: list[Column], ages: dict[int, str]) -> list[Column]:
    """The same columns, each with its position if it is part of a select table."""
    columns = {column.place: column for column in every}
    groups: dict[tuple[str | None, str, str], dict[int, Position]] = {}
    for column in every:
        name = column.heading.name or "qx"
        # Beside q[x], a plain qx is the ultimate rate at the row's own age.
        plain = Position(None, ahead=0) if column.heading.name and column.heading.is_plain else None
        if name in MEASURES and (position := select.position_of(column.own_text) or plain):
            group = column.heading.sex, name, select.table_words(column.table)
            groups.setdefault(group, {})[column.place] = position
    for (_, name, table), positions in groups.items():
        for run in select.tables_among(positions):
            first = columns[min(run)]
            for place, position in run.items():
                column = columns[place]
                if position.duration is None and (
                    own := _ages_of_ultimate(column, first, every, ages)
                ):
                    rows_are = "issue_age" if own > place else position.rows_are
                    column, position = replace(column, age=own), Position(None, rows_are, 0)
                heading = replace(column.heading, name=name, per=first.heading.per, is_plain=True)
                columns[place] = replace(
                    column, heading=heading, table=f"select {table}", position=position
                )
    for (_, name, _), positions in groups.items():
        # A sex that is centred over its columns parts them wrongly, and leaves some over.
        for stray in (i for i, p in positions.items() if p.ahead != 0 and not columns[i].position):
            why = f"the durations of each sex do not run in order, as at '{columns[stray].text}'"
            alike = (c for c in list(columns.values()) if c.position and c.heading.name == name)
            columns |= {column.place: replace(column, unusable=why) for column in alike}
    return list(columns.values())


def _best(block: list[Column]) -> list[Column]:
    """Those of the measure that is preferred, or with none, those headed by a sex or a year."""
    measure = next((m for m in MEASURES if any(c.heading.name == m for c in block)), None)
    best = [c for c in block if c.heading.name == measure]
    best = [c for c in best if measure or c.heading.sex or c.heading.year]
    # Lx, the years lived, differs from lx by its case alone.
    return [c for c in best if not c.own_text.startswith("L") or measure != "lx"] or best


def of_rates(every: list[Column], is_named: bool) -> list[Column]:
    """Beside one column of ages, only the best measure counts, and one plain heading outranks
    the variants that follow it, as q_x does q_x^a. Any other choice is the user's."""
    rates: list[Column] = []
    for age in dict.fromkeys(column.age for column in every):
        block = [column for column in every if column.age == age]
        best = _best(block)
        for sex, other in ("MF", "FM"):
            if {column.heading.sex for column in best} == {sex}:
                best += _best([c for c in block if c.heading.sex == other and c.heading.name])
        plain = [c.place for c in best if c.heading.name and c.heading.is_plain]
        for column in best:
            is_variant = plain and column.place > plain[0] and words.is_symbol(column.own_text)
            is_outranked = is_named or is_variant or not column.may_be_meant
            is_spare = bool(plain and is_outranked and not column.heading.is_plain)
            rates.append(
                replace(column, is_spare=is_spare, is_rival=column.may_be_meant and not is_named)
            )
    return rates


def with_x_for_men(rates: list[Column]) -> list[Column]:
    """Beside a qy, which is the women's, a qx is the men's."""
    if not any(re.match(r"\d*[ql](bar)?y", key(c.own_text)) and c.heading.sex for c in rates):
        return rates
    return [replace(c, heading=replace(c.heading, sex=c.heading.sex or "M")) for c in rates]
