"""Life tables as they are published, recognised by their content.

Every layout comes out as cells with `sex`, `age` and `rate`, and `duration` for select rates.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, takewhile
from xml.etree.ElementTree import ParseError

import polars as pl
from defusedxml import DefusedXmlException, ElementTree

from warehouse import limits
from warehouse.errors import InputError
from warehouse.faults import Findings
from warehouse.reading import tables, text, workbook
from warehouse.reading.headers import Header, Names, count_notes, key
from warehouse.reading.text import Row
from warehouse.reading.values import SEX
from warehouse.sources import File, Source

MEASURES = ("qx", "lx", "mx")  # in order of preference
NAMES = Names(
    ("sex", "age", "year", *MEASURES),
    (),
    {"x": "age", "wiek": "age", "age x": "age", "age (years)": "age", "gender": "sex"}
    | {"płeć": "sex", "rok": "year", "q": "qx"},
)
_YEARS = re.compile(r"\b((?:1[6-9]|2[01])\d\d)(?:\s*(?:-|\u2013|to)\s*((?:1[6-9]|2[01])\d\d))?\b")
_COLUMNS = {
    "line": pl.Int64,
    **dict.fromkeys(("sex", "age", "rate", "duration", "year"), pl.String),
}


@dataclass(frozen=True)
class Table:
    name: str
    measure: str | None  # None where columns are headed by the sex alone
    cells: pl.DataFrame
    point_is_decimal: bool = False


@dataclass(frozen=True)
class _Sheet:
    name: str
    read: Callable[[], list[Row]]
    period: str | None = None
    delimiter: str | None = None
    unterminated: bool = False


def _sex_in(texts: list[str]) -> str | None:
    """The one sex that these texts name."""
    words = (word for line in texts for word in re.findall(r"[^\W\d_]{3,}", line))
    sexes = {SEX.lookup(word) for word in words} - {None}
    return sexes.pop() if len(sexes) == 1 else None


def _period_in(label: str) -> str | None:
    found = _YEARS.search(label)
    return found and "-".join(year for year in found.groups() if year)


def choose_period(name: str, periods: list[str], year: int | str | None) -> str:
    """The period that `year` means; that of a run of years is its middle one."""
    if year is None and len(periods) == 1:
        return periods[0]
    for period in periods:
        ends = [int(end) for end in re.findall(r"\d{4}", period)]
        if key(str(year)) in (key(period), str(sum(ends) // max(len(ends), 1))):
            return period
    problem = "holds several years" if year is None else f"has no table for {year}"
    raise InputError(f"{name} {problem}; set `year` to one of {', '.join(sorted(periods))}")


def _check_scale(name: str, scale: str, source: Source) -> None:
    if scale.strip() not in ("", "0", "0.0") and source.per == 1:
        raise InputError(f"{name}: its rates have the scaling factor {scale}; state it with `per`")


def _soa_table(name: str, sex: str | None, rows: list[tuple[int, str, str, str | None]]) -> Table:
    cells = [(line, sex, age, rate, duration, None) for line, age, rate, duration in rows]
    return Table(name, "qx", pl.DataFrame(cells, schema=_COLUMNS, orient="row"))


def _xtbml(file: File, content: str, source: Source) -> Table:
    try:
        root = ElementTree.fromstring(content, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(
            f"{file.name} declares XML entities, which are not read; remove them"
        ) from None
    except ParseError as error:
        raise InputError(f"{file.name} is cut off or is not XML ({error}); copy it again") from None
    # ElementTree keeps no positions, but rates come in the order of their tags.
    lines = iter(
        [
            n
            for n, line in enumerate(content.split("\n"), 1)
            for _ in re.findall(r"<(?:\w+:)?Y\b", line)
        ]
    )
    rows = []
    for table in root.iterfind("{*}Table"):
        _check_scale(file.name, table.findtext("{*}MetaData/{*}ScalingFactor", ""), source)
        for axis in table.iterfind("{*}Values/{*}Axis"):
            for y in axis.iterfind(".//{*}Y"):
                age, duration = (axis.get("t"), y.get("t")) if axis.get("t") else (y.get("t"), None)
                rows.append((next(lines, 0), age or "", y.text or "", duration))
    if not rows:
        raise InputError(
            f"{file.name} is XML, but not an XTbML table of rates; use the table's file"
        )
    sex = _sex_in([root.findtext("{*}ContentClassification/{*}TableName", "")])
    return replace(_soa_table(file.name, sex, rows), point_is_decimal=True)


def _is_soa(rows: list[Row]) -> bool:
    return any(key(cells[0]) == "rowcolumn" for _, cells in rows[: limits.HEADER_WITHIN])


def _soa_csv(name: str, rows: list[Row], source: Source) -> Table:
    found, sex, last_age = [], None, ""
    for index, (line, cells) in enumerate(rows):
        label, value = key(cells[0]), "".join(cells[1:2])
        if label == "tablename":
            sex = _sex_in(cells[1:])
        elif label == "scalingfactor":
            _check_scale(name, value, source)
        elif label.endswith("maxscalevalue"):
            last_age = value.strip()
        elif label == "rowcolumn":
            durations = [cell for cell in cells[1:] if cell.strip()]
            body = list(takewhile(lambda row: row[1][0].strip().isdigit(), rows[index + 1 :]))
            if not body or (last_age and body[-1][1][0].strip() != last_age):
                raise InputError(
                    f"{name}, line {body[-1][0] if body else line}: the table stops short of its "
                    f"stated last age, {last_age}; the file looks cut off, so copy it again"
                )
            found += [
                (number, row[0], rate, duration if len(durations) > 1 else None)
                for number, row in body
                for duration, rate in zip(durations, row[1:], strict=False)
            ]
    return _soa_table(name, sex, found)


def _meaning(cell: str, lookup: dict[str, str]) -> tuple[str | None, str | None]:
    """A header cell's column and sex: `qx`, `Males` and `qx_male` each say one or both."""
    if key(cell) in lookup:
        return lookup[key(cell)], None
    rest = re.sub(r"\(?per\b.*|‰", "", cell.casefold())
    for measure in MEASURES:
        if measure in key(rest) and (sex := SEX.lookup(key(rest).replace(measure, "", 1))):
            return measure, sex
    return lookup.get(key(rest)), SEX.lookup(rest)


def _first_word(cell: str, lookup: dict[str, str]) -> str | None:
    return lookup.get(key("".join(cell.split()[:1])))


def _header_at(rows: list[Row], source: Source) -> int | None:
    """The last of the opening rows that heads rates, with an age in it or just above."""
    lookup, best = NAMES.lookup(source), None
    for index, (_, cells) in enumerate(rows[: limits.HEADER_WITHIN]):
        if best is not None and index > best + 1:
            break
        meanings = [_meaning(cell, lookup) for cell in cells]
        above = [_meaning(cell, lookup) for cell in rows[index - 1][1]] if index else []
        by_sex = any(sex for _, sex in meanings) and ("age", None) in meanings
        measured = any(name in MEASURES for name, _ in meanings)
        if (by_sex and best is None) or (measured and ("age", None) in meanings + above):
            best = index
    return best


def _sex_above(rows: list[Row], place: int, places: list[int]) -> str | None:
    """The sex that heads one of several like columns."""
    for _, cells in reversed(rows[-3:]):
        labels = [
            (i, sex) for i, cell in enumerate(cells) if (sex := _sex_in([cell]) or SEX.lookup(cell))
        ]
        if len(labels) == len(places):
            return labels[places.index(place)][1]
    return None


def _grid(sheet: _Sheet, rows: list[Row], at: int, source: Source, findings: Findings) -> Table:
    lookup, (line, cells) = NAMES.lookup(source), rows[at]
    meanings = [_meaning(cell, lookup) for cell in cells]
    # A two-row header may name a column in its upper row alone, with a key to its codes after it.
    for i, cell in enumerate(rows[at - 1][1][: len(cells)] if at else []):
        name = lookup.get(key(cell)) or (None if cells[i].strip() else _first_word(cell, lookup))
        if name in ("age", "sex") and meanings[i] == (None, None) and (name, None) not in meanings:
            meanings[i] = (name, None)
    if ("age", None) not in meanings:
        raise InputError(f"{sheet.name}, line {line}: no column age; add it, or set `columns`")
    place = {name: i for i, (name, _) in reversed(list(enumerate(meanings)))}
    measure = next((name for name in MEASURES if name in place), None)
    rates = [i for i, (name, sex) in enumerate(meanings) if name == measure and (name or sex)]
    # Lx, the years lived, differs from lx by its case alone and comes after it.
    rates = [i for i in rates if measure != "lx" or cells[i].strip()[0] == "l"] or rates
    body = rows[at + 1 :]
    body = body[: len(body) - count_notes(sheet.name, body, len(cells), findings)]
    if sheet.delimiter and body:
        ragged = [row for row in body if len(row[1]) > len(cells)]
        cut = body[-1:] if sheet.unterminated or sheet.delimiter == " " else []
        tables.check_widths(sheet.name, ragged + cut, Header(line, len(cells), {}, cells), True)
    titles = [cell for _, above_cells in rows[:at] for cell in above_cells]
    found = []
    for rate in rates:
        sex = meanings[rate][1] or (
            _sex_above(rows[:at], rate, rates) if rates[1:] else _sex_in(titles)
        )
        if rates[1:] and sex is None:
            raise InputError(
                f"{sheet.name}, line {line}: column {measure} is there twice; remove one"
            )
        age = max((i for i, m in enumerate(meanings[:rate]) if m[0] == "age"), default=place["age"])
        wanted = (place.get("sex"), age, rate, None, place.get("year"))
        for number, row in body:
            own = [row[i] if i is not None and i < len(row) else None for i in wanted]
            found.append((number, own[0] if "sex" in place else sex, *own[1:]))
    _check_last_rate(sheet, body, rates[-1])
    return Table(sheet.name, measure, pl.DataFrame(found, schema=_COLUMNS, orient="row"))


def _check_last_rate(sheet: _Sheet, body: list[Row], place: int) -> None:
    """A file that ends inside its last rate shows it by that rate's missing digits."""
    if sheet.unterminated and len(body) > 10 and place == len(body[-1][1]) - 1:
        *others, last = (cells[-1].strip() for _, cells in body[-11:])
        same = len({len(text) for text in others}) == 1 and len(last) < len(others[0]) - 1
        if same and last.startswith("0"):
            raise InputError(
                f"{sheet.name}, line {body[-1][0]}: the file ends within the rate {last!r} and "
                "looks cut off; copy it again, or if it is whole, end it with a line break"
            )


def _rows_of(frame: pl.DataFrame) -> list[Row]:
    numeric = [name for name, kind in frame.schema.items() if kind.is_float()]
    text_frame = frame.select(pl.all().cast(pl.String)).with_columns(
        pl.concat_str(pl.lit(workbook.NUMERIC), name).alias(name) for name in numeric
    )
    body = (list(row) for row in text_frame.fill_null("").iter_rows())
    return list(enumerate(chain([frame.columns], body)))


def _text_sheet(file: File, source: Source) -> _Sheet | Table:
    blocks = list(text.blocks(file, source, limits.SMALL_FILE))
    content = b"".join(block.data for block in blocks).decode()
    if content.lstrip().startswith("<"):
        return _xtbml(file, content, source)
    for delimiter in [source.delimiter] if source.delimiter else (*text.DELIMITERS, " "):
        opening = tables.filled(text.rows(file.name, content[:60_000], 1, delimiter))
        if _is_soa(opening) or _header_at(opening, source) is not None:
            break
    rows = tables.filled(text.rows(file.name, content, 1, delimiter))
    return _Sheet(file.name, lambda: rows, None, delimiter, blocks[-1].unterminated)


def _sheets(file: File, source: Source) -> Iterator[_Sheet | Table]:
    head = tables.head_of(file)
    if workbook.is_workbook(head):
        every = workbook.sheets(file, source)
        for title, read in every.items():
            name = f"{file.name}[{title}]" if len(every) > 1 else file.name
            yield _Sheet(name, read, _period_in(title))
    elif head.startswith(b"PAR1"):
        yield _Sheet(file.name, partial(_rows_of, pl.concat(tables.parquet_batches(file))))
    else:
        yield _text_sheet(file, source)


def _table(sheet: _Sheet, source: Source, findings: Findings) -> tuple[Table, str | None] | None:
    """The sheet's table, if it holds one, and the period that its name or titles give."""
    rows = tables.filled(sheet.read())
    if _is_soa(rows):
        table, titles = _soa_csv(sheet.name, rows, source), ""
    elif (at := _header_at(rows, source)) is not None:
        table = _grid(sheet, rows, at, source, findings)
        titles = " ".join(cell for _, cells in rows[:at] for cell in cells)
    else:
        return None
    usual = sheet.delimiter in (",", " ")
    return replace(table, point_is_decimal=usual), sheet.period or _period_in(titles)


def from_frame(name: str, frame: pl.DataFrame, findings: Findings) -> list[Table]:
    found = _table(_Sheet(name, partial(_rows_of, frame)), Source(path=name), findings)
    if found is None:
        raise InputError(f"{name} needs the columns sex, age, and one of qx, lx or mx")
    return [found[0]]


def read_tables(file: File, source: Source, findings: Findings) -> list[Table]:
    """The file's table for the chosen year; a workbook may keep each sex on its own sheet."""
    sheets = list(_sheets(file, source))
    if isinstance(sheets[0], Table):
        return [sheets[0]]
    unread = [sheet for sheet in sheets if isinstance(sheet, _Sheet)]
    if len(named := list({s.period for s in unread if s.period})) > 1:
        period = choose_period(file.name, named, source.year)
        unread = [sheet for sheet in unread if sheet.period == period]
    found = [(sheet, *t) for sheet in unread if (t := _table(sheet, source, findings))]
    if not found:
        raise InputError(
            f"{file.name}: no life table found; it needs a header with age and one of qx, lx or "
            "mx, and sex unless the sexes are side by side. If they have other names, set `columns`"
        )
    if len(titled := list({period for _, _, period in found if period})) > 1:
        period = choose_period(file.name, titled, source.year)
        found = [entry for entry in found if entry[2] == period]
    elif titled and source.year and found[0][1].cells["year"].is_null().all():
        choose_period(file.name, titled, source.year)
    results = []
    for sheet, table, _ in found:
        years = table.cells["year"].str.strip_chars().str.strip_prefix(workbook.NUMERIC)
        years = years.str.strip_suffix(".0")
        if years.is_not_null().any():
            chosen = choose_period(table.name, years.drop_nulls().unique().to_list(), source.year)
            table = replace(table, cells=table.cells.filter(years.fill_null(chosen) == chosen))
        sex = pl.col("sex").fill_null(pl.lit(_sex_in([sheet.name.partition("[")[2]]), pl.String))
        results.append(replace(table, cells=table.cells.with_columns(sex)))
    if len(results) > 1 and any(table.cells["sex"].n_unique() > 1 for table in results):
        names = ", ".join(table.name for table in results)
        raise InputError(f"{names} each hold a life table; choose one with `sheet`")
    return results
