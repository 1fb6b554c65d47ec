"""Reference values, from input files through the assets to the published tables."""

import tomllib

import numpy as np
import polars as pl
import pytest

import jointlife
from tests.support import (
    EXAMPLE,
    EXPECTED,
    MODELS_TOML,
    QX,
    TABLE,
    Project,
    policies,
    published_data,
    survival,
)

DISABILITY = """
[models.disability]
kind = "multistate"
states = ["active", "disabled", "dead"]
ages = [60, 70]
[models.disability.intensities]
"active->disabled" = { makeham = [4e-4, 3.4674e-6, 1.148153] }
"disabled->active" = { makeham = [4e-5, 3.4674e-7, 1.148153] }
"active->dead" = { makeham = [5e-4, 7.5858e-5, 1.09144] }
"disabled->dead" = { makeham = [5e-4, 7.5858e-5, 1.09144] }
[products.cover]
timing = "continuous"
annuity = { disabled = 1 }
on_transition = { "active->dead" = 2.5, "disabled->dead" = 2.5 }
"""
COVER = {"product": "cover", "amount": 20_000, "age_y": None, "term": 10, "premium_term": 10}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("reference"))
    book = pl.read_csv(EXPECTED / "policies.csv")
    book = pl.concat([book, policies(policy_id="D1", **COVER)], how="diagonal_relaxed")
    inputs = {"portfolio": book, "lifetimes": EXAMPLE / "couples.csv"}
    extra = "[rates]\nterms = [20]\n[models.fitted]\nkind = 'copula'\n"
    extra += "[models.together]\nkind = 'frechet'\nbound = 'upper'"
    return project.configure(MODELS_TOML + DISABILITY + extra, quick=False, **inputs).run()


@pytest.mark.parametrize("name", ["premiums", "reserves"])
def test_premiums_and_reserves(reference, name):
    expected = pl.read_csv(EXPECTED / f"{name}.csv")
    values = [column for column, kind in expected.schema.items() if kind.is_float()]
    joined = expected.join(reference.sql(f"FROM {name}"), on=expected.drop(values).columns)
    assert joined.height == expected.height
    for column in values:
        np.testing.assert_allclose(joined[f"{column}_right"], joined[column], atol=1e-6, rtol=0)


def test_reserves_cover_every_year_and_reachable_state_once(reference):
    rows = reference.sql(
        "SELECT duration, state FROM reserves WHERE policy_id = 'P5' AND model = 'gumbel'"
    )
    states = ("both", "only_x", "only_y", "none")
    assert sorted(rows.rows()) == sorted(
        [(0, "both")] + [(t, s) for t in range(1, 19) for s in states]
    )
    last = reference.sql(
        "SELECT state, max(duration) FROM reserves WHERE policy_id = 'P2' GROUP BY 1"
    )
    assert dict(last.rows()) == {"both": 38, "only_x": 38, "only_y": 40, "none": 41}
    assert reference.value("SELECT count(*) FROM premiums WHERE model = 'together'") > 0
    assert reference.value("SELECT count(*) FROM reserves WHERE model = 'together'") == 0


def test_interval_fits(reference):
    expected = {
        "clayton": (0.24793, -2062.314, 60.55),
        "amh": (0.44489, -2067.024, 72.38),
        "frank": (0.91168, -2067.658, 74.70),
        "gumbel": (1.08221, -2069.454, 78.62),
        "joe": (1.06193, -2071.693, 88.16),
    }
    fits = reference.sql("FROM copula_fits")
    for family, figures in expected.items():
        fit = fits.filter(family=family, orientation="distribution").select(
            "theta", "loglik", "chi2"
        )
        assert (np.abs(fit.to_numpy()[0] - figures) < [1e-5, 1e-3, 1e-2]).all()
    assert fits.height == 11 and fits.filter("selected")["aic"].to_list() == [fits["aic"].min()]
    assert reference.value(
        "SELECT sum(expected) FROM copula_cells WHERE family = 'independence'"
    ) == pytest.approx(482)


def test_rate_tables_span_the_adult_ages_and_agree_with_the_policies(reference):
    rates = reference.sql("FROM premium_rates WHERE model = 'gumbel' AND product = 'first_death'")
    assert rates.height == 2 * 83**2
    assert rates.filter(age_x=40, age_y=35, term=20)["annual_premium"].item() == pytest.approx(
        7.691571e-3, abs=1e-9
    )


def test_the_joint_tables_margin_is_the_life_table(reference):
    margin = reference.sql(
        "SELECT lxy FROM joint_life_table WHERE model = 'fitted' AND age_y = 0 ORDER BY age_x"
    )
    assert margin["lxy"].to_list() == pytest.approx(1e5 * survival("M", 0, np.arange(101.0)))


def test_the_comparison_has_bounds_and_an_interval_for_fitted_models(reference):
    rows = reference.sql("FROM comparison WHERE product = 'joint_annuity' AND age_x = 60")
    years, fitted = np.arange(42.0), rows.filter(model="fitted").row(0, named=True)
    x, y = survival("M", 60, years), survival("F", 60, years)
    assert fitted["upper_bound"] == pytest.approx(np.minimum(x, y) @ 1.03**-years)
    assert fitted["lower_bound"] == pytest.approx(np.maximum(x + y - 1, 0) @ 1.03**-years)
    assert fitted["relative"] == pytest.approx(fitted["single_premium"] / (x * y @ 1.03**-years))
    assert fitted["independent"] < fitted["ci_low"] < fitted["single_premium"] < fitted["ci_high"]
    assert rows.filter(model="clayton")["ci_low"].item() is None


def test_the_premium_splits_into_savings_and_the_cost_of_the_sum_at_risk(reference):
    where = "WHERE policy_id = 'P4' AND model = 'independent' AND state = 'both'"
    split = reference.sql(f"FROM premium_split {where} ORDER BY duration")
    later = reference.sql(f"FROM reserves {where} ORDER BY duration")["reserve"].to_numpy()[1:]
    dying = 1 - (1 - QX["M"][50:65]) * (1 - QX["F"][44:59])
    assert split["risk_premium"].to_list() == pytest.approx(dying * (1000 - later) / 1.03, abs=1e-9)
    assert split["premium"].to_list() == pytest.approx([59.803802] * 15)


def test_every_table_and_column_has_a_comment(reference):
    for catalogue in ("duckdb_tables()", "duckdb_views()", "duckdb_columns()"):
        comments = reference.sql(f"SELECT comment FROM {catalogue} WHERE NOT internal")["comment"]
        assert len(comments) > 5 and comments.str.len_chars().fill_null(0).min() > 0


def quoted(table, interest, term, ages_x, ages_y):
    """The thesis's two products, for 1,000,000 on independent lives."""
    terms = {"product": ["first_death", "pure_endowment"], "term": term, "amount": 1e6}
    quotes = jointlife.quote(ages_x, ages_y, table, interest, **terms)
    return quotes.with_columns(pl.col("age_x", "age_y").cast(int), pl.col("product").cast(str))


@pytest.mark.filterwarnings("ignore:.* does not look like a life table")
def test_the_thesis_premium_tables():
    printed = pl.read_csv(EXPECTED / "thesis_premiums.csv").unpivot(
        index=["age_x", "age_y"], variable_name="product"
    )
    ages = (printed[name].unique().to_list() for name in ("age_x", "age_y"))
    quotes = quoted(EXPECTED / "thesis_implied_table.csv", 0.029, 5, *ages)
    joined = printed.join(quotes, on=["age_x", "age_y", "product"])
    assert joined.height == 882
    np.testing.assert_allclose(joined["single_premium"], joined["value"], atol=1, rtol=0)


def test_the_rate_tables_of_the_thesis_products_are_the_quotes(reference):
    rates = reference.sql("FROM premium_rates WHERE model = 'independent' AND term = 20")
    quotes = quoted(TABLE, 0.03, 20, range(30, 51), range(30, 51))
    joined = quotes.join(rates, on=["age_x", "age_y", "product"])
    assert joined.height == 882
    np.testing.assert_allclose(1e6 * joined["single_premium_right"], joined["single_premium"])


@pytest.mark.filterwarnings("ignore:.* rows repeat another")
def test_censored_fits_to_the_canadian_couples():
    fits = pl.concat(
        jointlife.fit_copula(
            published_data("canadian_couples.csv"),
            families=families,
            orientations=[orientation],
            diagnostics=False,
        )
        for orientation, families in {
            "survival": ["frank", "gumbel", "joe"],
            "distribution": ["amh", "clayton"],
        }.items()
    )
    expected = {
        ("frank", "survival"): (85.81, 9.98, 89.39, 8.12, 3.368, -9975.50),
        ("amh", "distribution"): (85.90, 10.00, 90.05, 8.82, 0.911, -9976.43),
        ("gumbel", "survival"): (85.95, 10.08, 90.00, 9.05, 1.503, -9979.58),
        ("clayton", "distribution"): (85.93, 10.13, 90.33, 9.36, 0.887, -9979.88),
        ("joe", "survival"): (86.00, 10.20, 90.49, 9.64, 1.771, -9982.47),
    }
    for (family, orientation), figures in expected.items():
        fit = fits.filter(family=family, orientation=orientation)
        fit = fit.select("mode_x", "dispersion_x", "mode_y", "dispersion_y", "theta", "loglik")
        assert (np.abs(fit.to_numpy()[0] - figures) < [0.006] * 4 + [0.001, 0.006]).all()
    assert fits.filter("selected").select("family", "method", "couples").rows() == [
        ("frank", "censored", 14_889),
        ("amh", "censored", 14_889),
    ]


def cover_at(interest):
    """Its premiums, and its reserves after five years for an active life and a disabled one."""
    later = [{"duration": 5, "state": state} for state in ("active", "disabled")]
    book, tables = policies({}, *later, **COVER), tomllib.loads(DISABILITY)
    values = jointlife.value(book, TABLE, interest, tables["models"], products=tables["products"])
    values = values.sort("policy_id")
    return values.select("single_premium", "annual_premium").row(0), values["reserve"][1:].to_list()


def test_disability_with_recovery():
    premiums, reserves = cover_at(0.05)
    assert premiums == pytest.approx((21_413.587, 3_260.160), abs=1e-3)
    assert reserves == pytest.approx([-222.141, 88_474.902], abs=1e-3)


def test_a_run_stores_that_cover_by_kolmogorov_and_by_thiele(reference):
    ahead = reference.sql(
        "FROM transition_probabilities "
        "WHERE sex = 'M' AND age = 60 AND years = 10 AND from_state = 'active'"
    )
    assert ahead["probability"].to_list()[:2] == pytest.approx([0.586879, 0.202840], abs=1e-6)
    (premiums, reserves), cover = cover_at(0.03), "WHERE model = 'disability'"
    stored = reference.sql(f"SELECT single_premium, annual_premium FROM premiums {cover}")
    assert stored.rows() == [pytest.approx(premiums, abs=1e-6)]
    for table in ("reserves", "thiele_reserves"):
        rows = reference.sql(f"FROM {table} {cover} AND duration = 5 AND state <> 'dead'")
        assert rows.sort("state")["reserve"].to_list() == pytest.approx(reserves, abs=1e-3)
