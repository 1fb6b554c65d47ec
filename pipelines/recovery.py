"""Finds the runs whose processes were killed, and asks again for the daemon's own."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import dagster as dg
from jointlife.pipelines import run_status
from jointlife.pipelines.launched import PARTITION, planned_steps
from jointlife.pipelines.naming import Names
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RECALIBRATION, REVALUATION
from jointlife.warehouse.archive.housekeeping import INTERRUPTED, recover_if_idle

_STATUS = dg.DagsterRunStatus
_UNFINISHED = [_STATUS.QUEUED, _STATUS.STARTING, _STATUS.STARTED]
_UNATTENDED = ("dagster/schedule_name", "dagster/sensor_name", "dagster/backfill")
_SECONDS_TO_BEGIN = 60


def unfinished(instance: dg.DagsterInstance, names: Names, archive: Archive) -> list[dg.RunRecord]:
    """Dagster's runs of this project that have ended neither there nor in its archive."""
    runs = instance.get_run_records(dg.RunsFilter(statuses=_UNFINISHED))
    ended = {record.run_id for record in archive.records() if record.finished_at} if runs else ()
    going = (run for run in runs if run.dagster_run.run_id not in ended)
    return [run for run in going if planned_steps(instance, run.dagster_run, names)]


def _is_our_job(run: dg.DagsterRun, names: Names) -> bool:
    """These take the lock at once. A team's own job may have steps before ours."""
    return run.job_name in (names.of(RECALIBRATION), names.of(REVALUATION))


def _without_a_record(
    instance: dg.DagsterInstance, names: Names, archive: Archive
) -> list[dg.DagsterRun]:
    known = {record.run_id for record in archive.records()}
    long_ago = time.time() - _SECONDS_TO_BEGIN
    runs = unfinished(instance, names, archive)
    begun = (run.dagster_run for run in runs if run.start_time and run.start_time < long_ago)
    return [run for run in begun if _is_our_job(run, names) and run.run_id not in known]


def _fail_the_killed(instance: dg.DagsterInstance, names: Names, archive: Archive) -> None:
    seems_at_work = any(record.status == "running" for record in archive.records())
    if not ((seems_at_work or unfinished(instance, names, archive)) and recover_if_idle(archive)):
        return
    run_status.fail_killed_runs(instance, names, archive)
    if _without_a_record(instance, names, archive):
        time.sleep(1)  # a run that was waiting for the lock takes it well within this
        for run in _without_a_record(instance, names, archive) if recover_if_idle(archive) else ():
            run_status.fail_killed(instance, names, archive, run)


def _failed_untold(
    instance: dg.DagsterInstance, names: Names, archive: Archive
) -> Iterator[dg.DagsterRun]:
    """Those that Dagster itself lately found dead, or could not start."""
    hour_ago = datetime.now(UTC) - timedelta(hours=1)
    lately = dg.RunsFilter(statuses=[_STATUS.FAILURE], updated_after=hour_ago)
    for failed in instance.get_run_records(lately):
        if names.tag("status") in (run := failed.dagster_run).tags:
            continue
        if record := next((r for r in archive.records() if r.run_id == run.run_id), None):
            if record.reason == INTERRUPTED:
                yield run
        elif _is_our_job(run, names) and time.time() - (failed.end_time or 0) > _SECONDS_TO_BEGIN:
            yield run


def take_up(instance: dg.DagsterInstance, names: Names, archive: Archive) -> list[dg.RunRequest]:
    """Only once, as a run that exhausts the memory would do so again."""
    _fail_the_killed(instance, names, archive)
    for run in _failed_untold(instance, names, archive):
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
