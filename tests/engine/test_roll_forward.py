"""An extract of an earlier date, valued on expected experience since."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import jointlife
from jointlife import Copula, InputError, Markov
from tests.engine.test_movement import CURVE, END, START, members, parts_of
from tests.support import EXPECTED, TABLE, alive, policies

pytestmark = pytest.mark.filterwarnings("ignore")
JULY = date(2027, 7, 1)


def as_at(book, day=START):
    return {"path": book, "as_at": day}


def test_the_reference_scheme_half_a_year_on():
    folder = EXPECTED / "scheme"
    models = {"independent": Copula(), "copula": Copula("frank", 3.37, "survival")}
    models["markov"] = Markov(0.15, 0.1, 0.3, 0.6)
    basis = {"age": "exact", "improvement": 0.0125, "table_year": 2020, "age_gap": 3}
    rows = jointlife.liability(
        as_at(folder / "members.csv"),
        *(folder / "life_table.csv", folder / "curve.csv", models),
        mortality={"manual": {"mortality_multiplier": 1.3}},
        valuation_date=JULY,
        **basis,
    )
    assert dict(rows.select("model", "reserve").rows()) == pytest.approx(
        {"independent": 1_498_523.95, "copula": 1_506_350.65, "markov": 1_451_322.54}, rel=2e-6
    )


def test_increases_and_revaluation_since_the_extract_follow_past_inflation():
    book = members(
        {"indexation": "rpi", "next_increase": "2027-04-01"},
        {"revaluation": "capped", "start_date": "2031-01-01"},
    )
    options = {
        "inflation": {"rpi": {"rate": 0.02, "past": 0.1}},
        "increases": {"rpi": {"index": "rpi"}, "capped": {"index": "rpi", "cap": 0.05}},
        "valuation_date": END,
        "age": "exact",
    }
    t = np.arange(1.0, 60)
    each = 1000 * alive("M", 70, t) * 1.03 ** (1 - t)
    # The cap of 5% a year is on all four years from the extract, so it does not bite.
    expected = [each @ (1.1 * 1.02 ** (t - 1)), each[3:].sum() * 1.1 * 1.02**3]
    values = jointlife.value(as_at(book), TABLE, 0.03, **options)["reserve"]
    assert values.to_list() == pytest.approx(expected)
    working = jointlife.explain(as_at(book), TABLE, 0.03, policy_id="P1", **options)
    assert working.select("date", "time", "age_x").row(0) == (END, 0, 71)
    assert working["amount"][0] == pytest.approx(1100)
    assert working["present_value"].sum() == pytest.approx(expected[0])


def test_the_standard_deviation_includes_the_deaths_since_the_extract():
    options = {"valuation_date": JULY, "age": "exact", "standard_deviation": True}
    row = jointlife.value(as_at(members()), TABLE, 0.03, **options).row(0, named=True)
    t = np.arange(0.0, 60)
    dies, paid = -np.diff(alive("M", 70, t), append=0), np.cumsum((t > 0) * 1.03 ** (0.5 - t))
    assert row["reserve"] == pytest.approx(1000 * dies @ paid)
    assert row["std_dev"] == pytest.approx(1000 * np.sqrt(dies @ paid**2 - (dies @ paid) ** 2))


def test_the_cash_flows_are_the_extracts_own_from_the_valuation_date():
    terms = {"term": 20, "premium_term": 20, "issue_date": "2017-03-01", "amount": 1000}
    book = policies(
        {"product": "endowment", "lapse_rate": 0.1, "surrender_share": 0.8},
        {"product": "first_death", "claims": "immediate"},
        {"product": "last_survivor_annuity", "frequency": 4, "timing": "arrears"},
        **terms,
    )
    options = {"cashflow_step": "month", "age": "exact"}
    whole = jointlife.cashflows(book, TABLE, 0.03, valuation_date=START, **options)
    left = jointlife.cashflows(as_at(book), TABLE, 0.03, valuation_date=JULY, **options)
    whole = whole.filter(pl.col("period") >= 6).with_columns(pl.col("period") - 6)
    for column in ("period", "benefits", "premiums", "surrenders"):
        assert left[column].to_list() == pytest.approx(whole[column].to_list())
    values = jointlife.value(as_at(book), TABLE, 0.03, valuation_date=JULY, age="exact")
    value = (whole["pv_benefits"] - whole["pv_premiums"]).sum() * 1.03**0.5
    assert values["reserve"].sum() == pytest.approx(value)


def test_one_extract_moves_only_by_time_until_the_next_brings_its_deaths():
    book = members({}, {}, frequency=12, amount=1200)
    dates = date(2027, 3, 1), date(2027, 6, 1)
    parts = parts_of(as_at(book), as_at(book), dates, CURVE)
    assert {p for p, change in parts.items() if change} == {"interest", "payments", "roll_down"}
    assert parts["payments"] == pytest.approx(-200 * alive("M", 70, np.arange(2, 5) / 12).sum())

    dates = date(2027, 12, 1), date(2028, 2, 1)
    parts = parts_of(as_at(book), as_at(book.head(1), END), dates)
    t = np.arange(1, 600) / 12
    each = 100 * alive("M", 71, t) @ 1.03 ** (1 / 12 - t)
    assert parts["expected_deaths"] == pytest.approx(-2 * each * (1 - alive("M", 70, 1)))
    assert parts["deaths_against_expected"] + parts["expected_deaths"] == pytest.approx(-each)
    assert parts["amendments"] == parts["conventions"] == 0


def test_an_extract_is_not_rolled_back():
    with pytest.raises(InputError, match=r"as_at, 2028-01-01, is after the valuation date"):
        jointlife.value(as_at(members(), END), TABLE, 0.03, valuation_date=JULY)
