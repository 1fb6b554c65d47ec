"""Array types, tables of arrays, and finding the rows that are alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

# Numbers within 1 / TICKS are alike. Twelfths are whole numbers of ticks.
TICKS = 1.2e8
# A table of every possible key is worth making while it has at most this many places a row.
_DENSE = 32


@dataclass(frozen=True)
class Rows:
    """A table whose fields are arrays. The first has every row; another may be a scalar."""

    @classmethod
    @cache
    def _names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    def __len__(self) -> int:
        return len(getattr(self, self._names()[0]))

    def _columns(self) -> list[Any]:
        return [getattr(self, name) for name in self._names()]

    def __getitem__(self, rows: Ints | Bools) -> Self:
        if rows.dtype == np.bool_ and rows.all():
            return self
        index = np.flatnonzero(rows) if rows.dtype == np.bool_ else rows
        return type(self)(*(c.take(index, axis=0) if c.ndim else c for c in self._columns()))

    def in_full(self) -> Self:
        """With scalars written out for each row."""
        return type(self)(*(c if c.ndim else np.full(len(self), c) for c in self._columns()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        def join(*columns: Any) -> Any:
            if all(c.ndim == 0 and c == columns[0] for c in columns):
                return columns[0]
            each = zip(columns, parts, strict=True)
            return np.concatenate([c if c.ndim else np.full(len(part), c) for c, part in each])

        return parts[0] if len(parts) == 1 else cls(*map(join, *(p._columns() for p in parts)))


def scalar(value: float) -> Any:
    """One value for every row of a table."""
    return np.asarray(value)


def _as_integers(column: NDArray[Any]) -> Ints:
    whole = column.astype(np.int64, copy=False)
    if column.dtype.kind != "f" or (whole == column).all():
        return whole
    return np.rint(column * TICKS).astype(np.int64)


def _ranks(key: Ints, span: int) -> tuple[Ints, int]:
    """Each key's place among the different ones, and how many those are. Keys are below `span`."""
    if span > _DENSE * len(key):
        present, ranks = np.unique(key, return_inverse=True)
        return ranks, len(present)
    # Ages and terms span little, so a direct table beats sorting.
    seen = np.zeros(span, np.bool_)
    seen[key] = True
    present, numbers = np.flatnonzero(seen), np.empty(span, np.int64)
    numbers[present] = np.arange(len(present))
    return numbers.take(key), len(present)


def distinct(*columns: NDArray[Any]) -> tuple[Ints, Ints]:
    """One row index for each distinct combination, and each row's combination number.

    Combinations are numbered in sorted order, the first column leading.
    """
    rows = max(len(column) if column.ndim else 0 for column in columns)
    key: Ints = np.zeros(rows, np.int64)
    span = 1
    if rows == 0:
        return key, key
    for column in (_as_integers(c) for c in columns if c.ndim and c.min() < c.max()):
        low = int(column.min())
        width = int(column.max()) - low + 1
        if span * width >= 2**62 or 1 < span <= _DENSE * rows < span * width:
            key, span = _ranks(key, span)
        if span * width >= 2**62:
            column = np.unique(column, return_inverse=True)[1]
            low, width = 0, int(column.max()) + 1
        key *= width
        key += column
        key -= low
        span *= width
    code, count = _ranks(key, span)
    sample = np.empty(count, np.int64)
    sample[code] = np.arange(rows)
    return sample, code


def largest(groups: Ints, values: Ints, size: int) -> Ints:
    """The largest value in each group, and zero for a group with none."""
    result = np.zeros(size, np.int64)
    np.maximum.at(result, groups, values.astype(np.int64, copy=False))
    return result


def groups(code: Ints) -> list[Ints]:
    """The rows that have each code from 0 to the largest, in their order."""
    small = code.astype(np.min_scalar_type(int(code.max(initial=0))))  # sorts in linear time
    return np.split(np.argsort(small, kind="stable"), np.cumsum(np.bincount(code))[:-1])


def chunks(cost: Ints, budget: int) -> Iterator[Ints]:
    """Rows of like cost, in groups whose size times their largest cost is within the budget."""
    order = np.flatnonzero(cost > 0)
    order = order[np.argsort(-cost.take(order), kind="stable")]
    done = 0
    while done < len(order):
        size = max(1, budget // int(cost[order[done]]))
        yield order[done : done + size]
        done += size


def previous(values: Floats, first: Floats | float) -> Floats:
    """Each row's values one date earlier, beginning with `first`."""
    result = np.empty_like(values)
    result[..., :1], result[..., 1:] = first, values[..., :-1]
    return result


def running_sums(values: Floats, weights: Floats, step: int) -> Floats:
    """By row: Σ value × weight over the first 0, `step`, 2·`step`, ... dates."""
    by_step = (array.reshape(len(array), -1, step) for array in (values, weights))
    sums = np.zeros((len(values), values.shape[1] // step + 1))
    np.cumsum(np.einsum("...d,...d", *by_step), axis=1, out=sums[:, 1:])
    return sums


def from_each(values: Floats) -> Floats:
    """Each row's sums from each place to its end."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


def carried(keep: Floats, add: Floats) -> Floats:
    """v[0] = 0 and v[k+1] = keep[k]·v[k] + add[k], along the last axis."""
    keep, add = (np.moveaxis(array, -1, 0) for array in (keep, add))
    values = np.zeros((len(add) + 1, *add.shape[1:]))
    values[1:] = add
    for kept, before, after in zip(keep.copy(), values, values[1:], strict=False):
        after += kept * before
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def carried_back(keep: Floats, add: Floats) -> Floats:
    """v[k] = add[k] + keep[k]·v[k+1], ending with a 0."""
    return carried(keep[..., ::-1], add[..., ::-1])[..., ::-1]


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and zero where a condition has no probability."""
    shape = np.broadcast_shapes(top.shape, bottom.shape)
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom > 0)


def mean_decay(x: Floats) -> Floats:
    """(1 - exp(-x)) / x, which is 1 at zero."""
    return np.divide(-np.expm1(-x), x, out=np.ones_like(x), where=x != 0)


def delayed(values: Floats, dates: Ints) -> Floats:
    """Each row moved so many dates later, with zeros before it."""
    source = np.arange(values.shape[1]) - dates[:, None]
    return np.take_along_axis(values, source.clip(0), axis=1) * (source >= 0)


def total_by(group: Ints, values: Floats, groups: int = 0) -> Floats:
    """The sum of the values in each group, numbered from 0."""
    return np.asarray(np.bincount(group, values, groups), float)
