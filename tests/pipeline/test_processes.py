"""Real processes: runs that are killed, blocked or started together."""

import multiprocessing
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

from jointlife.pipelines import config
from jointlife.pipelines.opening import Caller
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RECALIBRATION

from jointlife.commands.running import executed
from tests.pipeline.projects import NO_ANALYSIS
from tests.support import Project, amount, cli, in_memory, policies, start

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
    pending.configure(NO_ANALYSIS, portfolio=policies(amount=2))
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
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, usual[1]))
    try:
        status, output = cli("run", pending.root)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    # Whichever of Dagster's instance and the draft reaches the limit first.
    assert "cannot be opened" in output or "File too large" in output
    assert status == 1 and "Traceback" not in output and amount(pending) == 1


def test_a_run_publishes_while_another_process_writes_to_the_warehouse(pending):
    code = """
import duckdb, sys
connection = duckdb.connect(sys.argv[1])
connection.sql("CREATE TABLE scratch AS FROM range(1000)")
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


def test_a_second_run_waits_until_ctrl_c_ends_the_first_in_a_folder_with_an_odd_name(pending):
    pending.configure(NO_ANALYSIS, portfolio=policies(amount=2))
    project = Project(pending.root.rename(pending.root.with_name("Q4 [final] what? now")))
    first = start(
        "run",
        project.root,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert any("valuing the portfolio" in line for line in first.stdout)
    # Frozen, so that it still has the lock when the second run asks for it.
    os.killpg(first.pid, signal.SIGSTOP)
    left = []

    def stop_the_first(said):
        if said.startswith("waiting for another run"):
            os.killpg(first.pid, signal.SIGINT)
            os.killpg(first.pid, signal.SIGCONT)
            left.extend([first.communicate()[0], amount(project), project.archive.work.exists()])

    try:
        caller = Caller(lambda *_: ("", {}), stop_the_first)
        executed(config.load(project.root), caller, RECALIBRATION, in_memory())
    finally:
        first.kill()
    output, published, has_draft = left
    assert first.returncode == 130 and "Traceback" not in output
    assert published == 1 and not has_draft
    _, stopped, second = project.archive.records()
    assert stopped.status == "failed" and "Ctrl-C" in stopped.reason
    assert not project.archive.report_of(stopped).exists()
    assert project.in_the_ui() == {stopped.run_id: "FAILURE"}
    assert stopped.finished_at < second.started_at and amount(project) == 2
    assert list(project.root.parent.iterdir()) == [project.root]
