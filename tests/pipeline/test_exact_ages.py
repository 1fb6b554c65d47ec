"""Books at exact ages through the pipeline, against a plain calculation of every path."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from jointlife.warehouse import progress

import jointlife
from tests import paths
from tests.pipeline.comparing import (
    AT_EXACT_AGES,
    EXACT_AGES,
    PATHS_MODELS,
    compare_reserves_with_paths,
    products_toml,
)
from tests.support import TABLE, Project, cli, policies

SETTINGS = """
[risk]
standard_deviation = true
[scenarios.cheaper]
mortality = 1.2
interest = 0.01
[results]
group_by = ["product"]
[compute]
batch_size = 8
[expenses]
maintenance_per_member = 0.1
"""
# Two members with assumed partners. A has two tranches.
TRANCHES = policies(
    {"policy_id": "A1", "member_id": "A"},
    {"policy_id": "B1", "member_id": "B"},
    {
        "policy_id": "A2",
        "member_id": "A",
        "amount": 2,
        "frequency": 2,
        "start_date": date(2028, 3, 1),
        "spouse_share": 1,
    },
    product="pension",
    age_x=62.37,
    age_y=None,
    frequency=12,
    spouse_share=0.5,
    proportion_married=0.7,
    premium_term=0,
)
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


@pytest.fixture(scope="module")
def random_book(tmp_path_factory):
    rng = np.random.default_rng(7)
    cases = [draw(rng) for draw in [paths.issued] * 8 + [paths.held] * 3]
    book, products = paths.book_of(cases)
    # In the file's order, A's tranches would fall in different batches.
    portfolio = pl.concat([TRANCHES.head(2), book, TRANCHES.tail(1)], how="diagonal_relaxed")
    project = Project(tmp_path_factory.mktemp("paths")).configure(
        PATHS_MODELS + SETTINGS + products_toml(products),
        EXACT_AGES,
        portfolio=portfolio,
        life_table=paths.TABLE,
    )
    return project.run(), cases, book, products


def test_every_blocking_check_passes_with_both_kinds_of_storage(random_book):
    project = random_book[0]
    passed = dict(project.sql("SELECT name, passed FROM checks WHERE blocking AND applies").rows())
    assert all(passed.values()) and {"zero_at_issue", "reserves_match_valuation"} <= passed.keys()
    by_running_sums, individually = (
        project.value(f"SELECT count(DISTINCT policy_no) FROM {table}")
        for table in ("policy_payments", "reserve_years")
    )
    assert by_running_sums > 0 and individually > 0 and by_running_sums + individually == 14


def test_a_table_that_starts_after_birth_is_a_warning(random_book):
    assert "starts at age 60" in random_book[0].value(
        "SELECT detail FROM checks WHERE name = 'table_start' AND NOT passed"
    )


def test_reserves_by_year_and_state(random_book):
    project, cases, *_ = random_book
    compared = compare_reserves_with_paths(project, cases, 150)
    assert len(compared) > 120 and np.count_nonzero(compared) > 60


def test_cash_flows_by_year(random_book):
    project, cases, *_ = random_book
    flows = project.sql("FROM cashflows WHERE model = 'frank'")
    for number, case in list(enumerate(cases))[8:]:
        chance, expected = (
            paths.chances("frank", case.policy.age_x, case.policy.age_y),
            np.zeros(15),
        )
        for month, is_past, amount in case.policy.benefits():
            expected[max(month, 0) // 12] += (month > 0 or (month == 0 and not is_past)) * (
                chance @ amount
            )
        stored = flows.filter(product=f"p{number}")
        assert expected.sum() > 0
        np.testing.assert_allclose(
            np.bincount(stored["year"], stored["benefits"], 15), expected, atol=1e-9
        )


def test_the_savings_premium_builds_next_years_reserve(random_book):
    project, cases, *_ = random_book
    split = project.sql(
        "FROM premium_split "
        "WHERE model = 'markov' AND state = 'both' AND duration < 4 AND policy_id LIKE 'P%'"
    )
    compared = 0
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
            compared += 1
    assert split.height > 25 and compared > 10


def test_deviations_and_scenarios_are_the_apis(random_book):
    project, _, book, products = random_book
    options = {"products": products} | AT_EXACT_AGES
    base = jointlife.value(
        book, paths.TABLE, paths.INTEREST, paths.MODELS, standard_deviation=True, **options
    )
    both = base.join(project.sql("FROM policy_risk"), on=["policy_id", "model"])
    np.testing.assert_allclose(both["std_dev_right"], both["std_dev"], atol=1e-7)
    assert both.height == 44

    paid_up = book.tail(3)
    stressed = jointlife.value(
        paid_up,
        paths.TABLE,
        paths.INTEREST + 0.01,
        paths.MODELS,
        mortality_multiplier=1.2,
        **options,
    )
    stored = project.sql("FROM scenarios WHERE scenario = 'cheaper'").filter(
        pl.col("product").is_in(paid_up["product"].implode())
    )
    assert stored["reserve"].sum() == pytest.approx(stressed["reserve"].sum())


def test_a_members_tranches_count_once_in_the_deviation_and_an_assumed_partner_by_year(random_book):
    def tranche(annuity, **terms):
        payments = [(s, a, paths.NEVER) for s, a in zip(paths.STATES, annuity, strict=False)]
        return paths.Policy(62.37, 61.37, payments, premium_months=0, **terms)

    project, frank = random_book[0], "WHERE model = 'frank'"
    chance = sum(
        p * paths.chances(model, 62.37, 61.37) for p, model in ((0.7, "frank"), (0.3, "single"))
    )
    first = tranche((1, 1, 0.5), period=1)
    second = tranche((2, 2, 2), period=6, start=14, anchor=14)
    one, other = (policy.worth(policy.benefits(), 0) for policy in (first, second))
    variance = sum(chance @ (loss - chance @ loss) ** 2 for loss in (one + other, one))
    variance += project.value(
        f"SELECT sum(std_dev ^ 2) FROM policy_risk {frank} AND product <> 'pension'"
    )
    risk = project.sql(f"SELECT policies, members, std_dev FROM portfolio_risk {frank}")
    assert risk.row(0) == pytest.approx((14, 13, variance**0.5), rel=1e-7)
    heads = project.sql(f"SELECT policies, members FROM liability {frank} AND product = 'pension'")
    assert heads.rows() == [(3, 2)]

    reserves = project.sql(
        f"SELECT state, reserve FROM reserves {frank} AND policy_id = 'A1' AND duration = 3"
    )
    assert set(reserves["state"]) >= {"both", "only_x", "only_y"}
    for state, reserve in reserves.rows():
        there = chance * (paths.state_at(36) == paths.STATES.index(state))
        assert reserve == pytest.approx(there @ first.worth(first.benefits(), 36) / there.sum())


@pytest.mark.parametrize("table", ["valuation", "reserves"])
def test_a_members_maintenance_is_charged_once_across_batches(random_book, table):
    two, one = random_book[0].sql(
        f"SELECT sum(gross_reserve - reserve) FROM {table} WHERE product = 'pension' "
        "GROUP BY policy_id[1] ORDER BY policy_id[1]"
    )[:, 0]
    assert two == pytest.approx(one) and one > 1


def test_time_alone_moves_pensions_that_have_grown_as_assumed():
    later = PENSIONS.with_columns(
        amount=pl.Series([1030.0, 1020.0, 1030.0]),
        next_increase=pl.col("next_increase").str.replace("2027", "2028"),
    )
    dates, basis = (date(2027, 1, 1), date(2028, 1, 1)), {"age": "exact", "extrapolate": True}
    parts = jointlife.analysis_of_change(PENSIONS, later, TABLE, 0.03, dates=dates, **basis)
    steps = dict(parts.group_by("step").agg(pl.col("change").sum()).rows())
    opening, closing = (
        jointlife.value(book, TABLE, 0.03, valuation_date=day, **basis)["reserve"].sum()
        for book, day in zip((PENSIONS, later), dates, strict=True)
    )
    assert steps["time"] == pytest.approx(closing - opening, abs=0.01)
    assert abs(steps["portfolio"]) < 0.01 < abs(steps["time"])


def test_a_large_book_that_asks_for_reserves_by_year_is_told_the_cost(project):
    many = (
        PENSIONS.head(1)
        .drop("policy_id")
        .join(pl.DataFrame({"policy_id": range(200_000)}), how="cross")
    )
    project.configure(
        PATHS_MODELS + "[compute]\nreserves_by_year = true", EXACT_AGES, portfolio=many
    )
    status, output = cli("check", project.root)
    assert status == 0 and "200,000 policies will write about 1.5 GB" in output


def test_a_log_gets_plain_lines_with_the_time_left(monkeypatch):
    clock, lines = iter([0, 2, 6, 8, 20]), []
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    with progress.in_lines(lines.append, "valuation", 4000) as advance:
        for _ in range(4):
            advance(1000)
    assert lines == ["valuation: 2,000 of 4,000 policies, about 6 s left"]
