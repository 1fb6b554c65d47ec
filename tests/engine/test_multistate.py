from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate

from jointlife import InputError, ModelError
from tests.engine.support import values_by_model
from tests.support import POLAND, one, policies

DELTA = np.log(1.03)


def model(rates, kind="intensities", **options):
    states = list(dict.fromkeys(state for move in rates for state in move.split("->")))
    return {"kind": "multistate", "states": states, kind: rates, **options}


def value(settings, product, interest=0.03, risk=False, **policy):
    options = {"products": {"own": product}, "standard_deviation": risk}
    return one(settings, interest, options=options, **{"product": "own", "age_y": None} | policy)


def test_forces_that_grow_with_time():
    settings = model({"in->a": {"polynomial": [0, 1 / 60]}, "in->b": {"polynomial": [0, 1 / 40]}})
    product = {"timing": "continuous", "on_transition": {"in->a": 1.5, "in->b": 1}}
    found = value(settings, product, 0.0, age_x=0, term=20)
    assert found["single_premium"] == pytest.approx(1.2 * (1 - np.exp(-25 / 3)), rel=1e-9)


def test_the_couple_declared_as_a_multistate_model_is_the_markov_kind():
    declared = model(
        {
            "both->only_x": {"life_table": 1 - 0.1155, "life": "y"},
            "both->only_y": {"life_table": 1 - 0.0706},
            "only_x->none": {"life_table": 1.2817},
            "only_y->none": {"life_table": 1 - 0.0212, "life": "y"},
        }
    )
    book = policies(
        {"product": "second_death", "premium_term": 15, "duration": 7, "state": "only_x"},
        {"product": "reversionary_annuity", "frequency": 12, "duration": 3.3},
        {"product": "last_survivor_annuity", "timing": "continuous"},
        {"product": "second_death", "timing": "continuous", "premium_term": 10, "duration": 2},
    )
    models = {"declared": declared, "kind": POLAND}
    ours, theirs = values_by_model(book, models, standard_deviation=True).values()
    np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def test_a_waiting_period_and_a_limit_converge_on_the_integral():
    rates = {"well->ill": 0.1, "ill->gone": 0.5}
    product = {"timing": "continuous", "annuity": {"ill": {"sum": 1, "waiting": 0.5, "limit": 2}}}

    def paid(spell, onset):
        return 0.1 * np.exp(-(0.1 + DELTA) * onset - (0.5 + DELTA) * spell)

    exact = integrate.dblquad(paid, 0, 9.5, 0.5, lambda onset: min(2.5, 10 - onset))[0]
    errors = [
        value(model(rates, duration_steps=n), product, term=10)["single_premium"] / exact - 1
        for n in (4, 12)
    ]
    assert abs(errors[1]) < 5e-4 and errors[0] / errors[1] == pytest.approx(9, rel=0.1)
    running = value(
        model(rates), product, term=10, duration=4, state="ill", state_duration=1 + 1 / 24
    )
    left = 1.5 - 1 / 24
    assert running["reserve"] == pytest.approx(
        -np.expm1(-(0.5 + DELTA) * left) / (0.5 + DELTA), rel=5e-4
    )


def test_recovery_that_slows_matches_a_simulation():
    rng, size = np.random.default_rng(0), 200_000
    time, loss = np.zeros((2, size))
    for _ in range(25):
        time += rng.exponential(1 / 0.5, size)
        hazard = rng.exponential(size=size)
        spell = np.where(hazard < 2, hazard / 4, 0.5 + (hazard - 2) / 0.4)
        loss += (
            np.exp(-DELTA * time.clip(max=8)) - np.exp(-DELTA * (time + spell).clip(max=8))
        ) / DELTA
        time += spell
    rates = {"well->ill": 0.5, "ill->well": {"constant": 4, "by_duration": [[0.5, 0.1]]}}
    found = value(model(rates), {"timing": "continuous", "annuity": {"ill": 1}}, risk=True, term=8)
    assert (found["single_premium"], found["std_dev"]) == pytest.approx(
        (loss.mean(), loss.std()), rel=0.015
    )


def test_yearly_probabilities_with_a_limit_and_a_refund_match_every_path():
    p = {("well", "ill"): 0.2, ("well", "well"): 0.8, ("ill", "well"): 0.4, ("ill", "ill"): 0.6}
    benefits = income = 0.0
    for code in range(2**6):
        path = ["well", *("ill" if code >> k & 1 else "well" for k in range(6))]
        chance = np.prod([p[pair] for pair in pairwise(path)])
        for k in range(6):
            within_limit = path[k] == "ill" and path[max(k - 2, 0) : k] != ["ill"] * 2
            benefits += chance * within_limit / 1.03**k
            income += (
                chance
                * ((path[k] == "well") - 0.5 * (path[k : k + 2] == ["ill", "well"]) / 1.03)
                / 1.03**k
            )
    product = {"annuity": {"ill": {"sum": 1, "limit": 2}}, "refund": {"ill->well": 0.5}}
    found = value(
        model({"well->ill": 0.2, "ill->well": 0.4}, "probabilities"),
        product,
        term=6,
        premium_term=6,
    )
    assert (found["single_premium"], found["annual_premium"]) == pytest.approx(
        (benefits, benefits / income)
    )


def test_intensities_by_age_and_sex_from_a_file(tmp_path):
    (path := tmp_path / "rates.csv").write_text(
        "sex,age,onset\nM,60,0.1\nM,61,0.2\nF,60,0.3\nF,61,0.5\n"
    )
    settings = model({"well->ill": {"file": str(path), "column": "onset"}})
    found = value(settings, {"maturity": {"well": 1}}, 0.0, term=2, sex_x="F")
    assert found["single_premium"] == pytest.approx(np.exp(-0.8))


@pytest.mark.parametrize(
    ("settings", "product", "message"),
    [
        (
            model({"a->b": 0.1}) | {"states": ["a", "c"]},
            {"a": 1},
            "models.m.*\"a->b\" names the unknown state 'b'",
        ),
        (model({"a->b": -0.1}), {"a": 1}, 'models.m.intensities."a->b".*-0.1'),
        (
            model({"a->b": {"makeham": [-0.01, 1e-5, 1.1]}}),
            {"a": 1},
            'models.m: intensities."a->b" is -0.00999 at age 0',
        ),
        (
            model({"a->b": 0.6, "a->c": 0.5}, "probabilities"),
            {"a": 1},
            "models.m: probabilities out of 'a' sum to 1.1",
        ),
        (model({"a->b": 0.1}), {"d": 1}, "products.own: unknown state 'd'"),
        (
            model({"a->b": 0.1}),
            {"b": {"sum": 1, "waiting": 0.1}},
            "not a whole number of the 12 duration steps",
        ),
        (model({"a->b": 0.1}), {"b": {"sum": 1, "limit": 40}}, "over the limit"),
    ],
)
def test_an_impossible_model_is_refused_with_its_place(settings, product, message):
    with pytest.raises((InputError, ModelError), match=message):
        value(settings, {"annuity": product}, term=5)


def test_a_policy_must_give_what_the_model_needs():
    settings, product = (
        model({"a->b": 0.1, "b->c": 0.02}),
        {"annuity": {"b": {"sum": 1, "limit": 2}}},
    )
    with pytest.raises(InputError, match="state_duration"):
        value(settings, product, term=9, duration=3, state="b")
    with pytest.raises(InputError, match="cannot run for life"):
        value(settings, product)
    with pytest.raises(InputError, match="only yearly probabilities"):
        value(model({"a->b": 0.1}, "probabilities"), {"annuity": {"a": 1}}, term=9, frequency=12)
