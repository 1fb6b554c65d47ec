"""Books at exact ages through the pipeline, against a plain calculation of every path."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest
from jointlife.warehouse import progress
from jointlife.warehouse.config import settings

import jointlife
from tests import paths
from tests.support import TABLE, Project, cli, policies

BASIS = f"interest = {paths.INTEREST}\nage = 'exact'\nvaluation_date = {paths.TODAY}"
MODELS = f"""
[models.independent]
kind = "independent"
[models.frank]
kind = "copula"
family = "frank"
theta = {paths.THETA}
[models.markov]
kind = "markov"
""" + "".join(f"{name} = {value}\n" for name, value in vars(paths.MODELS["markov"]).items())
MODELS += """
[models.fading]
kind = "bereavement"
married = { M = 0.9, F = 0.8 }
lasting = { M = 0.4, F = 0.7 }
initial = { M = 6, F = 4 }
decay = 3
common_shock = 0.01
"""
RISK = "[risk]\nstandard_deviation = true\n[scenarios.cheaper]\nmortality = 1.2\ninterest = 0.01\n"
PENSIONS = policies(
    {"birth_x": "1950-03-17", "birth_y": "1953-11-02", "next_increase": "2027-04-01"},
    {
        "birth_x": "1968-02-29",
        "birth_y": "1966-07-21",
        "start_date": "2033-03-01",
        "revaluation": 0.02,
    },
    {"birth_x": "1941-12-31", "birth_y": "1947-01-01", "death_x": "2024-06-30"},
    product="last_survivor_annuity",
    amount=1000,
    indexation=0.03,
    frequency=12,
).drop("age_x", "age_y")


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {toml(item)}' for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


@pytest.fixture(scope="module")
def random_book(tmp_path_factory):
    rng = np.random.default_rng(7)
    cases = [draw(rng) for draw in [paths.issued] * 14 + [paths.held] * 6]
    book, products = paths.book_of(cases)
    declared = "[products]\n" + "".join(f"{name} = {toml(p)}\n" for name, p in products.items())
    project = Project(tmp_path_factory.mktemp("paths"))
    project.configure(MODELS + RISK + declared, BASIS, portfolio=book, life_table=paths.TABLE)
    return project.run(), cases, book, products


def test_every_blocking_check_passes_with_both_kinds_of_storage(random_book):
    project = random_book[0]
    passed = dict(project.sql("SELECT name, passed FROM checks WHERE blocking").rows())
    assert all(passed.values()) and {"zero_at_issue", "reserves_match_valuation"} <= passed.keys()
    shared, own = (
        project.value(f"SELECT count(DISTINCT policy_no) FROM {t}")
        for t in ("policy_payments", "reserve_years")
    )
    assert shared > 0 and own > 0 and shared + own == 20


def test_reserves_by_year_and_state(random_book):
    project, cases, *_ = random_book
    opening = dict(project.sql("SELECT policy_id, opening_state FROM policies").rows())
    rows = project.sql(
        "FROM reserves WHERE duration <= 5 "
        "ORDER BY hash(policy_id, model, duration, state) LIMIT 250"
    )
    compared = 0
    for row in rows.iter_rows(named=True):
        policy, now = cases[int(row["policy_id"][1:])].policy, 12 * row["duration"]
        began = opening[row["policy_id"]]
        began = paths.STATES.index(began) * (row["state"] in paths.LEADS_TO[began])
        known = began if policy.guarantee and now > policy.start else None
        if expected := policy.values(row["model"], now, row["state"], opening=known):
            # `reserves` takes a survivor's partner to have died at any time, lapses or none.
            for name in ("reserve", "gross_reserve"):
                assert row[name] == paths.close_to(expected[name], row["model"]), row
            compared += 1
    assert compared > 200


def test_cash_flows_by_year(random_book):
    project, cases, *_ = random_book
    flows = project.sql("FROM cashflows WHERE model = 'frank'")
    for number, case in list(enumerate(cases))[14:]:
        chance, expected = (
            paths.chances("frank", case.policy.age_x, case.policy.age_y),
            np.zeros(15),
        )
        for month, is_past, amount in case.policy.benefits():
            expected[max(month, 0) // 12] += (month > 0 or (month == 0 and not is_past)) * (
                chance @ amount
            )
        own = flows.filter(product=f"p{number}")
        np.testing.assert_allclose(
            np.bincount(own["year"], own["benefits"], 15), expected, atol=1e-9
        )


def test_the_savings_premium_builds_next_years_reserve(random_book):
    project, cases, *_ = random_book
    split = project.sql(
        "FROM premium_split WHERE model = 'markov' AND state = 'both' AND duration < 4"
    )
    for row in split.iter_rows(named=True):
        policy, now = cases[int(row["policy_id"][1:])].policy, 12 * row["duration"]
        values = [policy.values("markov", month) for month in (now, now + 12)]
        if all(values) and not policy.claims and now + 12 < policy.end:
            chance = paths.chances("markov", policy.age_x, policy.age_y) * (
                paths.state_at(now) == 0
            )
            this_year = [p for p in policy.benefits() if p[0] < now + 12 + p[1]]
            annuity = chance @ policy.worth(this_year, now) / chance.sum()
            growth = values[1]["reserve"] / (1 + paths.INTEREST) - values[0]["reserve"]
            assert row["savings_premium"] == pytest.approx(annuity + growth, abs=1e-6), row
    assert split.height > 50


def test_deviations_and_scenarios_are_the_apis(random_book):
    project, _, book, products = random_book
    options = {"products": products, "age": "exact", "valuation_date": paths.TODAY}
    base = jointlife.value(
        book, paths.TABLE, paths.INTEREST, paths.MODELS, standard_deviation=True, **options
    )
    found = base.join(project.sql("FROM policy_risk"), on=["policy_id", "model"])
    np.testing.assert_allclose(found["std_dev_right"], found["std_dev"], atol=1e-7)
    assert found.height == 80

    held = book.tail(6)
    stressed = jointlife.value(
        held, paths.TABLE, paths.INTEREST + 0.01, paths.MODELS, mortality_multiplier=1.2, **options
    )
    found = project.sql("FROM scenarios WHERE scenario = 'cheaper'").filter(
        pl.col("product").is_in(held["product"].implode())
    )
    assert found["reserve"].sum() == pytest.approx(stressed["reserve"].sum())


def test_chosen_policies_and_the_analysis_of_change_of_rows_held_as_they_stand(project):
    basis = "interest = 0.03\nage = 'exact'\nextrapolate = true\nvaluation_date = "
    project.configure(
        "[compute]\nreserves_by_year = ['P2', 'nobody']", basis + "2027-01-01", portfolio=PENSIONS
    ).run()
    assert project.sql("SELECT DISTINCT policy_id FROM reserves").rows() == [("P2",)]
    assert project.value("SELECT detail FROM checks WHERE NOT passed").endswith(
        "not in force: nobody"
    )

    # A year on, nobody has died and every amount has grown as assumed.
    later = PENSIONS.with_columns(
        amount=pl.Series([1030.0, 1020.0, 1030.0]),
        next_increase=pl.col("next_increase").str.replace("2027", "2028"),
    )
    project.configure("", basis + "2028-01-01", portfolio=later).run()
    steps = dict(project.sql("SELECT step, change FROM analysis_of_change").rows())
    totals = [
        jointlife.value(
            book, TABLE, 0.03, age="exact", extrapolate=True, valuation_date=date(year, 1, 1)
        )["reserve"].sum()
        for book, year in ((PENSIONS, 2027), (later, 2028))
    ]
    assert steps["time"] == pytest.approx(totals[1] - totals[0], abs=0.01)
    assert abs(steps["portfolio"]) < 0.01 < abs(steps["time"])


def test_a_large_book_keeps_reserves_by_year_only_if_asked_and_is_told_the_cost(
    project, monkeypatch
):
    monkeypatch.setattr(settings, "MOST_OWN_YEARS", 2)
    project.configure("", BASIS, portfolio=PENSIONS).run()
    assert project.value("SELECT count(*) FROM reserves") == 0
    assert "`reserves` leaves out 3 policies" in project.value(
        "SELECT detail FROM checks WHERE asset = 'portfolio' AND NOT passed"
    )

    many = (
        PENSIONS.head(1)
        .drop("policy_id")
        .join(pl.DataFrame({"policy_id": range(200_000)}), how="cross")
    )
    project.configure(MODELS + "[compute]\nreserves_by_year = true", BASIS, portfolio=many)
    status, output = cli("check", project.root)
    assert status == 0 and "200,000 policies will write about 1.5 GB" in output


def test_a_log_gets_plain_lines_with_the_time_left(monkeypatch):
    clock, lines = iter([0, 2, 6, 8, 20]), []
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    with progress.in_lines(lines.append, "valuation", 4000) as advance:
        for _ in range(4):
            advance(1000)
    assert lines == ["valuation: 2,000 of 4,000 policies, about 6 s left"]
