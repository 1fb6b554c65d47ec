import numpy as np
import polars as pl
import pytest
from jointlife.engine.estimation import goodness
from jointlife.engine.estimation.copula_fit import CopulaFit, fit_copulas
from jointlife.engine.estimation.ranks import Ranks
from scipy import stats

from jointlife import Copula, InputError, ModelError, fit_copula
from tests.support import EXAMPLE, TABLE, survival

COUPLES = EXAMPLE / "couples.csv"
ONE_WAY = {"orientations": ["distribution"]}
TRUE = [
    Copula("clayton", 1.0),
    Copula("amh", 0.5),
    Copula("gumbel", 1.5, "survival"),
    Copula("frank", -3.0),
    Copula("joe", 1.8),
    Copula("student", 0.4, df=5),
    Copula("gaussian", 0.5),
]


def lifetimes(copula, size, rng, censored=False):
    """Validated Gompertz couples; censored ones enter at about 70 and are seen for 20 years."""
    mode, spread = np.array([[84.0], [88.0]]), np.array([[10.0], [9.0]])
    age = spread * np.log1p(-np.log(copula.sample(size, rng)) * np.exp(mode / spread))
    entry = rng.uniform(65, 75, (2, size)) * censored
    end = entry + 20 if censored else np.full_like(age, np.inf)
    columns = {"age": np.minimum(age, end), "entry_age": entry, "dead": age <= end}
    frame = pl.DataFrame(
        {f"{k}_{life}": v[i] for k, v in columns.items() for i, life in enumerate("xy")}
    )
    blank = pl.lit(None, pl.Float64)
    return frame.filter((age > entry).all(axis=0)).with_columns(
        count=1, upper_x=blank, upper_y=blank, sex_x=pl.lit("M"), sex_y=pl.lit("F")
    )


def row(fits, family, orientation="distribution"):
    return fits.filter(family=family, orientation=orientation).row(0, named=True)


def test_density_fits_are_the_thesis_figures_and_undefined_ones_fail_alone():
    fits = fit_copula(COUPLES, method="density", **ONE_WAY)
    printed = {
        "clayton": (0.37385, 14.186, 71.68),
        "amh": (0.53192, 9.904, 73.66),
        "frank": (1.09783, 9.075, 75.22),
    }
    for family, (theta, loglik, chi2) in printed.items():
        found = row(fits, family)
        assert found["theta"] == pytest.approx(theta, abs=1e-5)
        assert found["loglik"] == pytest.approx(loglik, abs=1e-3)
        assert (found["chi2"], found["chi2_df"]) == (pytest.approx(chi2, abs=0.01), 80)
    for family in ("gumbel", "joe"):
        failed = row(fits, family)
        assert (failed["status"], failed["selected"]) == ("failed", False)
        assert "undefined" in failed["note"]


def test_tau_method_inverts_tau_b():
    found = row(fit_copula(COUPLES, method="tau"), "clayton")
    assert found["sample_tau"] == pytest.approx(0.10946, abs=5e-6)
    assert found["theta"] == pytest.approx(2 * 0.10946 / (1 - 0.10946), abs=2e-5)


@pytest.mark.parametrize("seed", range(5))
def test_rank_statistics_match_scipy_and_brute_force_with_ties(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 3 + 10 * seed, 300) * 1.0
    y = np.floor(x / 2 + rng.normal(0, 3, 300))
    ranks = Ranks.of(x, y, np.ones(300), grouped=True)
    assert ranks.tau_b[0] == pytest.approx(stats.kendalltau(x, y).statistic)
    assert ranks.spearman == pytest.approx(stats.spearmanr(x, y).statistic)
    below_x, below_y = x[:, None] >= x, y[:, None] >= y
    gaps = (below_x & below_y).mean(axis=1) - below_x.mean(axis=1) * below_y.mean(axis=1)
    assert goodness.cramer_von_mises(Copula(), ranks) == pytest.approx(gaps @ gaps)


def test_kendall_distance_is_the_integral():
    rng, copula = np.random.default_rng(0), Copula("clayton", 1.0)
    x, y = 1 - np.array(copula.sample(200, rng))
    level = (((x[:, None] > x) & (y[:, None] > y)).sum(axis=1) + 0.25) / 200
    t = np.linspace(1e-9, 1, 200_001)
    fitted = 2 * t - t**2
    integral = np.trapezoid(200 * (np.searchsorted(np.sort(level), t) / 200 - fitted) ** 2, fitted)
    assert goodness.kendall_distance(copula, Ranks.of(x, y, np.ones(200), False)) == pytest.approx(
        integral, rel=1e-3
    )


def test_merged_cells_each_expect_five_and_lose_nobody():
    rng = np.random.default_rng(0)
    expected = 300 * np.outer(rng.dirichlet(np.ones(12)), rng.dirichlet(np.ones(9)))
    observed = rng.poisson(expected) * 1.0
    merged, expects = goodness.merge_cells(observed, expected)
    assert expects.min() >= 5 and expects.size > 4
    assert (merged.sum(), expects.sum()) == pytest.approx((observed.sum(), 300))


# The methods share the families' formulas, which have tests of their own. So each family meets
# two methods, and each method three or four families.
METHODS = [("interval", "censored"), ("density", "tau")]


@pytest.mark.parametrize(
    ("copula", "method"),
    [(copula, method) for place, copula in enumerate(TRUE) for method in METHODS[place % 2]],
    ids=lambda given: getattr(given, "family", None),
)
def test_estimates_recover_theta_and_intervals_cover_it(copula, method):
    elliptical = copula.family in ("gaussian", "student")
    slow = method == "censored" or elliptical
    repeats, rng = (
        (5 if elliptical and method == "censored" else 12) if slow else 20,
        np.random.default_rng(7),
    )
    options = CopulaFit(
        families=[copula.family],
        orientations=[copula.orientation],
        method=method,
        student_df=copula.df,
        age_groups=(65, 72, 78, 84, 90, 95) if method == "interval" else None,
    )
    samples = (lifetimes(copula, 500, rng, method == "censored") for _ in range(repeats))
    fits = pl.concat(fit_copulas(sample, options, diagnostics=False).fits[1:] for sample in samples)
    fits = fits.filter(status="fitted")
    assert fits.height >= 0.9 * repeats
    # tau-b needs no groups here, so every method is consistent.
    assert fits["theta"].mean() == pytest.approx(
        copula.theta, abs=3.5 * fits["std_error"].mean() / repeats**0.5 + 0.01
    )
    covered = ((fits["theta_low"] <= copula.theta) & (copula.theta <= fits["theta_high"])).sum()
    assert stats.binom.cdf(covered, fits.height, 0.95) > 0.002
    assert fits["theta"].std() / fits["std_error"].mean() == pytest.approx(
        1, abs=3 / (2 * repeats) ** 0.5
    )


def test_students_degrees_of_freedom_are_estimated():
    sample = lifetimes(Copula("student", 0.5, df=4), 3000, np.random.default_rng(3))
    found = row(
        fit_copula(
            sample.select("age_x", "age_y"),
            families=["student"],
            method="density",
            diagnostics=False,
        ),
        "student",
    )
    assert (found["theta"], found["df"]) == (
        pytest.approx(0.5, abs=0.04),
        pytest.approx(4, abs=1.2),
    )


def test_margins_can_be_held_at_the_life_table():
    rng, ages = np.random.default_rng(5), np.arange(0, 100, 0.01)
    draws = Copula("frank", 4).sample(4000, rng)
    x, y = (
        np.interp(-draw, -survival(sex, 0, ages), ages)
        for draw, sex in zip(draws, "MF", strict=True)
    )
    seen = pl.DataFrame(
        {"age_x": x.clip(max=85), "age_y": y.clip(max=85), "dead_x": x < 85, "dead_y": y < 85}
    )
    found = row(
        fit_copula(seen, life_table=TABLE, families=["frank"], margins="life_table"), "frank"
    )
    assert (found["method"], found["mode_x"], found["chi2"]) == ("censored", None, None)
    assert found["theta"] == pytest.approx(4, abs=3 * found["std_error"])
    assert "do not apply to censored" in found["note"] and found["independence_p"] < 1e-10


def test_negative_dependence_fits_and_boundaries_are_never_selected():
    sample = lifetimes(Copula("frank", -0.8), 1500, np.random.default_rng(4)).select(
        "age_x", "age_y"
    )
    fits = fit_copula(sample, **ONE_WAY)
    assert row(fits, "frank")["theta"] < 0 and row(fits, "clayton")["theta"] < 0
    assert (
        row(fits, "gumbel")["status"] == "boundary" and "lower limit" in row(fits, "gumbel")["note"]
    )
    assert fits.filter("selected")["status"].to_list() == ["fitted"]
    by_tau = fit_copula(sample, method="tau", **ONE_WAY)
    assert (
        "outside the range of joe" in row(by_tau, "joe")["note"] and row(by_tau, "amh")["theta"] < 0
    )


def test_the_user_picks_the_criterion():
    fits = fit_copula(COUPLES, criterion="cramer_von_mises")
    assert fits.filter("selected")["cramer_von_mises"].item() == fits["cramer_von_mises"].min()
    assert fits.filter("selected")["aic"].item() > fits["aic"].min()


def test_bootstrap_is_seeded_and_tells_a_wrong_family_from_the_right_one():
    sample = lifetimes(Copula("clayton", 2), 400, np.random.default_rng(6)).select("age_x", "age_y")
    options = {
        "families": ["clayton", "gumbel"],
        "method": "tau",
        "bootstrap": 39,
        "age_groups": [70, 80, 90],
        **ONE_WAY,
    }
    fits = fit_copula(sample, **options)
    assert row(fits, "gumbel")["cramer_von_mises_bootstrap_p"] == 1 / 40
    assert row(fits, "clayton")["cramer_von_mises_bootstrap_p"] > 0.05
    assert fits.equals(fit_copula(sample, **options)) and not fits.equals(
        fit_copula(sample, seed=1, **options)
    )


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"age_x": [70, 80, 75], "age_y": [72, 81, 90]}, {}, "too few couples"),
        (
            {"age_x": range(60, 90), "age_y": range(60, 90), "dead_x": 0, "dead_y": 0},
            {},
            "no deaths",
        ),
        (
            {"age_x": range(60, 90), "age_y": range(60, 90), "dead_y": 0},
            {"method": "tau"},
            "needs complete",
        ),
        ({"age_x": [70] * 30, "age_y": range(60, 90)}, {}, "same age group"),
        (
            {"age_x": ["61-70", "71-80"] * 9, "age_y": [70, 80] * 9},
            {"age_groups": [65]},
            "cuts the band 61-70",
        ),
        ({"age_x": [70, 130] * 9, "age_y": range(60, 78)}, {}, "9 of 18 couples are impossible"),
    ],
)
def test_data_that_cannot_be_fitted_say_why(columns, options, message):
    with pytest.raises((ModelError, InputError), match=message):
        fit_copula(pl.DataFrame(columns), **options)


def test_an_open_band_and_coarser_groups_keep_every_couple():
    couples = pl.read_csv(COUPLES)
    opened = couples.with_columns(pl.col("age_x", "age_y").replace("91-100", "90+"))
    for options in ({}, {"age_groups": [50, 55, 60, 65, 70, 75, 80, 85, 90]}):
        assert row(fit_copula(opened, **options), "clayton")["theta"] == pytest.approx(
            0.24793, abs=1e-5
        )
    coarse = row(fit_copula(opened, age_groups=[60, 70, 80]), "clayton")
    assert (coarse["couples"], coarse["chi2_df"]) == (482, 8)
