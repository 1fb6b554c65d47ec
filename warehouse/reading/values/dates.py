"""Dates in their usual spellings, and Excel's day numbers."""

from dataclasses import dataclass, field
from datetime import date

import polars as pl
from jointlife.warehouse.reading.formats.workbook.cells import EXCEL_DAY_ZERO, NUMERIC

_TIME = r"[T ]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AaPp][Mm]|Z|[-+]\d\d:?\d\d)?$"
_NUMERIC = r"^(\d{1,2})\s*[-/.]\s*(\d{1,2})\s*[-/.]\s*(\d{4})\.?$"
_NAMED = ("%d %B %Y", "%B %d %Y", "%Y %B %d", "%A %d %B %Y", "%A %B %d %Y")
_NO_DAY = (
    r"(?i)^\d{4}[-/.]?(0?[2469]|11)[-/.]?(29|3[01])$|^0000-00-00$"
    r"|^(29|3[01])\W*(feb|apr|jun|sep|nov)[a-z]*\W*\d{4}$"
    r"|^(feb|apr|jun|sep|nov)[a-z]*\W*(29|3[01])\W+\d{4}$"
    r"|^(30\W0?2|31\W(0?[2469]|11))\W\d\d$"
)
_SHORT_NUMBER = r"^([1-9]\d{0,4})(?:[.,]\d+)?$"
_YEARS = 1600, 2200


def _clean(text: pl.Expr) -> pl.Expr:
    return text.str.strip_prefix(NUMERIC).str.replace(_TIME, "")


def _by_order(text: pl.Expr, day_first: bool) -> pl.Expr:
    iso = text.str.replace(_NUMERIC, "$3-$2-$1" if day_first else "$3-$1-$2")
    return pl.when(text.str.contains(_NUMERIC)).then(iso).str.to_date("%Y-%m-%d", strict=False)


def is_no_day(written: pl.Expr) -> pl.Expr:
    """Of a text that was not read: whether it is spelt as a date, so that no option would help."""
    text = _clean(written)
    in_neither_order = _by_order(text, True).is_null() & _by_order(text, False).is_null()
    return (text.str.contains(_NUMERIC) & in_neither_order) | text.str.contains(_NO_DAY)


@dataclass
class Dates:
    """A file's order of day and month: declared, or learned from a day above 12."""

    day_first: bool | None = None
    pattern: str | None = None
    day_zero: date = EXCEL_DAY_ZERO  # from which day numbers count
    in_days: dict[str, bool] = field(default_factory=dict)  # by column

    def learn_numbers(self, column: pl.Series) -> str | None:
        """A column's numbers are Excel's days if most of them are too large to be years.

        Gives the first that could be a year all the same.
        """
        if not column.str.len_bytes().is_between(1, 9).any() or self.pattern == "%Y":
            return None
        numbers = column.str.strip_chars(f" {NUMERIC}").str.extract(_SHORT_NUMBER).drop_nulls()
        values = numbers.cast(pl.Int64)
        if len(values) and column.name not in self.in_days:
            self.in_days[column.name] = (values > _YEARS[1]).sum() > len(values) / 2
        doubtful = numbers.filter(values.is_between(*_YEARS))
        return doubtful[0] if len(doubtful) and self.in_days[column.name] else None

    def learn(self, texts: pl.Series) -> None:
        if self.day_first is not None:
            return
        text = _clean(pl.col("text"))
        day, month = (_by_order(text, first).is_not_null() for first in (True, False))
        counts = texts.to_frame("text").select(
            days=(day & ~month).sum(),
            months=(month & ~day).sum(),
            dotted=(day & text.str.contains(".", literal=True)).sum(),
        )
        days, months, dotted = counts.row(0)
        # No country that writes dates with dots puts the month first.
        if days or months or dotted:
            self.day_first = days >= months

    def has_two_digit_year(self, written: pl.Expr) -> pl.Expr | None:
        """None unless the pattern has one. `parse` puts such a date in 1970 to 2069."""
        if self.pattern and ("%y" in self.pattern or "%D" in self.pattern):
            return written.str.to_date(self.pattern, strict=False).is_not_null()
        return None

    def parse(self, written: pl.Expr, in_days: bool = False) -> tuple[pl.Expr, pl.Expr]:
        """The date, or null; and whether day and month could be either way round."""
        text = _clean(written)
        iso = text.str.replace(r"^(\d{4})\s*[-/.]\s*(\d{1,2})\s*[-/.]\s*(\d{1,2})\.?$", "$1-$2-$3")
        iso = iso.str.replace(r"^(\d{4})(\d\d)(\d\d)$", "$1-$2-$3")
        forms = [
            pl.when(iso.str.contains(r"^\d{4}-")).then(iso).str.to_date("%Y-%m-%d", strict=False)
        ]
        if self.pattern and self.pattern != "%Y":
            declared = written.str.to_date(self.pattern, strict=False)
            return pl.coalesce(pl.when(declared.dt.year() > 999).then(declared), *forms), pl.lit(
                False
            )
        day, month = _by_order(text, True), _by_order(text, False)
        unclear = (day != month).fill_null(False) & pl.lit(self.day_first is None)
        if self.day_first is None:
            forms.append(pl.when(day == month).then(day))
        else:
            forms.append(day if self.day_first else month)
        words = text.str.replace(r"(\d)(?:st|nd|rd|th)\b", "$1").str.replace(r"(?i)\bsept\b", "sep")
        words = words.str.replace(r"^(\d+)([A-Za-z]+)(\d+)$", "$1 $2 $3")
        words = pl.when(words.str.contains(r"\b\d{4}\b")).then(
            words.str.replace_all(r"[-/.,\s]+", " ")
        )
        forms += [words.str.to_date(pattern, strict=False) for pattern in _NAMED]
        days = text.str.extract(_SHORT_NUMBER).cast(pl.Int64)
        # Excel counts a 29 February 1900, which never was.
        is_early = (days < 61) & (self.day_zero == EXCEL_DAY_ZERO)
        day = pl.lit(self.day_zero) + pl.duration(days=days + is_early)
        forms.append(pl.when(days >= (1 if in_days else 3000)).then(day))
        return pl.coalesce(forms), unclear
