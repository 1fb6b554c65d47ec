"""How an amount grows. Every premium, reserve, cash flow and check takes its growth from here."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jointlife.engine.assumptions.inflation import Rules
from jointlife.engine.core.arrays import Bools, Floats, Ints, distinct, scalar
from jointlife.engine.core.schedule import FOR_LIFE, whole_years

# With more different rates than this, few policies could share a projection in any case.
_MOST_RATES = 200
# The fields of `Increases` that have a value for each leg, and are fields of `Legs` too.
TERMS = (
    *("indexation", "first_increase", "rule"),
    *("revaluation", "revaluation_rule", "today", "stated_before"),
)


def revaluation_factor(
    rate: Floats, rule: Ints, rules: Rules, years: Floats, stated_before: Floats
) -> Floats:
    """What a deferred amount of 1 becomes in these years: by its rule, or without one,
    (1 + rate)^years. They begin `stated_before` years before the valuation date."""
    factor = (1 + rate) ** years
    for number in np.unique(rule[rule > 0]).tolist():
        by_rule = rules[number - 1].revaluation(years, -stated_before)
        factor = np.where(rule == number, by_rule, factor)
    return factor


@dataclass(frozen=True)
class Increases:
    """Yearly increases, at a fixed rate or by a rule."""

    indexation: Floats  # the fixed yearly rate: 0.03 for 3%
    first_increase: Floats  # in years; the others fall on its anniversaries
    rule: Ints = field(default_factory=lambda: scalar(0))
    # Only of a pension that is paid during another's deferment, and so is revalued all the time.
    revaluation: Floats = field(default_factory=lambda: scalar(0.0))
    revaluation_rule: Ints = field(default_factory=lambda: scalar(0))
    today: Floats = field(default_factory=lambda: scalar(0.0))  # from which rules count time
    stated_before: Floats = field(default_factory=lambda: scalar(0.0))  # revaluation until today
    rules: Rules = ()

    @property
    def terms(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in TERMS}

    @property
    def rises(self) -> Bools:
        """By leg: whether it has yearly increases."""
        return (self.indexation != 0) | (self.rule > 0)

    @property
    def is_revalued(self) -> Bools:
        return (self.revaluation != 0) | (self.revaluation_rule > 0)

    @property
    def is_level(self) -> bool:
        return not (self.rises.any() or self.is_revalued.any())

    def count(self, time: Floats) -> Ints:
        """How many increases fall at or before the time."""
        return np.maximum(whole_years(time - self.first_increase) + 1, 0)

    def _by_rules(self, count: Ints) -> Floats:
        """Π (1 + expected increase) over so many. The years are independent, so they multiply."""
        rule, first = np.broadcast_arrays(
            np.atleast_1d(self.rule), self.first_increase - self.today
        )
        sample, same = distinct(rule, first)
        times = first[sample, None] + np.arange(count.max(initial=0))
        factors = np.ones((len(sample), 1 + times.shape[1]))
        for number in np.unique(rule[rule > 0]).tolist():
            rows = rule[sample] == number
            factors[rows, 1:] += self.rules[number - 1].increase(times[rows])
        return factors.cumprod(axis=1)[same, count]

    def index(self, time: Floats) -> Floats:
        """What an amount of 1 has become by the time: (1 + indexation)^n after n fixed increases.

        The origin of time is not fixed, so measure any time from `first_increase` or `today`.
        """
        count = self.count(time)
        index = np.exp(count * np.log1p(self.indexation))
        if self.rule.any():
            index = index * self._by_rules(count)
        if self.is_revalued.any():
            years = np.maximum(time - self.today + self.stated_before, 0)
            index = index * revaluation_factor(
                self.revaluation, self.revaluation_rule, self.rules, years, self.stated_before
            )
        return index

    def seen_from(self, now: Floats) -> tuple[Floats, "Increases"]:
        """A factor, and increases timed from now: factor × their index(t) = index(now + t)."""
        factor, first = scalar(1.0), scalar(1.0)
        if self.rises.any():
            first = self.first_increase - now
            if self.is_geometric:
                # The past can then go into the sums, and policies of all durations are alike.
                factor = replace(self, revaluation=scalar(0.0), revaluation_rule=scalar(0)).index(
                    now
                )
                first = first + self.count(now)
            first = np.where(self.rises, first, 1)
        is_dated = (self.rule > 0) | self.is_revalued
        today = (self.today - now) * is_dated if is_dated.any() else scalar(0.0)
        return factor, replace(self, first_increase=first, today=today)

    @property
    def is_geometric(self) -> bool:
        """Whether each fixed increase is by the same factor, however many came before it.

        This is measured and not assumed, so that the savings which need it stay right whatever
        formula `index` is given. A rule's increase depends on its date alone.
        """
        rates = np.atleast_1d(self.indexation)
        if len(rows := distinct(rates)[0]) > _MOST_RATES:
            return False
        index = Increases(rates[rows], scalar(1.0)).index(np.arange(FOR_LIFE)[:, None] + 0.5)
        return np.allclose(index[1:], index[:-1] * index[1], rtol=1e-12, atol=1e-300)
