"""A stressed basis against the same basis written out, and `revalue` on both."""

import pickle
from datetime import date

import numpy as np
import polars as pl
import pytest
from jointlife.engine.basis import stresses
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.basis import Scenario
from jointlife.engine.valuation.revaluation import books, revalue

from tests.support import TABLE

ALPHAS = {"alpha01": 0.1, "alpha02": 0.2, "alpha13": 0.3, "alpha23": 0.4}
FITS = pl.DataFrame({"parameter": list(ALPHAS), "estimate": ALPHAS.values(), "std_error": 0.05})
POLICIES = pl.DataFrame(
    {"policy_id": ["A", "B", "C"], "mortality_x": [None, "rated", "younger"]}
).with_columns(
    product=pl.lit("second_death"),
    sex_y=pl.lit("F"),
    lives=2,
    amount=1.0,
    age_x=60,
    age_y=57,
    duration=5,
    premium_term=20,
)


def basis_of(interest=0.03, factor=1.0, alphas=None, **keys):
    settings = Assumptions(
        basis={"interest": interest, "mortality_multiplier": 1.1 * factor, **keys},
        mortality={"rated": {"mortality_multiplier": 2 * factor}, "younger": {"age_shift": -2}},
        models={"plain": {"kind": "independent"}, "fitted": {"kind": "markov", **(alphas or {})}},
    )
    return ValuationBasis(settings, {"life_table": TABLE, "markov_fits": FITS}, date(2027, 1, 1))


def reserves(bases, **options):
    """By basis, model and policy."""
    (book,) = books(basis_of(), POLICIES)
    revalued = revalue(book, bases, **options)
    return np.array([[model.net for model in each.reserves.values()] for each in revalued])


@pytest.mark.parametrize(
    ("scenario", "written", "moves_plain"),
    [
        (Scenario(interest=0.01), {"interest": 0.04}, True),
        (Scenario(mortality=0.8), {"factor": 0.8}, True),
        (Scenario(mortality=1.15, interest=-0.01), {"factor": 1.15, "interest": 0.02}, True),
        (
            Scenario(dependence="low"),
            {"alphas": {name: value - 0.05 * 1.959963984540054 for name, value in ALPHAS.items()}},
            False,
        ),
    ],
)
def test_a_stressed_basis_is_the_basis_that_it_describes(scenario, written, moves_plain):
    basis = basis_of()
    (before,) = reserves([basis])
    stressed = stresses.under_scenario(basis, scenario)
    sent = pickle.loads(pickle.dumps(stressed))
    *found, expected, after = reserves([stressed, sent, basis_of(**written), basis])
    np.testing.assert_allclose(found, [expected] * 2, rtol=1e-10)
    assert (after == before).all()
    assert (expected != before).tolist() == [[moves_plain] * 3, [True] * 3]
    assert basis.is_same_for("plain", stressed) != moves_plain
    assert not basis.is_same_for("fitted", stressed)


def test_customers_can_go_on_paying_the_premiums_of_another_basis():
    basis = basis_of()
    (book,) = books(basis, POLICIES)
    base, heavy = revalue(book, [basis, stresses.scale_mortality(basis, 1.5)], ["plain"])
    (kept,) = reserves([basis_of(factor=1.5)], models=["plain"], premiums=base.valuation.premiums)
    shortfall = heavy.valuation.premiums["plain"].net - base.valuation.premiums["plain"].net
    annuity = heavy.valuation.values(["plain"], today=True)["plain"].annuity
    assert (shortfall > 0).all()
    np.testing.assert_allclose(kept[0], heavy.reserves["plain"].net + shortfall * annuity)
