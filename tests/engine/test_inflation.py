"""Indices, rules of increase, and what is measured against them, by closed forms."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from jointlife.engine.assumptions.inflation import Index, Rule
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.results import scenarios
from jointlife.engine.settings.basis import Scenario

import jointlife
from jointlife import InputError, ModelError
from tests.engine.support import basis_and_book
from tests.support import TABLE, policies, published_data

TODAY = date(2027, 1, 1)
CERTAIN = {"certain": {"annuity": dict.fromkeys(("both", "only_x", "only_y", "none"), 1)}}
CURVE = pl.DataFrame({"term": [1, 3], "rate": [0.05, 0.03]})
LINKED = {"inflation": {"rpi": {"rate": CURVE}}, "increases": {"rpi": {"index": "rpi"}}}


def payments(index, rule=(), interest=0.0, today=TODAY, column="amount", **row):
    """Of an annuity-certain of 1 for six years that follows the rule."""
    row = {"product": "certain", "term": 6, "premium_term": 0, "indexation": "rule"} | row
    working = jointlife.explain(
        policies(row),
        TABLE,
        interest,
        products=CERTAIN,
        inflation={"prices": index},
        increases={"rule": {"index": "prices", **dict(rule)}},
        valuation_date=today,
    )
    return working[column].to_numpy()


@pytest.mark.parametrize(("cap", "rate"), [(0.05, 2.949143), (0.03, 2.414323), (0.025, 2.131382)])
def test_the_expected_increase_under_a_floor_and_a_cap(cap, rate):
    rule = Rule("", Index(Interest((0.03,)), 0.03, 0.015), 0.0, cap)
    assert 100 * rule.increase(np.array([2.0])) == pytest.approx([rate], abs=5e-7)


def test_an_unlimited_rule_gives_the_index_with_its_margin():
    spot = np.array([0.055, np.nan, 0.035])
    paid = payments({"rate": CURVE, "margin": "0.5%", "volatility": 0.02})
    assert paid[[1, 3]] == pytest.approx((1 + spot[[0, 2]]) ** [1, 3])
    assert paid[5] / paid[4] == pytest.approx((paid[3] / paid[1]) ** 0.5)


def test_a_margin_by_year_begins_on_the_first_of_january_and_the_first_reaches_back():
    index = {"rate": 0.03, "margin": {"2029": -0.01, "2030": "1%"}}
    paid = payments(index, today=date(2027, 7, 1))
    rises = [1.02, 1.02, (1.02 * 1.04) ** 0.5, 1.04, 1.04]
    assert paid[1:] == pytest.approx(np.cumprod(rises))


def test_an_announced_increase_replaces_that_years_alone():
    rule = {"cap": 0.025, "announced": {"2028": 0.06}}
    assert payments({"rate": 0.03}, rule)[1:4] == pytest.approx(1.06 * 1.025 ** np.arange(3))


def test_an_amount_at_issue_has_grown_at_the_past_rate_within_the_limits():
    index, since = (
        {"rate": 0.02, "past": 0.08, "volatility": 0.0},
        {"duration": 2, "premium_term": 1},
    )
    paid = payments(index, {"cap": 0.05}, **since)
    assert paid == pytest.approx(1.05**2 * 1.02 ** np.arange(4))
    today = payments(index, {"cap": 0.05}, **since, amount=None, current_amount=1)
    assert today == pytest.approx(1.02 ** np.arange(4))


def test_revaluation_is_capped_over_the_whole_deferment():
    row = {"revaluation": "rule", "term": None, "end_date": date(2031, 1, 1)}
    for cap, first in ((0.035, 1.03**3), (0.02, 1.02**3)):
        paid = payments({"rate": CURVE}, {"cap": cap}, start_date=date(2030, 1, 1), **row)
        assert paid == pytest.approx([first])


def test_segment_rates_discount_each_payment_by_its_own_term():
    interest = {"segments": [0.04, "5%", 0.06]}
    discount = payments({"rate": 0.0}, interest=interest, column="discount_factor", term=22)
    years = np.arange(22)
    assert discount == pytest.approx(
        np.select([years < 5, years < 20], [1.04, 1.05], 1.06) ** -years
    )


def test_a_margin_is_added_to_every_spot_rate():
    interest = {"path": CURVE, "margin": "0.5%"}
    discount = payments({"rate": 0.0}, interest=interest, column="discount_factor")
    assert discount[[1, 3]] == pytest.approx([1.055**-1, 1.035**-3])


def test_cash_flows_in_todays_money():
    book = policies({"indexation": "rpi"}, {}, product="certain", term=4, premium_term=0)
    indices = LINKED | {"inflation": LINKED["inflation"] | {"flat": {"rate": 0.1}}}
    flows = jointlife.cashflows(book, TABLE, 0.03, products=CERTAIN, **indices)
    prices = flows["benefits"].to_numpy() - 1
    assert prices[[1, 3]] == pytest.approx([1.05, 1.03**3])
    assert flows["real_benefits"].to_list() == pytest.approx(1 + 1 / prices)
    other = jointlife.cashflows(book, TABLE, 0.03, products=CERTAIN, deflator="flat", **indices)
    assert other["real_benefits"].to_list() == pytest.approx((1 + prices) / 1.1 ** np.arange(4))


def test_ie01_and_each_scenario_are_a_valuation_on_the_other_basis():
    rows = [
        {"start_date": date(2031, 3, 1), "revaluation": "rpi", "spouse_from": "death"},
        {"start_date": date(2030, 1, 1), "commutation": 0.2, "commutation_factor": 12},
        {"lapse_rate": 0.05, "surrender_share": 0.5, "mortality_x": "own"},
    ]
    book = policies(*rows, product="pension", spouse_share=0.5, premium_term=0, indexation="rpi")

    def options(inflation=0.0, improvement=0.0):
        return {
            "inflation": {
                "rpi": {"rate": CURVE.with_columns(pl.col("rate") + inflation), "volatility": 0.01}
            },
            "increases": {"rpi": {"index": "rpi", "floor": 0, "cap": 0.04}},
            "mortality": {"own": {"improvement": {"M": 0.02 + improvement, "F": improvement}}},
            "improvement": 0.01 + improvement,
            "table_year": 2012,
            "valuation_date": TODAY,
        }

    interest = {"segments": [0.04, 0.05, 0.06]}
    (base,), (higher,), (moved,) = (
        jointlife.liability(book, TABLE, rates, **options(*moves)).to_dicts()
        for rates, moves in (
            (interest, ()),
            (interest, (1e-4,)),
            ({"segments": [0.05, 0.06, 0.07]}, (-0.01, 0.005)),
        )
    )
    assert base["ie01"] == pytest.approx(higher["reserve"] - base["reserve"], rel=1e-8)
    basis, rows = basis_and_book(book, TABLE, interest, None, **options())
    named = {"all": Scenario(interest=0.01, inflation=-0.01, improvement=0.005)}
    totals = scenarios.scenarios(basis, named, rows).filter(scenario="all")
    assert totals["reserve"].sum() == pytest.approx(moved["reserve"])


def test_a_scenario_improves_a_basis_that_has_no_improvement_from_today():
    book, dated = policies(premium_term=0), {"valuation_date": TODAY}
    basis, rows = basis_and_book(book, TABLE, 0.03, None, **dated)
    totals = scenarios.scenarios(basis, {"s": Scenario(improvement=0.01)}, rows).filter(
        scenario="s"
    )
    improved = jointlife.value(book, TABLE, 0.03, improvement=0.01, table_year=2027, **dated)
    assert totals["reserve"].sum() == pytest.approx(improved["reserve"].item())


def test_the_bank_of_englands_workbook_is_read_as_it_comes():
    index, day = {"rate": published_data("layouts/boe_inflation_daily.xlsx")}, date(2025, 4, 25)
    assert payments(index, today=day, term=11)[10] == pytest.approx(np.exp(0.3317181))


def test_a_nominal_curve_as_an_index_is_doubted():
    curve = {"path": CURVE.rename({"rate": "Nominal spot"}), "columns": {"rate": "Nominal spot"}}
    with pytest.warns(UserWarning, match="is not an inflation curve"):
        payments({"rate": curve})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"increases": {"lpi": {"cap": 0.05}}}, "increases.lpi: the rule names no index"),
        (
            {"increases": {"lpi": {"index": "cpi"}}},
            r"increases.lpi.index: there is no \[inflation.cpi\]",
        ),
        (
            {"increases": {"lpi": {"index": "rpi", "floor": 0.03, "cap": "2%"}}},
            "increases.lpi: cap = 0.02 is below floor = 0.03",
        ),
        ({"increases": {"5": {"index": "rpi"}}}, "increases.5: begin its name with a letter"),
        ({"increases": {"a": {"index": "rpi", "announced": 0.03}}}, "give the calendar year"),
        (
            {"products": {"p": {"extends": "pension", "revaluation": "lpi"}}},
            r"products.p.revaluation: there is no \[increases.lpi\]; declare it, or use one of rpi",
        ),
        (
            {"increases": {"cpi": {"index": "rpi"}}},
            "line 1, column indexation.*'rpi'.*there are cpi",
        ),
        ({"increases": {}}, r"'rpi' is not a finite number, or the name of a rule.*\[increases"),
    ],
)
def test_what_names_nothing_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        jointlife.value(policies(indexation="rpi"), TABLE, 0.03, **LINKED | options)


def test_a_rule_that_no_policy_follows_and_a_cap_in_per_cent_are_doubted():
    rules = {"increases": {"lpi": {"index": "rpi", "cap": 0.5}}}
    with pytest.warns(UserWarning) as warned:
        jointlife.value(policies(), TABLE, 0.03, **LINKED | rules)
    said = " ".join(str(warning.message) for warning in warned)
    assert "increases.lpi.cap: 0.5 means 50%" in said and "[increases.lpi] is used by no" in said


def test_a_quote_is_the_value_of_the_same_policy():
    terms = {"indexation": "rpi", "revaluation": "rpi", "spouse_share": 0.5, "spouse_from": "death"}
    terms |= {"commutation": 0.2, "commutation_factor": 15, "frequency": 12, "guarantee": 5}
    options = LINKED | {"valuation_date": TODAY}
    book = policies(terms, product="pension", start_date=date(2032, 1, 1), premium_term=0)
    value = jointlife.value(book, TABLE, 0.03, **options)["reserve"].item()
    own = {"products": {"own": {"extends": "pension", "retirement_age": 65} | terms}}
    for given in (terms | {"deferral": 5}, terms | {"retirement_age": 65}, own):
        product = "own" if given is own else "pension"
        quote = jointlife.quote(60, 57, TABLE, 0.03, product=product, amount=1, **options | given)
        assert quote["single_premium"].item() == pytest.approx(value)
        assert value / 5 < quote["annual_premium"].item() < value / 4
    for given, why in (({"deferral": 5}, "no commutation_factor"), ({}, "no use for commutation")):
        with pytest.raises(ModelError, match=why):
            jointlife.quote(60, None, TABLE, 0.03, commutation=0.2, product="life_annuity", **given)


def test_a_book_that_rises_as_expected_has_no_amendments():
    row = {"product": "life_annuity", "birth_x": date(1960, 5, 1), "indexation": "rpi"}
    before = pl.DataFrame(
        {"policy_id": "A", "amount": 100.0, "next_increase": date(2027, 4, 1)} | row
    )
    after = before.with_columns(amount=105.0, next_increase=date(2028, 4, 1))
    dates, options = (TODAY, date(2028, 1, 1)), LINKED | {"age": "exact"}
    parts = jointlife.analysis_of_change(before, after, TABLE, 0.03, dates=dates, **options)
    assert parts.filter(part="amendments")["change"].item() == pytest.approx(0, abs=1e-8)
    first, last = (
        jointlife.value(book, TABLE, 0.03, valuation_date=day, **options)["reserve"].item()
        for book, day in zip((before, after), dates, strict=True)
    )
    assert parts["change"].sum() == pytest.approx(last - first)
