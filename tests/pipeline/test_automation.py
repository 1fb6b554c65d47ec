import os
import signal
import subprocess

import dagster as dg

from tests.support import (
    amount,
    policies,
    start,
    until,
)


def test_the_daemon_launches_a_scheduled_run_and_a_sensor_run(pending):
    automation = "[automation]\nschedule = '* * * * *'\ntimezone = 'Europe/Warsaw'\n"
    automation += "sensor = true\nsettle_seconds = 0"
    pending.configure(automation, portfolio=policies(amount=2))
    daemon = start("daemon", pending.root, stdout=subprocess.DEVNULL, start_new_session=True)
    try:
        until(
            lambda: [record.status for record in pending.archive.records()].count("published") >= 3,
            180,
        )
    finally:
        os.killpg(daemon.pid, signal.SIGKILL)
        daemon.wait()
    with dg.DagsterInstance.from_config(str(pending.archive.private / "dagster")) as instance:
        tags = [run.tags for run in instance.get_runs()]
    assert sum("dagster/sensor_name" in each for each in tags) == 1
    assert any("dagster/schedule_name" in each for each in tags) and amount(pending) == 2
