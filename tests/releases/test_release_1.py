"""What release 1 stored still opens whole, and its commands, names and values stand."""

import functools
import json
import shutil
import tarfile
from pathlib import Path

import duckdb
import polars as pl
import pytest
from jointlife.warehouse.store.store import Store
from polars.testing import assert_frame_equal

import jointlife
from tests.support import Project, cli

FIRST, SECOND = "16313271", "12b72da2"
# Each result with the columns that tell its rows apart.
RESULTS = {
    "policies": "policy_id",
    "premiums": "policy_id, model",
    "valuation": "policy_id, model",
    "reserves": "policy_id, model, duration, state",
    "policy_risk": "policy_id, model",
    "portfolio_risk": "model",
    "totals": "model, product",
    "cashflows": "model, product, year",
    "scenarios": "scenario, model, product",
    "premium_rates": "model, product, age_x, age_y, term",
    "comparison": "model, product, age_x",
    "joint_life_table": "model, age_x, age_y",
    "transition_probabilities": "model, sex, age, years, from_state, to_state",
    "models": "model_no",
}
# A likelihood is flat at its peak, so another processor's rounding moves θ in its seventh digit.
REFITTED = 1e-5
# An enumeration may gain labels.
COLUMNS = (
    "SELECT table_name, column_name, split_part(data_type, '(', 1) "
    "FROM duckdb_columns() WHERE NOT internal"
)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release_1")
    with tarfile.open(Path(__file__).with_name("release_1.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder / "project"


@pytest.fixture
def project(stored, tmp_path):
    own = Project(tmp_path)
    shutil.copytree(stored, tmp_path, symlinks=True, dirs_exist_ok=True)
    return own


@functools.cache
def _opened(stored, run):
    path = next(stored.glob(f"runs/{run}*.duckdb"))
    return duckdb.connect(shutil.copy(path, stored.parent), read_only=True)


def then(stored, run, query):
    """Straight from the stored file, without jointlife."""
    return _opened(stored, run).sql(query).pl()


def assert_stands(now, before, within=1e-7):
    assert before.height
    assert_frame_equal(now.select(before.columns), before, rel_tol=within, abs_tol=within)


def assert_results_stand(project, stored, run, within=1e-7):
    for name, keys in RESULTS.items():
        query = f"FROM {name} ORDER BY {keys}"
        now, before = project.sql(query), then(stored, run, query)
        if name == "models":
            parameters = (map(json.loads, f.drop_in_place("parameters")) for f in (now, before))
            for new, old in zip(*parameters, strict=True):
                assert new == {
                    key: pytest.approx(value, rel=within) if isinstance(value, float) else value
                    for key, value in old.items()
                }
        assert_stands(now, before, within)
    # Up to the start of a guarantee, release 1 counted all its payments in one year of this split.
    split = (
        "FROM premium_split WHERE policy_id <> 'SYN05' AND (policy_id, duration) <> ('SYN06', 0) "
        "ORDER BY policy_id, model, duration, state"
    )
    assert_stands(project.sql(split), then(stored, run, split), within)
    assert set(then(stored, run, COLUMNS).rows()) <= set(project.sql(COLUMNS).rows())


def test_every_table_and_view_of_an_old_run_can_be_queried(stored, tmp_path):
    names = then(stored, FIRST, COLUMNS)["table_name"].unique().sort()
    counts = " UNION ALL ".join(f"SELECT '{name}' AS name, count(*) FROM {name}" for name in names)
    output = tmp_path / "counts.parquet"
    assert cli("sql", counts, "--project", stored, "--run", FIRST, "--output", output)[0] == 0
    assert len(names) > 50
    assert sorted(pl.read_parquet(output).rows()) == sorted(then(stored, FIRST, counts).rows())
    listed = cli("runs", stored)[1]
    assert FIRST in listed and SECOND in listed


def test_the_migration_keeps_every_row(stored, tmp_path):
    copy = shutil.copy(next(stored.glob(f"runs/{FIRST}*.duckdb")), tmp_path / "copy.duckdb")
    store = Store.for_writing(copy)
    assert store.value("FROM warehouse_format") == 2 and store.count("liability") == 0
    names = then(stored, FIRST, "SELECT table_name FROM duckdb_tables()").to_series()
    for name in {*names, "reserves", "valuation"} - {"warehouse_format"}:
        before = then(stored, FIRST, f"FROM {name} ORDER BY ALL")
        columns = ", ".join(f'"{column}"' for column in before.columns)
        after = store.query(f"SELECT {columns} FROM {name} ORDER BY ALL")
        assert_frame_equal(after, before, rel_tol=1e-12, abs_tol=1e-8, categorical_as_str=True)
    store.close()


def test_an_old_run_verifies_as_unsealed_and_repeats(stored):
    status, output = cli("verify", FIRST, stored)
    assert status == 0 and "unsealed" in output
    status, output = cli("repeat", SECOND, stored)
    assert status == 0 and "repeats" in output, output


def test_revaluing_an_old_project_gives_its_values_under_its_names(project, stored):
    project.run("revaluation")
    assert_results_stand(project, stored, SECOND)
    assert project.value("SELECT run_id FROM steps WHERE step = 'copula_fits'").startswith(FIRST)
    assert project.value("SELECT max(abs(change)) FROM analysis_of_change") < 1e-4


def test_an_old_run_can_be_restored_reported_and_analysed_against(project, stored):
    assert cli("publish", FIRST, project.root)[0] == 0
    assert_results_stand(project, stored, FIRST)
    assert "Run " + FIRST in Path(cli("report", project.root)[1].strip()).read_text("utf-8")

    steps = "FROM analysis_of_change ORDER BY model, position"
    assert_stands(project.run().sql(steps), then(stored, SECOND, steps), REFITTED)


def test_an_old_configuration_gives_its_values_again(project, stored):
    project.write("jointlife.toml", project.archive.find(FIRST).configuration)
    shutil.rmtree(project.archive.runs)
    project.archive.link.unlink()
    assert_results_stand(project.run(), stored, FIRST, REFITTED)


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
    found = {
        "fit_copula": fits,
        "fit_markov": alphas,
        "value": values,
        "joint_life_table": joint.filter(pl.col("age_x") % 20 == 0, pl.col("age_y") % 20 == 0),
    }
    for name, frame in found.items():
        assert_stands(frame, pl.read_parquet(f"answers/{name}.parquet"), REFITTED)
