"""Two routes to one figure agree, on seeded policies whose features are combined at random.

Each seed's policies are written in several ways, and all of those are valued as one book.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import pytest
from jointlife.engine.results import by_policy, explain, portfolio
from jointlife.engine.valuation.revaluation import valuations

from jointlife import Bereavement
from tests import paths
from tests.engine.support import basis_and_book, values_by_model
from tests.support import policies

FIGURES = ("single_premium", "annual_premium", "gross_premium", "reserve", "gross_reserve")
COSTS = {"maintenance_per_member": 0.1, "acquisition_per_member": 0.2, "maintenance": 0.01}
ISSUE, TODAY = pl.col("issue_date"), pl.lit(paths.TODAY)
_COLUMNS = {"state": pl.String, "issue_date": pl.Date, "guarantee_end": pl.Date}
_COLUMNS |= dict.fromkeys(("state_duration", "lapse_rate", "guarantee"), pl.Float64)


def draw(rng):
    """One of the paths' policies at ages in whole months, with some terms that the paths lack."""
    case = (paths.held if rng.random() < 0.3 else paths.issued)(rng)
    row = {name: value for name, value in case.row.items() if not name.startswith("death_")}
    row |= {name: round(12 * row[name]) / 12 for name in ("age_x", "age_y")}
    if "state" in row:
        row["state_duration"] = int(rng.integers(case.now)) / 12
    elif rng.random() < 0.2:
        row |= {"age_y": None, "proportion_married": rng.choice([0, 0.7]).item()}
    if not (case.policy.guarantee or case.policy.paid_in_full_until) and rng.random() < 0.5:
        row |= {"lapse_rate": 0.15, "surrender_share": rng.choice([0, 0.6]).item()}
    for name, value in (("timing", "continuous"), ("claims", "immediate"), ("multiplier_x", 1.3)):
        row |= {name: value} if rng.random() < 0.15 else {}
    return paths.Case(row, case.product | {"expenses": COSTS}, case.policy)


def years_before(day, years):
    return day.dt.offset_by(pl.format("-{}mo", (12 * pl.col(years)).round().cast(pl.Int64)))


def rewritten(book):
    died = years_before(TODAY, "state_duration")
    months = 12 * (paths.TODAY.year - ISSUE.dt.year()) + 1 - ISSUE.dt.month().cast(pl.Int32)
    guaranteed = (pl.col("guarantee") > 0) | pl.col("guarantee_end").is_not_null()
    can_lapse = book.filter(~guaranteed.fill_null(False))
    couples = book.filter(ISSUE.is_not_null(), pl.col("age_y").is_not_null())
    return {
        "drawn": book,
        "by duration": book.with_columns(duration=months / 12).drop("issue_date"),
        "by dates": book.with_columns(
            **{f"birth_{n}": years_before(ISSUE.fill_null(TODAY), f"age_{n}") for n in "xy"},
            death_x=pl.when(state="only_y").then(died),
            death_y=pl.when(state="only_x").then(died),
        ).drop("age_x", "age_y", "state", "state_duration"),
        "by a rule": book.with_columns(
            indexation=pl.when(indexation=0).then(pl.lit("0")).otherwise(pl.lit("five"))
        ),
        "no lapses": can_lapse.with_columns(lapse_rate=0),
        "few lapses": can_lapse.with_columns(lapse_rate=1e-9),
        "first tranche": book.with_columns(member_id="policy_id", amount=0.3),
        "second tranche": book.with_columns(member_id="policy_id", amount=0.7),
        "a year old": couples.with_columns(
            issue_date=paths.day(-12), indexation=pl.lit("five")
        ).drop("state", "state_duration"),
    }


@dataclass
class Sample:
    table: dict
    seed: int
    size: int = 6

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        book, products = paths.book_of([draw(rng) for _ in range(self.size)])
        self.drawn = pl.concat([book, pl.DataFrame(schema=_COLUMNS)], how="diagonal_relaxed")
        self.model = rng.choice(["frank", "markov", "fading"]).item()
        self.options = {"products": products, "valuation_date": paths.TODAY, "age_gap": 0}
        self.options["fractional_ages"] = rng.choice(["constant_force", "uniform"]).item()
        self.basis, self.book = self.read(rewritten(self.drawn), age="exact")

    def read(self, ways, **options):
        named = (
            rows.with_columns(policy_id=way + " " + pl.col("policy_id"))
            for way, rows in ways.items()
        )
        book, models = pl.concat(named, how="diagonal_relaxed"), {"m": paths.MODELS[self.model]}
        if "by a rule" in ways:
            options |= {
                "inflation": {"flat": {"rate": 0.05}},
                "increases": {"five": {"index": "flat"}},
            }
        return basis_and_book(book, self.table, paths.INTEREST, models, **self.options | options)

    @cached_property
    def values(self):
        moments = by_policy.variances(self.basis, self.book).sort("policy_no")
        return values_of(self.basis, self.book).hstack(moments)


def values_of(basis, book):
    (valuation,) = valuations(basis, book)
    values = by_policy.policy_values(valuation, valuation.reserves())["m"]
    return book.select("policy_id").hstack(values)


def written(way, frame):
    return frame.filter(pl.col("policy_id").str.starts_with(way))


def assert_same(found, expected, figures=FIGURES, within=1e-6):
    for figure in figures:
        np.testing.assert_allclose(found[figure], expected[figure], within, within, err_msg=figure)


@pytest.fixture(scope="module", params=[0])
def sample(request, select_table):
    return Sample(select_table, request.param)


def test_cash_flows_the_working_and_the_mean_loss_give_the_reserve(sample):
    book, values = written("drawn", sample.book), written("drawn", sample.values)
    (flows,) = portfolio.value(sample.basis, False, book).tables["cashflows"]
    for product, reserve in zip(book["product"], values["reserve"], strict=True):
        paid = flows.filter(product=product)
        assert (paid["pv_benefits"] - paid["pv_premiums"]).sum() == pytest.approx(reserve, abs=1e-6)
    for row in range(sample.size // 3):
        working = explain.explain(sample.basis, book[row])
        assert working["present_value"].sum() == pytest.approx(values["reserve"][row], abs=1e-6)
    # The deviation's steps only approximate continuous payments and claims in a cut period.
    np.testing.assert_allclose(values["mean"], values["reserve"], 2e-2, 2e-2)


def test_reserves_by_year_are_those_of_a_later_valuation(sample):
    book, today = written("a year old", sample.book), written("a year old", sample.values)
    years = by_policy.reserves_by_year(sample.basis, book).filter(state="both").sort("policy_no")
    benefits, annuity, costs = years.select(pl.col("benefits", "premiums", "expenses").list.get(1))
    reserves = {
        "reserve": benefits - today["annual_premium"] * annuity,
        "gross_reserve": benefits + costs - today["gross_premium"] * annuity,
    }
    assert_same(reserves, today, reserves, within=3e-4 if sample.model == "fading" else 1e-6)


@pytest.mark.parametrize(
    "ways",
    [
        ("drawn", "by duration"),
        ("drawn", "by dates"),
        ("drawn", "by a rule"),
        ("no lapses", "few lapses"),
    ],
    ids=str,
)
def test_two_ways_to_write_a_policy(sample, ways):
    one, other = (written(way, sample.values) for way in ways)
    assert one["reserve"].abs().sum() > 0
    assert_same(one, other)
    assert_same(one, other, ["std_dev"], within=2e-2 if "no lapses" in ways else 1e-6)


def test_a_policy_is_the_sum_of_its_tranches(sample):
    first, second, whole = (written(way, sample.values) for way in ("first", "second", "drawn"))
    assert_same(first[FIGURES] + second[FIGURES], whole)
    np.testing.assert_allclose(first["member_variance"].sqrt(), whole["std_dev"], atol=1e-6)


def test_whole_ages_and_a_death_by_year_duration_and_date(sample):
    book = sample.drawn.with_columns(pl.col("age_x", "age_y").floor())
    ways = {way: rows for way, rows in rewritten(book).items() if way.startswith("by d")}
    died = pl.col("duration") - pl.col("state_duration")
    year = pl.min_horizontal((died + 1e-6).floor() + 1, pl.col("duration").ceil())
    by_year = ways["by duration"].with_columns(death_year=pl.when(died.is_not_null()).then(year))
    ways["by year"] = by_year.drop("state_duration")
    whole = values_of(*sample.read(ways, age="last"))
    assert_same(written("by duration", whole), written("by dates", whole))
    if sample.model != "fading":  # which uses the very day
        assert_same(written("by duration", whole), written("by year", whole))
    exact = values_of(*sample.read({"by year": ways["by year"]}, age="exact"))
    assert_same(exact, written("by year", whole))


def test_a_common_shock_pays_its_own_sum_as_under_the_markov_couple():
    sums = {"both->only_x": 1, "both->only_y": 1, "both->none": 2}
    products = {"double": {"on_transition": sums, "claims": "immediate"}}
    hardly_fading = Bereavement((1, 1), (0, 0), (1e-9, 1e-9), 3, common_shock=0.01)
    models = {"fading": hardly_fading, "markov": hardly_fading.without_fading}
    values = values_by_model(policies(product="double", term=10), models, products=products)
    assert_same(values["fading"], values["markov"])
