"""The Society of Actuaries' XTbML and CSV. A file is parts: each a block of rates with its axes."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise, takewhile
from xml.etree.ElementTree import ParseError

import polars as pl
from defusedxml import DefusedXmlException, ElementTree
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.formats.sheets import Sheet, Xml
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.life_tables.cells import COLUMNS, MORTALITY, SCALE, Table
from jointlife.warehouse.reading.life_tables.words import sex_in

Cell = tuple[int, str, str | None, str]  # line, place on each axis, and value
_OF_MORTALITY = re.compile(r"(?i)mortality|life table|cso|group life")
# The collection files a few such tables under mortality.
_OF_SOMETHING_ELSE = re.compile(r"(?i)remarriage|(?:adjustment|factoring out) factors")


@dataclass
class _Part:
    description: str = ""
    axes: list[str] = field(default_factory=list)
    cells: list[Cell] = field(default_factory=list)

    @property
    def ages(self) -> list[int]:
        return sorted({int(row) for _, row, *_ in self.cells if row.isdigit()})

    @property
    def step(self) -> int:
        return min((later - age for age, later in pairwise(self.ages)), default=1)

    @property
    def columns(self) -> set[str]:
        return {column for _, _, column, _ in self.cells if column}

    @property
    def is_by_year(self) -> bool:
        return sorted(map(key, self.axes)) == ["age", "year"]

    @property
    def unusable(self) -> str | None:
        first, *second = map(key, self.axes or ["age"])
        if self.is_by_year and self.step == 1:
            return None
        if "age" not in first or not all(axis.startswith("du") for axis in second):
            return f"its rates are by {' and '.join(self.axes).lower()}, not by single ages"
        if self.step > 1 and len(self.columns) < 2:
            return f"it is abridged, with ages in steps of {self.step} years"
        return None


def _check_scale(name: str, scale: str, source: Source) -> None:
    if scale.strip() not in ("", "0", "0.0") and source.per == 1:
        raise InputError(f"{name}: its rates have the scaling factor {scale}; state it with `per`")


def _is_select(part: _Part, following: _Part | None) -> bool:
    if part.is_by_year or len(part.columns) > 1:
        return not part.is_by_year
    if following is None or len(following.columns) > 1:
        return False
    # A select period of one year is a single column, like the ultimate rates after it.
    said, said_next = (
        re.findall("select|ultimate", each.description.lower())[-1:] for each in (part, following)
    )
    return (said == ["select"] and said_next != said) or bool(part.axes[1:] and part.columns)


def _content(kind: str, title: str) -> str | None:
    if re.search(r"(?i)projection scale", kind):
        return SCALE
    if other := _OF_SOMETHING_ELSE.search(title):
        return f"a table of {other[0].lower()}"
    return MORTALITY if _OF_MORTALITY.search(kind) else f"a table of '{kind}'" if kind else None


def _tables(name: str, title: str, kind: str, parts: list[_Part]) -> list[Table]:
    """Select parts go with the ultimate one after them, as does one that continues its ages."""
    groups: list[list[tuple[_Part, bool]]] = []
    for part, following in zip(parts, [*parts[1:], None], strict=True):
        last, was_select = groups[-1][-1] if groups else (None, False)
        goes_on = last is not None and part.ages[:1] > last.ages[-1:] and not part.columns
        if not (was_select or goes_on):
            groups.append([])
        groups[-1].append((part, _is_select(part, following)))
    tables = []
    for group in groups:
        first, rows = group[0][0], []
        sex = sex_in([first.description]) if groups[1:] else None
        sex = sex or sex_in([title]) or sex_in([first.description])
        for part, is_select in group:
            for line, age, column, rate in part.cells:
                if part.is_by_year and len(age) > 3:
                    age, column = column or "", age
                duration, year = (column or "1") if is_select else None, part.is_by_year and column
                rows.append((line, sex, age, rate, duration, year or None, None))
        label = first.description.partition(". Minimum")[0].strip()
        tables.append(
            Table(
                name,
                (label if key(title) in key(label) else f"{title}: {label}")
                if groups[1:]
                else title,
                None,
                pl.DataFrame(rows, schema=COLUMNS, orient="row"),
                point_is_decimal=True,
                label=label or title,
                description=" ".join([title, *(part.description for part, _ in group)]),
                content=_content(kind, title),
                unusable=next(filter(None, (part.unusable for part, _ in group)), None),
                is_by_year=first.is_by_year,
            )
        )
    return tables


def read_xtbml(file: Xml, source: Source) -> list[Table]:
    try:
        root = ElementTree.fromstring(file.content, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(
            f"{file.name} declares XML entities, which are not read; remove them"
        ) from None
    except ParseError as error:
        raise InputError(f"{file.name} is cut off or is not XML ({error}); copy it again") from None
    # ElementTree keeps no positions, but rates come in the order of their tags.
    numbered = enumerate(file.content.split("\n"), 1)
    lines = (n for n, line in numbered for _ in re.findall(r"<(?:\w+:)?Y\b", line))
    parts = []
    for table in root.iterfind("{*}Table"):
        _check_scale(file.name, table.findtext("{*}MetaData/{*}ScalingFactor", ""), source)
        axes = table.iterfind("{*}MetaData/{*}AxisDef")
        part = _Part(
            table.findtext("{*}MetaData/{*}TableDescription", ""),
            [axis.findtext("{*}AxisName") or axis.get("id", "") for axis in axes],
        )
        for axis in table.iterfind("{*}Values/{*}Axis"):
            for y in axis.iterfind(".//{*}Y"):
                row, column = (axis.get("t"), y.get("t")) if axis.get("t") else (y.get("t"), None)
                part.cells.append((next(lines, 0), (row or "").strip(), column, y.text or ""))
        parts += [part] * bool(part.cells)
    if not parts:
        raise InputError(
            f"{file.name} is XML, but not an XTbML table of rates; use the table's file"
        )
    title, kind = (
        root.findtext(f"{{*}}ContentClassification/{{*}}{tag}", "").strip()
        for tag in ("TableName", "ContentType")
    )
    return _tables(file.name, title, kind, parts)


def is_soa(rows: list[Row]) -> bool:
    return any(key(cells[0]) == "rowcolumn" for _, cells in rows[: limits.HEADER_WITHIN])


def read_soa_csv(sheet: Sheet, source: Source) -> list[Table]:
    said: dict[str, list[str]] = {}
    parts = []
    for index, (line, cells) in enumerate(sheet.rows):
        label, values = key(cells[0]), [cell.strip() for cell in cells[1:] if cell.strip()]
        said[label.removeprefix("rowcolumnifapplicable")] = values
        if label != "rowcolumn":
            continue
        scale, last, description = (
            "".join(said.get(name, [])[:1])
            for name in ("scalingfactor", "maxscalevalue", "tabledescription")
        )
        last = last or next(
            (texts[0] for n, texts in said.items() if "maxscale" in n and texts), ""
        )
        _check_scale(sheet.name, scale, source)
        body = list(takewhile(lambda row: row[1][0].strip().isdigit(), sheet.rows[index + 1 :]))
        if not body or (last and body[-1][1][0].strip() != last):
            raise InputError(
                f"{sheet.name}, line {body[-1][0] if body else line}: the table stops short of its "
                f"stated last age, {last}; the file looks cut off, so copy it again"
            )
        rates = [
            (number, row[0].strip(), column if values[1:] else None, rate)
            for number, row in body
            for column, rate in zip(values, row[1:], strict=False)
        ]
        parts.append(_Part(description, said.get("axisname", []), rates))
    title, kind = (", ".join(said.get(name, [])) for name in ("tablename", "contenttype"))
    tables = _tables(sheet.name, title, kind, parts)
    return [replace(table, point_is_decimal=sheet.point_is_decimal) for table in tables]
