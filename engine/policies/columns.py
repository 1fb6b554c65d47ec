"""A frame of policies as NumPy arrays, each made once."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from jointlife.engine.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Columns:
    """A column that the frame lacks is all blank."""

    frame: pl.DataFrame
    _arrays: dict[tuple[str, str], Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return self.frame.height

    def __contains__(self, name: str) -> bool:
        return name in self.frame and self.frame[name].null_count() < len(self)

    def column(self, name: str, blank: float) -> Floats:
        if (key := (name, str(blank))) not in self._arrays:
            self._arrays[key] = (
                self.frame[name].cast(pl.Float64).fill_null(blank).to_numpy()
                if name in self
                else np.broadcast_to(float(blank), len(self))
            )
        return self._arrays[key]

    def column_or(self, name: str, usual: Floats) -> Floats:
        """The column, with its blanks filled from `usual`."""
        if name not in self:
            return usual
        given = self.column(name, np.nan)
        return np.where(np.isnan(given), usual, given)

    def lookup(self, name: str, values: dict[str, float]) -> Floats:
        """Each policy's value for its entry in a text column; 0 for any other entry."""
        if name not in self:
            return np.zeros(len(self))
        column = self.frame[name]
        if not isinstance(column.dtype, pl.Enum):
            return column.replace_strict(values, default=0, return_dtype=pl.Float64).to_numpy()
        table = np.array([*(values.get(label, 0) for label in column.dtype.categories), 0.0])
        return table.take(column.to_physical().cast(pl.Int32).fill_null(-1).to_numpy())

    def place(self, name: str, labels: tuple[str, ...]) -> Ints:
        """Each policy's entry as its place among the labels; a blank is the first."""
        return self.lookup(name, {label: i for i, label in enumerate(labels)}).astype(np.int64)

    def codes(self, name: str) -> Ints | Floats:
        """Numbers that are equal where the column's values are, blanks included."""
        values = self.frame[name].to_physical()
        if values.dtype.is_float():
            return self.column(name, -1)
        numbers = values if values.dtype.is_integer() else values.rank("dense")
        return (numbers.cast(pl.Int64).fill_null(-1) if numbers.has_nulls() else numbers).to_numpy()
