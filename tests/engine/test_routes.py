"""Two routes to one figure agree, on seeded policies whose features are combined at random."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import pytest

import jointlife
from jointlife.engine.results import by_policy, explain
from tests import paths
from tests.engine.support import basis_and_book, member_deviations

FIGURES = ("single_premium", "annual_premium", "gross_premium", "reserve", "gross_reserve")
DATED = ("start_date", "end_date", "guarantee_end", "next_increase")


def draw(rng):
    """A policy that the paths can value, with some terms that they cannot."""
    case = (paths.held if rng.random() < 0.3 else paths.issued)(rng)
    row, guaranteed = case.row, case.policy.guarantee or case.policy.paid_in_full_until
    if case.state == "none":
        row |= {"death_x": None, "death_y": None}
    elif case.state != "both" and case.now:
        row |= {"death_year": None, "state_duration": int(rng.integers(case.now)) / 12}
    elif rng.random() < 0.2:
        row |= {"age_y": None, "proportion_married": rng.choice([0, 0.7]).item()}
    if not guaranteed and rng.random() < 0.4:
        row |= {"lapse_rate": 0.15, "surrender_share": rng.choice([0, 0.6]).item()}
    for name, value in (("timing", "continuous"), ("claims", "immediate"), ("multiplier_x", 1.3)):
        row |= {name: value} if rng.random() < 0.15 else {}
    return case


@dataclass
class Sample:
    table: dict
    seed: int
    size: int = 10

    @cached_property
    def drawn(self):
        rng = np.random.default_rng(self.seed)
        book, products = paths.book_of([draw(rng) for _ in range(self.size)])
        blanks = {"state": pl.String, "issue_date": pl.Date} | dict.fromkeys(DATED, pl.Date)
        blanks |= dict.fromkeys(("state_duration", "lapse_rate", "guarantee"), pl.Float64)
        book = pl.concat([book, pl.DataFrame(schema=blanks)], how="diagonal_relaxed")
        names = rng.choice(["frank", "markov", "fading"], 2, replace=False)
        options = {"products": products, "age": "exact", "valuation_date": paths.TODAY, "age_gap": 0}
        options["fractional_ages"] = rng.choice(["constant_force", "uniform"]).item()
        return book, {name: paths.MODELS[name] for name in names}, options

    @property
    def book(self):
        return self.drawn[0]

    def call(self, function, book=None, **changes):
        book, (_, models, options) = self.book if book is None else book, self.drawn
        return function(book, self.table, paths.INTEREST, models, **options | changes)

    def value(self, book, **changes):
        return self.call(jointlife.value, book, **changes)

    @cached_property
    def values(self):
        return self.value(self.book)



def assert_same(found, expected, figures=FIGURES, within=1e-6):
    for figure in figures:
        np.testing.assert_allclose(found[figure], expected[figure], within, within, err_msg=figure)


@pytest.fixture(scope="module", params=[0])
def sample(request, select_table):
    return Sample(select_table, request.param)


def test_cash_flows_and_the_working_add_up_to_the_reserve(sample):
    flows = sample.call(jointlife.cashflows, group_by=["policy_id"])
    flows = flows.select("policy_id", "model", reserve=pl.col("pv_benefits") - pl.col("pv_premiums"))
    basis, book = sample.call(basis_and_book)
    working = pl.concat(
        explain.explain(basis, row).select(
            policy_id=pl.lit(row["policy_id"][0]), model="model", reserve="present_value"
        )
        for row in book.head(4).iter_slices(1)
    )
    for parts in (flows, working):
        sums = parts.group_by("policy_id", "model").sum()
        both = sums.join(sample.values, on=["policy_id", "model"])
        assert both.height >= 6
        np.testing.assert_allclose(both["reserve"], both["reserve_right"], atol=1e-6)


def test_the_mean_loss_is_the_reserve(sample):
    moments = by_policy.variances(*sample.call(basis_and_book)).sort("policy_no", "model_no")
    # The deviation's steps only approximate continuous payments and claims in a cut period.
    np.testing.assert_allclose(moments["mean"], sample.values["reserve"], 2e-2, 2e-2)


def test_reserves_by_year_are_those_of_a_later_valuation(sample):
    book = sample.book.filter(pl.col("issue_date").is_not_null(), pl.col("age_y").is_not_null())
    book = book.with_columns(issue_date=paths.day(-12), state=pl.lit("both"), state_duration=None)
    book = book.drop("death_year", "death_x", "death_y", strict=False)
    basis, in_force = sample.call(basis_and_book, book)
    years = by_policy.reserves_by_year(basis, in_force).filter(state="both")
    years = years.sort("policy_no", "model_no")
    today = sample.value(book)
    second = years.select(pl.col("benefits", "premiums", "expenses").list.get(1))
    net = second["benefits"] - today["annual_premium"] * second["premiums"]
    gross = second["benefits"] + second["expenses"] - today["gross_premium"] * second["premiums"]
    assert_same({"reserve": net, "gross_reserve": gross}, today, FIGURES[3:], within=3e-4)


def test_dates_say_what_ages_and_durations_do(sample):
    def months(name):
        return (pl.col(name) * 12).round().cast(pl.Int64)

    def before(day, count):
        return day.dt.offset_by(pl.format("-{}mo", count))

    by_age = sample.book.with_columns(months(f"age_{life}") / 12 for life in "xy")
    today, issue = pl.lit(paths.TODAY), pl.col("issue_date")
    died = before(today, months("state_duration"))
    by_date = by_age.with_columns(
        **{f"birth_{n}": before(issue.fill_null(today), months(f"age_{n}")) for n in "xy"},
        death_x=pl.when(state="only_y").then(died),
        death_y=pl.when(state="only_x").then(died),
    ).drop("age_x", "age_y", "state", "state_duration")
    in_months = (today.dt.year() - issue.dt.year()) * 12 + 1 - issue.dt.month().cast(pl.Int32)
    by_age = by_age.with_columns(duration=in_months / 12).drop("issue_date")
    assert_same(sample.value(by_date), sample.value(by_age))


def test_whole_ages_are_exact_ones(sample):
    book = sample.book.with_columns(pl.col("age_x", "age_y").floor(), state_duration=None)
    book = book.with_columns(death_year=pl.when(pl.col("state").str.starts_with("only")).then(1))
    exact = sample.value(book)
    assert_same(sample.value(book, age="last"), exact)


def test_next_to_no_lapses_are_none(sample):
    guaranteed = (pl.col("guarantee") > 0) | pl.col("guarantee_end").is_not_null()
    book = sample.book.filter(~guaranteed.fill_null(False))
    none, few = (
        sample.value(book.with_columns(lapse_rate=rate), standard_deviation=True)
        for rate in (0.0, 1e-9)
    )
    assert_same(few, none)
    assert_same(few, none, ["std_dev"], within=2e-2)


def test_a_policy_is_the_sum_of_its_tranches(sample):
    costs = {"maintenance_per_member": 0.1, "acquisition_per_member": 0.2, "maintenance": 0.01}
    products = {name: p | {"expenses": costs} for name, p in sample.drawn[2]["products"].items()}
    whole = sample.value(sample.book, products=products, standard_deviation=True)
    split = pl.concat(
        sample.book.with_columns(member_id="policy_id", policy_id=pl.col("policy_id") + n, amount=a)
        for n, a in (("a", 0.3), ("b", 0.7))
    )
    parts = sample.value(split, products=products).select(FIGURES)
    assert_same(parts.head(whole.height) + parts.tail(whole.height), whole)
    deviations = member_deviations(*sample.call(basis_and_book, split))[:, : sample.size]
    np.testing.assert_allclose(deviations.T.ravel(), whole["std_dev"], atol=1e-6)
