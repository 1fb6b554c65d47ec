"""Adds up expected payments by period from the valuation date, for lines of policies."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from jointlife.engine.assumptions.inflation import Index, Rules
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.contracts.legs import BENEFIT, EXPENSE, PREMIUM, ROLES
from jointlife.engine.core.arrays import Floats, Ints, distinct, total_by
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.valuation.blocks import PaymentBlock
from scipy import sparse

SURRENDER = len(ROLES)  # a further role, beside those of the legs
_IN_RESERVE = np.array([1, -1, 0, 1])  # each role's sign in the net reserve


class Charged(NamedTuple):
    """By policy: the yearly premium that cash flows show, and what collecting it costs."""

    premium: Floats
    collection: Floats


class Measures(NamedTuple):
    """What the same payments are measured against, beside the basis."""

    lower_interest: Interest  # for PV01
    higher_inflation: Rules  # for IE01
    higher_revaluation: Floats  # by policy: the factor by which that raises a deferred amount
    deflator: Index | None  # for today's money


class Totals(NamedTuple):
    paid: Floats  # by role, line and period
    present_value: Floats
    real: Floats  # in today's money; all 0 where there is no index
    # By line, of the benefits less the premiums:
    timed: Floats  # Σ time × present value
    pv01: Floats
    ie01: Floats


@dataclass(frozen=True, eq=False)
class CashFlows:
    line: Ints  # each policy's
    periods_per_year: int
    years: int
    charged: dict[str, Charged]  # by model
    measures: Measures

    @cached_property
    def totals(self) -> dict[str, Totals]:
        shape = (SURRENDER + 1, int(self.line.max()) + 1, self.years * self.periods_per_year)
        return {
            name: Totals(*np.zeros((3, *shape)), *np.zeros((3, shape[1]))) for name in self.charged
        }

    def record(
        self, name: str, role: Ints, line: Ints, time: Floats, paid: Floats, discount: Floats
    ) -> None:
        totals = self.totals[name]
        _, lines, periods = totals.paid.shape
        period = (
            np.maximum((time + INSTANT) * self.periods_per_year, 0)
            .astype(np.int64)
            .clip(max=periods - 1)
        )
        place = ((role * lines + line) * periods + period).ravel()
        np.add.at(totals.paid.reshape(-1), place, paid.ravel())
        np.add.at(totals.present_value.reshape(-1), place, (value := paid * discount).ravel())
        if index := self.measures.deflator:
            np.add.at(totals.real.reshape(-1), place, (paid / index.level(time)).ravel())
        timed = (value * time).reshape(line.size, -1).sum(axis=1) * _IN_RESERVE[role].ravel()
        np.add.at(totals.timed, line.ravel(), timed)


class Tally:
    """One block's part. Legs with the same role, line and timing are added up first."""

    def __init__(self, cash: CashFlows, payments: PaymentBlock) -> None:
        self.cash, self.payments, legs = cash, payments, payments.legs
        self.role, self.line = np.broadcast_to(legs.role, len(legs)), cash.line[legs.policy]
        self._sums_as_given = np.broadcast_to(legs.sums, len(legs))
        timing = payments.timing[payments.case]
        self.first_leg, group = distinct(self.role, self.line, timing)
        self.timing = timing[self.first_leg]
        # A pair is a group and a case, and pairs are numbered group by group.
        sample, self.pair = distinct(group, payments.case)
        self.case = payments.case[sample]
        self.group_starts = np.append(0, np.cumsum(np.bincount(group[sample])))
        # Once they are in money, groups with the same dates make one entry in the ledger.
        pattern = payments.block.dates.pattern[payments.case[self.first_leg]]
        valued_at = payments.terms.valued_at[payments.case[self.first_leg]]
        first_group, entry = distinct(
            self.role[self.first_leg], self.line[self.first_leg], pattern, valued_at
        )
        self.entry_leg = self.first_leg[first_group]
        self.times = payments.pattern_times[pattern[first_group]] - valued_at[first_group, None]
        self.discount = payments.discount[self.timing[first_group]]
        self._to_entries = sparse.csr_array((np.ones(len(entry)), (entry, np.arange(len(entry)))))

    @cached_property
    def _places(self) -> list[Ints]:
        return self.payments.places(self.pair)

    def _in_force(self, sums: Floats) -> Floats:
        """By pair and step: the sums of the legs that are open."""
        (opens, closes), size = self._places, len(self.case) * self.payments.width
        changes = np.bincount(opens, sums, size) - np.bincount(closes, sums, size)
        in_force = changes.reshape(len(self.case), -1)[:, :-1].cumsum(axis=1)
        # Sums that have all ended leave rounding behind, which is not a payment.
        in_force[np.abs(in_force) < 1e-13 * np.abs(sums).max()] = 0
        return in_force

    @cached_property
    def _benefits_in_force(self) -> Floats:
        return self._in_force(self._sums_as_given)

    def _by_group(self, expected: Floats, sums: Floats) -> Floats:
        if not self.payments.shares_running_sums:
            due = self.payments.when_due(expected)
            return self._added_up(total_by(self.pair, sums), self.case, due)
        # Only premiums differ from model to model.
        in_force = self._benefits_in_force if sums is self._sums_as_given else self._in_force(sums)
        pairs, paid = len(self.case), expected[self.case]
        by_step = paid.reshape(pairs, -1, self.payments.step)
        by_step *= in_force[:, :, None]
        return self._added_up(np.ones(pairs), np.arange(pairs), by_step.reshape(pairs, -1))

    def _in_money(self, expected: Floats, sums: Floats, amounts: Floats) -> Floats:
        """By entry and date, from the probabilities by case and the amounts by group."""
        return self._to_entries @ (self._by_group(expected, sums) * amounts)

    def _added_up(self, weights: Floats, rows: Ints, expected: Floats) -> Floats:
        """For each group, Σ weight × row of `expected`."""
        shape = len(self.timing), len(expected)
        return sparse.csr_array((weights, rows, self.group_starts), shape) @ expected

    def _sums(self, name: str) -> Iterable[tuple[Ints, Floats]]:
        """By entry: its role; and by leg: its sum in money. Then the same for collection costs."""
        charged, legs = self.cash.charged[name], self.payments.legs
        role, is_premium = self.role[self.entry_leg], self.role == PREMIUM
        if not is_premium.any():
            yield role, self._sums_as_given
            return
        yield role, legs.sums * np.where(is_premium, charged.premium[legs.policy], 1)
        if (collection := charged.collection[legs.policy] * is_premium).any():
            yield np.full_like(role, EXPENSE), legs.sums * collection

    @cached_property
    def _rise_in_discount(self) -> Floats:
        """By entry and date, on the lower interest."""
        return self.cash.measures.lower_interest.discount(self.times) - self.discount

    @cached_property
    def _amounts(self) -> Floats:
        return self.payments.amounts[self.timing]

    @cached_property
    def _on_higher_inflation(self) -> tuple[Floats, Floats] | None:
        """By leg: the factor on its sum; and by group and date: the amounts."""
        payments, measures = self.payments, self.cash.measures
        is_revalued = (self.role == BENEFIT) & (not payments.stream.in_deferment)
        factor = np.where(is_revalued, measures.higher_revaluation[payments.legs.policy], 1)
        if not (
            payments.terms.rule.any()
            or payments.terms.revaluation_rule.any()
            or (factor != 1).any()
        ):
            return None
        return factor, payments.amounts_under(measures.higher_inflation)[self.timing]

    def add(self, name: str, valued: Floats, made: Floats) -> None:
        line, totals = self.line[self.entry_leg], self.cash.totals[name]
        for role, sums in self._sums(name):
            paid = self._in_money(made, sums, self._amounts)
            self.cash.record(name, role[:, None], line[:, None], self.times, paid, self.discount)
            # Surrender values move with the reserve, so they count as the payments behind them.
            behind = paid if valued is made else self._in_money(valued, sums, self._amounts)
            np.add.at(
                totals.pv01, line, np.vecdot(behind, self._rise_in_discount) * _IN_RESERVE[role]
            )
            if self._on_higher_inflation:
                factor, amounts = self._on_higher_inflation
                rise = self._in_money(valued, sums * factor, amounts) - behind
                np.add.at(totals.ie01, line, np.vecdot(rise, self.discount) * _IN_RESERVE[role])

    def add_surrenders(self, name: str, anniversary: Floats, replaced: Floats) -> None:
        """A surrender value is a share of the net reserve: of the benefits less the premiums."""
        payments = self.payments
        premium = self.cash.charged[name].premium[payments.legs.policy]
        sign = np.select([self.role == PREMIUM, self.role == EXPENSE], [-premium, 0], 1)
        time = (anniversary - payments.terms.valued_at)[payments.case]
        discount = payments.interest.discount(time)
        paid = sign * payments.present_values(replaced) / discount
        role = np.full_like(self.role, SURRENDER)
        self.cash.record(name, role, self.line, time, paid, discount)


def as_frame(totals: Totals) -> pl.DataFrame:
    """A row for each line and period in which something is paid."""
    line, period = np.nonzero(totals.paid.any(axis=0))
    paid, value, real = (by_role[:, line, period] for by_role in totals[:3])
    return pl.DataFrame(
        {
            "line": line,
            "period": period,
            "premiums": paid[PREMIUM],
            "benefits": paid[BENEFIT] + paid[SURRENDER],
            "surrenders": paid[SURRENDER],
            "expenses": paid[EXPENSE],
            "pv_premiums": value[PREMIUM],
            "pv_benefits": value[BENEFIT] + value[SURRENDER],
            "real_premiums": real[PREMIUM],
            "real_benefits": real[BENEFIT] + real[SURRENDER],
            "real_expenses": real[EXPENSE],
        }
    )
