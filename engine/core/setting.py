"""The base of every setting that a user can write."""

import re
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

_PER_CENT = re.compile(r"\s*([-+]?\d+(?:[.,]\d+)?)\s*%\s*")


def as_number(value: Any) -> Any:
    match = isinstance(value, str) and _PER_CENT.fullmatch(value)
    return float(f"{match[1].replace(',', '.')}e-2") if match else value


class Assumption(BaseModel):
    """Immutable, finite, and strict about its keys. A rate may be written as "2.9%"."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _per_cent(cls, given: Any) -> Any:
        if isinstance(given, dict) and "path" not in given:
            return {name: as_number(value) for name, value in given.items()}
        return given
