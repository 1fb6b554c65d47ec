"""Finding a table's header among titles, and its last row among notes."""

import difflib
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import pandera.polars as pa
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.schema import metadata_of, unit_kind
from jointlife.warehouse.reading.units import Kind, stated, without_unit

_NOTE = re.compile(r"[#*(©`]|(source|notes?|totals?|sum|end|źródło|uwag\w*|razem|forrás)\b", re.I)
_TOTAL = re.compile(r"(grand )?(totals?|sum|razem|összesen):?", re.I)
_DATUM = re.compile(rf"{NUMERIC}?[-+]?\d[\d\s.,/+-]*|{NUMERIC}.*")


@dataclass(frozen=True)
class Header:
    line: int
    width: int
    places: dict[str, int]  # each known column's position
    cells: list[str]
    titles: tuple[str, ...] = ()  # the texts above it

    @property
    def headings(self) -> dict[str, str]:
        return {name: " ".join(self.cells[place].split()) for name, place in self.places.items()}


@dataclass(frozen=True)
class Names:
    """The columns that an input knows. Of each group in `needed`, one must be there."""

    known: Collection[str]
    needed: tuple[tuple[str, ...], ...]
    aliases: dict[str, str] = field(default_factory=dict)
    newer: tuple[str, ...] = ()  # known columns that an earlier release passed over
    extras: tuple[str, ...] = ()  # known columns whose near misses are only warned of
    is_streamed: bool = False  # whether the input is never held whole
    kinds: dict[str, Kind | None] = field(default_factory=dict)  # of each known column's units
    exact: tuple[str, ...] = ()  # known columns that are read only under that very heading

    @classmethod
    def of(cls, schema: pa.DataFrameSchema) -> "Names":
        required = ((name,) for name, column in schema.columns.items() if column.required)
        return cls(
            schema.columns,
            (*required, *metadata_of(schema, "one_of", ())),
            metadata_of(schema, "aliases", {}),
            metadata_of(schema, "newer", ()),
            metadata_of(schema, "extras", ()),
            metadata_of(schema, "is_streamed", False),
            {name: unit_kind(name, column) for name, column in schema.columns.items()},
            metadata_of(schema, "exact", ()),
        )

    def lookup(self, source: Source) -> dict[str, str]:
        """The known name for each spelling."""
        names = {key(name): name for name in self.known}
        for name in (*source.columns, *source.values):
            if key(name) not in names:
                raise InputError(
                    f"{source.path}: `columns` or `values` names '{name}', which is not among this "
                    f"input's columns ({', '.join(self.known)}); write jointlife's name on the left"
                )
        mapped = {key(theirs): names[key(ours)] for ours, theirs in source.columns.items()}
        usual = {key(alias): name for alias, name in self.aliases.items()} | names
        usual = {spelling: name for spelling, name in usual.items() if name not in self.exact}
        free = {k: name for k, name in usual.items() if name not in mapped.values()}
        ignored = {key(name) for name in source.ignore}
        return {k: name for k, name in (free | mapped).items() if k not in ignored}

    def find(self, rows: Iterable[Row], source: Source) -> Header | None:
        """The first of the opening rows with the most known names."""
        lookup, best = self.lookup(source), None
        ignored, titles = {key(name) for name in source.ignore}, list[str]()
        names = {key(name): name for name in self.known}
        mapped = {names[key(ours)]: key(theirs) for ours, theirs in source.columns.items()}
        exact = {name for name in self.exact if key(name) not in (*ignored, *mapped.values())}
        for line, cells in rows:
            if line > limits.HEADER_WITHIN:
                break
            places = {lookup[key(c)]: i for i, c in enumerate(cells) if key(c) in lookup}
            places |= {c.strip(): i for i, c in enumerate(cells) if c.strip() in exact}
            # One heading may serve several columns, as it does for several tranches.
            spelt = {key(c): i for i, c in enumerate(cells) if key(c) in lookup}
            places |= {name: spelt[theirs] for name, theirs in mapped.items() if theirs in spelt}
            # A group may be a heading that `columns` also gives another meaning.
            groups = {key(name): name for name in self.known if name.startswith("_")}
            places |= {
                groups[key(c)]: i
                for i, c in enumerate(cells)
                if key(c) in groups.keys() & lookup.keys()
            }
            # Term (months) is the term, unless another column is.
            for place, cell in enumerate(cells if places or self.missing(best) else ()):
                name = lookup.get(key(without_unit(cell)))
                is_free = key(cell) not in lookup and key(cell) not in ignored
                if name and is_free and self._converts(cell, name) and self._takes(name, places):
                    places.setdefault(name, place)
            if len(places) > (len(best.places) if best else 0):
                best = Header(line, len(cells), places, [c.strip() for c in cells], tuple(titles))
            titles += filter(None, cells)
        return best

    def _converts(self, heading: str, name: str) -> bool:
        return [unit.kind for unit in stated([heading])[:1]] == [self.kinds.get(name)]

    def _takes(self, name: str, found: Collection[str]) -> bool:
        """A portfolio that an earlier release valued without such a column must keep its values."""
        lacking = (group for group in self.needed if not set(group) & set(found))
        return not self.newer or any(name in group for group in lacking)

    def missing(self, header: Header | None) -> list[str]:
        places = header.places if header else {}
        return [
            " or ".join(group).removeprefix("_")
            for group in self.needed
            if not places.keys() & set(group)
        ]

    def _may_be_older(self, header: Header) -> bool:
        """Whether an earlier release could have read this file, which must then still be read."""
        return not header.places.keys() & set(self.newer) and bool(
            header.places.keys() & {"age_x", "issue_date"}
        )

    def accept(
        self, name: str, header: Header | None, source: Source, findings: Findings
    ) -> Header:
        """Refuse a header that lacks, repeats or misspells a column."""
        if header is None:
            raise InputError(
                f"{name}: no header found in the first {limits.HEADER_WITHIN} lines; it needs the "
                f"columns {', '.join(self.missing(None))}. If they have other names, set `columns`"
            )
        where, lookup = f"{name}, line {header.line}", self.lookup(source)
        if header.width > limits.MOST_COLUMNS:
            raise InputError(f"{where}: over {limits.MOST_COLUMNS:,} columns; keep those needed")
        keys = [key(cell) for cell in header.cells]
        lacking = [f"'{theirs}'" for theirs in source.columns.values() if key(theirs) not in keys]
        if lacking := lacking or self.missing(header):
            raise InputError(
                f"{where}: no column {'; '.join(lacking)} among {', '.join(header.cells)}; "
                'add it, or map it with columns = { our_name = "the file\'s name" }'
            )
        absent = {key(name): name for name in self.known if name not in header.places}
        ignored, unused = {key(name) for name in source.ignore}, []
        for place, (cell, spelling) in enumerate(zip(header.cells, keys, strict=True)):
            if spelling in lookup and header.places[lookup[spelling]] != place:
                other = header.headings[lookup[spelling]]
                also = f", the second time as {other}" * (other != cell)
                raise InputError(f"{where}: column {cell} is there twice{also}; remove one")
            is_read = spelling in lookup or place in header.places.values()
            if spelling and not is_read and spelling not in ignored:
                # Passing over a misspelt column would put a default in place of its values.
                for near in difflib.get_close_matches(spelling, absent, 1, 0.85):
                    if absent[near] in self.exact or (
                        near[:-1] == spelling[:-1] and near[-1] in "xyz"
                    ):
                        continue
                    doubt = (
                        f"{where}: column '{cell}' is not known, but is close to "
                        f'{absent[near]}; rename it, or set ignore = ["{cell}"]'
                    )
                    is_older = absent[near] in self.newer and self._may_be_older(header)
                    if not (is_older or absent[near] in self.extras):
                        raise InputError(doubt)
                    findings.warn(doubt)
                if (meant := lookup.get(key(without_unit(cell)))) and meant not in header.places:
                    why = f"{meant} cannot be given in that unit; convert it"
                    if self._converts(cell, meant):
                        why = f'it is not mapped; add {meant} = "{cell}" to `columns`'
                    findings.warn(
                        f"{where}: column '{cell}' is not read, as {why}, "
                        f'or set ignore = ["{cell}"]'
                    )
                unused.append(cell)
        for column in (column for column in source.values if key(column) in absent):
            findings.warn(
                f"{where}: `values` for {column} is ignored, as no column is read as that; "
                "map one with `columns`, or remove it"
            )
        if unused:
            findings.unused[name] = unused
            findings.note(f"{name}: columns not used: {', '.join(unused)}")
        return header


def _is_note(cells: list[str], width: int, after_gap: bool) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    if _TOTAL.fullmatch(filled[0]):
        return True
    if _DATUM.fullmatch(filled[0]):
        return False
    data = sum(bool(_DATUM.fullmatch(cell)) for cell in filled)
    prose = len(filled[0].split()) >= 3 or bool(_NOTE.match(filled[0]))
    if prose and (data < 2 or filled[0].startswith("# ")):
        return len(filled) < width or bool(_NOTE.match(filled[0])) or data == 0
    return after_gap and len(filled) <= 2 and len(filled) < width and not cells[-1].isdigit()


def line_of(row: Row) -> str:
    return " ".join(" ".join(row[1]).replace(NUMERIC, "").split())


def note_on(name: str, row: Row) -> str:
    return f"{name}, line {row[0]}: read as a note: {line_of(row)[:80]!r}"


def count_notes(name: str, rows: list[Row], width: int, findings: Findings) -> int:
    """How many of these closing rows, none of them empty, are notes or totals."""
    gaps = [i for i in range(1, len(rows)) if rows[i][0] > rows[i - 1][0] + 1]
    count = 0
    for index in range(len(rows) - 1, -1, -1):
        if not _is_note(rows[index][1], width, any(index - 10 < gap <= index for gap in gaps)):
            break
        findings.note(note_on(name, rows[index]))
        count += 1
    return count
