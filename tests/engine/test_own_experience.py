"""Fits and actual against expected deaths, on couples whose true mortality is known."""

import warnings
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

import jointlife
from jointlife import Copula, InputError, Markov, ModelError
from tests import couples
from tests.couples import BEGAN, ENDED, FADING, INDEPENDENT, TABLE
from tests.support import published_data

WINDOW = {"observed_from": BEGAN, "observed_until": ENDED}


def assert_near(fits, truth, errors=3):
    scores = (fits["estimate"].to_numpy() - truth) / fits["std_error"].to_numpy()
    assert np.abs(scores).max() < errors, fits


def test_couples_who_die_by_an_adjusted_basis_have_no_alphas():
    rows, heavy = (
        couples.records(INDEPENDENT, 30_000),
        TABLE.with_columns((pl.col("M", "F") / 0.6).clip(0, 1)),
    )
    assert_near(jointlife.fit_markov(rows, heavy, source="couples", mortality_multiplier=0.6), 0)
    assert jointlife.fit_markov(rows, heavy, source="couples")["estimate"][0] > 0.39


def test_a_census_is_fitted_against_the_basis_in_its_own_year():
    rates = TABLE.unpivot(index="age", variable_name="sex").filter(pl.col("age").is_between(60, 90))
    census = rates.join(pl.DataFrame({"marital_status": ["married", "widowed"]}), how="cross")
    q = 0.6 * pl.col("value") * 0.98**10
    census = census.with_columns(exposure=1e6, deaths=-1e6 * (1 - q).log()).drop("value")
    basis = {"mortality_multiplier": 0.6, "improvement": 0.02, "table_year": 2010}
    fits = jointlife.fit_markov(census, TABLE, year=2020, **basis)
    assert fits["estimate"].to_list() == pytest.approx([0] * 4, abs=1e-9)
    with pytest.warns(UserWarning, match="improvement, but inputs.census has no dates"):
        jointlife.fit_markov(census, TABLE, **basis)


def test_dated_couples_meet_the_rates_of_their_own_calendar_years():
    life = {"birth_x": date(1940, 1, 1), "sex_x": "F", "issue_date": date(2020, 1, 1)}
    book = pl.DataFrame([life | {"birth_y": None, "death_x": None, "death_y": None}])
    basis = {"improvement": 0.02, "table_year": 2010, "observed_until": date(2022, 1, 1)}
    cells = jointlife.experience(book, TABLE, **basis).filter(pl.col("exposure") > 0.01)
    assert cells.select("status", "age", "year").rows() == [
        ("single", 80, 2020),
        ("single", 81, 2021),
    ]
    force = -np.log1p(-TABLE["F"][80:82].to_numpy() * 0.98 ** np.array([10, 11]))
    np.testing.assert_allclose(cells["expected"] / cells["exposure"], force)


@pytest.mark.filterwarnings("ignore:.*no exposure")
def test_a_book_with_lapses_single_lives_and_tranches_is_its_own_experience():
    book = couples.in_force(INDEPENDENT, 30_000).with_columns(member_id="policy_id")
    fits = jointlife.fit_markov(book, TABLE, source="couples", **WINDOW)
    assert_near(fits, 0)
    tranches = pl.concat([book, book[::3].with_columns(amount=pl.col("amount") * 2)])
    again = jointlife.fit_markov(tranches, TABLE, source="couples", **WINDOW)
    np.testing.assert_allclose(again["estimate"], fits["estimate"])
    with pytest.warns(UserWarning, match="rows repeat another's couple"):
        jointlife.fit_markov(tranches.drop("member_id"), TABLE, source="couples", **WINDOW)

    summary = jointlife.experience(tranches, TABLE, group_by=["scheme"], summary=True, **WINDOW)
    assert set(summary["dimension"]) == {"all", "status", "age", "year", "years_widowed", "scheme"}
    assert set(summary.filter(dimension="status")["level"]) == {"married", "widowed", "single"}
    for prefix in ("", "amount_"):
        covered = (summary[f"{prefix}low"] < 1) & (summary[f"{prefix}high"] > 1)
        assert 0.88 < covered.mean() < 1
    deaths = book.select(pl.col("death_x", "death_y").gt(BEGAN).sum()).sum_horizontal().item()
    whole = summary.filter(dimension="all", sex="both").row(0, named=True)
    assert whole["actual"] == pytest.approx(deaths, abs=10)


def test_one_couples_years_are_split_by_status_and_time_since_bereavement():
    couple = {"entry_age_x": 70.5, "age_x": 71.75, "entry_age_y": 68.0, "age_y": 70.0}
    record = pl.DataFrame([couple | {"dead_x": 1, "dead_y": 1, "amount": 10}])
    cells = jointlife.experience(record, TABLE, {"markov": Markov(0.1, 0.2, 0.5, 0.8)})
    assert cells.select("sex", "status", "age", "years_widowed", "exposure", "actual").rows() == [
        ("F", "married", 68, None, 1, 0),
        ("F", "married", 69, None, 0.25, 0),
        ("F", "widowed", 69, 0, 0.5, 0),
        ("F", "widowed", 69, 0.5, 0.25, 1),
        ("M", "married", 70, None, 0.5, 0),
        ("M", "married", 71, None, 0.75, 1),
    ]
    force = [-np.log1p(-TABLE[sex][age]) for sex, age in cells.select("sex", "age").rows()]
    expected = cells["exposure"].to_numpy() * force * [0.8, 0.8, 1.5, 1.5, 0.9, 0.9]
    np.testing.assert_allclose(cells["expected"], expected)
    np.testing.assert_allclose(cells["expected_amount"], 10 * expected)


@pytest.mark.parametrize(
    ("truth", "model"), [(FADING, FADING), (1.0, Copula("clayton", 1.0, "survival"))]
)
def test_the_true_model_expects_the_actual_deaths_and_independence_does_not(truth, model):
    summary = jointlife.experience(
        couples.records(truth, 30_000),
        TABLE,
        {"true": model, "independent": Copula()},
        summary=True,
        common_shock_days=1,
    ).filter(pl.col("dimension").is_in(["status", "years_widowed"]))
    scores = summary.group_by("model").agg(
        ((pl.col("actual") - pl.col("expected")) / pl.col("expected").sqrt()).abs().max()
    )
    assert dict(scores.rows())["true"] < 3.3 and dict(scores.rows())["independent"] > 10


def test_the_bereavement_fit_finds_its_parameters_and_their_covariance():
    distances = []
    for seed in range(8):
        fits = jointlife.fit_bereavement(
            couples.records(FADING, 8000, seed), TABLE, common_shock_days=5
        )
        miss = fits["estimate"].to_numpy() - FADING.vector
        distances.append(miss @ np.linalg.solve(fits["covariance"].to_list(), miss))
    # Each is chi-square with 8 degrees of freedom.
    assert np.mean(distances) == pytest.approx(8, abs=3 * (16 / 8) ** 0.5)


def test_fading_that_the_data_do_not_show_is_doubted():
    with pytest.warns(UserWarning, match="no clear fading"):
        jointlife.fit_bereavement(couples.records(couples.MARKOV, 5000), TABLE)


def test_bunched_deaths_are_warned_of_until_a_common_shock_is_set():
    bunched = couples.records(replace(INDEPENDENT, common_shock=0.003), 5000)
    with pytest.warns(UserWarning, match="set common_shock_days"):
        jointlife.fit_markov(bunched, TABLE, source="couples")
    with warnings.catch_warnings(action="error"):
        jointlife.fit_markov(bunched, TABLE, source="couples", common_shock_days=5)
        jointlife.fit_markov(
            couples.records(replace(FADING, common_shock=0), 5000), TABLE, source="couples"
        )


def test_rows_with_no_exposure_and_dependence_out_of_reach_are_warned_of():
    rows = couples.records(INDEPENDENT, 2000)
    idle = rows.head(3).with_columns(
        age_x="entry_age_x", age_y="entry_age_y", dead_x=False, dead_y=False
    )
    with pytest.warns(UserWarning, match="3 rows have no exposure"):
        jointlife.fit_markov(pl.concat([rows, idle]), TABLE, source="couples")
    with pytest.warns(UserWarning, match="too strong"):
        jointlife.fit_copula(couples.records(6.0, 1000), families=["amh"], diagnostics=False)


def test_the_canadian_repeats_are_warned_of():
    with pytest.warns(UserWarning, match="2,529 rows repeat"):
        jointlife.experience(published_data("canadian_couples.csv"), TABLE, common_shock_days=5)


def test_what_the_data_lack_is_said():
    rows = couples.records(INDEPENDENT, 2000)
    untimed = rows.filter("dead_x", "dead_y").select("age_x", "age_y")
    for fit in (lambda data: jointlife.fit_bereavement(data, TABLE), jointlife.rank_models):
        with pytest.raises(ModelError, match=r"too few deaths .* of widowers .* at least 5"):
            fit(rows.head(12))
        with pytest.raises(ModelError, match="must know who died first"):
            fit(untimed)
        with pytest.raises(ModelError, match="needs ages to the day"):
            fit(rows.with_columns(pl.col(pl.Float64).floor()))
    undated = couples.in_force(INDEPENDENT, 50).drop("issue_date")
    with pytest.raises(InputError, match="set observed_from"):
        jointlife.experience(undated, TABLE)
