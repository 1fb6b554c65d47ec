"""Couple models against printed figures, identities and plain sums."""

import numpy as np
import polars as pl
import pytest
from scipy import linalg

import jointlife
from jointlife import Copula, Markov
from tests.engine.support import values_by_model
from tests.support import MODELS, POLAND, QX, TABLE, one, policies, published_data, survival

EVERY_MODEL = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def singles(frame, models, table=TABLE, interest=0.03, **options):
    """Single premiums by model, each an array over the policies."""
    by_model = values_by_model(frame, models, table, interest, **options)
    return {name: values["single_premium"].to_numpy() for name, values in by_model.items()}


def test_makeham_values():
    age = np.arange(131)
    qx = 1 - np.exp(-0.00022 - 2.7e-6 * 1.124**age * 0.124 / np.log(1.124))
    table = pl.DataFrame({"age": age, "male": qx, "female": qx})
    products = ["joint_annuity", "last_survivor_annuity", "first_death", "second_death"]
    found = singles(
        policies(*({"product": p} for p in products), age_y=60), {"m": Copula()}, table, 0.05
    )
    assert found["m"] == pytest.approx([13.249683, 16.558466, 0.369063, 0.211502], abs=1e-6)


def test_widows_annuities_of_the_polish_paper():
    amh, markov = (
        {"kind": "copula", "family": "amh", "theta": 0.5879},
        {"kind": "markov", **vars(POLAND)},
    )
    printed = {
        "upper": (
            {"kind": "frechet", "bound": "upper"},
            [0.662, 0.653, 0.640, 0.614, 0.517, 0.332, 0.069],
        ),
        "lower": (
            {"kind": "frechet", "bound": "lower"},
            [1.203, 1.217, 1.237, 1.265, 1.314, 1.378, 1.451],
        ),
        "markov_table": (
            markov | {"survivor": "table"},
            [0.914, 0.914, 0.915, 0.916, 0.911, 0.901, 0.886],
        ),
        "amh_table": (amh | {"survivor": "table"}, [0.915, 0.904, 0.893, 0.884, 0.902, 0.963]),
        "markov": (markov, [0.967, 0.970, 0.974, 0.980, 0.991, 1.005, 1.018]),
        "amh": (amh, [0.935, 0.938, 0.950, 0.978, 1.023, 1.055, 1.028]),
    }
    models = {"plain": Copula()} | {name: model for name, (model, _) in printed.items()}
    widows = [
        {"product": "reversionary_annuity", "age_x": age, "age_y": age} for age in range(30, 91, 10)
    ]
    joint = [
        {"age_x": 50, "age_y": 50, "term": term, "timing": "arrears"} for term in range(10, 51, 10)
    ]
    found = singles(policies(*widows, *joint), models, published_data("poland_2002.csv"))
    relative = {name: values / found["plain"] for name, values in found.items()}
    for name, (_, expected) in printed.items():
        assert relative[name][7 - len(expected) : 7] == pytest.approx(expected, abs=0.002), name
    assert relative["lower"][7:] == pytest.approx([0.998, 0.985, 0.940, 0.921, 0.920], abs=0.002)
    assert relative["amh"][7:] == pytest.approx([1.005, 1.014, 1.025, 1.031, 1.031], abs=0.003)
    assert relative["upper"][7:] == pytest.approx([1.024, 1.054, 1.090, 1.116, 1.121], abs=0.002)


def test_insurance_for_life_is_one_at_zero_interest():
    terms = [{}, {"frequency": 12}, {"timing": "continuous"}]
    ages = [(0, 0), (20, 90), (99, 100), (100, 100), (100, 35)]
    rows = [
        {"product": product, "age_x": x, "age_y": y} | own
        for product in ("first_death", "second_death")
        for x, y in ages
        for own in terms
    ]
    models = MODELS | {
        "table": {"kind": "copula", "family": "frank", "theta": 3, "survivor": "table"}
    }
    for values in singles(policies(*rows), models, interest=0.0).values():
        assert values == pytest.approx(1, abs=1e-11)


def test_swapping_the_lives_leaves_symmetric_products_unchanged():
    products = ("first_death", "second_death", "last_survivor_annuity")
    cases = [(product, x, y) for product in products for x, y in [(90, 20), (60, 60)]]
    one_way = [{"product": product, "age_x": x, "age_y": y} for product, x, y in cases]
    swapped = [
        {"product": p, "age_x": y, "age_y": x, "sex_x": "F", "sex_y": "M"} for p, x, y in cases
    ]
    for values in singles(policies(*one_way, *swapped), MODELS).values():
        assert values[len(cases) :] == pytest.approx(values[: len(cases)], rel=1e-11)


def test_last_survivor_and_joint_add_up_to_the_single_lives():
    ages, years = [(60, 57), (99, 100), (100, 99), (100, 100)], np.arange(102.0)
    products = ("joint_annuity", "last_survivor_annuity")
    book = policies(*({"product": p, "age_x": x, "age_y": y} for x, y in ages for p in products))
    expected = [(survival("M", x, years) + survival("F", y, years)) @ 1.03**-years for x, y in ages]
    found = singles(book, {"m": Copula()})["m"].reshape(-1, 2).sum(axis=1)
    assert found == pytest.approx(expected, rel=1e-12)


def test_same_sex_couples_take_their_own_table_and_multipliers():
    years = np.arange(60.0)
    women = survival("F", 60, years) * survival("F", 57, years)
    found = singles(policies(sex_x="F"), {"plain": Copula(), "markov": POLAND})
    assert found["plain"] == pytest.approx(women @ 1.03**-years)
    assert found["markov"] == pytest.approx(women ** (1 - 0.1155) @ 1.03**-years)


def test_markov_years_are_exact_matrix_exponentials_with_a_common_shock():
    state, expected = np.eye(4)[0], 0
    for year in range(20):
        man, woman = -np.log1p(-QX["M"][60 + year]), -np.log1p(-QX["F"][57 + year])
        q = np.zeros((4, 4))
        q[0, 1:], q[1, 3], q[2, 3] = (0.8 * woman, 0.9 * man, 0.004), 1.4 * man, 1.3 * woman
        expected += state[2] / 1.03**year
        state = state @ linalg.expm(q - np.diag(q.sum(axis=1)))
    found = one(Markov(0.1, 0.2, 0.3, 0.4, 0.004), product="reversionary_annuity", term=20)
    assert found["single_premium"] == pytest.approx(expected, rel=1e-12)


def test_a_widows_reserve_depends_on_when_he_died():
    policy = {"product": "reversionary_annuity", "age_x": 70, "age_y": 70, "amount": 1000}
    book = policies(
        *({"death_year": y} for y in (1, 15, None)), **policy, duration=15, state="only_y"
    )
    found = values_by_model(book, {"m": MODELS["gumbel"]})["m"]["reserve"]
    assert found.to_list() == pytest.approx([5424.010135, 6310.877701, 5860.707287], abs=1e-6)


@EVERY_MODEL
def test_joint_life_table_is_a_distribution_that_gives_the_annuity(model):
    table = jointlife.joint_life_table(TABLE, model)
    assert table["dxy"].min() >= 0 and table["dxy"].sum() == pytest.approx(100_000)
    diagonal = table.filter(pl.col("age_x") == pl.col("age_y"), pl.col("age_x") >= 60)[
        "lxy"
    ].to_numpy()
    expected = diagonal @ 1.03 ** -np.arange(41.0) / diagonal[0]
    assert one(model, age_y=60)["single_premium"] == pytest.approx(expected, rel=1e-12)


def test_table_survivor_is_the_textbook_difference_with_plain_widows():
    model = {"kind": "copula", "family": "gumbel", "theta": 2, "survivor": "table"}
    years = np.arange(60.0)
    widow = one(model, product="reversionary_annuity", duration=10, state="only_y")
    assert widow["single_premium"] == pytest.approx(
        survival("F", 57, years) @ 1.03**-years - one(model)["single_premium"]
    )
    assert widow["reserve"] == pytest.approx(survival("F", 67, years) @ 1.03**-years)


def test_a_state_with_no_probability_is_refused_by_name():
    with pytest.raises(jointlife.ModelError, match="policy P1: its state is too unlikely"):
        one(
            Copula("gumbel", 25, "survival"),
            product="second_death",
            age_x=95,
            age_y=20,
            duration=2,
            state="only_x",
        )


def test_a_bound_with_lapses_still_counts_from_issue():
    years = np.arange(45.0)
    both = np.maximum(survival("M", 60, years) + survival("F", 57, years) - 1, 0)
    found = one({"kind": "frechet", "bound": "lower"}, lapse_rate=0.05)
    assert found["single_premium"] == pytest.approx(both @ (0.95 / 1.03) ** years)
