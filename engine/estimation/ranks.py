"""Complete lifetimes reduced to ranks: what every method but `censored` needs of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jointlife.engine.core.arrays import Floats, Ints, distinct


def _earlier_in_group(group: Ints, weight: Floats) -> Floats:
    """The weight of the earlier rows with the same group number."""
    order = np.argsort(group, kind="stable")
    running = np.cumsum(weight[order]) - weight[order]
    opens = np.flatnonzero(np.diff(group[order], prepend=-1))
    result = np.empty_like(weight)
    result[order] = running - np.repeat(running[opens], np.diff(opens, append=len(order)))
    return result


def levels(values: Floats) -> Ints:
    """Each value's place among the distinct values."""
    whole = values.astype(np.int64)
    if (whole == values).all():
        return distinct(whole)[1]
    return np.unique(values, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Ranks:
    """Distinct pairs of levels, sorted, and how many couples have each."""

    x: Ints
    y: Ints
    count: Floats
    grouped: bool

    @classmethod
    def of(cls, x: Floats, y: Floats, count: Floats, grouped: bool) -> "Ranks":
        level_x, level_y = levels(x), levels(y)
        sample, cell = distinct(level_x, level_y)
        return cls(level_x[sample], level_y[sample], np.bincount(cell, count) * 1.0, grouped)

    @cached_property
    def size(self) -> float:
        return float(self.count.sum())

    @cached_property
    def margins(self) -> tuple[Floats, Floats]:
        """Each life's share of couples below each level, ending with 1."""
        x, y = (np.cumsum(np.append(0, np.bincount(v, self.count))) for v in (self.x, self.y))
        return x / x[-1], y / y[-1]

    @cached_property
    def pseudo_observations(self) -> tuple[Floats, Floats]:
        """Groups' cumulative shares, or mid-ranks / (n + 1) for ungrouped ages."""
        n = self.size
        x, y = (
            (share[1:] if self.grouped else (n * (share[:-1] + share[1:]) + 1) / (2 * n + 2))[level]
            for share, level in zip(self.margins, (self.x, self.y), strict=True)
        )
        return x, y

    @cached_property
    def table(self) -> Floats:
        result = np.zeros((self.x.max() + 1, self.y.max() + 1))
        result[self.x, self.y] = self.count
        return result

    @cached_property
    def corners(self) -> tuple[Floats, Floats]:
        """For each pair: the share of couples at or below it in both lives, and the mean of the
        empirical copula over its cell's four corners, which counts ties as halves."""
        same_y = _earlier_in_group(self.y, self.count)
        same_x = _earlier_in_group(self.x, self.count)
        # An earlier row has a lower y exactly when it has a 0 at the first bit where they differ.
        lower_y = np.zeros_like(self.count)
        for bit in range(int(self.y.max()).bit_length()):
            high = (self.y >> bit) & 1
            lower_y += high * _earlier_in_group(self.y >> (bit + 1), self.count * (1 - high))
        inclusive = lower_y + same_y + self.count
        middle = lower_y + (same_y - same_x) / 2 + self.count / 4
        return inclusive / self.size, middle / self.size

    @cached_property
    def middles(self) -> tuple[Floats, Floats]:
        """Each pair's mid-rank shares."""
        x, y = ((share[:-1] + share[1:]) / 2 for share in self.margins)
        return x[self.x], y[self.y]

    @cached_property
    def tau_b(self) -> tuple[float, float]:
        """Kendall's tau-b, and its standard error from the statistic's influence function."""
        share, (u, v) = self.count / self.size, self.middles
        agreement = 4 * self.corners[1] - 2 * u - 2 * v + 1
        untied = [1 - np.diff(m)[at] for m, at in zip(self.margins, (self.x, self.y), strict=True)]
        scale = np.sqrt((share @ untied[0]) * (share @ untied[1]))
        tau = share @ agreement / scale
        influence = 2 * agreement / scale - tau * sum(part / (share @ part) for part in untied)
        return float(tau), float(np.sqrt(share @ influence**2 / self.size))

    @cached_property
    def spearman(self) -> float:
        u, v = (middle - 0.5 for middle in self.middles)
        weight = self.count
        return float(weight @ (u * v) / np.sqrt((weight @ u**2) * (weight @ v**2)))
