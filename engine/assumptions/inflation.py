"""Price indices, and the rules by which pensions follow them.

Times are in years from the valuation date.
"""

from dataclasses import dataclass

import numpy as np
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.schedule import INSTANT
from scipy import special

# An increase that is put just after a payment on the valuation date is still on that date.
_SAME_DAY = 100 * INSTANT


@dataclass(frozen=True)
class Index:
    """I(t) = (1 + spot rate)^t, and (1 + past)^t before the date of the rates."""

    spot: Interest
    past: float
    volatility: float = 0.0  # of one year's inflation
    elapsed: float = 0.0  # years from the date of the rates to the valuation date

    def _since_its_date(self, time: Floats) -> Floats:
        return (1 + self.past) ** np.minimum(time, 0) / self.spot.discount(np.maximum(time, 0))

    def level(self, time: Floats) -> Floats:
        """What prices of 1 on the valuation date have become."""
        today = self._since_its_date(np.array(self.elapsed))
        return self._since_its_date(time + self.elapsed) / today

    def year_to(self, time: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the inflation that an increase at the time passes on.

        The mean is I(t) / I(t - 1) - 1, and within the first year I(1) - 1.
        """
        is_known, end = time + self.elapsed < _SAME_DAY, np.maximum(time + self.elapsed, 1)
        expected = self._since_its_date(end) / self._since_its_date(end - 1) - 1
        return np.where(is_known, self.past, expected), np.where(is_known, 0.0, self.volatility)


def with_margins(spot: Interest, times: Floats, margins: Floats) -> Interest:
    """Each margin is added to the effective forward rates from its time until the next one's.

    The first also applies earlier.
    """
    knots = np.union1d([0.0, *spot.terms], times[times > 0])
    knots = np.append(knots, knots[-1] + 1)  # the last forward rate, which continues
    lengths, discount = np.diff(knots), spot.discount(knots)
    forward = (discount[:-1] / discount[1:]) ** (1 / lengths) - 1
    margin = margins[np.maximum(np.searchsorted(times, knots[:-1], "right") - 1, 0)]
    rates = np.expm1(np.cumsum(lengths * np.log1p(forward + margin)) / knots[1:])
    return Interest(tuple(rates.tolist()), tuple(knots[1:].tolist()))


def excess(mean: Floats, deviation: Floats, limit: float) -> Floats:
    """A(k) = (f - k)·Φ(d) + σ·φ(d), with d = (f - k) / σ: how far, on average, a normal
    inflation f exceeds the limit k."""
    d = (mean - limit) / np.maximum(deviation, 1e-12)
    return (mean - limit) * special.ndtr(d) + deviation * np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Rule:
    """An index held between a floor and a cap, either of which may be absent."""

    name: str
    index: Index
    floor: float | None = None
    cap: float | None = None
    announced: tuple[tuple[float, float, float], ...] = ()  # from when, until when, and the rate

    def announced_for(self, time: Floats) -> Floats:
        """The increase on a date if it is known already, and otherwise NaN."""
        known = np.full(np.shape(time), np.nan)
        for begins, ends, rate in self.announced:
            known[(begins <= time) & (time < ends)] = rate
        return known

    def increase(self, time: Floats) -> Floats:
        """The expected increase on a date: floor + A(floor) - A(cap)."""
        mean, deviation = self.index.year_to(time)
        rate = mean if self.floor is None else self.floor + excess(mean, deviation, self.floor)
        if self.cap is not None:
            rate = rate - excess(mean, deviation, self.cap)
        announced = self.announced_for(time)
        return np.where(np.isnan(announced), rate, announced)

    def revaluation(self, years: Floats, begins: Floats) -> Floats:
        """The index's rise over T years, held between (1 + floor)^T and (1 + cap)^T: the limits are
        on the whole period."""
        lowest = 0 if self.floor is None else (1 + self.floor) ** years
        highest = np.inf if self.cap is None else (1 + self.cap) ** years
        return np.clip(self.index.level(begins + years) / self.index.level(begins), lowest, highest)


# A policy names its rule by its place here, counted from 1; 0 is a fixed rate.
Rules = tuple[Rule, ...]
