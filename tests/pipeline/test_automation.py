"""The schedule and the sensor, in a real daemon."""

import os
import signal
from contextlib import contextmanager
from datetime import UTC, datetime

import dagster as dg

import jointlife
from tests.pipeline.months import FEBRUARY, JANUARY, SECRET, extract, listening, monthly
from tests.support import start, until


@contextmanager
def daemon(project, url):
    """It ends by being killed, with all its processes."""
    with (project.root / "daemon.log").open("a") as log:
        options = {"stdout": log, "env": os.environ | {"JOINTLIFE_NOTIFY": url}}
        process = start("daemon", project.root, start_new_session=True, **options)
    try:
        yield
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def test_a_daemon_takes_up_its_killed_run_and_tells_of_each_outcome(project):
    automation = "[automation]\nsensor = true\nsensor_seconds = 1\nsettle_seconds = 0\n"
    monthly(project, automation + "[notify]\non = ['failed', 'published']")
    extract(project, JANUARY, 1)
    with listening() as (url, received):
        with daemon(project, url):
            until(project.archive.records)
        with daemon(project, url):
            until(lambda: len(received) == 3)
    killed, taken_up = project.archive.records()
    assert (killed.status, taken_up.status, taken_up.valuation_date) == (
        "failed",
        "published",
        JANUARY,
    )
    titles = [alert["title"].partition(": ")[2] for alert in received]
    assert titles == [
        f"the valuation at {JANUARY} failed",
        f"the valuation at {JANUARY} is published",
        f"the sensor is stuck, and the valuation at {FEBRUARY} waits",
    ]
    assert "members_2025-02.csv is missing" in received[2]["message"]
    log = (project.root / "daemon.log").read_text()
    assert [log.count(title) for title in titles] == [1, 1, 1]
    assert SECRET not in log and " - INFO - " not in log


def test_a_daemons_schedule_fails_aloud_after_a_typo(project):
    settings = "[automation]\nschedule = '* * * * *'\n[notify]\n"
    monthly(project, settings)
    with listening() as (url, received), daemon(project, url):
        until((project.archive.private / "last valid.toml").exists)
        monthly(project, settings + "[basis")
        until(lambda: received, 180)
    assert received[0]["title"].endswith("the valuation at 2025-12-31 failed")
    assert "The fault is in jointlife.toml." in received[0]["message"]


def test_a_configured_schedule_is_on_and_asks_for_a_recalibration(project):
    project.configure("[automation]\nschedule = '0 2 1 * *'\ntimezone = 'Europe/Warsaw'")
    definitions = jointlife.dagster_definitions(project.root)
    schedule = definitions.resolve_schedule_def("recalibration_schedule")
    assert (schedule.cron_schedule, schedule.execution_timezone) == ("0 2 1 * *", "Europe/Warsaw")
    assert schedule.default_status == dg.DefaultScheduleStatus.RUNNING
    tick = dg.build_schedule_context(
        scheduled_execution_time=datetime(2027, 1, 1, 1, tzinfo=UTC),
        repository_def=definitions.get_repository_def(),
    )
    assert len(schedule.evaluate_tick(tick).run_requests) == 1
    assert schedule.job_name == "recalibration"
