"""An in-force book through the pipeline: statuses, cash flows, risk and scenarios."""

import tomllib
from datetime import date

import numpy as np
import polars as pl
import pytest

import jointlife
from jointlife.example import synthetic
from tests.engine.test_families import nested_gumbel
from tests.pipeline.comparing import assert_sums_are_the_apis
from tests.support import EXAMPLE, TABLE, Project, cli, one, policies, survival

SETTINGS = """
[expenses]
acquisition = 0.02
collection = 0.05
maintenance_fixed = 3
inflation = 0.02
[validation]
bad_policies = "quarantine"
[risk]
standard_deviation = true
standard_scenarios = true
[results]
group_by = ["team"]
[compute]
batch_size = 4
[fit.copula]
families = ["joe", "frank"]
[fit.compare]
[products."o'clock <b>"]
extends = "endowment"
lapse_rate = [0.1, 0.05]
surrender = { lapse = 0.7 }
"""
BOOK = policies(
    {"policy_id": "=1+1", "term": 20, "duration": 4},
    {
        "product": "second_death",
        "premium_term": 20,
        "premium": 15,
        "issue_date": "2011-03-17",
        "death_x": "2020-02-02",
    },
    {"product": "o'clock <b>", "term": 15, "premium_term": 15, "duration": 3, "age_y": 50},
    {
        "product": "last_survivor_annuity",
        "deferral": 3,
        "guarantee": 45,
        "frequency": 12,
        "indexation": 0.02,
        "duration": 5,
    },
    {
        "product": "first_death",
        "timing": "continuous",
        "term": 10,
        "premium_term": 10,
        "duration": 2.5,
    },
    {"product": "reversionary_annuity", "duration": 9, "state": "only_y", "sex_x": "F"},
    {"term": 5, "duration": 6},
    {"issue_date": "2027-01-01"},
    {"age_x": 140, "amount": -1},
    {"policy_id": "twice"},
    {"policy_id": "twice"},
    amount=1000,
).with_columns(team=pl.Series(list("abababababa")))


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("in_force"))
    couples = (EXAMPLE / "couples.csv").read_text() + "130,70,1\n-2,70,2\n"
    inputs = {"portfolio": BOOK, "lifetimes": couples, "census": synthetic.census(TABLE, 1)}
    project.configure(SETTINGS, "interest = 0.03\nvaluation_date = 2026-12-31", **inputs).reported()
    return project


def test_every_row_is_valued_or_listed_with_its_line(book):
    assert dict(book.sql("FROM policy_counts").rows()) == {
        "in_force": 6,
        "expired": 1,
        "not_issued": 1,
        "quarantined": 3,
    }
    rejects = book.sql("FROM rejects ORDER BY input DESC, line")
    assert rejects.select("kind", "line").rows() == [
        *[
            ("expired", 8),
            ("not_issued", 9),
            ("quarantined", 10),
            ("quarantined", 11),
            ("quarantined", 12),
        ],
        *[("impossible", 96), ("impossible", 97)],
    ]
    assert "age_x" in rejects["reason"][2] and "amount" in rejects["reason"][2]
    assert book.value("SELECT count(*) FROM valuation") == 18
    assert book.value("SELECT max(couples) FROM copula_fits") == 482


def test_the_census_gives_back_the_multipliers_it_was_drawn_with(book):
    fits = book.sql("FROM markov_fits")
    errors = (fits["estimate"] - pl.Series([0.07, 0.12, 0.05, 0.28])) / fits["std_error"]
    assert (np.abs(errors.to_numpy()) < 3).all()


def test_a_ranking_that_cannot_be_made_is_a_warning_and_the_run_goes_on(book):
    warning = "SELECT detail FROM checks WHERE name = 'ranking_possible' AND NOT passed"
    assert "must know who died first" in book.value(warning)


def test_batches_at_whole_ages_add_up_to_one(book):
    models = {
        "independent": jointlife.Copula(),
        "copula": jointlife.selected_copula(book.sql("FROM copula_fits")),
        "markov": jointlife.Markov(*book.sql("FROM markov_fits")["estimate"]),
    }
    terms = {name: tomllib.loads(SETTINGS)[name] for name in ("expenses", "products")}
    valued = BOOK.head(6), TABLE, 0.03, models
    assert_sums_are_the_apis(book, "team", *valued, valuation_date="2026-12-31", **terms)


def test_cash_flows_discount_to_the_reserve(book):
    flows = book.sql(
        "FROM cashflows WHERE model = 'independent' AND product = 'joint_annuity' ORDER BY year"
    )
    years = np.arange(16.0)
    alive = survival("M", 64, years) * survival("F", 61, years)
    assert flows["benefits"].to_list() == pytest.approx(1000 * alive)
    assert flows["expenses"].to_list() == pytest.approx(3 * 1.02 ** (years + 4) * alive)
    for model in ("copula", "markov"):
        where = f"WHERE model = '{model}' AND product LIKE 'o%'"
        value = book.value(
            f"SELECT sum((benefits - premiums) / 1.03 ^ year) FROM cashflows {where}"
        )
        assert value == pytest.approx(book.value(f"SELECT reserve FROM valuation {where}"))


def test_surrenders_are_the_lapses_times_their_share_of_the_reserve(book):
    where = "WHERE model = 'independent' AND product LIKE 'o%'"
    reserve = book.value(
        f"SELECT reserve FROM reserves {where} AND duration = 4 AND state = 'both'"
    )
    alive = survival("M", 63, np.array(1.0)) * survival("F", 53, np.array(1.0))
    assert book.value(f"SELECT surrenders FROM cashflows {where} AND year = 1") == pytest.approx(
        alive * 0.05 * 0.7 * reserve
    )


def test_all_three_reserves_by_year_are_todays_at_an_anniversary(book):
    rows = book.sql("FROM valuation v JOIN reserves r USING (policy_id, model, duration, state)")
    assert rows.height == 12
    for name in ("reserve", "gross_reserve", "zillmer_reserve"):
        assert rows[f"{name}_1"].to_list() == pytest.approx(rows[name].to_list())


def test_the_portfolios_variance_is_the_sum_of_its_policies(book):
    each = book.sql(
        "FROM policy_risk JOIN valuation USING (policy_id, model) WHERE model = 'copula'"
    )
    assert each["mean"].to_list() == pytest.approx(each["reserve"].to_list(), abs=0.05)
    assert book.value("SELECT std_dev FROM portfolio_risk WHERE model = 'copula'") == pytest.approx(
        (each["std_dev"] ** 2).sum() ** 0.5
    )


def test_scenarios_keep_the_premium_and_change_the_basis(book):
    fit = book.sql("FROM copula_fits WHERE selected").row(0, named=True)
    terms = {
        "product": "first_death",
        "timing": "continuous",
        "term": 10,
        "premium_term": 10,
        "duration": 2.5,
        "amount": 1000,
    }
    terms["premium"] = book.value(
        "SELECT annual_premium FROM premiums WHERE policy_id = 'P5' AND model = 'copula'"
    )
    stresses = {
        "mortality_up": ("theta", 0.03, 1.15),
        "longevity": ("theta", 0.03, 0.8),
        "interest_up": ("theta", 0.04, 1),
        "interest_down": ("theta", 0.02, 1),
        "dependence_low": ("theta_low", 0.03, 1),
        "dependence_high": ("theta_high", 0.03, 1),
    }
    reserves = dict(
        book.sql(
            "SELECT scenario, reserve FROM scenarios "
            "WHERE model = 'copula' AND product = 'first_death'"
        ).rows()
    )
    for name, (theta, interest, factor) in stresses.items():
        copula = jointlife.Copula(fit["family"], fit[theta], fit["orientation"])
        expected = one(copula, interest, options={"mortality_multiplier": factor}, **terms)
        assert reserves[name] == pytest.approx(expected["reserve"]), name
    assert book.sql("SELECT DISTINCT model FROM scenarios WHERE NOT applies").rows() == [
        ("independent",)
    ]


def test_the_report_is_one_file_in_which_users_text_stays_text(book):
    book.archive.report_of(book.archive.current()).unlink()
    status, path = cli("report", book.root)
    page = (book.root / path.strip()).read_text("utf-8")
    assert status == 0 and page.count("<img") == 4 and 'src="http' not in page
    assert "o&#39;clock &lt;b&gt;" in page and "o'clock <b>" not in page


def test_exports_keep_formulas_as_text(book, tmp_path):
    import openpyxl

    query = "SELECT policy_id, '{=2}' AS other, -1.5 AS number FROM policies WHERE line = 2"
    for name in ("a.xlsx", "a.csv", "a.parquet"):
        assert cli("sql", query, "--project", book.root, "--output", tmp_path / name)[0] == 0
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active[2]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        ("=1+1", "s"),
        ("{=2}", "s"),
        (-1.5, "n"),
    ]
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "'=1+1,{=2},-1.5"
    assert pl.read_parquet(tmp_path / "a.parquet")["policy_id"].item() == "=1+1"


def test_a_quote_is_the_premium_of_the_same_policy(book):
    status, output = cli(
        "quote",
        60,
        57,
        "--project",
        book.root,
        "--product",
        "joint_annuity",
        "--term",
        20,
        "--format",
        "csv",
    )
    quoted = pl.read_csv(output.encode()).sort("model")
    priced = book.sql("FROM premiums WHERE policy_id = '=1+1' ORDER BY model")
    assert status == 0 and quoted["single_premium"].to_list() == pytest.approx(
        priced["single_premium"].to_list()
    )
    assert quoted["ci_low"].is_null().to_list() == [False, True, False]


def test_a_yield_curve_cohorts_and_a_fitted_family_tree(project):
    project.write("curve.csv", "term,rate\n1,1%\n10,3%\n")
    basis = (
        "interest = 'curve.csv'\nimprovement = 0.01\ntable_year = 2012\nvaluation_date = 2026-12-31"
    )
    ages = nested_gumbel(300, np.random.default_rng(0)).select(pl.all().name.prefix("age_"))
    models = "[models.plain]\nkind = 'independent'\n[models.family]\nkind = 'hierarchical'"
    book = policies(
        {"product": "family_pension", "age_z": 15, "duration": 3}, {"term": 10, "duration": 2.25}
    )
    sql = project.configure(models, basis, portfolio=book, families=ages).computed("reserves")
    options = {"improvement": 0.01, "table_year": 2012, "valuation_date": date(2026, 12, 31)}
    expected = jointlife.value(book, TABLE, project.root / "curve.csv", **options)["reserve"]
    assert sql("FROM valuation WHERE model = 'plain' ORDER BY policy_id")[
        "reserve"
    ].to_list() == pytest.approx(expected.to_list())
    assert sql("FROM hierarchical_trees")["node"].to_list() == ["((x,z),y)", "(x,z)"]
    assert sql("SELECT count(DISTINCT state) FROM reserves WHERE model = 'family'").item() == 8
