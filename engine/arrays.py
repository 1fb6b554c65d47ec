"""Array types, and finding the distinct rows of integer columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def distinct(*columns: Ints) -> tuple[Ints, Ints]:
    """One row index for each distinct combination, and each row's combination number.

    Combinations are numbered in sorted order, the first column leading.
    """
    rows = len(columns[0])
    key, span = np.zeros(rows, np.int64), 1
    if rows == 0:
        return key, key
    for column in columns:
        low = int(column.min())
        width = int(column.max()) - low + 1
        if width == 1:
            continue
        if span * width >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
            span = int(key.max()) + 1
        key *= width
        key += column
        key -= low
        span *= width
    if span > 32 * rows + 1024:
        code = np.unique(key, return_inverse=True)[1]
    else:
        # Ages and terms span little, so a direct table beats sorting.
        seen = np.zeros(span, np.bool_)
        seen[key] = True
        present, numbers = np.flatnonzero(seen), np.empty(span, np.int64)
        numbers[present] = np.arange(len(present))
        code = numbers.take(key)
    sample = np.empty(int(code.max()) + 1, np.int64)
    sample[code] = np.arange(rows)
    return sample, code


def largest(groups: Ints, values: Ints, size: int) -> Ints:
    """The largest value in each group, and zero for a group with none."""
    result = np.zeros(size, np.int64)
    np.maximum.at(result, groups, values.astype(np.int64, copy=False))
    return result


def chunks(cost: Ints, budget: int) -> Iterator[Ints]:
    """Rows of like cost, in groups whose size times their largest cost is within the budget."""
    order = np.flatnonzero(cost > 0)
    order = order[np.argsort(-cost.take(order), kind="stable")]
    done = 0
    while done < len(order):
        size = max(1, budget // int(cost[order[done]]))
        yield order[done : done + size]
        done += size


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and zero where a condition has no probability."""
    shape = np.broadcast_shapes(top.shape, bottom.shape)
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom > 0)


def mean_decay(x: Floats) -> Floats:
    """(1 - exp(-x)) / x, which is 1 at zero."""
    return np.divide(-np.expm1(-x), x, out=np.ones_like(x), where=x != 0)
