"""Real processes: runs that are killed, blocked or started together."""

import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from jointlife.warehouse.archive.archive import Archive

from tests.support import COMMAND, Project, amount, cli, start, until

TOTAL = "SELECT sum(reserve) FROM valuation"


def run_until_killed(root, place):
    """Kills its own process on reaching a file's renaming or a record's saving."""

    def die(owner, name, when):
        real = getattr(owner, name)

        def patched(*arguments):
            if when(*arguments):
                os.kill(os.getpid(), signal.SIGKILL)
            return real(*arguments)

        setattr(owner, name, patched)

    die(Path, "replace", lambda path, target: path.name == place)
    die(Archive, "save", lambda archive, record: f"saved {record.status}" == place)
    Project(root).run()


def test_a_killed_run_leaves_the_warehouse_whole_and_the_next_clears_up(pending):
    server = multiprocessing.get_context("forkserver")
    server.set_forkserver_preload(["tests.pipeline.preloaded"])
    for place, published in {"warehouse.duckdb": 1, "saved published": 2}.items():
        killed = server.Process(target=run_until_killed, args=(pending.root, place), daemon=True)
        killed.start()
        killed.join(120)
        assert killed.exitcode == -signal.SIGKILL, place
        assert amount(pending) == published and pending.archive.work.exists()
    statuses = pending.run().sql("FROM runs")["status"].to_list()
    assert statuses == ["published", "failed", "published", "published"]
    assert (
        len(list(pending.archive.runs.glob("*.duckdb*"))) == 3 and not pending.archive.work.exists()
    )


def test_a_run_that_cannot_write_says_so_and_changes_nothing(pending):
    # A limit on the size of files stands in for a full disk.
    limited = ["sh", "-c", 'ulimit -f 4000; exec "$0" run "$1"', COMMAND, pending.root]
    process = subprocess.Popen(limited, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    output = process.communicate()[0]
    # Whichever of Dagster's instance and the draft reaches the limit first.
    assert "cannot be opened" in output or "File too large" in output
    assert process.returncode == 1 and "Traceback" not in output
    assert amount(pending) == 1 and amount(pending.run()) == 2


@pytest.mark.parametrize("read_only", [True, False])
def test_a_run_publishes_while_another_process_holds_the_warehouse(pending, read_only):
    code = f"""
import duckdb, sys
connection = duckdb.connect(sys.argv[1], read_only={read_only})
{read_only} or connection.sql("CREATE TABLE scratch AS FROM range(1000)")
print("open", flush=True)
sys.stdin.read()
print(connection.sql("SELECT amount FROM policies").fetchall())
"""
    command = [sys.executable, "-c", code, str(pending.root / "warehouse.duckdb")]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as analyst:
        assert analyst.stdout.readline() == "open\n"
        assert cli("sql", TOTAL, "--project", pending.root)[0] == 0
        assert amount(pending.run()) == 2
        assert analyst.communicate("")[0] == "[(1.0,)]\n"
    assert amount(pending) == 2 and pending.value("SELECT count(*) FROM analysis_of_change") == 6


def test_a_second_run_waits_for_the_first_in_a_folder_with_an_odd_name(pending):
    project = Project(pending.root.rename(pending.root.with_name("Q4 [final] what? now")))
    process = start("run", project.root)
    until(project.archive.work.exists)
    project.run()
    output = process.communicate()[0]
    assert process.returncode == 0 and "telemetry" not in output.lower(), output
    assert list(project.root.parent.iterdir()) == [project.root]
    runs = project.sql("FROM runs ORDER BY started_at")
    assert runs["status"].to_list() == ["published"] * 3
    assert runs["finished_at"][1] < runs["started_at"][2]
    assert project.in_the_ui() == {runs["run_id"][1]: "SUCCESS"}


def test_ctrl_c_ends_a_run_plainly_and_dagster_shows_that_it_ended(pending):
    process = start(
        "run",
        pending.root,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert any("valuing the portfolio" in line for line in process.stdout)
    os.killpg(process.pid, signal.SIGINT)
    output = process.communicate()[0]
    assert process.returncode == 130 and "Traceback" not in output
    stopped = pending.archive.records()[-1]
    assert stopped.status == "failed" and "Ctrl-C" in stopped.reason and amount(pending) == 1
    assert not pending.archive.report_of(stopped).exists() and not pending.archive.work.exists()
    until(lambda: pending.in_the_ui() == {stopped.run_id: "FAILURE"}, 60)
