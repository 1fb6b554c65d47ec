"""A trial's configuration: `jointlife.toml` with some of its keys set otherwise."""

import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import tomlkit
from jointlife.warehouse.errors import InputError
from tomlkit.exceptions import TOMLKitError

_KEY = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_CHANGE = re.compile(rf"\s*({_KEY}(?:\.{_KEY})*)\s*=\s*(\S.*?)\s*", re.DOTALL)


def keys_and_value(change: str) -> tuple[list[str], Any]:
    if not (found := _CHANGE.fullmatch(change)):
        raise InputError(f"cannot set {change!r}: write KEY=VALUE, such as basis.interest=0.03")
    keys = [key.strip("\"'") for key in re.findall(_KEY, found[1])]
    with suppress(tomllib.TOMLDecodeError):
        if len(read := tomllib.loads(f"value = {found[2]}")) == 1:
            return keys, read["value"]
    if found[2][0] in "[{\"'":
        raise InputError(
            f"cannot set {change!r}: the value is not TOML; close its quote or bracket"
        )
    return keys, found[2]  # a shell takes the quotes from around a text


def _put(table: Any, keys: list[str], value: Any) -> None:
    for depth, key in enumerate(keys[:-1], 1):
        if key not in table:
            table[key] = {}
        if not isinstance(table := table[key], dict):
            whole = ".".join(keys[:depth])
            raise InputError(
                f"cannot set {'.'.join(keys)}, as {whole} is written as one value; set all of it, "
                f"such as '{whole}={{ path = \"FILE\", {keys[depth]} = ... }}'"
            )
    table[keys[-1]] = value


def with_changes(text: str, changes: Sequence[str]) -> str:
    """The run's record keeps this text, so a trial can be repeated like any run."""
    wanted, document = tomllib.loads(text), tomlkit.parse(text)
    parsed = [keys_and_value(change) for change in changes]
    for keys, value in parsed:
        if sum(other == keys for other, _ in parsed) > 1:
            raise InputError(f"{'.'.join(keys)} is set twice; give it once")
        _put(wanted, keys, value)
    # Edited in place, the text keeps its comments; but not every layout can be edited so.
    with suppress(TOMLKitError, tomllib.TOMLDecodeError, ValueError):
        for keys, value in map(keys_and_value, changes):
            _put(document, keys, value)
        if tomllib.loads(edited := document.as_string()) == wanted:
            return edited
    return tomlkit.dumps(wanted)
