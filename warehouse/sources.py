"""Where an input is, and how to read it."""

import codecs
import glob
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from warehouse.errors import InputError

_SUFFIXES = {".csv", ".tsv", ".txt", ".gz", ".parquet", ".xlsx", ".xlsm", ".xls", ".xml"}


class Source(BaseModel):
    """A file, folder or pattern. Each option settles what the content cannot."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    path: str = Field(min_length=1)
    sheet: str | int | None = None
    year: int | str | None = None
    columns: dict[str, str] = {}  # jointlife's name = the file's
    values: dict[str, dict[str, str | int | float]] = {}  # by column: the file's = jointlife's
    ignore: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    date_format: str | None = None
    per: float = Field(1, gt=0, allow_inf_nan=False)  # rates are per this many lives
    observed_until: date | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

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


@dataclass(frozen=True)
class File:
    """The name that the user knows, and where its bytes are."""

    name: str
    path: Path


def _is_data(path: Path) -> bool:
    # Excel leaves a ~$ lock file beside an open workbook.
    return path.is_file() and not path.name.startswith((".", "~$"))


def find_files(source: Source, root: Path, setting: str) -> list[File]:
    """The files that a path, folder or pattern stands for, in order of name."""
    place = root / source.path
    if place.is_file():
        return [File(source.path, place)]
    if place.is_dir():
        inside = (path for path in place.iterdir() if path.suffix.lower() in _SUFFIXES)
        names = [str(Path(source.path) / path.name) for path in inside]
    else:
        # Path.glob takes no absolute pattern.
        names = glob.glob(source.path, root_dir=root, recursive=True)  # noqa: PTH207
    files = [File(name, root / name) for name in sorted(names) if _is_data(root / name)]
    if not files:
        raise InputError(
            f"{source.path}: no such file, or no data file there; correct {setting} in "
            "jointlife.toml (paths are relative to that file)"
        )
    return files
