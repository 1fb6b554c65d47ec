"""Payment terms, dates, bases and expenses, each against a plain sum or a closed form."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy import integrate

import jointlife
from jointlife import Copula, InputError, Markov
from tests.engine.support import rows_by_model, values_by_model
from tests.support import MODELS, QX, TABLE, one, policies, survival

V, DELTA = 1 / 1.03, np.log(1.03)
YEARS = np.arange(70.0)


def both(times, x=60, y=57):
    return survival("M", x, times) * survival("F", y, times)


def single(*arguments, **policy):
    return one(*arguments, **policy)["single_premium"]


@pytest.mark.parametrize("model", [Copula(), Copula("frank", 1e-12), Markov(0, 0, 0, 0)], ids=str)
def test_each_timing_is_its_plain_sum_or_integral(model):
    months = np.arange(20 * 12 + 1) / 12
    paid, deaths = both(months) * V**months / 12, -np.diff(both(months))
    flowing = sum(
        integrate.quad(lambda t: both(np.array(t)) * V**t, k, k + 1)[0] for k in range(20)
    )
    expected = [
        ({"frequency": 12}, paid[:-1].sum()),
        ({"frequency": 12, "timing": "arrears", "deferral": 5}, paid[61:].sum()),
        ({"timing": "arrears"}, 12 * paid[12::12].sum()),
        ({"timing": "continuous"}, flowing),
        ({"product": "first_death", "frequency": 12}, deaths @ V ** months[1:]),
        ({"product": "first_death", "claims": "immediate"}, 1 - DELTA * flowing - 12 * paid[-1]),
        ({"product": "family_income", "frequency": 12}, (V**months / 12 - paid)[:-1].sum()),
        ({"indexation": 0.02}, 12 * paid[:-1:12] @ 1.02 ** YEARS[:20]),
    ]
    found = jointlife.value(
        policies(*(row for row, _ in expected), term=20), TABLE, 0.03, {"m": model}
    )
    assert found["single_premium"].to_list() == pytest.approx(
        [value for _, value in expected], rel=2e-9
    )


@pytest.mark.parametrize("product", ["reversionary_annuity", "second_death"])
def test_mthly_values_tend_to_the_continuous_ones(product):
    rows = [{"frequency": m} for m in (4, 12, 360)] + [{"timing": "continuous"}]
    for frame in values_by_model(policies(*rows, product=product, term=25)).values():
        values = frame["single_premium"].to_numpy()
        gaps = np.abs(values[:3] / values[3] - 1)
        assert 0 < gaps[2] < 2e-4 and gaps * [4, 12, 360] == pytest.approx(gaps[2] * 360, rel=0.05)


def test_uniform_deaths_give_the_textbook_monthly_annuity():
    products = {"his": {"annuity": {"both": 1, "only_x": 1}}}
    options = {"products": products, "fractional_ages": "uniform"}
    i12, d12 = 12 * (1.03 ** (1 / 12) - 1), 12 * (1 - V ** (1 / 12))
    expected = (0.03 * 0.03 * V * (survival("M", 60, YEARS) @ V**YEARS) - (0.03 - i12)) / (
        i12 * d12
    )
    assert single(options=options, product="his", frequency=12) == pytest.approx(
        expected, rel=1e-11
    )


def test_a_guarantee_pays_whatever_happens_once_the_annuity_has_begun():
    certain = V ** YEARS[:10]
    expected = both(YEARS)[5] * V**5 * certain.sum() + (both(YEARS) * V**YEARS)[15:].sum()
    terms = {"deferral": 5, "guarantee": 10}
    assert single(**terms) == pytest.approx(expected)
    assert one(**terms, duration=8, state="none", death_year=7)["reserve"] == pytest.approx(
        certain[:7].sum()
    )
    assert one(**terms, duration=8, state="only_y", death_year=3)["reserve"] == 0


def test_a_contractual_premium_drives_the_reserve_but_not_the_net_premium():
    terms = {"product": "endowment", "term": 20, "premium_term": 20, "duration": 5, "amount": 1000}
    net, agreed = one(**terms), one(**terms, premium=60.0)
    annuity = both(YEARS[:15], 65, 62) @ V ** YEARS[:15]
    assert agreed["annual_premium"] == net["annual_premium"]
    assert agreed["reserve"] == pytest.approx(
        net["reserve"] - (60 - net["annual_premium"]) * annuity
    )


def test_a_survivors_premium_can_be_reduced_or_waived():
    k, shares = YEARS[:15], (0, 0.5, 1)
    alone = survival("M", 60, k) + survival("F", 57, k) - 2 * both(k)
    terms = {"product": "second_death", "premium_term": 15, "premium_indexation": 0.01}
    found = jointlife.value(
        policies(*({"survivor_premium": s} for s in shares), **terms), TABLE, 0.03
    )
    assert (found["single_premium"] / found["annual_premium"]).to_list() == pytest.approx(
        [(both(k) + share * alone) @ (1.01 * V) ** k for share in shares]
    )


def test_sums_differ_by_life_and_may_come_from_columns():
    products = {
        "own": {"on_transition": {"both->only_y": "on_x", "both->only_x": 0.5, "both->none": 3}}
    }
    x, y = survival("M", 60, YEARS[:11]), survival("F", 57, YEARS[:11])
    claims = 700 * -np.diff(x) * y[1:] + 50 * -np.diff(y) * x[1:] + 300 * np.diff(x) * np.diff(y)
    found = single(options={"products": products}, product="own", amount=100, on_x=700, term=10)
    assert found == pytest.approx(claims @ V ** YEARS[1:11])


@pytest.mark.parametrize("model", [Copula(), Markov(0, 0, 0, 0)], ids=str)
def test_reserves_between_anniversaries_are_exact(model):
    terms = {"product": "endowment", "term": 10, "premium_term": 10, "duration": 3.4}
    times = np.array([3.4, *range(4, 11)])
    alive, discount = both(times) / both(times[:1]), V ** (times - 3.4)
    found = one(model, **terms)
    benefits = -np.diff(alive) @ discount[1:] + alive[-1] * discount[-1]
    assert found["reserve"] == pytest.approx(
        benefits - found["annual_premium"] * (alive * discount)[1:-1].sum()
    )


@pytest.mark.parametrize(("basis", "ages"), [("last", (59, 57)), ("nearest", (60, 57))])
def test_dates_give_ages_duration_state_and_the_year_of_death(basis, ages):
    dates = {
        "birth_x": "1955-09-30",
        "birth_y": "1958-02-01",
        "issue_date": "2015-03-31",
        "death_x": "2019-04-02",
    }
    common = {"product": "reversionary_annuity", "frequency": 12}
    options = {"valuation_date": date(2026, 12, 31), "age": basis}
    dated = one(MODELS["gumbel"], options=options, age_x=None, age_y=None, **dates, **common)
    plain = one(
        MODELS["gumbel"],
        age_x=ages[0],
        age_y=ages[1],
        duration=11.75,
        state="only_y",
        death_year=5,
        **common,
    )
    assert dated == pytest.approx(plain)


def test_a_death_after_the_valuation_date_is_not_yet_known():
    terms = {"options": {"valuation_date": date(2020, 1, 1)}, "issue_date": "2010-01-01"}
    assert one(**terms, death_x="2020-01-02") == pytest.approx(one(duration=10))


@pytest.mark.parametrize("rate", [0.0, -0.01])
def test_zero_and_negative_interest(rate):
    assert single(interest=rate) == pytest.approx(both(YEARS) @ (1 + rate) ** -YEARS)


def test_a_yield_curve_runs_from_issue_for_premiums_and_from_today_for_reserves(tmp_path):
    (curve := tmp_path / "curve.csv").write_text("term,rate\n1,0.01\n2,0.02\n4,0.03\n")
    forward = (1.02**2 / 1.03**4) ** 0.5
    discount = np.array([1, 1 / 1.01, *(1.02**-2 * forward ** YEARS[:68])])
    found = one(interest=curve, duration=6)
    assert found["single_premium"] == pytest.approx(both(YEARS) @ discount)
    assert found["reserve"] == pytest.approx(both(YEARS, 66, 63) @ discount)


def annuity_on(men, women):
    return (survival("M", 60, YEARS, men) * survival("F", 57, YEARS, women)) @ V**YEARS


def test_multipliers_and_age_shifts():
    options = {"mortality_multiplier": {"M": 1.2}, "age_shift": {"F": -3}}
    expected = annuity_on(np.append(1.2 * QX["M"][:-1], 1), np.append(np.zeros(3), QX["F"]))
    assert single(options=options) == pytest.approx(expected)


def test_improvements_follow_each_lifes_cohort(tmp_path):
    def cohort(sex, born, rate):
        return np.append(
            (QX[sex] * (1 - rate) ** np.maximum(born + np.arange(101) - 2012, 0))[:-1], 1
        )

    expected = annuity_on(cohort("M", 1960, 0.02), cohort("F", 1963, 0.01))
    (file := tmp_path / "improvement.csv").write_text("sex,age,rate\nM,0,2%\nF,0,1%\n")
    for improvement in ({"M": 0.02, "F": 0.01}, str(file)):
        options = {
            "improvement": improvement,
            "table_year": 2012,
            "valuation_date": date(2026, 6, 30),
        }
        assert single(options=options, duration=6) == pytest.approx(expected)


def test_a_copula_joins_cohort_margins_from_birth():
    options = {"improvement": 0.02, "table_year": 2012, "valuation_date": date(2026, 6, 30)}
    cohort = {
        s: np.append((QX[s] * 0.98 ** np.maximum(2026 - age + np.arange(101) - 2012, 0))[:-1], 1)
        for s, age in (("M", 60), ("F", 57))
    }
    table = pl.DataFrame({"age": range(101), **cohort})
    assert single(MODELS["gumbel"], options=options) == pytest.approx(
        single(MODELS["gumbel"], table=table)
    )


def test_extrapolation_continues_a_kannisto_table_exactly():
    age = np.arange(121)
    qx = 1 - np.exp(-1 / (1 + np.exp(11 - 0.105 * age)))
    whole = pl.DataFrame({"age": age, "M": qx, "F": qx})
    assert single(table=whole.head(96), options={"extrapolate": True}) == pytest.approx(
        single(table=whole)
    )
    assert single(table=whole.head(96)) < single(table=whole) - 1e-3


def test_a_unisex_basis_ignores_sex_and_keeps_the_dependence():
    blend = 0.4 * QX["M"] + 0.6 * QX["F"]
    married, widowed = 0.4 * 0.0706 + 0.6 * 0.1155, 0.4 * 0.2817 - 0.6 * 0.0212
    unisex = rows_by_model({}, {"sex_x": "F", "sex_y": "M"}, options={"unisex": 0.4})
    blended = rows_by_model(
        models=MODELS | {"markov": Markov(married, married, widowed, widowed)},
        options={"table": pl.DataFrame({"age": range(101), "M": blend, "F": blend})},
    )
    for (usual, swapped), (expected,) in zip(unisex, blended, strict=True):
        assert usual == pytest.approx(expected) and swapped == pytest.approx(expected)


def test_gross_premium_and_gross_and_zillmer_reserves():
    costs = {"acquisition": 0.03, "acquisition_fixed": 10, "collection": 0.05, "maintenance": 0.002}
    terms = {"product": "endowment", "term": 20, "premium_term": 12, "amount": 1000}
    found = one(options={"expenses": costs}, duration=5, **terms)

    def annuity(years, ahead=0):
        return both(YEARS[:years], 60 + ahead, 57 + ahead) @ V ** YEARS[:years]

    gross = (found["single_premium"] + 40 + 2 * annuity(20)) / (0.95 * annuity(12))
    benefits = 1000 * (1 - 0.03 * V * annuity(15, 5))
    assert found["gross_premium"] == pytest.approx(gross)
    assert found["gross_reserve"] == pytest.approx(
        benefits + 2 * annuity(15, 5) - 0.95 * gross * annuity(7, 5)
    )
    assert found["zillmer_reserve"] == pytest.approx(
        found["reserve"] - 40 * annuity(7, 5) / annuity(12)
    )
    at_issue = one(options={"expenses": costs}, **terms)
    assert (at_issue["gross_reserve"], at_issue["zillmer_reserve"]) == pytest.approx(
        (0, -40), abs=1e-9
    )


def test_lapses_with_no_surrender_value_are_one_more_decrement():
    assert single(lapse_rate=0.05) == pytest.approx(both(YEARS) @ (0.95 * V) ** YEARS)


def test_a_full_surrender_value_changes_neither_premium_nor_reserve():
    terms = {"product": "second_death", "premium_term": 20, "duration": 7.5, "frequency": 4}
    rows = {}, {"lapse_rate": 0.08, "surrender_share": 1}, {"lapse_rate": 0.08}
    for plain, repaid, forfeited in rows_by_model(*rows, **terms):
        assert repaid == pytest.approx(plain) != forfeited


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"term": 10, "premium_term": 12}, "premium_term .*P1.*'12' is beyond the term"),
        ({"issue_date": "2020-01-01", "death_x": "2019-05-05"}, "death_x .*P1.*death before issue"),
        ({"age_x": 104}, "age_x .*P1.*'104' is beyond the table"),
        ({"age_y": 95, "duration": 8}, "age_y .*is now 103"),
        ({"product": "endowment"}, "term .*cannot run for life"),
        ({"product": "endowmnet"}, "did you mean endowment"),
        ({"term": 10, "deferral": 10}, "deferral"),
        ({"amount": -5}, "amount .*'-5' is outside"),
        ({"amount": float("inf")}, "amount .*not a finite number"),
        ({"age_x": 60.5}, "not a whole number"),
        ({"product": "family_pension"}, "has no model for a policy with 2"),
        ({"state": "only_y"}, "death before the policy has begun"),
        ({"state": "only_y", "duration": 3, "death_year": 4}, "later than the policy has run"),
        ({"duration": 3, "death_year": 2}, "nobody has died"),
        ({"state": "only_xz", "duration": 3}, "not a state of the product's models"),
        (
            {"birth_x": "1950-01-01", "issue_date": "2020-01-01"},
            "'70' follows from the dates, but the row says 60",
        ),
        (
            {"issue_date": "2020-01-01", "death_x": "2021-01-01", "state": "both"},
            "'only_y' follows from the dates",
        ),
        ({"death_x": "2021-01-01"}, "needs issue_date"),
        ({"product": "reversionary_annuity", "guarantee": 5}, "paid in the first state"),
        ({"guarantee": 5, "lapse_rate": 0.1}, "cannot be combined"),
        ({"premium_trem": 5}, "close to premium_term"),
    ],
)
def test_a_contradictory_policy_is_refused_by_name(policy, message):
    with pytest.raises(InputError, match=message):
        one(**policy)
