"""A batch of policies with as many lives each, and their model points at issue and today."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from jointlife.engine.assumptions.inflation import Rules
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.contracts.increases import revaluation_factor
from jointlife.engine.contracts.products import Product, expenses_of
from jointlife.engine.core.arrays import Bools, Floats, Ints, distinct, scalar, total_by
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import FOR_LIFE, part_year
from jointlife.engine.models.base import LIVES, Model
from jointlife.engine.models.lives import ONLY_Y
from jointlife.engine.models.model_points import UNDATED, ModelPoints
from jointlife.engine.policies.columns import Columns

# The columns that decide a policy's model point: at issue, and beyond those, today.
_AT_ISSUE = [
    f"{name}_{life}"
    for name in ("sex", "age", "birth_year", "mortality", "multiplier")
    for life in LIVES
]
_ORIGIN = ["premium_term", "duration", "issue_year", "issued_today"]
_RETIREMENT = ["start_time", "deferral"]
_TODAY = [f"{name}_{life}" for name in ("attained_age", "death_age") for life in LIVES]
_TODAY += ["duration", "state", "death_year", "state_duration", "years_widowed", "survived"]


def needs_term(model: Model, product: Product) -> bool:
    """Whether cover for life would be meaningless: a maturity, or an annuity nothing can end."""
    final = {
        state for state, exits in zip(model.states, model.edges, strict=True) if not exits.any()
    }
    return bool(
        product.maturity
        or final & product.annuity.keys()
        or product.cover == "term"
        or product.loan_rate is not None
    )


def in_whole_members(policies: pl.DataFrame, size: int) -> Iterable[pl.DataFrame]:
    """Batches of about this size, in which each tranche joins its member's first."""
    if "member_id" not in policies:
        return policies.iter_slices(size)
    number = pl.col("policy_no")
    first = pl.when(pl.col("member_id").is_null()).then(number)
    batch = (first.otherwise(number.min().over("member_id")).rank("min") - 1) // size
    return (rows for _, rows in policies.group_by(batch.alias("in batch"), maintain_order=True))


@dataclass(frozen=True, eq=False)
class Book(Columns):
    """Validated policies and their products.

    A policy whose partner is assumed has two rows, each with its `weight`: the couple, and the
    single life. The single lives follow all the policies.
    """

    products: dict[str, Product]
    lives: int
    segments: tuple[str, ...] = ()  # the names of the mortality segments
    models: tuple[str, ...] = ()  # the names of those that value it, in one projection

    @classmethod
    def of(
        cls,
        policies: pl.DataFrame,
        products: dict[str, Product],
        lives: int,
        segments: tuple[str, ...],
    ) -> "Book":
        if "proportion_married" in policies and lives == 2:
            married = pl.col("proportion_married")
            couples = policies.with_columns(
                weight=pl.when(married > 0).then(married), owner=pl.int_range(pl.len())
            )
            alone = couples.filter(pl.col("weight") < 1).with_columns(weight=1 - married)
            partner = [name for name in _AT_ISSUE + _TODAY if name.endswith("_y")]
            policies = pl.concat([couples, alone.drop(partner, strict=False)], how="diagonal")
        return cls(policies, products, lives, segments)

    def __getitem__(self, rows: Ints) -> "Book":
        return replace(self, frame=self.frame[rows].drop("owner", strict=False))

    @cached_property
    def owner(self) -> Ints:
        """Each row's policy."""
        return self.frame["owner"].to_numpy() if "owner" in self else np.arange(len(self))

    @cached_property
    def policies(self) -> pl.DataFrame:
        return self.frame.head(int(self.owner.max()) + 1)

    @property
    def weight(self) -> Floats:
        return self.column("weight", 1)

    def by_policy(self, values: Floats) -> Floats:
        return total_by(self.owner, values) if self.policies.height < len(self) else values

    @cached_property
    def has_tranches(self) -> bool:
        """Whether any member has several policies."""
        return "member_id" in self and self.policies["member_id"].drop_nulls().is_duplicated().any()

    @cached_property
    def member(self) -> Ints:
        """The same number for the rows of a member's tranches. Where the partner is assumed, the
        couples have one number and the single lives another."""
        rows = np.arange(len(self))
        if not self.has_tranches:
            return rows
        named = self.codes("member_id")
        return distinct(rows >= self.policies.height, np.where(named < 0, -1 - rows, named))[1]

    def has(self, life: str) -> Bools:
        return self.column(f"age_{life}", -1) >= 0

    @cached_property
    def has_expenses(self) -> bool:
        names = self.frame["product"].unique()
        return any(expenses_of(self.products[name]).model_fields_set for name in names)

    @cached_property
    def duration(self) -> Floats:
        """`survived` moves rows on from the date at which they were stated, with nobody dying."""
        return self.column("duration", 0) + self.column("survived", 0)

    @cached_property
    def years_rolled(self) -> Floats:
        """From the date of an earlier extract, at which the rows stand, to the valuation date."""
        return self.column("years_rolled", 0)

    @property
    def term(self) -> Floats:
        """The time from issue at which cover ends, which may be `FOR_LIFE`."""
        return self.column_or("end_time", self.column("term", FOR_LIFE))

    @cached_property
    def paid_up(self) -> Bools:
        """Policies with no premium to find or to come, as a dependant's has none."""
        return (self.column("premium_term", 1) == 0) | ~self.has("x")

    @cached_property
    def as_it_stands(self) -> Bools:
        """Policies with no past and no premiums, such as pensions: their time begins today."""
        return self.paid_up & (self.column("duration", 0) == 0)

    @cached_property
    def has_issue(self) -> Bools:
        """Whether its time began with an issue, which brings select rates and policy years."""
        return ~self.as_it_stands | (self.column("issued_today", 0) == 1)

    def rule(self, term: str, rules: Rules) -> Ints:
        """The number of each policy's rule for `indexation` or `revaluation`; 0 is none."""
        if f"{term}_rule" not in self:
            return scalar(0)
        return self.place(f"{term}_rule", ("", *(rule.name for rule in rules)))

    @property
    def revalues(self) -> bool:
        return "revaluation" in self or "revaluation_rule" in self

    def revalued(self, rules: Rules) -> Floats:
        """What revaluation makes of each amount, from the date of its row to its start."""
        years = np.maximum(self.column("start_time", 0) - self.column("duration", 0), 0)
        rate, rule = self.column("revaluation", 0), self.rule("revaluation", rules)
        return revaluation_factor(rate, rule, rules, years, self.years_rolled)

    def expense(self, key: str) -> Floats:
        rates = {name: getattr(expenses_of(p), key) for name, p in self.products.items()}
        return self.lookup("product", rates) if any(rates.values()) else np.zeros(len(self))

    @cached_property
    def acquisition(self) -> Floats:
        per_amount = self.expense("acquisition") * self.column("amount", 0)
        fixed = self.expense("acquisition_fixed")
        if (per_member := self.expense("acquisition_per_member")).any():
            # A member is acquired with the first tranche issued, of those that have this expense.
            order = np.lexsort((-per_member, self.paid_up, -self.duration, per_member == 0))
            first = order[np.unique(self.member[order], return_index=True)[1]]
            fixed = fixed + per_member * np.isin(np.arange(len(self)), first)
        return (per_amount + fixed) * ~self.paid_up * self.weight

    def _by_life(self, name: str, usual: Floats) -> Floats:
        lives = enumerate(LIVES[: self.lives])
        return np.column_stack([self.column_or(f"{name}_{life}", usual[:, i]) for i, life in lives])

    @property
    def _issue_ages(self) -> Floats:
        return self._by_life("age", np.zeros((len(self), self.lives)))

    def _retirement_age(self, at_issue: Floats) -> Floats:
        """x's age when the benefits start; -1 where the row gives no start."""
        start = self.column_or("start_time", self.column("deferral", 0))
        is_given = ~np.isnan(self.column("start_time", np.nan)) | (start > 0)
        return np.where(is_given, (at_issue + start).clip(0), -1)

    def _issued(self, model: Model, select_age: Floats | None = None) -> ModelPoints:
        lives, age = LIVES[: self.lives], self._issue_ages
        sex = np.column_stack([self.place(f"sex_{life}", SEXES) for life in lives])
        segment = np.column_stack(
            [self.place(f"mortality_{n}", ("", *self.segments)) for n in lives]
        )
        born = self._by_life("birth_year", self.column("issue_year", 0)[:, None] - age)
        # A life taken as it stands was selected long ago, if ever.
        selected = np.where(self.has_issue[:, None], age if select_age is None else select_age, -1)
        retires = np.full(age.shape, -1.0)
        if model.mortality.changes_at_retirement:
            retires[:, 0] = self._retirement_age(
                age[:, 0] if select_age is None else select_age[:, 0]
            )
        curve = model.mortality.curve(sex, selected, born.astype(np.int64), segment, retires)
        points = ModelPoints.alive(curve, age)
        points = replace(points, multiplier=self._by_life("multiplier", points.multiplier))
        absent = ~np.column_stack([self.has(life) for life in lives])
        if not absent.any():
            return points
        # A single life's curve stands in for the other's, which nothing reads.
        curve = np.where(absent, curve[:, ::-1], curve)
        single = absent.sum(axis=1) > 0
        return replace(points, curve=curve, single=single, state=absent[:, 0] * ONLY_Y)

    def _now(self, model: Model) -> ModelPoints:
        duration, stated = self.duration, self.column("duration", 0)
        state, survived = self.place("state", model.states), self.column("survived", 0)
        attained = self._by_life("attained_age", self._issue_ages + stated[:, None])
        # Months differ in length, so this is not quite the age at issue. It makes the select rates
        # step exactly on the policy's anniversaries.
        issued = self._issued(model, select_age=(attained - stated[:, None]).clip(0))
        in_state = self.column_or("state_duration", stated * (state == 0)) + survived
        points = replace(
            issued,
            state=state,
            age=attained + survived[:, None],
            into_year=part_year(duration),
            time_in_state=in_state.clip(0),
        )
        return self._with_deaths(model, issued, points) if model.tracks_lives else points

    def _with_deaths(self, model: Model, issued: ModelPoints, now: ModelPoints) -> ModelPoints:
        """A death is known to its date, or to its policy year, or only to have come since issue."""
        dead, year = (
            ~model.living(now) & ~now.single[:, None],
            self.column("death_year", 0)[:, None],
        )
        only_death = dead & (dead.sum(axis=1, keepdims=True) == 1)
        in_year = only_death & (year > 0)
        after = (issued.age + (year - 1) * in_year) * ~self.as_it_stands[:, None]
        by = np.where(in_year, np.minimum(issued.age + year, now.age), now.age)
        after, by = (np.where(only_death, self._by_life("death_age", a), a) for a in (after, by))
        since = self.column_or("years_widowed", self.column("state_duration", UNDATED))
        since = (since + self.column("survived", 0)) * only_death.any(axis=1)
        return replace(now, died_after=after * dead, died_by=by * dead, time_in_state=since)

    @cached_property
    def _has_exact_ages(self) -> bool:
        return bool(part_year(self.column("age_x", 0)).any())

    def _alike(self, model: Model, names: list[str]) -> tuple["Book", Ints]:
        """One policy for each combination of these columns, and each policy's number among them."""
        names = names if model.mortality.is_period else [*names, "issue_year"]
        names = names + _RETIREMENT * model.mortality.changes_at_retirement
        if not self._has_exact_ages:
            codes = (self.codes(name) for name in names if name in self)
            sample, number = distinct(self.as_it_stands, self.has_issue, *codes)
        elif "member_id" in self:
            # At exact ages only a member's tranches are alike, and they mostly follow one another.
            columns = pl.col(name for name in {*names, *_ORIGIN} if name in self)
            is_new = self.frame.select(pl.any_horizontal(columns.ne_missing(columns.shift())))
            begins = np.append(True, is_new.to_series()[1:])
            sample, number = np.flatnonzero(begins), begins.cumsum() - 1
        else:
            return self, np.arange(len(self))
        needed = {*names, *_ORIGIN}
        used = self.frame.select(name for name in needed if name in self)
        return replace(self, frame=used[sample]), number

    def at_issue(self, model: Model) -> tuple[ModelPoints, Ints]:
        """The distinct points where the policies' time begins, and each policy's place in them."""
        if not self.as_it_stands.any():
            few, number = self._alike(model, _AT_ISSUE)
            return few._issued(model), number
        few, number = self._alike(model, _AT_ISSUE + _TODAY)
        if few.as_it_stands.all():
            return few._now(model), number
        both = ModelPoints.joined([few._issued(model), few._now(model)])
        points, place = both[np.arange(len(few)) + len(few) * few.as_it_stands].distinct()
        return points, place[number]

    def today(self, model: Model) -> tuple[ModelPoints, Ints]:
        """The distinct points at the valuation date, and each policy's place in them."""
        few, number = self._alike(model, _AT_ISSUE + _TODAY)
        if self._has_exact_ages:
            return few._now(model), number
        points, place = model.essentials(few._now(model)).distinct()
        return points, place[number]

    def refuse(self, bad: Bools, why: str) -> None:
        """Raise for the policies marked, by name."""
        if bad.any():
            ids = self.frame["policy_id"].filter(bad).unique(maintain_order=True)
            more = f" and {len(ids) - 5:,} more" if len(ids) > 5 else ""
            raise ModelError(f"policy {', '.join(ids.head(5))}{more}: {why}")
