"""How the names that users write are matched."""

import re
from collections.abc import Container
from functools import lru_cache

import polars as pl


@lru_cache(4096)
def key(text: str) -> str:
    """Text as it is compared: no case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", text.casefold())


def column_or_blank(columns: Container[str], name: str) -> pl.Expr:
    """A frame holds only the columns that its file had, and any other is all blank."""
    return pl.col(name) if name in columns else pl.lit(None, pl.Float64)
