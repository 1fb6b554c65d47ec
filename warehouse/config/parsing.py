"""Parses `jointlife.toml`, and says where it is wrong."""

import difflib
import re
import tomllib
import typing
from collections.abc import Iterator
from datetime import date
from typing import Any, TypeVar

from jointlife.engine.contracts.products import Expenses, Product
from jointlife.engine.settings.basis import Basis
from jointlife.warehouse.config import doubts, references
from jointlife.warehouse.config.calendar import with_date
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.errors import InputError
from pydantic import BaseModel, ValidationError

Checked = TypeVar("Checked", bound=BaseModel)
CONFIG = "jointlife.toml"
_KINDS = (
    "independent, copula, markov, bereavement, survivor_table, frechet, multistate, decrement, "
    "hierarchical"
)
_HOMES: dict[str, type[BaseModel]] = {
    "basis": Basis,
    "products.NAME": Product,
    "expenses": Expenses,
}
# The terms that each policy gives for itself, and no setting can.
ROW_TERMS = (
    *("amount", "term", "premium_term", "deferral", "start_date", "end_date", "guarantee_end"),
    *("child_term", "survivor_premium", "surrender_share", "marital_status", "spouse_amount"),
)


def _tables(annotation: Any) -> Iterator[type[BaseModel]]:
    """Every table that a setting's type can hold."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _tables(argument)


def _keys_beside(root: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    tables: list[type[BaseModel]] = [root]
    for part in location[:-1]:
        fields = [t.model_fields[part] for t in tables if part in t.model_fields]
        tagged = [
            t
            for t in tables
            if part in typing.get_args(getattr(t.model_fields.get("kind"), "annotation", None))
        ]
        tables = [t for field in fields for t in _tables(field.annotation)] or tagged or tables
    return list(dict.fromkeys(key for table in tables for key in table.model_fields))


def _written_path(data: Any, location: tuple[int | str, ...]) -> list[str]:
    """The keys that the user wrote, without the labels that pydantic adds between them."""
    path = []
    for part in location:
        if isinstance(data, dict) and part in data:
            path.append(str(part))
            data = data[part]
        elif isinstance(data, list) and isinstance(part, int) and part < len(data):
            data = data[part]
    return path


def line_of(text: str, path: list[str]) -> int | None:
    """The line that sets the longest leading part of the path."""
    best: tuple[int, int | None] = (0, None)
    table: list[str] = []
    for number, line in enumerate(text.splitlines(), 1):
        if not (key_or_table := re.match(r'\s*(\[*)((?:\s*(?:"[^"]*"|[\w-]+)\s*\.?)+)[\]=]', line)):
            continue
        keys = [key.strip('"') for key in re.findall(r'"[^"]*"|[\w-]+', key_or_table[2])]
        table, keys = (keys, keys) if key_or_table[1] else (table, table + keys)
        depth = min(len(keys), len(path))
        if keys[:depth] == path[:depth] and depth > best[0]:
            best = (depth, number)
    return best[1]


def _place(name: str, text: str, path: list[str]) -> str:
    line = line_of(text, path)
    keys = ".".join(key if re.fullmatch(r"[\w-]+", key) else f'"{key}"' for key in path)
    return ", ".join(part for part in (name, line and f"line {line}", keys) if part)


def _instead_of(unknown: str, known: list[str]) -> str:
    """A key that is right in another place is no misspelling of one here."""
    homes = [f"[{table}]" for table, kind in _HOMES.items() if unknown in kind.model_fields]
    homes += ["a column of the portfolio"] * (unknown in ROW_TERMS)
    if homes:
        return f"{unknown} belongs in {' or '.join(homes)}"
    near = difflib.get_close_matches(unknown, known, 1, 0.65) or [k for k in known if unknown in k]
    return f"did you mean {near[0]}?" if near else f"use one of {', '.join(known)}"


def _problem(root: type[BaseModel], error: Any) -> str:
    location, kind = error["loc"], error["type"]
    if kind == "extra_forbidden":
        known = _keys_beside(root, location)
        return f"unknown key; {_instead_of(str(location[-1]), known)}"
    if kind == "missing":
        return (
            f"{location[-1]} is required; add it"
            if isinstance(location[-1], str)
            else "too few values"
        )
    if kind.startswith("union_tag"):
        return f"set kind to one of {_KINDS}"
    if location == ("notify",):  # what is written there may be a secret
        return 'write a table, [notify], with url_variable = "JOINTLIFE_NOTIFY"'
    if kind == "value_error":
        return str(error["ctx"]["error"])
    advice = error["msg"].replace("Input should", "it should").replace("a valid tuple", "a list")
    advice = re.sub(r"a valid dictionary.*", "a table", advice).replace("Tuple", "the list")
    hint = "; write 3% as 0.03" if "interest" in location and kind == "less_than" else ""
    return f"{error['input']!r:.80} is not allowed: {advice}{hint}"


def settings_from(
    data: dict[str, Any], text: str = "", name: str = CONFIG, today: date | None = None
) -> Settings:
    settings = checked(Settings, data, name, text)
    if faults := [
        f"{_place(name, text, path)}: {why}" for path, why in references.broken(settings)
    ]:
        raise InputError("\n".join(faults))
    found = (*doubts.per_cent_without_sign(data, []), *doubts.without_effect(settings, today))
    # The Python API has no valuation date here, and takes its inputs as arguments.
    found += tuple(doubts.without_their_input(settings)) if today else ()
    settings._warnings = tuple(f"{_place(name, text, path)}: {doubt}" for path, doubt in found)
    return settings


def checked(kind: type[Checked], data: dict[str, Any], name: str, text: str = "") -> Checked:
    """Settings of this kind, or an error that names each fault's place in `text`."""
    try:
        return kind.model_validate(data)
    except ValidationError as invalid:
        errors = invalid.errors()
    problems: dict[str, str] = {}
    # A misspelt key is also a missing one, and a bad item also leaves its list short.
    misspelt = {error["loc"][:-1] for error in errors if error["type"] == "extra_forbidden"}
    for error in errors:
        if error["type"] == "missing" and error["loc"][:-1] in misspelt:
            continue
        place = _place(name, text, _written_path(data, error["loc"]))
        problems.setdefault(
            place + str(error["loc"][-1:]) * (error["type"] == "missing"),
            f"{place}: {_problem(kind, error)}",
        )
    raise InputError("\n".join(problems.values()))


def as_written(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; write Windows paths with / or in single quotes" if "\\" in text else ""
        raise InputError(f"{CONFIG} is not valid TOML: {error}{hint}") from None


def parse(text: str, today: date | None = None) -> Settings:
    """Without a valuation date, a path's {date} is left as it is."""
    data = with_date(as_written(text), today) if today else as_written(text)
    return settings_from({"inputs": {}, "basis": {}} | data, text, today=today)
