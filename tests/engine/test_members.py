"""Single lives, assumed partners, segments and changing sums, against paths and closed forms."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import jointlife
from jointlife import InputError
from tests import paths
from tests.engine.support import rows_by_model
from tests.support import MODELS, POLAND, QX, TABLE, alive, one, policies, survival

EXACT = {"age": "exact", "valuation_date": date(2027, 1, 1)}
YEARS, MONTHS = np.arange(60.0), np.arange(600) / 12
EVERY_KIND = MODELS | {
    "table": {"kind": "copula", "family": "frank", "theta": 3, "survivor": "table"},
    "bound": {"kind": "frechet", "bound": "lower"},
}


def test_single_lives_and_assumed_partners_against_every_path():
    rng = np.random.default_rng(0)
    cases = [paths.held(rng) for _ in range(12)]
    for case in cases:
        case.policy.age_y = case.policy.age_x + 1
        case.row |= {"age_y": None, "proportion_married": rng.choice([None, 0, 0.7, 1])}
    book, products = paths.book_of(cases)
    options = EXACT | {"products": products, "age_gap": -1, "standard_deviation": True}
    found = jointlife.value(book, paths.TABLE, paths.INTEREST, paths.MODELS, **options)
    assert found.height == len(cases) * len(paths.MODELS)
    for row in found.iter_rows(named=True):
        case = cases[int(row["policy_id"][1:])]
        p, couple, single = (
            case.row["proportion_married"] or 0,
            *map(case.expected, (row["model"], "single")),
        )
        assert row["reserve"] == paths.close_to(
            p * couple["reserve"] + (1 - p) * single["reserve"], row["model"]
        )
        if not (case.policy.claims and "end_date" in case.row):
            squares = [own["std_dev"] ** 2 + own["reserve"] ** 2 for own in (couple, single)]
            assert row["std_dev"] ** 2 + row["reserve"] ** 2 == paths.close_to(
                p * squares[0] + (1 - p) * squares[1], row["model"], 1e-5
            )


def test_a_single_life_has_its_plain_mortality_under_every_model_and_product():
    lx = survival("F", 60, np.arange(21.0))
    annuity, cover, end = (
        lx[:-1] @ 1.03 ** -YEARS[:20],
        -np.diff(lx) @ 1.03 ** -YEARS[1:21],
        lx[-1] / 1.03**20,
    )
    certain = (1.03 ** -YEARS[:20]).sum()
    expected = dict.fromkeys(["first_death", "second_death", "term_insurance"], cover)
    expected |= dict.fromkeys(
        ["joint_annuity", "last_survivor_annuity", "pension", "life_annuity"], annuity
    )
    expected |= {"pure_endowment": end, "endowment": cover + end, "term_fix": 1.03**-20}
    expected |= {"reversionary_annuity": 0, "family_income": certain - annuity}
    book = policies(
        *({"product": name} for name in expected), sex_x="F", term=20, premium_term=20
    ).drop("age_y")
    found = jointlife.value(book, TABLE, 0.03, EVERY_KIND)
    for name in EVERY_KIND:
        own = found.filter(model=name)
        assert own["single_premium"].to_list() == pytest.approx(list(expected.values()))
        assert own["annual_premium"].to_list() == pytest.approx(
            [v / annuity for v in expected.values()]
        )


def test_maintenance_ends_with_a_single_life():
    found = one(
        POLAND,
        options={"expenses": {"maintenance_fixed": 1}},
        product="pension",
        age_y=None,
        premium_term=0,
    )
    annuity = survival("M", 60, YEARS) @ 1.03**-YEARS
    assert (found["reserve"], found["gross_reserve"]) == pytest.approx((annuity, 2 * annuity))


def test_a_dependant_whose_member_is_gone_is_a_single_life():
    row = {
        "product": "pension",
        "age_x": None,
        "age_y": None,
        "birth_y": "1950-07-01",
        "amount": 1000,
    }
    annuity = 1000 * alive("F", 76.5, YEARS) @ 1.03**-YEARS
    stated = {"state": "only_y", "spouse_share": 0.5, "death_x": "2001-01-01"}
    for values in rows_by_model({}, stated, {"death_y": "2026-01-01"}, options=EXACT, **row):
        assert [v["reserve"] for v in values] == [
            pytest.approx(annuity),
            pytest.approx(annuity / 2),
            0,
        ]


def test_an_assumed_partner_is_of_the_other_sex_and_the_man_is_the_older():
    terms = {"product": "pension", "spouse_share": 1, "premium_term": 0, "options": {"age_gap": 4}}
    assumed = {"age_y": None, "proportion_married": 1}
    wife = {"sex_x": "F", "sex_y": "M", "age_y": 64}
    rows = assumed, {"age_y": 56}, assumed | {"sex_x": "F"}, wife
    ((his, with_wife, hers, with_husband),) = rows_by_model(*rows, models={"m": POLAND}, **terms)
    assert his == pytest.approx(with_wife, rel=1e-14) and hers == pytest.approx(
        with_husband, rel=1e-14
    )
    assert his != pytest.approx(hers)


def test_the_premium_of_an_assumed_couple_balances_the_mixture():
    terms = {
        "product": "second_death",
        "premium_term": 10,
        "options": {"age_gap": 3, "expenses": {"acquisition_fixed": 1}},
    }
    rows = {}, {"age_y": None}, {"age_y": None, "proportion_married": 0.6}
    ((couple, single, mixed),) = rows_by_model(*rows, models={"m": POLAND}, **terms)
    benefits = 0.6 * couple["single_premium"] + 0.4 * single["single_premium"]
    annuity = sum(
        p * own["single_premium"] / own["annual_premium"]
        for p, own in ((0.6, couple), (0.4, single))
    )
    assert (mixed["annual_premium"], mixed["gross_premium"]) == pytest.approx(
        (benefits / annuity, (benefits + 1) / annuity)
    )
    assert (mixed["reserve"], mixed["gross_reserve"], mixed["zillmer_reserve"]) == pytest.approx(
        (0, 0, -1), abs=1e-9
    )


def test_each_life_has_its_segments_table_and_adjustments_and_its_own_multiplier(tmp_path):
    heavy = np.append(np.minimum(2 * QX["M"][:90], 0.9), 1)
    pl.DataFrame({"sex": "M", "age": range(91), "qx": heavy}).write_csv(tmp_path / "heavy.csv")
    segments = {
        "ill": {"life_table": str(tmp_path / "heavy.csv"), "improvement": 0},
        "office": {"age_shift": -2, "mortality_multiplier": 0.8},
    }
    options = EXACT | {
        "mortality": segments,
        "mortality_multiplier": 1.1,
        "improvement": 0.01,
        "table_year": 2012,
    }
    his = np.append(1.1 * 0.5 * heavy[:-1], 1)
    hers = (
        np.append(np.zeros(2), QX["F"][:-1])
        * 0.8
        * 1.5
        * 0.99 ** np.maximum(1960 + np.arange(102) - 2012, 0)
    )
    row = {
        "age_x": 70.5,
        "age_y": 66.25,
        "mortality_x": "Ill",
        "multiplier_x": 0.5,
        "mortality_y": "office",
        "multiplier_y": 1.5,
    }
    both = alive("M", 70.5, MONTHS, his) * alive("F", 66.25, MONTHS, np.append(hers, 1))
    found = one(options=options, frequency=12, premium_term=0, **row)
    assert found["reserve"] == pytest.approx(both @ 1.03**-MONTHS / 12, rel=1e-11)
    with pytest.raises(
        InputError, match=r"age_x .*'95' is beyond the table, which covers ages 0 to 90"
    ):
        one(options=options, **row | {"age_x": 95})
    with pytest.raises(InputError, match=r"sex_y .*has no rates"):
        one(options=options, **row | {"mortality_y": "ill"})


@pytest.mark.parametrize("rate", [0.06, 0.0])
def test_a_protection_book_against_closed_forms(rate):
    """With constant forces, level cover is a geometric sum, and decreasing cover two of them."""
    table = pl.DataFrame({"age": range(101), "M": 1 - np.exp(-0.02), "F": 1 - np.exp(-0.012)})
    alphas, n, delta, loan = (
        jointlife.Markov(0.1, 0.25, 0.3, 0.4, 0.001),
        20,
        np.log(1.03),
        np.log1p(rate),
    )

    def months(force):
        """Σ e^(-force·t) over the starts of the months of the term."""
        return np.expm1(-force * n) / np.expm1(-force / 12)

    def cover(force, decreasing):
        claim, both = -np.expm1(-force / 12) * np.exp(-delta / 12), force + delta
        if not decreasing:
            return claim * months(both)
        if not rate:
            r = np.exp(-both / 12)
            return claim * (1 - r * months(both) / (12 * n)) / (1 - r)
        return (
            claim * (months(both) - np.exp(-loan * n) * months(both - loan)) / -np.expm1(-loan * n)
        )

    rows = [{"age_y": y, "loan_rate": r} for y in (None, 38.6) for r in (None, rate)]
    book = policies(
        *rows, product="term_insurance", age_x=41.3, term=n, premium_term=n, frequency=12
    )
    found = jointlife.value(
        book, table, 0.03, {"plain": jointlife.Copula(), "markov": alphas}, **EXACT
    )
    for name, joint in (("plain", 0.032), ("markov", 0.9 * 0.02 + 0.75 * 0.012 + 0.001)):
        forces = [0.02, 0.02, joint, joint]
        singles = [
            cover(force, decreasing)
            for force, decreasing in zip(forces, [False, True] * 2, strict=True)
        ]
        yearly = [
            12 * value / months(force + delta) for value, force in zip(singles, forces, strict=True)
        ]
        assert found.filter(model=name)["single_premium"].to_list() == pytest.approx(singles)
        assert found.filter(model=name)["annual_premium"].to_list() == pytest.approx(yearly)


@pytest.mark.parametrize("claims", ["period_end", "immediate"])
def test_a_loan_may_be_stated_at_issue_or_as_it_stands(claims):
    terms = {
        "product": "term_insurance",
        "loan_rate": 0.05,
        "frequency": 12,
        "claims": claims,
        "options": EXACT,
    }
    issued = {"term": 25, "duration": 7.5, "age_x": 40, "age_y": 38}
    balance = (1 - 1.05**-17.5) / (1 - 1.05**-25)
    at_issue = one(**terms, **issued)
    assert one(**terms, **issued, amount=None, current_amount=balance) == pytest.approx(at_issue)
    standing = {
        "age_x": 47.5,
        "age_y": 45.5,
        "end_date": "2044-07-01",
        "premium_term": 0,
        "amount": balance,
    }
    assert one(**terms, **standing)["reserve"] == pytest.approx(at_issue["reserve"])


def test_sums_follow_a_schedule_by_policy_year():
    product = {"extends": "term_insurance", "sum_schedule": [1, 0.7, 0.4], "frequency": 2}
    halves = np.arange(1.5, 5.1, 0.5)
    deaths = -np.diff(alive("M", 61.5, halves - 1.5)) * [0.7, *[0.4] * 6]
    found = one(
        options={"products": {"own": product}}, product="own", age_y=None, term=5, duration=1.5
    )
    assert found["reserve"] == pytest.approx(deaths @ 1.03 ** (1.5 - halves[1:]))


def test_a_users_product_replaces_a_familiar_one_that_is_spelt_like_it():
    own = {"Whole-Life": {"extends": "second_death"}}
    assert one(options={"products": own}, product="whole life") == one(product="second_death")


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        (
            {"issue_date": "2006-01-01", "indexation": 0.03},
            "read as the amount at issue.*current_amount",
        ),
        ({}, "its reserve is 0.*premium_term = 0"),
        (
            {"age_y": None, "proportion_married": 0.8, "premium_term": 0},
            "3 years the older.*age_gap",
        ),
        ({"age_y": None, "sex_y": "F", "premium_term": 0}, "valued as a single life"),
        ({"spouse_share": 0.5, "premium_term": 0}, "spouse_share that the product does not use"),
    ],
)
def test_a_row_that_is_easily_misread_is_warned_of(row, warning):
    with pytest.warns(UserWarning, match=warning):
        one(options={"extrapolate": True}, **row)


@pytest.mark.parametrize(
    "row",
    [
        {"issue_date": "2006-01-01", "indexation": 0.03, "current_amount": None},
        {"premium_term": 1},
        {"product": "first_death"},
    ],
)
def test_a_row_that_says_what_it_means_is_not_warned_of(row, recwarn):
    assert one(options={"extrapolate": True}, **row)["single_premium"] > 0
    assert not recwarn


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"spouse_share": None}, "spouse_share .*there is a partner; give it"),
        ({"spouse_share": 50}, "spouse_share .*outside 0 to 1"),
        ({"proportion_married": 0.8}, "proportion_married .*but y is given"),
        ({"age_y": None, "proportion_married": 0.8, "state": "none"}, "the state is not `both`"),
        ({"age_y": None, "state": "only_y"}, "state .*needs y"),
        ({"age_x": None, "state": "both"}, "state .*needs x"),
        ({"age_x": None, "age_y": None}, "age_x .*is blank"),
        ({"age_x": None, "product": "life_annuity"}, "a dependant y, whom this product never pays"),
        ({"age_y": None, "death_y": "2020-01-01"}, "death_y .*a life with no age"),
        ({"mortality_x": "manual"}, "mortality_x .*declare it in jointlife.toml"),
        ({"multiplier_y": 0}, "multiplier_y .*outside"),
        ({"loan_rate": 0.05, "term": 10}, "loan_rate .*needs a product with claims"),
        ({"product": "first_death", "loan_rate": 0.05}, "give term or end_date"),
        ({"product": "term_insurance"}, "term .*cannot run for life"),
        ({"product": "whole_life", "term": 10}, "is for life, but the row has a term"),
    ],
)
def test_a_row_that_contradicts_itself_is_refused_by_name(row, message):
    with pytest.raises(InputError, match=message) as refusal:
        one(**{"product": "pension", "spouse_share": 0.5, "premium_term": 0} | row)
    assert "policy 'P1'" in str(refusal.value)


def test_tranches_on_different_lives_are_refused():
    book = policies(
        {"member_id": "A"}, {"member_id": "B"}, {"member_id": "A", "age_y": 58}, premium_term=0
    )
    with pytest.raises(
        InputError,
        match=r"'A' has tranches on different lives, on policies line 1 and policies line 3",
    ):
        jointlife.value(book, TABLE, 0.03)
