"""Frames as plain text, and progress bars."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl
from tabulate import tabulate

from jointlife.warehouse.presentation.exhibit import Exhibit


def printable(text: str) -> str:
    """Control characters in a user's text must not reach the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _cell(value: Any, spec: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and spec is None:
        return f"{value:.2f}" if 1e8 <= abs(value) < 1e18 else f"{value:.10g}"
    return printable(format(value, spec) if spec else str(value))


def table(frame: pl.DataFrame, formats: dict[str, str] | None = None) -> str:
    """Numbers are right-aligned; `formats` gives some columns a format specification."""
    specs = [(formats or {}).get(name) for name in frame.columns]
    rows = [[_cell(*pair) for pair in zip(row, specs, strict=True)] for row in frame.iter_rows()]
    sides = ["right" if kind.is_numeric() else "left" for kind in frame.dtypes]
    return tabulate(rows, frame.columns, disable_numparse=True, colalign=sides if rows else None)


def exhibit(shown: Exhibit) -> str:
    rows = [[printable(text) for text in row] for row in shown.texts]
    heads = [printable(head) for head, _ in shown.columns]
    sides = ["right" if spec else "left" for _, spec in shown.columns]
    return tabulate(rows, heads, disable_numparse=True, colalign=sides)


@contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], object]]:
    """Shown once a step has run for a second, and cleared when it ends."""
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}% |{bar}| {n:,} of {total:,} policies, {remaining} left"
    with tqdm(desc=label, total=total, bar_format=layout, delay=1, leave=False, smoothing=0) as bar:
        yield bar.update
