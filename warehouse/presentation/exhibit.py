"""A small table for people to read, in the terminal, the report and its workbook alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

MONEY, MOVE = ",.0f", "+,.0f"
Spec = str | None  # a number's format, or None for text


def number(value: float | None, spec: str = MONEY) -> str:
    """What rounds to zero has no sign."""
    text = "" if value is None else format(value, spec)
    return text if text.strip("+-0.,%") else text.lstrip("+-")


def in_currency(currency: str | None, value: float) -> str:
    """A symbol joins the digits, and a code stands apart: £1,200 or GBP 1,200."""
    text, unit = number(value), currency or ""
    return "-" * text.startswith("-") + unit + " " * unit[-1:].isalpha() + text.lstrip("-")


@dataclass(frozen=True)
class Exhibit:
    """Users' names are only ever values here, so any name is safe."""

    title: str
    columns: Sequence[tuple[str, Spec]]
    rows: Sequence[Sequence[Any]]
    note: str = ""

    @classmethod
    def of(
        cls,
        title: str,
        columns: Sequence[tuple[str, Spec]],
        rows: Iterable[Sequence[Any]],
        note: str = "",
    ) -> "Exhibit":
        """Without the columns that are blank in every row."""
        rows = list(rows)
        kept = [i for i in range(len(columns)) if any(row[i] not in (None, "") for row in rows)]
        return cls(
            title, [columns[i] for i in kept], [[row[i] for i in kept] for row in rows], note
        )

    @classmethod
    def crossed(
        cls,
        title: str,
        corner: str,
        cells: Iterable[tuple[str, str, Any]],
        spec: str,
        note: str = "",
    ) -> "Exhibit":
        """From each cell's row, column and value, in the order in which they first come."""
        values = {(row, column): value for row, column, value in cells}
        rows, heads = (list(dict.fromkeys(place[side] for place in values)) for side in (0, 1))
        body = ([row, *(values.get((row, head)) for head in heads)] for row in rows)
        return cls.of(title, [(corner, None), *((head, spec) for head in heads)], body, note)

    def __bool__(self) -> bool:
        return bool(self.rows)

    @property
    def texts(self) -> list[list[str]]:
        specs = [spec for _, spec in self.columns]
        return [
            [
                number(v, spec) if spec else "" if v is None else str(v)
                for v, spec in zip(row, specs, strict=True)
            ]
            for row in self.rows
        ]
