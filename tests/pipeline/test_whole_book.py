"""Every figure for the whole book also covers the policies that a model cannot value."""

import shutil
from datetime import date

import polars as pl
import pytest
from jointlife.warehouse.checks.totals import risk_covers_the_book, totals_agree
from jointlife.warehouse.config.parsing import parse
from jointlife.warehouse.presentation.highlights import Highlights
from jointlife.warehouse.store.store import Store

import jointlife
from jointlife import Copula
from tests import couples
from tests.support import TABLE, Project, policies

FRANK, INDEPENDENT = {"frank": Copula("frank", 3.0)}, {"independent": Copula()}
SETTINGS = """
[risk]
standard_deviation = true
[scenarios.longevity]
mortality = 0.8
[results]
group_by = ["product"]
[compute]
reserves_by_year = false
[fit.copula]
families = ["frank"]
orientations = ["survival"]
[models.frank]
kind = "copula"
family = "frank"
theta = 3.0
[models.independent]
kind = "independent"
"""
# The copula cannot value three lives, and the new cover's reserve is zero.
BOOK = policies(
    {"product": "pension", "amount": 10_000, "spouse_share": 0.5, "premium_term": 0},
    {"product": "family_pension", "amount": 20_000, "age_z": 10, "premium_term": 0},
    {"product": "second_death", "amount": 500_000, "premium_term": 20},
)


def values(book, interest=0.03, **options):
    """The couples under the copula, and the family apart as independent lives."""
    is_family = pl.col("product") == "family_pension"
    parts = (book.filter(~is_family), FRANK), (book.filter(is_family), INDEPENDENT)
    return pl.concat(jointlife.value(rows, TABLE, interest, m, **options) for rows, m in parts)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """No model is fitted to its lifetimes, in which no partner's death is recorded."""
    lifetimes = couples.in_force(couples.MARKOV, 300).with_columns(death_y=None)
    inputs = {"portfolio": BOOK, "lifetimes": {"path": lifetimes} | couples.OBSERVED}
    return Project(tmp_path_factory.mktemp("mixed")).configure(SETTINGS, **inputs).run()


@pytest.fixture
def store(mixed, tmp_path):
    """A copy that a test may change."""
    copy = Store.for_writing(shutil.copy(mixed.archive.link, tmp_path / "copy.duckdb"))
    yield copy
    copy.close()


def test_each_total_has_the_family_pension_under_the_copula(mixed):
    each = values(BOOK, standard_deviation=True)
    whole = 3, each["reserve"].sum()
    for columns, rows in (
        ("sum(policies), sum(reserve)", "liability WHERE true"),
        ("sum(policies), sum(reserve)", "liability_products WHERE true"),
        ("policies, reserve", "liability_scenarios WHERE scenario = 'base'"),
        ("policies, reserve", "run_totals WHERE whole_book"),
        ("policies, mean", "portfolio_risk WHERE true"),
    ):
        found = mixed.sql(f"SELECT {columns} FROM {rows} AND model = 'frank'").cast(pl.Float64)
        assert found.row(0) == pytest.approx(whole), rows
    assert mixed.value("SELECT std_dev FROM portfolio_risk WHERE model = 'frank'") == pytest.approx(
        (each["std_dev"] ** 2).sum() ** 0.5
    )
    own = "SELECT sum(policies) FROM scenarios WHERE model = 'frank' AND scenario = 'base'"
    assert mixed.value(own) == 2


def test_the_summary_has_the_whole_books_duration_products_and_scenarios(mixed, store):
    main = Highlights.of(store, parse(mixed.archive.current().configuration))
    today = values(BOOK)
    premium = today.select("policy_id", premium="annual_premium").filter(policy_id="P3")
    book, reserve = BOOK.join(premium, on="policy_id", how="left"), today["reserve"].sum()

    def at_todays_premiums(interest=0.03, **options):
        return values(book, interest, **options)["reserve"].sum()

    slope = (at_todays_premiums(0.03 - 1e-8) - reserve) / 1e-8
    pv01 = at_todays_premiums(0.0299) - reserve
    assert mixed.value("SELECT count(*) FROM liability WHERE duration IS NULL") == 2
    assert main.liability.rows[0] == pytest.approx(
        ["frank", 3, reserve, 1.03 * slope / reserve, pv01]
    )
    assert sum(row[2] for row in main.products.rows) == pytest.approx(reserve)
    assert main.products.rows[0][-1] == "independent"
    stressed = at_todays_premiums(mortality_multiplier=0.8)
    assert main.scenarios.rows[0][1] == pytest.approx(stressed - reserve)


def test_the_checks_see_a_total_that_lacks_a_policy(store):
    assert totals_agree(store).passed and risk_covers_the_book(store).passed
    store.execute("UPDATE liability_scenarios SET reserve = reserve - 1")
    assert "but liability_scenarios has" in totals_agree(store).concern
    store.execute("DELETE FROM policy_moments WHERE model_no = (SELECT max(model_no) FROM models)")
    assert "family_pension under independent" in risk_covers_the_book(store).concern
    assert store.rows("SELECT policies, std_dev FROM portfolio_risk") == [(3, None)] * 2


def test_a_revaluation_moves_the_whole_book_and_is_held_on_a_fit_to_missing_deaths(mixed, tmp_path):
    warning = mixed.value("SELECT detail FROM checks WHERE name = 'deaths_recorded' AND NOT passed")
    assert "0 deaths of y" in warning
    project = mixed.copy(tmp_path / "project")
    settings = (project.root / "jointlife.toml").read_text("utf-8").replace("0.03", "0.04")
    # The family pension gets another stand-in, which is no effect of interest.
    family = {"kind": "hierarchical", "family": "gumbel", "tree": {"theta": 2, "lives": [*"xyz"]}}
    settings = settings.replace(
        '[models.independent]\nkind = "independent"',
        '[models.fitted]\nkind = "copula"\n[models.family]\nkind = "hierarchical"\n'
        'family = "gumbel"\ntree = { theta = 2, lives = ["x", "y", "z"] }',
    )
    project.write("jointlife.toml", settings)
    record = project.attempt("revaluation")
    assert record.status == "held" and record.reason.startswith("fitted_on_recorded_deaths")
    assert "give fitted fixed parameters" in record.reason and "\n" not in record.reason

    first, second = (values(BOOK, rate)["reserve"].sum() for rate in (0.03, 0.04))
    last = jointlife.liability(BOOK, TABLE, 0.04, FRANK | {"family": family})["reserve"][0]
    with project.archive.opened(record) as held:
        ends = held.rows("SELECT reserve_after FROM analysis_of_change WHERE model = 'frank'")
    assert [end for (end,) in ends] == pytest.approx([*[first] * 4, second, last])
    assert abs(last - second) > 1000


def test_the_apis_analysis_of_change_adds_up_to_the_whole_books():
    later = BOOK.with_columns(pl.col("age_x", "age_y", "age_z") + 1).head(2)
    dates = date(2026, 12, 31), date(2027, 12, 31)
    parts = jointlife.analysis_of_change(
        BOOK.head(2), later, TABLE, 0.03, FRANK | INDEPENDENT, dates=dates
    )
    move = values(later)["reserve"].sum() - values(BOOK.head(2))["reserve"].sum()
    assert parts.filter(model="frank")["change"].sum() == pytest.approx(move)
