"""An extract as it is held, with its assumptions in the basis, is worth what the same policies are
when each is written out in full."""

import warnings
from datetime import date

import polars as pl
import pytest

import jointlife
from jointlife import InputError
from tests.support import MODELS, TABLE

BASIS = {"valuation_date": date(2027, 1, 1), "age": "exact", "age_gap": 3, "extrapolate": True}
PENSIONER = {"birth_x": date(1955, 6, 17), "sex_x": "M"}
DEFERRED = {"birth_x": date(1975, 2, 10), "sex_x": "F"}
SPOUSE = {"birth_y": date(1958, 3, 2), "sex_y": "F"}
TRANCHES = {"old": {"amount": "Old"}, "new": {"amount": "New", "indexation": 0.03}}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def extract(*rows, **common):
    usual = {"product": "pension"} | common
    listed = [{"policy_id": f"M{n}"} | usual | row for n, row in enumerate(rows, 1)]
    return pl.DataFrame(listed, infer_schema_length=None)


def reserves(book, mapped=(), **options):
    data = {"path": book, "columns": {name: name for name in mapped}}
    values = jointlife.value(data, TABLE, 0.03, {"m": MODELS["clayton"]}, **BASIS | options)
    return dict(values.select("policy_id", "reserve").rows())


def assert_same(found, *rows, **options):
    with warnings.catch_warnings(action="ignore"):
        expected = reserves(extract(*rows), **options)
    assert list(found.values()) == pytest.approx(list(expected.values()), rel=1e-12)


def test_each_amount_is_a_policy_with_its_tranches_terms_and_no_member_is_lost():
    member = PENSIONER | SPOUSE | {"spouse_share": 0.6, "indexation": 0.01}
    amounts = [
        {"Old": 10, "New": 20, "Share": 0.3},
        {"Old": 0, "New": 5},
        {"New": 0},
        {"amount": 7},
    ]
    tranches = {
        "old": {"amount": "Old", "amount_period": "week", "columns": {"spouse_share": "Share"}},
        "new": TRANCHES["new"] | {"amount_period": "month"},
    }
    found = reserves(extract(*amounts, **member), tranches=tranches)
    assert list(found) == ["M1/old", "M1/new", "M2/new", "M3/new", "M4"]
    new = [member | {"amount": amount, "indexation": 0.03} for amount in (240, 60, 0)]
    assert_same(found, member | {"amount": 520, "spouse_share": 0.3}, *new, member | {"amount": 7})


def test_tranches_may_name_the_product_and_are_one_member_in_one_group_each():
    book = extract({"Old": 10, "New": 20}, {"New": 5}, **PENSIONER).drop("product")
    tranches = {name: terms | {"product": "life_annuity"} for name, terms in TRANCHES.items()}
    lines = jointlife.liability(book, TABLE, 0.03, tranches=tranches, group_by=["tranche"], **BASIS)
    assert lines.select("tranche", "policies").rows() == [("new", 2), ("old", 1)]
    assert lines["members"].sum() == 2


def test_a_products_terms_fill_only_the_blanks():
    terms = {"spouse_share": 0.5, "revaluation": 0.02, "commutation": 0.2, "commutation_factor": 15}
    own = {"spouse_share": 0.7, "commutation": 0, "start_date": date(2036, 5, 1)}
    products = {"pension": {"extends": "pension", "retirement_age": 65.5} | terms}
    member = DEFERRED | SPOUSE | {"amount": 100}
    found = reserves(extract({}, own, **member), products=products)
    assert_same(found, member | terms | {"start_date": date(2040, 8, 10)}, member | terms | own)


def test_a_tranches_retirement_age_moves_a_deferred_start_and_no_other():
    early = {"birth_x": date(1968, 1, 1)}
    rows = [
        DEFERRED | {"start_date": date(2040, 2, 10)},
        early,
        early | {"start_date": date(2024, 1, 1)},
    ]
    tranches = {"old": {"amount": "Old", "retirement_age": 60, "end_age": 67}}
    found = reserves(extract(*rows, Old=10, sex_x="F"), tranches=tranches)
    rows[0] |= {"start_date": date(2035, 2, 10), "end_date": date(2042, 2, 10)}
    usual = {"amount": 10, "sex_x": "F", "end_date": date(2035, 1, 1)}
    assert_same(found, *(usual | row for row in rows))
    with pytest.warns(UserWarning, match="1 policy below their tranche's retirement_age"):
        reserves(extract(early, Old=10), tranches=tranches)


def test_a_retirement_age_without_a_birth_date():
    member = {"age_x": 60.25, "amount": 1, "premium_term": 0, "revaluation": 0.02}
    found = reserves(extract(member | {"retirement_age": 65}), ["retirement_age"])
    assert_same(found, member | {"start_date": date(2031, 10, 1)})


def test_the_row_then_its_status_then_the_basis_says_who_is_married():
    by_age = pl.DataFrame({"age": [60, 70, 80], "married": ["90%", "80%", "60%"]})
    basis = {"proportion_married": {"M": by_age, "F": 0.7}, "age_gap": {"M": 4, "F": 1}}
    statuses = [{"marital_status": status} for status in ("Married", "Divorced", "Unknown")]
    rows = [PENSIONER | row for row in ({"proportion_married": 0.3}, *statuses, SPOUSE)]
    rows.append(PENSIONER | {"product": "life_annuity", "spouse_share": None})
    usual = {"amount": 1, "spouse_share": 0.5}
    found = reserves(extract(*rows, DEFERRED, **usual), ["marital_status"], **basis)
    woman = {"M7": found.pop("M7")}
    men = [PENSIONER | usual | {"proportion_married": p} for p in (0.3, 1, 0, 0.78)]
    assert_same(found, *men, usual | rows[4], usual | rows[5], age_gap=4)
    assert_same(woman, DEFERRED | usual | {"proportion_married": 0.7}, age_gap=1)


def test_a_tranche_that_pays_no_spouse_is_on_the_same_lives_as_the_others():
    tranches = {"old": {"amount": "Old", "product": "life_annuity"}, "new": {"amount": "New"}}
    member = PENSIONER | {"spouse_share": 0.5}
    book = extract({"Old": 10, "New": 20}, **member)
    found = reserves(book, tranches=tranches, proportion_married=0.8)
    member |= {"proportion_married": 0.8}
    assert_same(found, member | {"amount": 10, "spouse_share": 0}, member | {"amount": 20})


def test_a_spouses_own_amount_is_shared_among_the_tranches():
    member = PENSIONER | SPOUSE
    book = extract({"Old": 10, "New": 30, "spouse_amount": 50}, **member)
    found = reserves(book, ["spouse_amount"], tranches=TRANCHES)
    member |= {"spouse_share": 1}
    own = {"pension": {"annuity": {"both": 1, "only_x": 1, "only_y": 1.25}}}
    rows = member | {"amount": 10}, member | {"amount": 30, "indexation": 0.03}
    assert_same(found, *rows, products=own)


@pytest.mark.parametrize(
    "heading", ["Commutation", "comutation", "marital_status", "Retirement Age"]
)
def test_a_column_that_an_earlier_release_passed_over_is_only_warned_of(heading):
    member = DEFERRED | {"amount": 1, "start_date": date(2040, 1, 1)}
    with pytest.warns(UserWarning, match=f"column '{heading}' is not read as"):
        found = reserves(extract(member | {heading: "60"}))
    assert_same(found, member)


def test_a_column_that_a_product_or_a_group_names_keeps_its_meaning():
    def total(column):
        products = {"own": {"annuity": {"both": 1}, "on_transition": {"both->none": column}}}
        row = {"product": "own", "amount": 1, column: 500, "start_date": date(2040, 1, 1)}
        book = extract(DEFERRED | row | {"Spouse from": "Leeds"})
        lines = jointlife.liability(
            book, TABLE, 0.03, products=products, group_by=["Spouse from"], **BASIS
        )
        return lines.select("Spouse from", "reserve").row(0)

    assert total("commutation") == total("lump_sum") and total("lump_sum")[0] == "Leeds"


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ({"amount": 30}, {}, "column amount .*beside the tranches' amounts"),
        ({"Old": None, "New": None}, {}, "column Old .*is blank, as is every tranche's amount"),
        ({"New": -1}, {}, "line 1, column New .*'-1' is outside"),
        ({}, {"tranches": {"a": {"amount": "Lost"}}}, "no column 'Lost'"),
        ({}, {"tranches": TRANCHES | {"b": {"amount": "old"}}}, "tranches.b.amount: .*count twice"),
        ({}, {"tranches": {"a": {"amount": "Old", "columns": {"sex_x": "New"}}}}, "no term of a"),
        ({}, {"tranches": {"a": {"amount": "Old", "indexaton": 0}}}, "did you mean indexation"),
        (
            {"start_date": date(2040, 1, 1)},
            {"products": {"pension": {"extends": "pension", "commutation": 0.2}}},
            "^[^\n]*commutation_factor .*is blank or 0, but commutation is 0.2[^\n]*$",
        ),
        (
            {},
            {"products": {"a": {"extends": "life_annuity", "spouse_share": 0.5}}},
            "no payment uses",
        ),
        ({}, {"proportion_married": {"M": 0.8}}, "F is required"),
    ],
)
def test_what_is_refused(row, options, message):
    book = extract({"Old": 10.0, "New": 20.0} | row, **DEFERRED)
    with pytest.raises(InputError, match=message):
        reserves(book, **{"tranches": TRANCHES} | options)


def test_an_amount_whose_heading_names_a_period_is_doubted_until_that_is_settled():
    book, tranche = extract({"GMP (per week)": 10}, **PENSIONER), {"amount": "GMP (per week)"}
    with pytest.warns(
        UserWarning, match=r'set amount_period to "week" or "year" in \[tranches.gmp'
    ):
        reserves(book, tranches={"gmp": tranche})
    assert_same(
        reserves(book, tranches={"gmp": tranche | {"amount_period": "week"}}),
        PENSIONER | {"amount": 520},
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (PENSIONER | {"commutation": 0.2}, "commutation that is ignored"),
        ({"commutation_factor": 15}, "commutation_factor that is ignored"),
        ({"spouse_from": "death", "product": "life_annuity"}, "spouse_from that is ignored"),
        (SPOUSE | {"spouse_share": 0.5, "spouse_amount": 1}, "spouse_share that is ignored"),
        (
            SPOUSE | {"spouse_amount": 1, "product": "joint_annuity"},
            "spouse_amount that is ignored",
        ),
        ({"marital_status": "married", "proportion_married": 0}, "marital_status that is ignored"),
        ({"retirement_age": 60}, "retirement_age that is ignored"),
        ({"proportion_married": None}, "basis.proportion_married gives them no partner"),
    ],
)
def test_a_term_that_nothing_reads_is_warned_of(row, message):
    start = None if "birth_x" in row else date(2040, 2, 10)
    usual = {
        "amount": 1,
        "start_date": start,
        "proportion_married": None if "birth_y" in row else 0,
    }
    mapped = row.keys() & {"spouse_amount", "marital_status", "retirement_age"}
    with pytest.warns(UserWarning, match=message):
        reserves(extract(DEFERRED | usual | row), mapped, proportion_married=0.8)
