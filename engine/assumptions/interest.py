"""Discounting at a flat rate or along a yield curve."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import INSTANT


@dataclass(frozen=True)
class Interest:
    """Effective yearly spot rates at `terms`; forward rates are level between and beyond them."""

    rates: tuple[float, ...]
    terms: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        if min(self.rates) <= -1:
            raise ModelError(f"an interest rate of {min(self.rates):g} is not above -1")

    @classmethod
    def of(cls, curve: pl.DataFrame) -> Self:
        curve = curve.sort("term")
        return cls(tuple(curve["rate"]), tuple(curve["term"]))

    def plus(self, margin: float) -> Self:
        """With every spot rate raised by the margin."""
        return replace(self, rates=tuple(rate + margin for rate in self.rates))

    @property
    def is_flat(self) -> bool:
        return len(set(self.rates)) == 1

    @cached_property
    def force(self) -> float:
        """The force for discounting inside a month: exact when flat, a curve's mean otherwise."""
        return float(np.log1p(self.rates).mean())

    def discount(self, times: Floats) -> Floats:
        """The value at time 0 of 1 due at each time."""
        if self.is_flat:
            return np.exp(-self.force * times)
        knots = np.array([0.0, *self.terms])
        logs = knots * np.log1p([0.0, *self.rates])
        forwards = np.diff(logs) / np.diff(knots)
        beyond = forwards[0] * np.minimum(times, 0) + forwards[-1] * np.maximum(
            times - knots[-1], 0
        )
        return np.exp(-np.interp(times, knots, logs) - beyond)


@dataclass(frozen=True)
class SegmentRates(Interest):
    """The three rates of US pension funding. A payment is discounted over its whole term at the
    first if that is under 5 years, at the second if under 20, and otherwise at the third."""

    terms: tuple[float, ...] = (5.0, 20.0)

    def discount(self, times: Floats) -> Floats:
        return (1 + np.take(self.rates, np.searchsorted(self.terms, times + INSTANT))) ** -times


def effective(rates: Floats, per_year: int | None) -> Floats:
    """From rates compounded so many times a year, or with None, continuously."""
    if per_year is None:
        return np.expm1(rates)
    return rates if per_year == 1 else (1 + rates / per_year) ** per_year - 1


def spot_from_par(terms: Floats, yields: Floats, per_year: int | None) -> tuple[Floats, Floats]:
    """Terms and effective spot rates at which a bond that pays each par yield is worth its face.

    Par yields are linear between their terms. One that ends before the first coupon is a bill's.
    """
    if per_year is None:
        raise ModelError('par yields have coupons; set compounding to "annual" or "semiannual"')
    coupon_dates, discounts = np.arange(1, terms[-1] * per_year + 1e-6) / per_year, list[float]()
    for coupon in np.interp(coupon_dates, terms, yields) / per_year:
        discounts.append((1 - coupon * sum(discounts)) / (1 + coupon))
    if min(discounts, default=1) <= 0:
        raise ModelError("these par yields rise too steeply to have spot rates; check them")
    bills = terms < 1 / per_year - 1e-6
    spot = np.array(discounts) ** (-1 / coupon_dates) - 1
    return np.append(terms[bills], coupon_dates), np.append(
        effective(yields[bills], per_year), spot
    )
