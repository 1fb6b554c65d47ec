"""What release 2 stored still opens whole, and its seals, commands, names and values stand."""

import json
import tomllib
from datetime import date
from pathlib import Path

import polars as pl
import pytest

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

RUNS = {
    "recalibration": ("scheme", "a2b96eba"),
    "revaluation": ("scheme", "63d28f61"),
    "whole_ages": ("policies", "3b2678d2"),
    "held": ("policies", "ec3855b0"),
}
OF_BOTH = (
    *RESULTS,
    "reserve_parts",
    "premium_split",
    "liability",
    "liability_cashflows",
    "liability_effects",
    "policy_counts",
    "basis_rates",
    "life_table",
    "exposures",
    "markov_fits",
)
OF_THE_SCHEME = (
    *OF_BOTH,
    "portfolio_risk",
    "premium_rates",
    "comparison",
    "yield_curve",
    "lifetimes",
    "grouped_lifetimes",
    "copula_fits",
    "bereavement_fits",
    "experience",
    "experience_summary",
    "model_ranking",
    "ranking_deaths",
    "age_gap_test",
)
OF_THE_POLICIES = (
    *OF_BOTH,
    RISK_OF_OTHER_MODELS,
    "census",
    "families",
    "family_fits",
    "family_fit_tree",
    "hierarchical_trees",
    "transition_probabilities",
    "thiele_reserves",
)
# Publishing a run again brings these up to date.
HISTORY = {"runs", "run_inputs", "run_parameters", "run_totals", "seal", "warehouse_format"}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpack("release_2", tmp_path_factory.mktemp("release_2"))


@pytest.fixture(scope="module")
def runs(stored):
    return {name: StoredRun(stored / folder, run_id) for name, (folder, run_id) in RUNS.items()}


def assert_verifies(run, *arguments):
    """With the seal that release 2 recorded."""
    record = json.loads(run.path.with_suffix(".json").read_text("utf-8"))
    status, output = cli("verify", *arguments)
    assert status == 0 and "is intact" in output and record["seal"] in output, output


@pytest.mark.parametrize("name", RUNS)
def test_an_old_run_verifies_and_its_every_table_and_view_can_be_queried(runs, name, tmp_path):
    run = runs[name]
    assert_verifies(run, run.id, run.root)
    assert_can_be_queried(run, tmp_path)


def test_an_old_bundle_verifies_and_repeats(stored, runs):
    assert_verifies(runs["whole_ages"], stored / "bundle.zip")
    status, output = cli("repeat", stored / "bundle.zip")
    assert status == 0 and "repeats" in output, output


@pytest.mark.parametrize("name", ["held", "recalibration"])
def test_an_old_run_is_released_or_restored_with_its_seal_and_its_values(runs, name, tmp_path):
    run = runs[name]
    project = run.copy_of_project(tmp_path)
    status, output = cli("publish", run.id, project.root)
    assert status == 0, output
    assert_verifies(run, project.root)
    assert cli("sql", "SELECT applies FROM checks", "--project", project.root)[0] == 0
    for relation in set(run.relations) - HISTORY:
        if run.sql(f"FROM {relation} LIMIT 1").height:
            assert_rows_stand(project, run, relation, 1e-10)
        else:
            assert project.value(f"SELECT count(*) FROM {relation}") == 0, relation
    report = Path(cli("report", project.root)[1].strip())
    assert f"Run {run.id}" in report.read_text("utf-8")


def as_release_2_split_them(parts):
    """Its interest held the roll down the curve, and its deaths those of assumed partners."""
    change = pl.col("change")
    roll, partners = (
        change.filter(pl.col("part") == name).sum().over("model")
        for name in ("roll_down", "assumed_partners")
    )
    folded = {"interest": roll, "survival": partners, "expected_deaths": -partners}
    folded["deaths_against_expected"] = partners
    is_split = pl.col("step").is_in(["time", "portfolio"])
    extra = (pl.when(is_split, part=part).then(amount) for part, amount in folded.items())
    parts = parts.with_columns(change + pl.coalesce(*extra, 0.0))
    return parts.filter(~pl.col("part").is_in(["roll_down", "assumed_partners"]))


def test_revaluing_the_scheme_gives_its_values_and_its_analysis_of_change(runs, tmp_path):
    first, second = runs["recalibration"], runs["revaluation"]
    project = first.copy_of_project_before(second, tmp_path).run("revaluation")
    assert_results_stand(project, second, OF_THE_SCHEME)
    assert_rows_stand(project, second, "analysis_of_change", REFITTED)
    query = (
        "SELECT model, step, part, change FROM analysis_of_change_parts ORDER BY model, position"
    )
    assert_stands(as_release_2_split_them(project.sql(query)), second.sql(query), REFITTED)
    assert project.value("SELECT run_id FROM steps WHERE step = 'copula_fits'").startswith(first.id)

    # The stored analysis is also the API's, which other tests compare with plain sums.
    settings = tomllib.loads((project.root / "jointlife.toml").read_text("utf-8"))
    parts = jointlife.analysis_of_change(
        *(
            project.root / name
            for name in ("members_2026.csv", "members_2027.csv", "life_table.csv", "curve.csv")
        ),
        dates=("2026-12-31", "2027-12-31"),
        mortality=settings["mortality"],
        **{key: value for key, value in settings["basis"].items() if key != "interest"},
    )
    for step, change in parts.group_by("step").agg(pl.col("change").sum()).rows():
        query = (
            f"SELECT change FROM analysis_of_change WHERE model = 'independent' AND step = '{step}'"
        )
        assert project.value(query) == pytest.approx(change, rel=1e-9)


def test_recalibrating_the_scheme_gives_the_published_values_and_no_change(runs, tmp_path):
    run = runs["revaluation"]
    project = run.copy_of_project(tmp_path)
    # The revaluation above compares the deviations and the scenarios, with this same stored run.
    settings = (project.root / "jointlife.toml").read_text("utf-8")
    risk = "standard_deviation = true\nstandard_scenarios = true"
    project.write("jointlife.toml", settings.replace(risk, ""))
    relations = set(OF_THE_SCHEME) - {"policy_risk", "portfolio_risk", "scenarios"}
    assert_results_stand(project.run(), run, relations, REFITTED)
    assert_recalibrated_with_no_change(project, run)
    # These couples were drawn with one strength of dependence, whatever their age gap.
    assert project.value("SELECT min(p_value) FROM age_gap_test") > 0.05


def test_recalibrating_the_policies_gives_the_published_values_and_no_change(runs, tmp_path):
    run = runs["whole_ages"]
    project = run.copy_of_project(tmp_path).run()
    assert_results_stand(project, run, OF_THE_POLICIES, REFITTED)
    assert_recalibrated_with_no_change(project, run)
    assert_risk_is_the_whole_books(project, run)
    moves = project.value("SELECT detail FROM checks WHERE name = 'reserve_change' AND passed")
    assert moves.count("0.00%") == 4


@pytest.mark.parametrize(
    "command",
    [
        "quote 1961-03-17 1964-01-02 --product pension --frequency 12 --guarantee 5 "
        "--indexation 0.03 --spouse-share 0.5 --price 100000",
        "explain SYN04",
    ],
    ids=["quote", "explain"],
)
def test_a_command_answers_from_an_old_run_as_it_did(stored, command, tmp_path):
    name, *arguments = command.split()
    output = tmp_path / "answer.parquet"
    assert cli(name, *arguments, "--project", stored / "scheme", "--output", output)[0] == 0
    before = pl.read_parquet(stored / f"answers/{name}_command.parquet")
    assert_stands(pl.read_parquet(output), before)


def python_answers(folder):
    """Every function of release 2's API, called on the stored files. The calls must stay as they
    are, since `answers/` holds what they returned."""
    scheme, today = folder / "scheme", date(2027, 12, 31)
    table, history = scheme / "life_table.csv", scheme / "history.csv"
    observed = {"observed_from": date(2015, 1, 1), "observed_until": date(2026, 12, 31)}
    frank = {"families": ["frank"], "orientations": ["survival"]}
    mortality = {"mortality_multiplier": 0.85, "improvement": 0.0125, "table_year": 2012}
    mortality |= {"age": "exact", "extrapolate": True}
    basis = mortality | {"mortality": {"manual": {"mortality_multiplier": 1.2}}}
    dated = basis | {"valuation_date": today}
    models = {
        "independent": jointlife.Copula(),
        "frank": jointlife.Copula("frank", 2.5, "survival"),
        "markov": jointlife.Markov(0.1, 0.12, 0.3, 0.5),
        "fading": jointlife.Bereavement((0.9, 0.85), (0.4, 0.6), (5, 4), 3, 0.001),
    }
    extracts = scheme / "members_2026.csv", scheme / "members_2027.csv"
    on_curve = table, scheme / "curve.csv", models
    copulas = jointlife.fit_copula(history, **frank, **observed)
    fading = jointlife.fit_bereavement(history, table, **observed, **dated)
    fitted = {
        "copula": jointlife.selected_copula(copulas),
        "fading": jointlife.fitted_bereavement(fading),
    }
    joint = jointlife.joint_life_table(table, models["fading"])
    return {
        "read_life_table": jointlife.read_life_table(table),
        "fit_copula": copulas,
        "fit_markov": jointlife.fit_markov(history, table, source="couples", **observed, **dated),
        "fit_bereavement": fading,
        "rank_models": jointlife.rank_models(history, folds=2, **frank, **observed),
        "experience": jointlife.experience(
            history, table, models, summary=True, **observed, **dated
        ),
        "joint_life_table": joint.filter(pl.col("age_x") % 20 == 0, pl.col("age_y") % 20 == 0),
        "value": jointlife.value(extracts[1], *on_curve, standard_deviation=True, **dated),
        "value_as_fitted": jointlife.value(extracts[1], table, 0.03, fitted, **dated),
        "liability": jointlife.liability(extracts[1], *on_curve, group_by=["section"], **dated),
        "cashflows": jointlife.cashflows(extracts[1], *on_curve, group_by=["section"], **dated),
        "explain": jointlife.explain(extracts[1], *on_curve, policy_id="SYN07", **dated),
        "quote": jointlife.quote(
            date(1961, 3, 17),
            [60, 64.5],
            *on_curve,
            product="pension",
            spouse_share=0.5,
            indexation=0.03,
            **dated,
        ),
        "analysis_of_change": jointlife.analysis_of_change(
            *extracts, *on_curve, dates=(date(2026, 12, 31), today), **basis
        ).pipe(as_release_2_split_them),
    }


@pytest.mark.filterwarnings("ignore:.* basis.age_gap is not set")
def test_python_calls_return_what_they_did(stored):
    for name, frame in python_answers(stored).items():
        is_fitted = "fit" in name or name == "rank_models"
        before = pl.read_parquet(stored / f"answers/{name}.parquet")
        # Bereavement is integrated in steps, which release 2 began again at the later date.
        within = 1e-6 if name == "analysis_of_change" else 1e-7
        assert_stands(frame, before, REFITTED if is_fitted else within)


def dagster_names(project, prefix):
    definitions = jointlife.dagster_definitions(project, prefix).get_repository_def()
    graph = definitions.asset_graph
    names = {
        "assets": [key.to_user_string() for key in graph.get_all_asset_keys()],
        "checks": [key.to_user_string() for key in graph.asset_check_keys],
        "jobs": [name for name in definitions.job_names if not name.startswith("__")],
        "schedules": [schedule.name for schedule in definitions.schedule_defs],
        "sensors": [sensor.name for sensor in definitions.sensor_defs],
    }
    return {kind: sorted(listed) for kind, listed in names.items()}


@pytest.mark.parametrize("prefix", ["", "pensions"])
@pytest.mark.parametrize("project", ["scheme", "policies"])
def test_dagsters_definitions_keep_their_names(stored, project, prefix):
    before = json.loads((stored / "answers/dagster_names.json").read_text("utf-8"))
    now = dagster_names(stored / project, prefix)
    for kind, names in before[project][prefix].items():
        assert names and set(names) <= set(now[kind]), kind
