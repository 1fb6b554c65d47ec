"""Tells Dagster what it cannot see of a run: that it is held, released, or was killed."""

import dagster as dg
from jointlife.assets.publishing import key_figures
from jointlife.assets.recording import STOPPED_DURING
from jointlife.pipelines import outcomes
from jointlife.pipelines.launched import day_of
from jointlife.pipelines.naming import Names
from jointlife.pipelines.opening import STOPPED
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.archive.housekeeping import INTERRUPTED
from jointlife.warehouse.presentation.highlights import Highlights
from jointlife.warehouse.steps.run import Run

# The tag `killed` has this value until a sensor has seen to the run.
WAITING = "not yet taken up"


def tag(instance: dg.DagsterInstance, names: Names, run_id: str, status: str) -> None:
    """To Dagster a held run has failed, and this tag tells it from a crash."""
    if instance.get_run_by_id(run_id):
        instance.add_run_tags(run_id, {names.tag("status"): status})


def note_outcome(instance: dg.DagsterInstance, names: Names, run: Run) -> None:
    tag(instance, names, run.record.run_id, run.record.status)
    if any(failure.startswith(STOPPED_DURING) for failure in run.failures):
        instance.add_run_tags(run.record.run_id, {names.tag("killed"): WAITING})
    if run.record.status in ("held", "failed"):
        # Dagster shows a check without a result as skipped, but in a failed run as an error.
        for step, check, why in run.checks_not_run:
            severity = dg.AssetCheckSeverity.WARN
            instance.report_runless_asset_event(
                dg.AssetCheckEvaluation(
                    names.key(step), check, False, severity=severity, description=why
                )
            )


def fail_killed(
    instance: dg.DagsterInstance, names: Names, archive: Archive, run: dg.DagsterRun
) -> None:
    if not run.is_finished:
        instance.report_run_failed(run, "The run's process ended before the run did.")
    instance.add_run_tags(run.run_id, {names.tag("status"): "failed", names.tag("killed"): WAITING})
    record = next((r for r in archive.records() if r.run_id == run.run_id), None)
    if not (record and (record.trial or record.reason == STOPPED)):
        outcomes.killed(archive.root, run.run_id, record.valuation_date if record else day_of(run))


def fail_killed_runs(instance: dg.DagsterInstance, names: Names, archive: Archive) -> None:
    """Dagster would show a killed run as running for ever."""
    if killed := [r.run_id for r in archive.records() if r.reason in (INTERRUPTED, STOPPED)]:
        started = dg.RunsFilter(run_ids=killed, statuses=[dg.DagsterRunStatus.STARTED])
        for run in instance.get_runs(started):
            fail_killed(instance, names, archive, run)


def released(
    instance: dg.DagsterInstance, names: Names, archive: Archive, record: RunRecord
) -> dg.AssetMaterialization:
    """Tags the run, and gives the event by which `published` shows its figures."""
    tag(instance, names, record.run_id, "released")
    with archive.opened(record) as store:
        figures = key_figures(archive, record, Highlights.of(store, record.settings()))
    about = f"Run {record.run_id[:8]} was released."
    partition = str(record.valuation_date) if record.calendar else None
    return dg.AssetMaterialization(names.key("published"), about, figures, partition)
