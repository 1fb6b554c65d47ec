"""Guarantees and maintenance against closed forms."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from jointlife import InputError
from tests.engine.support import rows_by_model
from tests.support import one

EIGHT_YEARS = (1 - 1.03**-8) / (12 * (1 - 1.03 ** (-1 / 12)))
PENSION = {"annuity": {"both": 1, "only_x": 1, "only_y": 0.6}, "frequency": 12}
TERMS = {
    "product": "own",
    "amount": 1000,
    "issue_date": "2015-01-01",
    "deferral": 5,
    "guarantee": 10,
}
OPTIONS = {
    "products": {"own": PENSION},
    "expenses": {"maintenance_fixed": 50},
    "valuation_date": date(2022, 1, 1),
}


def test_the_guarantee_pays_the_rate_of_whoever_began_it():
    histories = [
        {"death_x": "2016-03-01", "death_y": "2021-03-01"},
        {"death_y": "2016-03-01", "death_x": "2021-03-01"},
        {"state": "none", "death_year": 2, "opening_state": "only_y"},
    ]
    for values in rows_by_model(*histories, options=OPTIONS, **TERMS):
        net, gross = (np.array([v[name] for v in values]) for name in ("reserve", "gross_reserve"))
        assert net == pytest.approx(np.array([600, 1000, 600]) * EIGHT_YEARS)
        assert net == pytest.approx([4279.95, 7133.25, 4279.95], abs=0.005)
        assert gross - net == pytest.approx(361.51, abs=0.005)


def test_nothing_is_owed_or_spent_if_both_died_before_the_guarantee_began():
    found = one(options=OPTIONS, **TERMS, death_x="2016-03-01", death_y="2019-12-31")
    assert found["reserve"] == found["gross_reserve"] == 0


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ({"state": "none", "death_year": 2}, "opening_state .*decides what the guarantee pays"),
        ({"state": "only_x", "death_year": 2, "opening_state": "only_y"}, "cannot lead to"),
    ],
)
def test_a_guarantee_whose_rate_cannot_be_known_is_refused(history, message):
    with pytest.raises(InputError, match=message):
        one(options=OPTIONS, **TERMS, **history)


def test_a_guaranteed_payment_stops_when_it_would_have():
    product = {"annuity": {"both": [1, {"sum": 0.5, "until": 3}]}}
    found = one(
        interest=0.0,
        options={"products": {"own": product}},
        product="own",
        amount=1000,
        term=10,
        guarantee=10,
    )
    assert found["single_premium"] == pytest.approx(11_500)


def test_no_maintenance_is_held_once_the_childs_pension_has_ended():
    orphan = {"product": "family_pension", "age_z": 15, "child_term": 10, "state": "only_z"}
    ended, running = (
        one(options={"expenses": {"maintenance_fixed": 50}}, duration=years, **orphan)
        for years in (12, 9)
    )
    assert ended["gross_reserve"] == 0
    assert running["gross_reserve"] - running["reserve"] == pytest.approx(50)


def test_a_continuous_annuity_under_uniform_deaths():
    age = np.arange(100)
    table = pl.DataFrame({"age": age, "M": 1 / (100 - age), "F": 1 / (100 - age)})
    options = {
        "products": {"his": {"annuity": {"both": 1, "only_x": 1}}},
        "fractional_ages": "uniform",
    }
    found = one(None, 0.0, table, options, product="his", term=10, timing="continuous")
    assert found["single_premium"] == pytest.approx(8.75)
