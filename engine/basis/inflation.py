"""Builds the indices and the rules of increase that the settings describe."""

from collections.abc import Mapping
from datetime import date

import numpy as np
import polars as pl
from jointlife.engine.assumptions.inflation import Index, Rule, Rules, with_margins
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.core.dates import time_to
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.inflation import Inflation

# Months differ in length, so an increase on 1 January may be timed some hours before it.
_HALF_A_DAY = 0.5 / 365


def _index(settings: Inflation, curve: pl.DataFrame, stated: date, today: date) -> Index:
    spot = Interest((settings.rate,)) if isinstance(settings.rate, float) else Interest.of(curve)
    if isinstance(settings.margin, dict):
        years, margins = zip(*sorted(settings.margin.items()), strict=True)
        new_years = [time_to(date(year, 1, 1), stated) for year in years]
        spot = with_margins(spot, np.array(new_years), np.array(margins))
    else:
        spot = spot.plus(settings.margin)
    first_year = float(1 / spot.discount(np.array(1.0)) - 1)
    past = first_year if settings.past is None else settings.past
    return Index(spot, past, settings.volatility, time_to(today, stated))


def indices_of(
    settings: Assumptions, tables: Mapping[str, pl.DataFrame], stated: date, today: date
) -> dict[str, Index]:
    """The rates run from the date on which they are `stated`."""
    curves = tables.get("inflation_curves", pl.DataFrame(schema={"index": pl.String}))
    return {
        name: _index(index, curves.filter(index=name), stated, today)
        for name, index in settings.inflation.items()
    }


def rules_of(settings: Assumptions, indices: Mapping[str, Index], today: date) -> Rules:
    def begins(year: int) -> float:
        return time_to(date(year, 1, 1), today) - _HALF_A_DAY

    return tuple(
        Rule(
            name,
            indices[rule.index],
            rule.floor,
            rule.cap,
            tuple((begins(year), begins(year + 1), rate) for year, rate in rule.announced.items()),
        )
        for name, rule in settings.increases.items()
    )
