"""Warnings of what in the lifetimes would distort a fit."""

import numpy as np
import polars as pl
from jointlife.engine.estimation.observed import DAYS_A_YEAR, Observed, lacks_timing

_WITHIN_DAYS, _USUAL_DAYS = 5, 90


def _chance_of_a_tie(values: pl.Series) -> float:
    counts = values.unique_counts().cast(pl.Float64).to_numpy()
    return float(counts @ (counts - 1)) / max(len(values) * (len(values) - 1), 1)


def repeats_beyond_chance(
    couples: pl.DataFrame, same: list[str], first: pl.Expr, gap: pl.Expr
) -> int:
    """How many rows repeat another in these columns, or 0 if chance explains that.

    It is judged from how often two rows tie in the first life, and how often in the gap.
    """
    if couples.is_empty() or (couples["count"] != 1).any():
        return 0
    repeats = couples.height - couples.n_unique(same)
    ties = [_chance_of_a_tie(couples.select(column).to_series()) for column in (first, gap)]
    by_chance = couples.height**2 / 2 * ties[0] * ties[1]
    return repeats if repeats > 2 * by_chance + 3 * by_chance**0.5 else 0


def bunched_deaths(lifetimes: pl.DataFrame) -> str | None:
    """Second deaths within days of the first, far beyond their rate in the next three months."""
    if lacks_timing(lifetimes) or (observed := Observed.of(lifetimes, 0, None, "")).in_whole_years:
        return None
    days = observed.years_between_deaths * DAYS_A_YEAR - 0.5
    close, later = (float(observed.count @ (days < limit)) for limit in (_WITHIN_DAYS, _USUAL_DAYS))
    usual = (later - close) * (_WITHIN_DAYS + 0.5) / (_USUAL_DAYS - _WITHIN_DAYS)
    if close < 5 or close <= 2 * usual + 4 * np.sqrt(usual):
        return None
    return (
        f"in {close:,.0f} couples the two deaths are within {_WITHIN_DAYS} days, against about "
        f"{usual:,.0f} at the rate of the next three months. With no common shock they count as "
        f"mortality of the widowed, and lower every survivor's reserve; set common_shock_days = "
        f"{_WITHIN_DAYS} under [fit.markov], [fit.bereavement] or [fit.compare]"
    )
