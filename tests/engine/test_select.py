"""Select rates run from issue: the age steps on birthdays, and the duration on anniversaries."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.core.schedule import Schedule
from jointlife.engine.models.life import Life

import jointlife
from jointlife.api.arguments import life_tables
from tests import paths
from tests.engine.support import values_by_model
from tests.support import policies

EXACT = {"age": "exact", "valuation_date": paths.TODAY}
Q = paths.QX["M"]


def survives(age, years):
    """A man selected at this age between 60 and 61, over whole years."""
    before_birthday = 61 - age
    shares = [*paths.SELECT, 1, 1][:years]
    return np.prod(
        [
            (1 - share * Q[k]) ** before_birthday * (1 - share * Q[k + 1]) ** (1 - before_birthday)
            for k, share in enumerate(shares)
        ]
    )


def test_a_day_of_age_does_not_cost_a_year_of_selection(select_table):
    births = [date(1966, 1, 1), date(1966, 1, 2), date(1966, 7, 1)]
    rows = [{"birth_x": born, "issue_date": paths.TODAY} for born in births]
    book = policies(*rows, product="term_insurance", term=2).drop("age_x", "age_y")
    cover = jointlife.value(book, select_table, 0.0, **EXACT)["single_premium"]
    assert cover[0] == pytest.approx(1 - (1 - 0.4 * Q[1]) * (1 - 0.7 * Q[2]))
    assert cover[1] == pytest.approx(cover[0], rel=1e-3)
    assert cover[2] == pytest.approx(1 - survives(60.5, 2))

    terms = {"product": "term_insurance", "term": 2, "amount": 1}
    quoted = jointlife.quote(births[2], None, select_table, 0.0, **terms, **EXACT)
    assert quoted["single_premium"].item() == pytest.approx(cover[2])


def test_the_oldest_select_age_keeps_its_rates_for_the_whole_period(select_table):
    book = policies(product="term_insurance", term=2, age_x=66.9).drop("age_y")
    cover = jointlife.value(book, select_table, 0.0, **EXACT)["single_premium"].item()
    assert cover == pytest.approx(1 - (1 - 0.4 * Q[6]) * (1 - 0.7 * Q[7]))


@pytest.mark.parametrize("kind", ["intensities", "probabilities"])
def test_a_model_with_states_of_its_own(kind, select_table):
    model = {
        "kind": "multistate",
        "states": ["well", "dead"],
        kind: {"well->dead": {"life_table": 1}},
    }
    rows = [{"duration": 0}, {"duration": 1}]
    book = policies(*rows, product="saving", age_x=60.3, term=3).drop("age_y")
    options = {"products": {"saving": {"maturity": {"well": 1}}}} | EXACT
    values = values_by_model(book, {"m": model}, select_table, 0.0, **options)["m"]
    assert values["single_premium"][0] == pytest.approx(survives(60.3, 3))
    assert values["reserve"][1] == pytest.approx(survives(60.3, 3) / survives(60.3, 1))


def test_uniform_deaths_follow_each_rate_for_its_part_of_the_year(select_table):
    tables = life_tables(select_table)
    mortality = Mortality(tables["life_table"], tables["select_rates"], fractional_ages="uniform")
    man, age, multiplier = np.zeros(1, np.int64), np.array([60.25]), np.array([1.5])
    curve = mortality.curve(man, age, man, man)
    # From the start to the end of each part, in years since the birthday.
    parts = [(0.4 * Q[0], 0.25, 1), (0.4 * Q[1], 0, 0.25), (0.7 * Q[1], 0.25, 1)]
    expected = np.cumprod([(1 - end * 1.5 * q) / (1 - start * 1.5 * q) for q, start, end in parts])
    life = Life(mortality, curve, multiplier, age, 2)
    quarterly = life.survival(Schedule("arrears", 4).dates(np.zeros(1), 2))
    np.testing.assert_allclose(quarterly[0, [2, 3, 6]], expected)
    lx = mortality.survival(curve, np.array([[60.25, 61, 61.25, 62]]), multiplier)[0]
    np.testing.assert_allclose(lx[1:] / lx[0], expected)
    later = Life(mortality, curve, multiplier, age + 1.75, 1)
    np.testing.assert_allclose([life.reached.item(), later.reached.item()], lx[[0, 3]])


def test_the_working_shows_the_rate_that_applies_from_each_date(select_table):
    book = policies(product="life_annuity", age_x=60.75, frequency=2).drop("age_y")
    rates = jointlife.explain(book, select_table, 0.03, **EXACT)["q_x"].head(5)
    np.testing.assert_allclose(rates, [0.4 * Q[0], 0.4 * Q[1], 0.7 * Q[1], 0.7 * Q[2], Q[2]])


@pytest.mark.parametrize(("basis", "age"), [("last", 60), ("exact", 60.5)])
def test_a_paid_up_policy_issued_today_is_worth_its_single_premium(basis, age, select_table):
    rows = [
        {"issue_date": paths.TODAY, "premium_term": 1},
        {"issue_date": paths.TODAY},
        {"duration": 0},
        {},
    ]
    terms = {"timing": "arrears", "indexation": 0.05, "premium_term": 0, "term": 3}
    book = policies(*rows, product="life_annuity", age_x=age, **terms).drop("age_y")
    values = jointlife.value(book, select_table, 0.0, **EXACT | {"age": basis})
    expected = sum(1.05**k * survives(age, k + 1) for k in range(3))
    assert [values["single_premium"][0], *values["reserve"][1:3]] == pytest.approx([expected] * 3)
    never_issued = jointlife.value(book.tail(1), paths.TABLE, 0.0, **EXACT | {"age": basis})
    assert values["reserve"][3] == pytest.approx(never_issued["reserve"].item())


def test_expected_deaths_are_those_that_a_valuation_expects(select_table):
    lives = {"birth_x": date(1960, 7, 2), "birth_y": date(1959, 10, 2), "death_x": None}
    book = pl.DataFrame([lives | {"death_y": None, "issue_date": date(2021, 1, 1)}])
    models = {name: paths.MODELS[name] for name in ("independent", "frank")}
    cells = jointlife.experience(book, select_table, models, observed_until=date(2024, 1, 1))
    for name in models:
        both_live = paths.chances(name, 60.5, 61.25, paths.SELECT) @ (paths.state_at(36) == 0)
        # The experience counts years of 365.25 days.
        expected = cells.filter(model=name)["expected"].sum()
        assert expected == pytest.approx(-np.log(both_live), rel=3e-3)
