"""Chosen assets, re-executed runs and releases: stale results are never published as new."""

from pathlib import Path

import dagster as dg
import polars as pl
import pytest
from jointlife.pipelines.definitions import SILENT, build_defs
from jointlife.pipelines.opening import Caller
from jointlife.warehouse.steps import valuing

from tests.pipeline.projects import COUPLES, GATE, pensions
from tests.support import amount, cli, in_memory

VALUATION = ["premiums", "reserves", "analysis_of_change"]
ENDING = ["gate", "report", "published"]


def job_of(root, name):
    return build_defs(Path(root), Caller(lambda *_: ("", {}))).resolve_job_def(name)


def launch(project, name="recalibration", config=None, **options):
    job = dg.build_reconstructable_job(__name__, "job_of", (str(project.root), name))
    return dg.execute_job(job, in_memory(), SILENT | (config or {}), **options)


def from_failure(project, failed):
    options = dg.ReexecutionOptions.from_failure(failed.run_id, in_memory())
    return launch(project, reexecution_options=options)


def message(result):
    (failure,) = result.get_step_failure_events()
    return failure.step_failure_data.user_failure_data.description


def status_tag(result, instance=None):
    return (instance or in_memory()).get_run_by_id(result.run_id).tags["jointlife/status"]


@pytest.fixture
def project(gated):
    return gated


def test_a_held_run_stays_held_until_the_release_job_publishes_it(project):
    first = project.archive.current().run_id
    project.write("portfolio.csv", pensions(2))
    held = launch(project)
    assert "past the limit of 5.00%" in message(held) and status_tag(held) == "held"
    assert f"jointlife publish {held.run_id[:8]}" in message(held)
    failed = {c.check_name: c.blocking for c in held.get_asset_check_evaluations() if not c.passed}
    assert failed == {"reserve_change": False, "may_be_published": True}

    again = from_failure(project, held)
    assert "This run is held" in message(again)
    assert project.in_dagster(selection=["published"])[0].status == "held"
    assert project.archive.current().run_id == first

    chosen = {"ops": {"release_run": {"config": {"run_id": held.run_id[:8]}}}}
    (event,) = launch(project, "release", chosen).get_asset_materialization_events()
    assert event.materialization.metadata["run_id"].value == held.run_id
    assert status_tag(held) == "released" and amount(project) == 2
    assert "no held run awaits release" in message(launch(project, "release"))
    assert "another run has been published" in message(from_failure(project, held))


def test_a_release_from_the_command_line_is_shown_in_the_ui(project):
    project.write("portfolio.csv", pensions(2))
    status, _ = cli("run", project.root)
    held = project.archive.awaiting_release()
    assert status == 3 and project.in_the_ui() == {held.run_id: "FAILURE"}
    page = project.archive.report_of(held).read_text("utf-8")
    assert "Held: these results" in page and cli("verify", held.run_id, project.root)[0] == 0
    assert cli("publish", held.run_id, project.root)[0] == 0 == cli("verify", project.root)[0]
    page = project.archive.report_of(held).read_text("utf-8")
    assert "Released by hand" in page and "Held: these results" not in page
    with dg.DagsterInstance.from_config(str(project.archive.private / "dagster")) as instance:
        event = instance.get_latest_materialization_event(dg.AssetKey("published"))
        assert status_tag(held, instance) == "released"
        key = dg.AssetCheckKey(dg.AssetKey("reserves"), "thiele_agrees")
        not_run = instance.get_latest_asset_check_evaluation_record(key).evaluation
    assert not_run.description.startswith("Not run") and not_run.severity.value == "WARN"
    assert event.asset_materialization.metadata["run_id"].value == held.run_id


def test_from_failure_reads_the_mended_file(project):
    project.write("portfolio.csv", pensions(1.01).with_columns(issue_date=pl.lit("31/02/2020")))
    failed = launch(project)
    assert "31/02/2020" in message(failed)
    assert [c.passed for c in failed.get_asset_check_evaluations() if c.blocking].count(False) == 1
    project.write("portfolio.csv", pensions(1.01))
    mended = from_failure(project, failed)
    assert mended.success and status_tag(mended) == "published"
    assert amount(project) == 1.01 and project.archive.faults(project.archive.current()) == []


def test_from_failure_after_a_crash_does_not_fall_back_on_the_published_run(project, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(valuing, "write_values", lambda run: 1 / 0)
        crashed = launch(project)
    assert "a fault in jointlife" in message(crashed)
    assert "has left no results to go on from" in message(from_failure(project, crashed))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, "another run has been published"),
        ({"portfolio": pensions(1.01)}, "portfolio.csv has changed"),
        ({"basis": "interest = 0.031"}, "the settings or the valuation date have changed"),
    ],
)
def test_published_alone_never_publishes_old_results_as_new(project, change, cause):
    first = project.archive.current().run_id
    project.configure(GATE, **{"portfolio": pensions(1)} | change)
    record, result = project.in_dagster(selection=["published"])
    assert record.status == "failed" and cause in message(result)
    assert project.archive.current().run_id == first


def test_chosen_steps_publish_once_nothing_is_out_of_date(project):
    project.write("portfolio.csv", pensions(1.01))
    assert project.in_dagster(selection=["raw_portfolio", "portfolio"])[0].status == "partial"
    refused, _ = project.in_dagster(selection=ENDING)
    assert "out of date: reserves, analysis_of_change" in refused.reason and amount(project) == 1
    # With nothing changed, `models` is as it was, and the tables that stand on it stay current.
    assert project.in_dagster(selection=["models", *VALUATION])[0].status == "partial"
    assert project.in_dagster(selection=ENDING)[0].status == "published"
    assert amount(project) == 1.01


def test_a_new_fit_outdates_the_reserves_and_new_lifetimes_outdate_the_fit(fitted):
    fitted.write("lifetimes.csv", COUPLES.with_columns(pl.col("count") + 1))
    assert "lifetimes.csv has changed" in fitted.in_dagster(selection=VALUATION)[0].reason
    refit = ["lifetimes", "grouped_lifetimes", "copula_fits"]
    assert fitted.in_dagster(selection=refit)[0].status == "partial"
    assert "out of date: models, life_tables" in fitted.in_dagster(selection=VALUATION)[0].reason
