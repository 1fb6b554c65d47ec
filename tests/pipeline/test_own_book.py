"""An in-force file as both the portfolio and its own experience, with every model fitted to it."""

import numpy as np
import polars as pl
import pytest

import jointlife
from jointlife import Bereavement
from tests import couples, paths
from tests.couples import BEGAN, ENDED, TABLE
from tests.support import Project, cli, policies

BASIS = f"interest = 0.03\nage = 'exact'\nvaluation_date = {ENDED}\nmortality_multiplier = 0.6"
OPTIONS = {"age": "exact", "valuation_date": ENDED, "mortality_multiplier": 0.6}
SETTINGS = """
[results]
group_by = ["scheme"]
[compute]
reserves_by_year = false
[fit.copula]
families = ["frank"]
[fit.markov]
source = "couples"
ages = [60, 100]
[scenarios.low]
dependence = "low"
[scenarios.high]
dependence = "high"
[models.copula]
kind = "copula"
family = "frank"
[models.markov]
kind = "markov"
[models.fading]
kind = "bereavement"
"""


def configured(folder, truth):
    book, heavy = couples.in_force(truth, 12_000), (pl.col("M", "F") / 0.6).clip(0, 1)
    in_force = book.filter(pl.col("exit_date").is_null(), pl.col("death_x").is_null()).head(60)
    return Project(folder).configure(
        SETTINGS,
        BASIS,
        life_table=TABLE.with_columns(heavy),
        lifetimes={"path": book, "observed_from": BEGAN, "observed_until": ENDED},
        portfolio=in_force.drop("exit_date"),
    )


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return configured(tmp_path_factory.mktemp("fading"), couples.FADING).run()


def test_independent_lives_show_no_effect_beyond_its_interval(tmp_path):
    sql = configured(tmp_path, couples.INDEPENDENT).computed("reserves")
    effects = sql("FROM liability_effects")
    assert effects.height == 3
    for name in ("level", "dependence", "total"):
        low, high = (effects[f"{name}_{end}"].to_numpy() for end in ("low", "high"))
        assert (low < 0).all() and (high > 0).all(), name


def test_the_groups_add_up_and_stronger_dependence_lowers_a_last_survivors_reserve(project):
    sums = project.sql("SELECT model, sum(level_effect) AS added FROM liability GROUP BY 1")
    whole = sums.join(project.sql("FROM liability_effects"), on="model")
    assert whole.height == 3 and whole["level_effect"].abs().min() > 0
    np.testing.assert_allclose(whole["added"], whole["level_effect"], equal_nan=False)
    assert set(project.sql("SELECT scheme FROM experience")["scheme"]) == {"A", "B"}
    moves = dict(
        project.sql("SELECT scenario, change FROM scenarios WHERE model = 'fading'").rows()
    )
    assert moves["high"] < 0 < moves["low"]


def test_without_reserves_by_year_todays_reserves_are_the_same(project):
    assert project.value("SELECT count(*) FROM reserves") == 0
    fitted = {"fading": jointlife.fitted_bereavement(project.sql("FROM bereavement_fits"))}
    files = project.root / "portfolio.csv", project.root / "life_table.csv"
    expected = jointlife.value(*files, 0.03, fitted, **OPTIONS)["reserve"].sum()
    stored = project.value("SELECT sum(reserve) FROM valuation WHERE model = 'fading'")
    assert expected > 0 and stored == pytest.approx(expected, rel=1e-9)


def test_an_interval_is_the_spread_of_the_reserve_over_the_fits_uncertainty(project):
    fits, rng = project.sql("FROM bereavement_fits"), np.random.default_rng(0)
    draws = rng.multivariate_normal(fits["estimate"], fits["covariance"].to_list(), 60)
    book = pl.read_csv(project.root / "portfolio.csv").with_columns(premium_term=0)
    models = {str(number): Bereavement.of(draw) for number, draw in enumerate(draws)}
    values = jointlife.value(book, project.root / "life_table.csv", 0.03, models, **OPTIONS)
    spread = values.group_by("model").agg(pl.col("reserve").sum())["reserve"].std()
    margin = "SELECT total_high - total_effect FROM liability_effects WHERE model = 'fading'"
    assert project.value(margin) == pytest.approx(1.96 * spread, rel=0.2)


def test_a_quote_uses_the_fitted_bereavement(project):
    fitted = jointlife.fitted_bereavement(project.sql("FROM bereavement_fits"))
    book, table = policies(age_x=70, age_y=67, amount=1000), project.root / "life_table.csv"
    value = jointlife.value(book, table, 0.03, {"m": fitted}, mortality_multiplier=0.6)
    terms = ("--product", "joint_annuity", "--amount", 1000, "--project", project.root)
    assert f"{value['single_premium'][0]:,.2f}" in cli("quote", 70, 67, *terms)[1]


def test_the_2d_table_under_bereavement_is_the_paths():
    table = jointlife.joint_life_table(paths.TABLE, paths.FADING)
    by_month = paths.chances("fading", 60.0, 60.0).reshape(11, 12, 11, 12)
    deaths = table["dxy"].to_numpy().reshape(10, 10) / 100_000
    np.testing.assert_allclose(deaths, by_month.sum(axis=(1, 3))[:10, :10], atol=2e-5)


def test_ages_at_death_alone_cannot_be_ranked():
    ages = couples.records(couples.INDEPENDENT, 300, years=70).select("age_x", "age_y")
    with pytest.raises(jointlife.ModelError, match="must know who died first"):
        jointlife.rank_models(ages, families=["frank"])
