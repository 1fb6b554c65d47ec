"""A setting that names a file, with the options for reading it."""

import codecs
import datetime
from typing import Any, Literal, Self

from jointlife.engine.core.setting import Assumption
from pydantic import Field, field_validator, model_validator


class Source(Assumption):
    """A file, folder or pattern. Each option settles what the content cannot."""

    path: str = Field(min_length=1)
    sheet: str | int | None = None
    year: int | str | None = None
    # A number from 1 or a part of a title. Of several, later rates replace earlier ones.
    table: int | str | tuple[int | str, ...] | None = None
    select_by: Literal["issue_age", "attained_age"] | None = None
    year_is: Literal["birth", "calendar"] | None = None
    sign: Literal[1, -1] | None = None  # -1 for a scale in which a fall in mortality is negative
    currency: str | None = None
    date: datetime.date | None = None
    compounding: Literal["annual", "semiannual", "continuous"] | None = None
    par: bool | None = None
    columns: dict[str, str] = {}  # jointlife's name = the file's
    values: dict[str, dict[str, str | int | float]] = {}  # by column: the file's = jointlife's
    ignore: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    date_format: str | None = None
    per: float = Field(1, gt=0)  # rates are per this many lives
    as_at: datetime.date | None = None  # of a portfolio that is rolled forward
    observed_from: datetime.date | None = None
    observed_until: datetime.date | None = None
    duplicates: Literal["keep", "merge"] | None = None

    @property
    def middle_year(self) -> int | None:
        """The calendar year that a census describes, where the options say."""
        years = [day.year for day in (self.observed_from, self.observed_until) if day]
        return (
            self.year if isinstance(self.year, int) else sum(years) // len(years) if years else None
        )

    @model_validator(mode="after")
    def _period_runs_forward(self) -> Self:
        if self.observed_from and self.observed_until and self.observed_from >= self.observed_until:
            raise ValueError("observed_from must be before observed_until")
        return self

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        value = value if isinstance(value, dict | Source) else {"path": value}
        if isinstance(value, dict) and hasattr(value.get("path"), "__fspath__"):
            return value | {"path": str(value["path"])}
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"0000".decode(name or "utf-8", "ignore")
        except LookupError:
            raise ValueError(f"'{name}' is not a text encoding; try utf-8 or cp1250") from None
        return name and codecs.lookup(name).name

    @field_validator("delimiter")
    @classmethod
    def _plain_delimiter(cls, mark: str | None) -> str | None:
        if mark and (not mark.isascii() or mark in '"\r\n'):
            raise ValueError("use one plain character, such as a comma, a semicolon or \\t")
        return mark
