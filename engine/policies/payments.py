"""Turns policies and their products into legs: benefits, premiums and maintenance."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jointlife.engine.assumptions.inflation import Rules
from jointlife.engine.contracts.increases import Increases
from jointlife.engine.contracts.legs import (
    BENEFIT,
    EXPENSE,
    PREMIUM,
    Legs,
    loan_left,
    period_start,
    scheduled,
    to_the_end,
)
from jointlife.engine.contracts.products import LAPSE, Part, Product, expenses_of, split_move
from jointlife.engine.contracts.streams import Exits, Stream, while_in
from jointlife.engine.core.arrays import Bools, Floats, Ints, distinct, groups, scalar
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import FOR_LIFE, INSTANT, JUST_AFTER, Schedule, next_anniversary
from jointlife.engine.models.base import Model
from jointlife.engine.models.lives import SingleLife
from jointlife.engine.policies import annuities, maintenance
from jointlife.engine.policies.annuities import Payments
from jointlife.engine.policies.book import Book

# Portfolio columns that override a product's terms, and so decide its streams.
_SCHEDULE = ("timing", "frequency", "premium_frequency", "claims")
Paid = Iterator[tuple[Stream, Legs]]


class Contracts:
    """Policies of one product that share its schedule."""

    def __init__(
        self, book: Book, rows: Ints, model: Model, horizon: Floats | None, rules: Rules
    ) -> None:
        self.book, self.rows, self.model, self.rules = book, rows, model, rules
        first = book.frame.row(int(rows[0]), named=True)
        given = {name: first[name] for name in _SCHEDULE if first.get(name) is not None}
        self.product: Product = book.products[first["product"]].model_copy(update=given)
        self.exits = self._exits(first.get("lapse_rate"), first.get("surrender_share"))
        self.start = self.column_or("start_time", self.column("deferral", 0))
        self.end = self.column_or("end_time", self.column("term", FOR_LIFE))
        if horizon is not None:
            self.end = np.where(self.end < FOR_LIFE, self.end, horizon[rows])
        self.anchor = self.column("start_time", 0)
        self.indexation = self.column("indexation", self.product.fixed_indexation)
        self.rule = self._rule("indexation")
        if self.rule.any():
            self.indexation = self.indexation * (self.rule == 0)
        self.repays_loan = self.product.loan_rate is not None or first.get("loan_rate") is not None

    def column(self, name: str, blank: float) -> Floats:
        return (
            self.book.column(name, blank).take(self.rows)
            if name in self.book
            else scalar(blank * 1.0)
        )

    def column_or(self, name: str, usual: Floats) -> Floats:
        given = self.column(name, np.nan)
        return np.where(np.isnan(given), usual, given)

    def _rule(self, term: str) -> Ints:
        numbers = self.book.rule(term, self.rules)
        return numbers.take(self.rows) if numbers.ndim else numbers

    def _exits(self, lapse_rate: float | None, share: float | None) -> Exits | None:
        """Where the policies give a rate or a share, each one's multiplies a 1 here."""
        rates = self.product.lapse_rate if lapse_rate is None else (float(lapse_rate > 0),)
        shares = {LAPSE: 0.0} | self.product.surrender
        shares = shares if share is None else dict.fromkeys(shares, 1.0)
        exits = Exits(rates, shares.pop(LAPSE), tuple(shares.items()))
        return exits if any(rates) or exits.causes else None

    @cached_property
    def first_increase(self) -> Floats:
        """When the benefits first rise, in years from issue.

        They rise once the payments have started: on each anniversary of the row's `next_increase`,
        or without one, of the start or of issue. In two cases the first is `next_increase` itself.
        """
        duration, started = self.column("duration", 0), np.maximum(self.anchor, 0)
        stated = self.column("increase_time", np.nan)
        day = np.where(np.isnan(stated), self.anchor, stated)
        # It is over a year away, and none falls before it.
        is_put_off = (stated > started) & (stated > duration + 1)
        # It is today, on a row whose time also begins today, and has not yet been given.
        is_due_today = (stated == 0) & (started == 0) & (duration == 0)
        return np.where(
            is_put_off | is_due_today, stated, started + next_anniversary(day - started)
        )

    @cached_property
    def is_current(self) -> Any:
        """Whether the row states its sums as they are today, and not as they were at issue."""
        return (self.column("premium_term", 1) == 0) | (self.column("current_amount", -1) >= 0)

    @property
    def today(self) -> Floats:
        """The valuation date, in the policy's time."""
        return self.column("duration", 0) + self.column("years_rolled", 0)

    @cached_property
    def increases(self) -> Increases:
        today = self.today if self.rule.any() else scalar(0.0)
        return Increases(
            self.indexation, self.first_increase, self.rule, today=today, rules=self.rules
        )

    @cached_property
    def revalued(self) -> Floats:
        return self.book.revalued(self.rules).take(self.rows) if self.book.revalues else scalar(1.0)

    @cached_property
    def base_per_stated(self) -> Floats:
        """A leg's sum, which is before any increase or schedule, for each 1 that the row states.

        It is the revaluation from today to the start, divided by whatever a sum that is stated as
        it is today already includes: the increases so far, and this year's scheduled factor.
        """
        duration, factor = self.column("duration", 0), self.revalued
        if self.increases.rises.any() and self.is_current.any():
            given_until = np.fmin(duration, self.column("increase_time", np.nan) - JUST_AFTER)
            factor = factor / np.where(self.is_current, self.increases.index(given_until), 1)
        if self.product.sum_schedule:
            this_year = scheduled(self.product.sum_schedule, duration)
            factor = factor / np.where(self.is_current & (this_year > 0), this_year, 1)
        return np.asarray(factor)

    @cached_property
    def amount(self) -> Floats:
        return self.column("amount", 0) * self.base_per_stated

    def parts(self, part: Part) -> Iterator[Payments]:
        # By what they have in common: the weights of those with no share, and of those with one.
        merged: dict[tuple[Any, ...], dict[str | None, list[tuple[str, float]]]] = {}
        for key, payments in getattr(self.product, part).items():
            for payment in payments:
                column = payment.sum if isinstance(payment.sum, str) else None
                alike = merged.setdefault((payment.spell, payment.until, column), {})
                alike.setdefault(payment.share, []).append((key, 1.0 if column else payment.sum))
        is_benefit = part not in ("premium", "refund")
        for (spell, until, column), by_share in merged.items():
            sums = self.amount if is_benefit else scalar(1.0)
            if column:
                sums = self.column(column, 0) * (self.base_per_stated if is_benefit else 1)
            stops = self.column(until, FOR_LIFE) if isinstance(until, str) else until
            stops = np.asarray(FOR_LIFE if stops is None else stops, float)
            stream = Stream(spell=spell, sum_schedule=self.product.sum_schedule * is_benefit)
            weights = tuple(by_share.pop(None, ()))
            if part in ("on_transition", "refund"):
                moves = tuple((*split_move(move), weight) for move, weight in weights)
                yield Payments(replace(stream, moves=moves), sums, stops, scalar(0.0))
            elif not by_share:
                yield Payments(replace(stream, states=weights), sums, stops, scalar(0.0))
            for name, shares in by_share.items():
                # The share is blank only for a single life: a dependant is paid the whole amount.
                share = self.column(str(name), 1.0)
                yield Payments(
                    replace(stream, states=weights, share_states=tuple(shares)), sums, stops, share
                )
                weights = ()

    @cached_property
    def whole_annuities(self) -> list[Payments]:
        """Before any commutation."""
        timing = self.product.timing
        schedule = Schedule(timing, 1 if timing == "continuous" else self.product.frequency)
        return [
            p._replace(stream=replace(p.stream, schedule=schedule)) for p in self.parts("annuity")
        ]

    @cached_property
    def given_up(self) -> Floats:
        """The share that is commuted. An amount stated once it has begun is what is left."""
        if any("commutation" in product.columns for product in self.book.products.values()):
            return scalar(0.0)  # the column is then that product's sum
        stated_at = self.column("duration", 0) * self.is_current
        return np.asarray(self.column("commutation", 0) * (self.start > stated_at + INSTANT))

    @cached_property
    def annuities(self) -> list[Payments]:
        parts = annuities.after_commutation(self.whole_annuities, self.given_up)
        # Where few policies share their lives, one projection of each is all that can be afforded.
        at_exact_ages = any(f"attained_age_{life}" in self.book for life in "xy")
        return annuities.as_one(parts) if at_exact_ages else parts

    def cash_at_retirement(self) -> Paid:
        """The share given up × the factor × the revalued pension, if the member is then alive."""
        if not self.given_up.any():
            return
        factor = self.column("commutation_factor", np.nan)
        cash = np.where(self.given_up > 0, self.given_up * factor, 0)
        if np.isnan(cash).any():
            raise ModelError("commutation needs commutation_factor, the cash for 1 a year; give it")
        for paid in annuities.paid_in(annuities.MEMBER_LIVES, self.whole_annuities):
            stream = replace(paid.stream, schedule=Schedule(), is_cash=True)
            due = paid._replace(stream=stream).times(cash)
            yield stream, self._benefit(due, self.start, self.start + 1, anchor=self.start)

    def spouses_pension_in_deferment(self) -> Paid:
        """From the member's death to the start, on the amount as revalued to each payment."""
        from_death = self.book.lookup("spouse_from", {"death": 1}).take(self.rows)
        if not from_death.any():
            return
        growth = {
            "revaluation": self.column("revaluation", 0) * (self.anchor > 0),
            "revaluation_rule": self._rule("revaluation") * (self.anchor > 0),
            "today": self.today,
            "stated_before": self.column("years_rolled", 0),
        }
        for paid in annuities.paid_in(annuities.SPOUSE_ALONE, self.whole_annuities):
            unrevalued = paid.times(from_death / self.revalued)
            legs = self._benefit(unrevalued, scalar(0.0), self.start, **growth)
            yield replace(paid.stream, in_deferment=True), legs

    def legs(self, role: int, sums: Floats, opens: Floats, closes: Floats, **terms: Any) -> Legs:
        if self.exits:
            terms |= {name: self.column(name, 1) for name in ("lapse_rate", "surrender_share")}
        terms = {name: np.asarray(value) for name, value in terms.items()}
        sums = sums * self.column("weight", 1)
        sums, opens, closes = map(np.asarray, (sums, opens, closes))
        return Legs(self.rows, scalar(role), sums, opens, closes, **terms)

    def _benefit(self, paid: Payments, opens: Floats, closes: Floats, **terms: Any) -> Legs:
        first = self.first_increase
        if paid.stream.schedule.timing == "arrears":
            # A claim, or a policy year's last instalment, is for the time before the increase.
            dated = ~self.book.has_issue[self.rows]
            dated = dated | ~np.isnan(self.column("increase_time", np.nan))
            dated = dated | ~np.isnan(self.column("start_time", np.nan))
            first = first + JUST_AFTER * (~dated | bool(paid.stream.moves))
        # The analysis of change moves undated payments to the later extract's date.
        anchor = self.anchor + self.column("redated", 0)
        usual = {"anchor": anchor, "share": paid.share, "first_increase": first}
        terms = self.increases.terms | usual | terms
        return self.legs(BENEFIT, paid.sums, opens, np.minimum(closes, paid.until), **terms)

    def _claims(self, stream: Stream) -> Stream:
        product = self.product
        at_death = product.timing == "continuous" or product.claims == "immediate"
        schedule = Schedule("continuous") if at_death else Schedule("arrears", product.frequency)
        return replace(stream, schedule=schedule)

    def _on_loan(self, stream: Stream, legs: Legs) -> Legs:
        """The sum is the loan when the cover begins, or else its balance today."""
        rate = self.column("loan_rate", self.product.loan_rate or 0)
        today = period_start(self.column("duration", 0), self.anchor, stream.schedule.steps)
        stated_at = np.where(self.is_current, np.maximum(today, self.start), self.start)
        stated = loan_left(rate, self.end - stated_at)
        sums = legs.sums / np.where(stated > 0, stated, np.inf)
        return replace(legs, sums=sums, loan_rate=rate, loan_ends=self.end)

    @cached_property
    def guarantee_end(self) -> Floats:
        years = self.column("guarantee", self.product.guarantee)
        return np.minimum(self.column_or("guarantee_time", self.start + years), self.end)

    @cached_property
    def guarantee_is_open(self) -> Any:
        """Whether the state that sets the guaranteed rate is still unknown at issue."""
        return (self.start > 0) & np.isnan(self.column("guarantee_time", np.nan))

    @cached_property
    def opening_state(self) -> Ints:
        if "opening_state" not in self.book.frame:
            return scalar(0)
        # It is blank only where no state that it could be is paid, as the present one is not.
        stated = self.book.frame["opening_state"].is_not_null().to_numpy()
        places = (self.book.place(name, self.model.states) for name in ("opening_state", "state"))
        return np.where(stated, *places)[self.rows]

    def _rate_in(self, state: Ints, paid: Payments) -> Floats:
        return paid.sums * self.model.weight_in(state, paid.stream, paid.share)

    def _guaranteed(self, paid: Payments) -> Paid:
        """An annuity-certain, at the rate of the state in which the guarantee begins."""
        known = self._rate_in(self.opening_state, paid) * ~self.guarantee_is_open
        legs = self._benefit(paid._replace(sums=known), self.start, self.guarantee_end, share=0.0)
        yield paid.stream.certain, legs
        yield (
            replace(paid.stream, guaranteed=True),
            self._benefit(
                paid._replace(sums=paid.sums * self.guarantee_is_open),
                self.start,
                self.guarantee_end,
                guarantee_begins=self.start,
                opening_state=self.opening_state,
            ),
        )

    def on_lives(self) -> Paid:
        """The benefits that depend on the lives' state when they fall due."""
        for paid in self.parts("on_transition"):
            paid = paid._replace(
                stream=replace(self._claims(paid.stream), repays_loan=self.repays_loan)
            )
            legs = self._benefit(paid, self.start, self.end)
            yield from to_the_end(
                paid.stream, self._on_loan(paid.stream, legs) if self.repays_loan else legs
            )
        for paid in self.parts("maturity"):
            due = paid._replace(sums=paid.sums * (paid.until >= self.end), until=scalar(FOR_LIFE))
            yield paid.stream, self._benefit(due, self.end, self.end + 1, anchor=self.end)
        for paid in self.annuities:
            yield (
                paid.stream,
                self._benefit(paid, np.maximum(self.start, self.guarantee_end), self.end),
            )
        yield from self.cash_at_retirement()
        yield from self.spouses_pension_in_deferment()

    def premiums(self) -> Paid:
        product, paying = self.product, self.column("premium_term", 1)
        indexation = self.column("premium_indexation", product.premium_indexation)
        issue, in_first = scalar(0.0), while_in(self.model.states[0])
        yield in_first, self.legs(PREMIUM, (paying == 1) * 1.0, issue, issue + 1)
        schedule = Schedule("advance", product.premium_frequency or product.frequency)
        if product.timing == "continuous":
            schedule = Schedule("continuous")
        parts = [(p.stream, p.sums, p.until) for p in self.parts("premium")]
        parts = parts or [(in_first, scalar(1.0), paying)]
        survivor = self.column("survivor_premium", np.nan)
        if (given := ~np.isnan(survivor)).any():
            # The column replaces whatever the product charges a survivor.
            parts = [(stream, sums * ~given, until) for stream, sums, until in parts]
            parts += [(in_first, given * 1.0, paying)]
            parts += [(while_in("only_x", "only_y"), np.nan_to_num(survivor), paying)]
        for stream, sums, until in parts:
            closes = np.minimum(np.minimum(paying, until), self.end)
            yield (
                replace(stream, schedule=schedule),
                self.legs(PREMIUM, sums * (paying > 1), issue, closes, indexation=indexation),
            )
        for paid in self.parts("refund"):
            stream, closes = self._claims(paid.stream), np.minimum(self.end, paid.until)
            first = 1 + JUST_AFTER * (stream.schedule.timing == "arrears")
            back = self.legs(
                PREMIUM,
                -paid.sums * (paying > 0),
                issue,
                closes,
                indexation=indexation,
                first_increase=first,
            )
            yield from to_the_end(stream, back)

    @cached_property
    def _on_lives(self) -> list[tuple[Stream, Legs]]:
        return list(self.on_lives())

    @cached_property
    def guarantee(self) -> maintenance.Guarantee:
        ends = np.zeros((len(self.model.states), len(self.rows)))
        for paid in self.annuities:
            for state, end in enumerate(ends):
                pays = self._rate_in(scalar(state), paid) != 0
                end[:] = np.maximum(end, np.minimum(self.guarantee_end, paid.until) * pays)
        return maintenance.Guarantee(
            self.start, self.guarantee_end, ends, self.guarantee_is_open, self.opening_state
        )

    @cached_property
    def benefits_until(self) -> maintenance.Until:
        return maintenance.benefits_until(self.model, self._on_lives, self.guarantee)

    def expenses(self, borne: maintenance.Until | None) -> Paid:
        """`borne` says, for the whole book, how long earlier tranches pay for each one's member."""
        costs = expenses_of(self.product)
        of_policy, of_member = scalar(costs.maintenance_fixed), costs.maintenance_per_member
        if costs.maintenance:
            of_policy = of_policy + costs.maintenance * self.amount
        charges: list[tuple[Floats, maintenance.Until | None]] = [(of_policy + of_member, None)]
        if borne:
            by_others = maintenance.Until(*(times[:, self.rows] for times in borne))
            charges = [(of_policy, None), (scalar(of_member), by_others)]
        for yearly, others in (charge for charge in charges if charge[0].any()):
            legs = self.legs(EXPENSE, yearly, scalar(0.0), self.end, indexation=costs.inflation)
            until = self.benefits_until
            yield from maintenance.legs(self.model, legs, self.guarantee, until, others)

    def all(self, borne: maintenance.Until | None) -> Paid:
        yield from self._on_lives
        if (self.guarantee_end > self.start).any():
            for paid in self.annuities:
                yield from self._guaranteed(paid)
        yield from self.premiums()
        yield from self.expenses(borne)


def _borne_by_earlier(book: Book, every: list[Contracts]) -> maintenance.Until | None:
    """Puts each member's tranches in the order in which they pay for the member's maintenance.

    A tranche must be on the books whenever those after it count on that. So the least likely to
    lapse come first, and those whose guarantee is still open come late.
    """
    yearly = book.expense("maintenance_per_member")
    if not (yearly.any() and book.has_tranches):
        return None
    until = np.zeros((2, len(every[0].model.states), len(book)))
    lapse_rate = np.zeros(len(book))
    for contracts in every:
        rows, exits = contracts.rows, contracts.exits
        until[:, :, rows] = np.minimum(contracts.benefits_until, contracts.end)
        if exits:
            lapse_rate[rows] = np.mean(exits.lapse_rates) * contracts.column("lapse_rate", 1)
    ends = maintenance.Until(*until)
    open_until = ends.opened_in.max(axis=0)
    open_until = np.where(open_until > 0, open_until - book.duration, -FOR_LIFE)
    order = np.lexsort((-book.duration, open_until, lapse_rate, -yearly, book.member))
    return maintenance.borne_by_earlier(ends, order, book.member, book.duration)


def legs_of(book: Book, model: Model, horizon: Floats | None, rules: Rules) -> dict[Stream, Legs]:
    """Every policy's legs, gathered by stream so that each stream is projected once.

    Cover for life ends at the `horizon`, for a model whose probabilities do not end by themselves.
    """
    keys: list[Floats | Ints | Bools]
    keys = [book.codes(name) for name in ("product", *_SCHEDULE) if name in book]
    keys += [np.sign(book.column(n, -1)) for n in ("lapse_rate", "surrender_share") if n in book]
    keys += [book.column("loan_rate", -1) > -1] if "loan_rate" in book else []
    # Maintenance stops sooner for a single life, who leaves no survivor.
    keys += [single := ~(book.has("x") & book.has("y")) & (book.lives == 2)]
    by_stream: dict[Stream, list[Legs]] = {}
    every = [
        Contracts(
            book, rows, SingleLife(model.mortality) if single[rows[0]] else model, horizon, rules
        )
        for rows in groups(distinct(*keys)[1])
    ]
    borne = _borne_by_earlier(book, every)
    for contracts in every:
        for stream, legs in contracts.all(borne):
            pays = (legs.closes > legs.opens + INSTANT) & (legs.sums != 0)
            if pays.any():
                paying = legs[np.broadcast_to(pays, len(legs))]
                whole = replace(stream, exits=contracts.exits, rules=rules)
                by_stream.setdefault(whole, []).append(paying)
    return {stream: Legs.joined(parts) for stream, parts in by_stream.items()}
