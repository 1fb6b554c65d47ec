"""Finds the runs whose processes were killed, and asks again for the daemon's own."""

import time
from datetime import UTC, datetime, timedelta

import dagster as dg
from jointlife.pipelines import run_status
from jointlife.pipelines.launched import PARTITION, planned_steps
from jointlife.pipelines.naming import Names
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.housekeeping import recover_if_idle

_STATUS = dg.DagsterRunStatus
_UNFINISHED = [_STATUS.QUEUED, _STATUS.NOT_STARTED, _STATUS.STARTING, _STATUS.STARTED]
_UNATTENDED = ("dagster/schedule_name", "dagster/sensor_name", "dagster/backfill")
_SECONDS_TO_TAKE_THE_LOCK = 60


def unfinished(instance: dg.DagsterInstance, names: Names) -> list[dg.RunRecord]:
    """Dagster's runs of this project that have not ended."""
    runs = instance.get_run_records(dg.RunsFilter(statuses=_UNFINISHED))
    return [run for run in runs if planned_steps(instance, run.dagster_run, names)]


def _without_a_record(
    instance: dg.DagsterInstance, names: Names, archive: Archive
) -> list[dg.DagsterRun]:
    known = {record.run_id for record in archive.records()}
    long_ago = time.time() - _SECONDS_TO_TAKE_THE_LOCK
    begun = (run for run in unfinished(instance, names) if (run.start_time or long_ago) < long_ago)
    return [run.dagster_run for run in begun if run.dagster_run.run_id not in known]


def _fail_the_killed(instance: dg.DagsterInstance, names: Names, archive: Archive) -> None:
    if not (unfinished(instance, names) and recover_if_idle(archive)):
        return
    run_status.fail_killed_runs(instance, names, archive)
    if _without_a_record(instance, names, archive):
        time.sleep(1)  # a run that was waiting for the lock takes it well within this
        for run in _without_a_record(instance, names, archive) if recover_if_idle(archive) else ():
            run_status.fail_killed(instance, names, archive, run)


def _never_began(instance: dg.DagsterInstance, names: Names) -> list[dg.DagsterRun]:
    """Dagster itself failed these lately, and no step of ours has said how they ended."""
    now = datetime.now(UTC)
    lately = dg.RunsFilter(
        statuses=[_STATUS.FAILURE],
        updated_after=now - timedelta(hours=1),
        updated_before=now - timedelta(seconds=_SECONDS_TO_TAKE_THE_LOCK),
    )
    untold = (run for run in instance.get_runs(lately) if names.tag("status") not in run.tags)
    return [run for run in untold if planned_steps(instance, run, names)]


def take_up(instance: dg.DagsterInstance, names: Names, archive: Archive) -> list[dg.RunRequest]:
    """Only once, as a run that exhausts the memory would do so again."""
    _fail_the_killed(instance, names, archive)
    for run in _never_began(instance, names):
        run_status.fail_killed(instance, names, archive, run)
    killed, again, requests = names.tag("killed"), names.tag("takes_up"), []
    for run in instance.get_runs(dg.RunsFilter(tags={killed: run_status.WAITING}), ascending=True):
        if not run.is_finished:
            continue
        is_wanted = (
            run.status == _STATUS.FAILURE  # and not terminated by a user
            and any(tag in run.tags for tag in _UNATTENDED)
            and again not in run.tags
            and not any(r.trial for r in archive.records() if r.run_id == run.run_id)
        )
        instance.add_run_tags(run.run_id, {killed: "taken up" if is_wanted else "left"})
        if is_wanted:
            key, partition = f"after-{run.run_id}", run.tags.get(PARTITION)
            requests.append(dg.RunRequest(key, tags={again: run.run_id}, partition_key=partition))
    return requests
