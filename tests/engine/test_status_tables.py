"""Mortality that changes with a life's status: at retirement, on bereavement, and in childhood."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from jointlife.engine.results import by_policy

import jointlife
from jointlife import InputError, Markov, ModelError
from tests.engine.support import basis_and_book, values_by_model
from tests.support import QX, TABLE, policies

DATED = {"valuation_date": date(2027, 1, 1), "age": "exact"}
RETIRED = TABLE.filter(pl.col("age") >= 50)
AT_WORK = TABLE.filter(pl.col("age").is_between(18, 80)).with_columns(pl.col("qx") / 2)
WORKING = {"mortality": {"staff": {"life_table": AT_WORK}}, "before_retirement": "staff"} | DATED
CONTINGENT = {"kind": "survivor_table", "widowed": "widowed"}


def single(*rows, **common):
    return policies(*rows, product="life_annuity", premium_term=0, **common).drop("age_y")


def test_a_deferred_member_changes_tables_on_the_day_of_retirement():
    book = single({"start_date": date(2052, 4, 1)}, age_x=40, end_date=date(2053, 6, 1))
    q = QX["M"]
    to_retirement = np.prod(1 - q[40:65] / 2) * (1 - q[65] / 2) ** 0.25
    a_year_on = (1 - q[65]) ** 0.75 * (1 - q[66]) ** 0.25
    found = jointlife.value(book, RETIRED, 0.0, **WORKING)["reserve"].item()
    assert found == pytest.approx(to_retirement * (1 + a_year_on))
    terms = {"product": "life_annuity", "retirement_age": 65.25, "term": 27, "amount": 1}
    quote = jointlife.quote(40, None, RETIRED, 0.0, **terms, **WORKING)
    assert quote["single_premium"].item() == pytest.approx(found)
    with pytest.raises(ModelError, match="can value that"):
        jointlife.quote(40, None, RETIRED, 0.0, product="life_annuity", **WORKING)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"age_x": 40}, "beyond the table, which covers ages 50 to 100"),
        ({"age_x": 17, "start_date": date(2070, 1, 1)}, "covers ages 18 to 100"),
        ({"age_x": 40, "start_date": date(2030, 1, 1)}, "at age 43.*meet only from 50 to 80"),
        ({"age_x": 70, "start_date": date(2040, 1, 1)}, "at age 83.*meet only from 50 to 80"),
    ],
)
def test_each_table_must_cover_its_part_of_the_life(row, message):
    with pytest.raises(InputError, match=message):
        jointlife.value(single(row), RETIRED, 0.0, **WORKING)


def test_select_rates_are_not_mixed_with_a_change_of_table(select_table):
    options = {"mortality": {"staff": {"mortality_multiplier": 0.5}}, "before_retirement": "staff"}
    with pytest.raises(InputError, match="has select rates, which cannot be combined"):
        jointlife.value(policies(age_y=61, deferral=2), select_table, 0.0, **options)


def test_a_child_has_another_tables_rates_until_the_adults_begins():
    adults, book = TABLE.filter(pl.col("age") >= 18), single(age_x=16, term=4)
    options = {
        "mortality": {
            "all": {"life_table": TABLE.filter(pl.col("age") < 18), "mortality_multiplier": 9}
        }
    }
    found = jointlife.value(book, adults, 0.0, younger_ages="all", **options)["reserve"].item()
    assert found == pytest.approx(np.cumprod([1, *(1 - QX["M"][16:19] * [9, 9, 1])]).sum())
    with pytest.raises(InputError, match=r"basis\.younger_ages"):
        jointlife.value(book, adults, 0.0)
    with pytest.raises(ModelError, match=r"ends at age 17.*begins at 50"):
        jointlife.value(book, RETIRED, 0.0, younger_ages="all", **options)


def test_a_survivors_table_whose_force_is_a_multiple_is_the_markov_couple():
    doubled = TABLE.with_columns(qx=1 - (1 - pl.col("qx")) ** 2)
    rows = [{"product": name} for name in ("reversionary_annuity", "second_death")]
    rows += [row | {"timing": "continuous"} for row in rows]
    rows += [rows[0] | {"state": "only_y", "duration": 3}, rows[0] | {"lapse_rate": 0.1}]
    models = {"contingent": CONTINGENT, "markov": Markov(0, 0, 1, 1)}
    options = {"mortality": {"widowed": {"life_table": doubled}}}
    book = policies(*rows, premium_term=10, age_x=60.4)
    values = values_by_model(book, models, standard_deviation=True, **options | DATED)
    np.testing.assert_allclose(values["contingent"], values["markov"], 1e-6, 1e-7)
    years = by_policy.reserves_by_year(
        *basis_and_book(book[:2], TABLE, 0.03, models, **options | DATED)
    )
    contingent, markov = (part["benefits"].explode() for part in years.partition_by("model_no"))
    np.testing.assert_allclose(contingent, markov, 1e-6, 1e-7)


def test_the_widowed_may_outlive_the_table_of_the_married_and_keep_their_cohort():
    short = TABLE.filter(pl.col("age") <= 85)
    segment = {"life_table": TABLE, "improvement": 0.01, "table_year": 2012}
    widow = policies(product="reversionary_annuity", state="only_y", age_y=80, premium_term=0)
    models = {"independent": {"kind": "independent"}, "contingent": CONTINGENT}
    found = values_by_model(widow, models, short, mortality={"widowed": segment}, **DATED)
    alone = single(age_x=80, sex_x="F")
    expected = jointlife.value(alone, TABLE, 0.03, improvement=0.01, table_year=2012, **DATED)
    assert found["contingent"]["reserve"].item() == pytest.approx(expected["reserve"].item())


def test_only_those_who_could_be_widowed_need_that_tables_ages():
    options = {"mortality": {"widowed": {"life_table": RETIRED}}} | DATED
    models, young = {"contingent": CONTINGENT}, single(age_x=30)
    assert jointlife.value(young, TABLE, 0.03, models, **options)["reserve"].item() > 10
    with pytest.raises(InputError, match="covers ages 50 to 100"):
        jointlife.value(young.with_columns(proportion_married=0.5), TABLE, 0.03, models, **options)


def test_the_experience_expects_the_widowed_to_die_by_their_table():
    lives = {"birth_x": date(1950, 1, 1), "birth_y": date(1950, 1, 1), "death_y": None}
    book = pl.DataFrame([lives | {"death_x": date(2021, 1, 1), "issue_date": date(2020, 1, 1)}])
    cells = jointlife.experience(
        book,
        TABLE,
        {"contingent": CONTINGENT},
        mortality={"widowed": {"mortality_multiplier": 2}},
        observed_until=date(2023, 1, 1),
    )
    expected = dict(cells.group_by("status").agg(pl.sum("expected")).rows())
    married, widowed = -np.log1p(-np.array([[QX[s][70] for s in "MF"], 2 * QX["F"][71:73]]))
    assert expected == pytest.approx({"married": married.sum(), "widowed": widowed.sum()}, rel=5e-3)
