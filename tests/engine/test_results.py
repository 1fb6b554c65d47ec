"""The liability, a policy's working, quotes and the analysis of change, through the API."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import jointlife
from jointlife import InputError, ModelError
from tests import paths
from tests.support import MODELS, POLAND, QX, TABLE, alive, one, policies, survival

TODAY = date(2027, 1, 1)
EXACT = {"age": "exact", "valuation_date": TODAY}
TWO = {"gumbel": MODELS["gumbel"], "markov": POLAND}
SICKNESS = {
    "kind": "multistate",
    "states": ["well", "ill", "dead"],
    "intensities": {"well->ill": 0.1, "ill->well": 1, "well->dead": {"life_table": 1}},
}
SICK_PAY = {"sick_pay": {"timing": "continuous", "annuity": {"ill": {"sum": 1, "waiting": 0.25}}}}


def test_policies_of_other_models_count_once_under_each_couple_model():
    book = policies(
        {"Status": "retired", "member_id": "A"},
        {"Status": "retired", "member_id": "A", "indexation": 0.02},
        {"Status": None, "age_y": None},
        {"Status": "staff", "product": "sick_pay", "age_y": None, "term": 5},
        premium_term=0,
    )
    models = TWO | {"sickness": SICKNESS, "bound": {"kind": "frechet", "bound": "upper"}}
    found = jointlife.liability(book, TABLE, 0.03, models, products=SICK_PAY, group_by=["status"])
    values = jointlife.value(book, TABLE, 0.03, models, products=SICK_PAY)
    assert found["model"].unique().sort().to_list() == list(TWO)
    for name in TWO:
        own = found.filter(model=name)
        assert own.select("status", "policies", "members").rows() == [
            (None, 1, 1),
            ("retired", 2, 1),
            ("staff", 1, 1),
        ]
        assert own["reserve"].sum() == pytest.approx(
            values.filter(pl.col("model").is_in([name, "sickness"]))["reserve"].sum()
        )


def test_pv01_is_the_rise_in_the_reserve_at_the_same_premiums():
    rows = [
        {"product": "endowment", "term": 20, "premium_term": 20, "premium": 0.05, "duration": 3.4},
        {
            "product": "endowment",
            "term": 20,
            "duration": 3,
            "lapse_rate": 0.1,
            "surrender_share": 0.8,
        },
        {"timing": "continuous", "duration": 2, "deferral": 4, "guarantee": 5},
    ]
    found = jointlife.liability(policies(*rows), TABLE, 0.03, TWO, group_by=["policy_id"])
    base, lower = (
        jointlife.value(policies(*rows), TABLE, rate, TWO).sort("model", "policy_id")["reserve"]
        for rate in (0.03, 0.0299)
    )
    np.testing.assert_allclose(found["pv01"], lower - base, rtol=2e-5)


def test_monthly_cash_flows_with_their_increases_and_duration():
    book = policies(
        age_x=70.4, age_y=None, frequency=4, indexation=0.1, premium_term=0, start_date="2020-03-01"
    )
    flows = jointlife.cashflows(book, TABLE, 0.03, cashflow_step="month", **EXACT)
    months = np.arange(2, 368, 3)
    paid = alive("M", 70.4, months / 12) * 1.1 ** (1 + (months - 2) // 12) / 4
    assert flows["period"].to_list() == months.tolist()
    assert flows["benefits"].to_list() == pytest.approx(paid)
    duration = np.average(months / 12, weights=paid * 1.03 ** (-months / 12))
    assert jointlife.liability(book, TABLE, 0.03, **EXACT)["duration"].item() == pytest.approx(
        duration
    )


def assert_adds_up(working, reserves):
    events = [
        name.removeprefix("amount_") for name in working.columns if name.startswith("amount_")
    ]
    redone = pl.sum_horizontal(0.0, *(pl.col(f"amount_{e}") * pl.col(f"p_{e}") for e in events))
    redone *= (1 + pl.col("spot_rate")) ** -pl.col("time")
    totals = working.group_by("model", maintain_order=True).agg(
        pl.sum("present_value"), redone=redone.sum()
    )
    assert len(reserves) > 0
    np.testing.assert_allclose(totals[:, 1:], np.column_stack([reserves] * 2), atol=1e-9)
    assert not working.select("model", "time").is_duplicated().any()


@pytest.mark.parametrize("draw", [paths.issued, paths.held])
def test_a_working_can_be_redone_and_adds_up_to_the_reserve(draw):
    rng = np.random.default_rng(5)
    for _ in range(2):
        book, products = paths.book_of([draw(rng)])
        arguments = book, paths.TABLE, paths.INTEREST, paths.MODELS
        reserves = jointlife.value(*arguments, products=products, **EXACT)["reserve"]
        assert_adds_up(jointlife.explain(*arguments, products=products, **EXACT), reserves)


@pytest.mark.parametrize(
    "row",
    [
        {"product": "sick_pay", "age_y": None, "term": 5, "premium_term": 5, "duration": 1.3},
        {
            "product": "pension",
            "age_y": None,
            "proportion_married": 0.7,
            "spouse_share": 0.5,
            "timing": "continuous",
            "age_x": 80.3,
            "premium_term": 0,
        },
        {
            "product": "endowment",
            "term": 9,
            "premium_term": 9,
            "lapse_rate": 0.1,
            "surrender_share": 0.5,
            "duration": 2,
        },
        {"product": "family_pension", "age_z": 10, "duration": 1},
    ],
)
def test_the_working_of_other_kinds_of_policy(row):
    arguments = (
        policies(row),
        TABLE,
        0.03,
        {"plain": jointlife.Copula(), "sickness": SICKNESS} | TWO,
    )
    options = EXACT | {"products": SICK_PAY, "age_gap": 3}
    assert_adds_up(
        jointlife.explain(*arguments, **options), jointlife.value(*arguments, **options)["reserve"]
    )


def test_a_working_shows_the_calendar_the_rates_and_the_probabilities():
    book = policies(
        age_x=70.5,
        age_y=66.0,
        frequency=12,
        premium_term=0,
        start_date="2019-08-31",
        multiplier_y=2,
    )
    rows = jointlife.explain(book, TABLE, 0.03, **EXACT).head(8)
    assert rows["date"].to_list()[:3] == [date(2027, 1, 31), date(2027, 2, 28), date(2027, 3, 31)]
    assert rows["q_x"].to_list() == [QX["M"][70]] * 6 + [QX["M"][71]] * 2
    assert rows["q_y"][0] == 2 * QX["F"][66]
    assert (rows["p_both"] + rows["p_only_x"]).to_list() == pytest.approx(
        alive("M", 70.5, rows["time"])
    )
    with pytest.raises(InputError, match="must name one policy"):
        jointlife.explain(book, TABLE, 0.03, policy_id="other", **EXACT)


def test_a_quote_is_the_policy_that_it_describes_and_its_price_buys_that_income():
    costs = {
        "acquisition": 0.1,
        "acquisition_fixed": 300,
        "collection": 0.02,
        "maintenance_fixed": 40,
    }
    basis = EXACT | {"expenses": costs, "improvement": 0.01, "table_year": 2012}
    terms = {"frequency": 12, "guarantee": 5, "indexation": 0.03, "spouse_share": 0.5}
    born = date(1961, 3, 17), date(1964, 11, 2)
    quotes = jointlife.quote(*born, TABLE, 0.03, TWO, price=100_000, **terms, **basis)
    assert (
        quotes["product"].unique().to_list() == ["pension"]
        and quotes["annual_premium"].is_null().all()
    )
    for row in quotes.iter_rows(named=True):
        policy = {
            "product": "pension",
            "age_x": None,
            "age_y": None,
            "birth_x": born[0],
            "birth_y": born[1],
            "issue_date": TODAY,
        }
        quoted, bought = (
            one(TWO[row["model"]], options=basis, amount=amount, **policy, **terms)
            for amount in (1000, row["buys"])
        )
        assert (row["single_premium"], row["gross_single_premium"]) == pytest.approx(
            (quoted["single_premium"], quoted["gross_premium"])
        )
        assert bought["gross_premium"] == pytest.approx(100_000)


def test_quotes_for_one_life():
    quotes = jointlife.quote([60, 65], None, TABLE, 0.03, TWO, sex_x="F", amount=1)
    years = np.arange(50.0)
    annuity = survival("F", 65, years) @ 1.03**-years
    found = {row["product"]: row for row in quotes.filter(age_x=65).to_dicts()}
    assert quotes.height == 10 and found["term_insurance"]["term"] == 20
    assert (found["life_annuity"]["single_premium"], found["life_annuity"]["annual_premium"]) == (
        pytest.approx(annuity),
        None,
    )
    assert found["whole_life"]["annual_premium"] == pytest.approx(1 / annuity - 0.03 / 1.03)


def test_a_deferred_annuity_is_paid_for_until_it_begins():
    quoted = jointlife.quote(50, 48, TABLE, 0.03, product="joint_annuity", deferral=15, amount=1)
    assert quoted["annual_premium"].item() == pytest.approx(
        one(age_x=50, age_y=48, deferral=15, premium_term=15)["annual_premium"]
    )


@pytest.mark.parametrize(
    ("ages", "terms", "message"),
    [
        ((65, 62), {"product": "pension"}, "needs the spouse's share"),
        ((65, None), {"spouse_share": 0.5}, "needs the spouse's age"),
        ((65, 62), {"product": "first_death", "guarantee": 5}, "cannot be guaranteed"),
        ((65, 62), {"term": 5, "guarantee": 10}, "must end within the term"),
        ((65, 62), {"product": "pensoin"}, "use one of .*pension"),
        ((65.5, 62), {}, "not whole"),
        ((65, 104), {}, "age_y 104 is beyond the table"),
        ((65, 62), {"price": -1}, "price: -1 is not allowed"),
    ],
)
def test_a_quote_that_cannot_be_given_says_why(ages, terms, message):
    with pytest.raises((InputError, ModelError), match=message):
        jointlife.quote(*ages, TABLE, 0.03, **terms)


def parts_of(before, after, **options):
    found = jointlife.analysis_of_change(
        before, after, TABLE, 0.03, dates=(TODAY, date(2028, 1, 1)), age="exact", **options
    )
    return dict(found.select("part", "change").rows())


def test_the_parts_of_a_years_movement_against_plain_annuities():
    def annuity(age, sex="M"):
        return alive(sex, age, np.arange(50.0)) @ 1.03 ** -np.arange(50.0)

    def book(*rows):
        return policies(*rows, product="life_annuity", birth_x="1956-07-01", amount=100).drop(
            "age_x", "age_y"
        )

    deferred = {"policy_id": "leaves", "start_date": "2030-01-01"}
    before = book(
        {"policy_id": "stays"}, {"policy_id": "dies"}, {"policy_id": "vanishes"}, deferred
    )
    after = book(
        {"policy_id": "stays", "amount": 110},
        {"policy_id": "dies", "death_x": "2027-05-05"},
        {"policy_id": "new", "sex_x": "F"},
    )
    lives, then = alive("M", 70.5, 1), 100 * annuity(71.5)
    waiting = 100 * alive("M", 71.5, 2) * annuity(73.5) / 1.03**2
    release = (1 - lives) * (3 * then + waiting)
    assert parts_of(before, after) == pytest.approx(
        {
            "interest": 0.03 * (300 * (annuity(70.5) - 1) + lives * waiting / 1.03),
            "premiums": 0,
            "payments": -300,
            "survival": release,
            "new_business": 100 * annuity(71.5, "F"),
            "expected_deaths": -release,
            "deaths_against_expected": release - 2 * then,
            "other_exits": -waiting,
            "amendments": 0.1 * then,
        }
    )


@pytest.mark.parametrize("lapse_rate", [0, 0.1])
def test_expected_claims_are_for_every_death_in_the_period(lapse_rate):
    book = policies(
        product="term_insurance",
        age_y=None,
        term=10,
        premium_term=10,
        issue_date="2022-07-01",
        lapse_rate=lapse_rate,
    )
    parts, priced = (
        parts_of(book, book),
        jointlife.value(book, TABLE, 0.03, **EXACT).row(0, named=True),
    )
    # Claims so far fall due at the anniversary in July, and the others at the next.
    july, later = 1 - alive("M", 64.5, 0.5), alive("M", 64.5, 0.5) - alive("M", 64.5, 1)
    assert parts["payments"] == pytest.approx(-july - later * (1 - lapse_rate / 2))
    assert parts["premiums"] == pytest.approx(
        priced["annual_premium"] * (1 - july) * (1 - lapse_rate / 2)
    )
    on_flows = (parts["premiums"] - july) * (1.03**0.5 - 1)
    on_flows -= later * (1 - lapse_rate / 2) * (1.03**-0.5 - 1)
    assert parts["interest"] == pytest.approx(0.03 * priced["reserve"] + on_flows)
    assert parts["deaths_against_expected"] == -parts["expected_deaths"] and parts[
        "amendments"
    ] == pytest.approx(0)
