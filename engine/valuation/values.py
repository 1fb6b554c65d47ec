"""A book's premiums at issue, and its reserves and cash flows at the valuation date."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jointlife.engine.assumptions.inflation import Rules
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.contracts.legs import EXPENSE, ROLES, Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Bools, Floats, Ints, scalar
from jointlife.engine.core.schedule import FOR_LIFE, INSTANT, whole_years
from jointlife.engine.models.base import Model
from jointlife.engine.models.model_points import ModelPoints
from jointlife.engine.policies.book import Book
from jointlife.engine.policies.payments import legs_of
from jointlife.engine.valuation.blocks import KeptBlocks
from jointlife.engine.valuation.cash_flows import CashFlows, Charged, Measures
from jointlife.engine.valuation.projection import MARGINALS, Variant, present_values

_OTHER = " (other interest)"  # after a model's name


class Values(NamedTuple):
    """Expected present values, by row of the book."""

    benefits: Floats
    annuity: Floats  # of a yearly premium of 1
    maintenance: Floats


class Premiums(NamedTuple):
    """For each row of the book, those of its whole policy."""

    single: Floats
    annuity: Floats  # the value at issue of a yearly premium of 1
    net: Floats
    gross: Floats
    net_charged: Floats  # the contractual premium where there is one
    gross_charged: Floats


class Reserves(NamedTuple):
    """By row of the book, at the valuation date."""

    benefits: Floats
    net: Floats
    gross: Floats
    zillmer: Floats
    if_independent: Floats  # the net reserve on the model's `Marginals`, where those were asked for


@dataclass(frozen=True, eq=False)
class Valuation:
    """A book under some models that have the same states. Results are by the model's name."""

    book: Book
    models: dict[str, Model]
    interest: Interest
    rules: Rules = ()

    @cached_property
    def model(self) -> Model:
        """One that stands for all in matters of states and ages: it remembers the most."""
        return min(self.models.values(), key=lambda model: model.is_markov)

    @cached_property
    def issue(self) -> tuple[ModelPoints, Ints]:
        return self.book.at_issue(self.model)

    @cached_property
    def today(self) -> tuple[ModelPoints, Ints]:
        return self.book.today(self.model)

    @cached_property
    def horizon(self) -> Floats:
        """The anniversary by which each policy's lives have all passed the model's last age."""
        points, place = self.issue
        return np.ceil(self.model.years_left(points) - INSTANT)[place]

    @cached_property
    def legs(self) -> dict[Stream, Legs]:
        horizon = None if self.model.tracks_lives else self.horizon
        return legs_of(self.book, self.model, horizon, self.rules)

    @cached_property
    def last_duration(self) -> Ints:
        """Each policy's last anniversary: at its term, or when nothing more can be paid."""
        book, life = self.book, self.horizon.copy()
        for stream, legs in self.legs.items():
            if stream.guaranteed or (stream.states and self.model.can_pay(stream).all()):
                np.maximum.at(life, legs.policy, np.ceil(legs.closes) * (legs.closes < FOR_LIFE))
        last = whole_years(np.where(book.term < FOR_LIFE, book.term, life))
        return last[book.owner]  # a couple lasts at least as long as its single life

    def reachable(self, model: Model) -> Bools:
        """By policy, duration and state: whether it can be in force in that state."""
        (points, place), last = self.issue, self.last_duration
        in_term = np.arange(last.max() + 1) <= last[:, None]
        return model.reachable(points, int(last.max()))[place] & in_term[:, :, None]

    def legs_at(self, today: bool, among: Bools | None = None) -> dict[Stream, Legs]:
        """The legs of these policies, or of all, seen from today or from issue.

        The lives of an earlier extract are seen from its date, and only today's value is wanted.
        """
        place = (self.today if today else self.issue)[1]
        chosen = {
            s: legs if among is None else legs[among[legs.policy]] for s, legs in self.legs.items()
        }
        dated = today and self.book.duration.any()
        seen = {
            stream: legs.seen_from(
                stream,
                self.book.duration[legs.policy] if dated else scalar(0.0),
                place[legs.policy],
            )
            for stream, legs in chosen.items()
            if len(legs)
        }
        if not (today and (years := self.book.years_rolled).any()):
            return seen
        return {s: legs.valued_later(s, years[legs.policy]) for s, legs in seen.items()}

    def values(
        self,
        names: list[str],
        today: bool,
        among: Bools | None = None,
        cash: CashFlows | None = None,
        with_marginals: bool = False,
        variants: Mapping[str, Variant] = {},
    ) -> dict[str, Values]:
        """Today or at issue, for these policies or for all."""
        size, models = len(self.book), {name: self.models[name] for name in names}
        dependent = [n for n in names if with_marginals and models[n].is_dependent_couple]
        every = [*names, *(name + MARGINALS for name in dependent)]
        every += [name + variant for name in names for variant in variants]
        totals = {name: np.zeros(len(ROLES) * size) for name in every}
        if names and (among is None or among.any()):
            points, kept = (self.today if today else self.issue)[0], KeptBlocks()
            for stream, legs in self.legs_at(today, among).items():
                by_leg = present_values(
                    models, stream, points, legs, self.interest, cash, kept, dependent, variants
                )
                place = legs.role * size + legs.policy
                for name, value in by_leg.items():
                    np.add.at(totals[name], place, value)
        return {name: Values(*total.reshape(-1, size)) for name, total in totals.items()}

    def _priced(self, name: str, issue: Values) -> Premiums:
        """By the equivalence principle, from the values at issue:

        net = benefits / annuity
        gross = (benefits + maintenance + acquisition) / (annuity × (1 - collection))
        """
        book = self.book
        issue = Values(*(book.by_policy(values)[book.owner] for values in issue))
        book.refuse(
            np.isnan(sum(issue)),
            f"under the model {name} lives of these ages are never alive together; weaken the "
            "negative dependence or remove the policy",
        )
        annuity = np.where(book.paid_up, 1, issue.annuity)
        book.refuse(
            annuity <= 1e-12,
            "no premium can be expected, so none can pay for the benefits; check the product's "
            "premium and refund",
        )
        net = issue.benefits / annuity
        outgo = issue.benefits + issue.maintenance + book.by_policy(book.acquisition)[book.owner]
        gross = outgo / (annuity * (1 - book.expense("collection")))
        charged = (book.column_or("premium", premium) for premium in (net, gross))
        return Premiums(issue.benefits, annuity, net, gross, *charged)

    @cached_property
    def premiums(self) -> dict[str, Premiums]:
        """All zero for a policy that is paid up."""
        at_issue = self.values(list(self.models), today=False, among=~self.book.paid_up)
        return {name: self._priced(name, values) for name, values in at_issue.items()}

    @property
    def reserving(self) -> list[str]:
        return [name for name, model in self.models.items() if model.has_reserves]

    @cached_property
    def unpaid_acquisition(self) -> Floats:
        return self.book.acquisition * (self.book.duration + self.book.years_rolled == 0)

    def _reserved(self, name: str, values: dict[str, Values], premiums: Premiums) -> Reserves:
        """From the values today:

        net = benefits - net premium × annuity
        gross = benefits + expenses - gross premium × (1 - collection) × annuity
        Zillmer = net - acquisition × annuity / annuity at issue
        """
        book, today, marginals = self.book, values[name], values.get(name + MARGINALS)
        book.refuse(
            np.isnan(sum(today)),
            f"its state is too unlikely under the model {name} to be conditioned on; "
            "clear its death_year, or weaken the dependence",
        )
        net = today.benefits - premiums.net_charged * today.annuity
        income = premiums.gross_charged * (1 - book.expense("collection")) * today.annuity
        return Reserves(
            benefits=today.benefits,
            net=net,
            gross=today.benefits + today.maintenance + self.unpaid_acquisition - income,
            zillmer=net - book.acquisition / book.weight * today.annuity / premiums.annuity,
            if_independent=(
                marginals.benefits - premiums.net_charged * marginals.annuity if marginals else net
            ),
        )

    def reserves(
        self,
        cash: CashFlows | None = None,
        premiums: dict[str, Premiums] | None = None,
        with_marginals: bool = False,
    ) -> dict[str, Reserves]:
        """At the `premiums` given, or else at those that this basis would charge."""
        premiums = premiums or self.premiums
        today = self.values(self.reserving, today=True, cash=cash, with_marginals=with_marginals)
        return {name: self._reserved(name, today, premiums[name]) for name in self.reserving}

    def reserves_and_at(
        self, interest: Interest | None
    ) -> tuple[dict[str, Reserves], dict[str, Reserves]]:
        """The reserves, and those at any other interest, which needs no new probabilities."""
        if interest is None:
            return self.reserves(), {}
        other = replace(self, interest=interest)
        if any(stream.schedule.timing == "continuous" for stream in self.legs):
            return self.reserves(), other.reserves()  # a model discounts these within each step
        variant = {_OTHER: lambda payments: replace(payments, interest=interest)}
        today = self.values(self.reserving, today=True, variants=variant)
        then = {name: today[name + _OTHER] for name in self.reserving}
        return (
            {name: self._reserved(name, today, self.premiums[name]) for name in self.reserving},
            {name: other._reserved(name, then, other.premiums[name]) for name in self.reserving},
        )

    def single_premiums(self, reserves: dict[str, Reserves]) -> dict[str, Floats]:
        """By policy: the benefits' value at issue; for one that is paid up, their value today."""
        bounds = [name for name in self.models if name not in reserves]
        today = self.values(bounds, today=True, among=self.book.paid_up) | reserves
        return {
            name: self.book.by_policy(
                np.where(
                    self.book.paid_up, today[name].benefits, premiums.single * self.book.weight
                )
            )
            for name, premiums in self.premiums.items()
        }

    def cash_flows(self, line: Ints, periods_per_year: int, measures: Measures) -> CashFlows:
        """An empty ledger for `reserves` to fill, but for the acquisition costs due today."""
        collection, premiums = self.book.expense("collection"), self.premiums
        charged = {
            name: Charged(premiums[name].net_charged, collection * premiums[name].gross_charged)
            for name in self.reserving
        }
        years = int(self.last_duration.max()) + 3
        cash = CashFlows(line, periods_per_year, years, charged, measures)
        if self.unpaid_acquisition.any():
            for name in charged:
                cash.record(
                    name, scalar(EXPENSE), line, scalar(0.0), self.unpaid_acquisition, scalar(1.0)
                )
        return cash
