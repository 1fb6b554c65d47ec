"""Numbers as people write them, with either decimal mark and any thousands separator."""

import re
from dataclasses import dataclass

import polars as pl
from jointlife.warehouse.reading.formats.workbook import NUMERIC

_CURRENCY = r"^(?:[$€£¥]|USD|EUR|GBP|PLN|HUF|CHF)\s*|\s*(?:[$€£¥]|zł|Ft|USD|EUR|GBP|PLN|HUF|CHF)$"
_SPACERS = "[ \u00a0\u202f\u2009'\u2019]"


def _written_with(decimal: str) -> str:
    """The pattern of a number that has this decimal mark."""
    mark, other = re.escape(decimal), re.escape("," if decimal == "." else ".")
    grouped = rf"[1-9]\d{{0,2}}(?:{other}\d{{3}})+|[1-9]\d{{0,2}}(?:{_SPACERS}\d{{3}})+"
    if decimal == ".":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    return rf"^[-+]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?$"


def _bare(text: pl.Expr) -> pl.Expr:
    return text.str.replace_all(_CURRENCY, "").str.replace(r"\s*%$", "").str.replace("\u2212", "-")


def _value(text: pl.Expr, decimal: str) -> pl.Expr:
    bare = _bare(text)
    digits = bare.str.replace_all(rf"[^\deE+\-{re.escape(decimal)}]", "").str.replace(",", ".")
    number = pl.when(bare.str.contains(_written_with(decimal))).then(digits)
    scale = pl.when(text.str.ends_with("%")).then(100.0).otherwise(1.0)
    return number.cast(pl.Float64, strict=False) / scale


@dataclass
class Decimals:
    """A file's decimal mark: declared, or learned from the numbers that show it."""

    mark: str | None = None

    def learn(self, texts: pl.Series, point_is_usual: bool) -> None:
        if self.mark is not None:
            return
        text = pl.col("text")
        point, comma = (_value(text, mark).is_not_null() for mark in ".,")
        unclear = point & comma & text.str.contains(",")
        counts = texts.to_frame("text").select(
            point=(point & ~comma).sum(), comma=(comma & ~point).sum(), unclear=unclear.sum()
        )
        points, commas, unclear_commas = counts.row(0)
        if points or commas:
            self.mark = "." if points >= commas else ","
        elif point_is_usual and not unclear_commas and texts.str.contains(".", literal=True).any():
            self.mark = "."

    def parse(self, text: pl.Expr) -> tuple[pl.Expr, pl.Expr]:
        """The number, or null; and whether the text could be either of two numbers."""
        native = (
            text.str.strip_prefix(NUMERIC).str.replace("%", "e-2").cast(pl.Float64, strict=False)
        )
        point, comma = _value(text, "."), _value(text, ",")
        number: pl.Expr
        if self.mark is None:
            number, unclear = pl.when(point == comma).then(point), (point != comma).fill_null(False)
        else:
            number, unclear = point if self.mark == "." else comma, pl.lit(False)
        return pl.when(text.str.starts_with(NUMERIC)).then(native).otherwise(number), unclear
