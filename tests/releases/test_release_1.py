"""What release 1 stored still opens whole, and its commands, names and values stand."""

import shutil
from pathlib import Path

import polars as pl
import pytest
from jointlife.warehouse.store.catalogue import FORMAT_VERSION
from jointlife.warehouse.store.store import Store
from polars.testing import assert_frame_equal

import jointlife
from tests.releases.stored import (
    REFITTED,
    RESULTS,
    RISK_OF_OTHER_MODELS,
    StoredRun,
    assert_can_be_queried,
    assert_recalibrated_with_no_change,
    assert_results_stand,
    assert_risk_is_the_whole_books,
    assert_rows_stand,
    assert_stands,
    unpack,
)
from tests.support import cli

RELATIONS = (
    *RESULTS,
    RISK_OF_OTHER_MODELS,
    "premium_rates",
    "comparison",
    "transition_probabilities",
    # Up to the start of a guarantee, release 1 counted all its payments in one year of this split.
    "premium_split WHERE policy_id <> 'SYN05' AND (policy_id, duration) <> ('SYN06', 0)",
)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpack("release_1", tmp_path_factory.mktemp("release_1")) / "project"


@pytest.fixture
def recalibration(stored):
    return StoredRun(stored, "16313271")


@pytest.fixture
def revaluation(stored):
    return StoredRun(stored, "12b72da2")


def test_every_table_and_view_of_an_old_run_can_be_queried(recalibration, revaluation, tmp_path):
    assert_can_be_queried(recalibration, tmp_path)
    assert revaluation.id in cli("runs", revaluation.root)[1]


def test_the_migration_keeps_every_row(recalibration, tmp_path):
    store = Store.for_writing(shutil.copy(recalibration.path, tmp_path / "copy.duckdb"))
    assert store.value("FROM warehouse_format") == FORMAT_VERSION and store.count("liability") == 0
    names = recalibration.sql("SELECT table_name FROM duckdb_tables()").to_series()
    for name in {*names, "reserves", "valuation"} - {"warehouse_format"}:
        before = recalibration.sql(f"FROM {name} ORDER BY ALL")
        columns = ", ".join(f'"{column}"' for column in before.columns)
        after = store.query(f"SELECT {columns} FROM {name} ORDER BY ALL")
        assert_frame_equal(after, before, rel_tol=1e-12, abs_tol=1e-8, categorical_as_str=True)
    store.close()


def test_an_old_run_verifies_as_unsealed_and_repeats(stored, recalibration, revaluation):
    status, output = cli("verify", recalibration.id, stored)
    assert status == 0 and "unsealed" in output
    status, output = cli("repeat", revaluation.id, stored)
    assert status == 0 and "repeats" in output, output


def test_revaluing_an_old_project_gives_its_values_and_its_analysis_of_change(
    recalibration, revaluation, tmp_path
):
    project = recalibration.copy_of_project_before(revaluation, tmp_path).run("revaluation")
    assert_results_stand(project, revaluation, RELATIONS)
    assert_risk_is_the_whole_books(project, revaluation)
    others = "analysis_of_change WHERE model IN ('family', 'staff', 'disability')"
    assert_rows_stand(project, revaluation, others, REFITTED)
    # Release 1 had the moves of the policies that independence cannot value under their models.
    moves = "SELECT sum(reserve_before), sum(change) FROM analysis_of_change WHERE model IN ({}) "
    moves += "GROUP BY position ORDER BY position"
    now = project.sql(moves.format("'independent'"))
    before = revaluation.sql(moves.format("'independent', 'staff', 'disability'"))
    assert now.to_numpy() == pytest.approx(before.to_numpy(), rel=REFITTED, abs=1e-6)
    fitted_by = project.value("SELECT run_id FROM steps WHERE step = 'copula_fits'")
    assert fitted_by.startswith(recalibration.id)


def test_an_old_run_can_be_restored_reported_and_computed_again(recalibration, tmp_path):
    project = recalibration.copy_of_project(tmp_path)
    assert cli("publish", recalibration.id, project.root)[0] == 0
    assert_results_stand(project, recalibration, RELATIONS)
    report = Path(cli("report", project.root)[1].strip())
    assert f"Run {recalibration.id}" in report.read_text("utf-8")

    # The revaluation above compares the deviations and the scenarios.
    settings = project.archive.find(recalibration.id).configuration
    for text in ("standard_deviation = true", "[scenarios.longevity]\nmortality = 0.8"):
        settings = settings.replace(text, "")
    project.write("jointlife.toml", settings)
    relations = set(RELATIONS) - {"policy_risk", RISK_OF_OTHER_MODELS, "scenarios"}
    assert_results_stand(project.run(), recalibration, relations, REFITTED)
    assert_recalibrated_with_no_change(project, recalibration)


def test_a_quote_from_an_old_run(stored, tmp_path):
    output = tmp_path / "quote.parquet"
    assert cli("quote", 65, 62, "--term", 20, "--project", stored, "--output", output)[0] == 0
    # An annuity that begins at once is bought outright, so it no longer shows a yearly premium.
    immediate = pl.col("product").is_in(["joint_annuity", "last_survivor_annuity"])
    before = pl.read_parquet(stored / "answers/quote.parquet").cast({"product": pl.String})
    before = before.with_columns(annual_premium=pl.when(~immediate).then("annual_premium"))
    assert_stands(pl.read_parquet(output), before)


def test_python_calls_return_what_they_did(stored, monkeypatch):
    monkeypatch.chdir(stored)
    table = jointlife.read_life_table("life_table.csv")
    fits = jointlife.fit_copula("couples.csv", families=["frank"], orientations=["survival"])
    alphas = jointlife.fit_markov("census.csv", table, ages=(55, 80))
    models = {
        "frank": jointlife.selected_copula(fits),
        "markov": jointlife.Markov(*alphas["estimate"]),
    }
    values = jointlife.value(
        pl.read_csv("policies.csv").head(7).drop("spouse_amount", "age_z", "child_term"),
        table,
        0.025,
        models,
        expenses={"collection": 0.05},
        standard_deviation=True,
        valuation_date="2026-06-30",
        age="nearest",
        extrapolate=True,
    )
    joint = jointlife.joint_life_table(table, models["markov"])
    answers = {
        "fit_copula": fits,
        "fit_markov": alphas,
        "value": values,
        "joint_life_table": joint.filter(pl.col("age_x") % 20 == 0, pl.col("age_y") % 20 == 0),
    }
    for name, frame in answers.items():
        assert_stands(frame, pl.read_parquet(f"answers/{name}.parquet"), REFITTED)
