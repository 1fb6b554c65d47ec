"""Real processes: runs that are killed, blocked, doubled, scheduled or spread over a cluster."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from assets.work import batches
from jointlife.example.synthetic import couples_book
from tests.support import COMMAND, EXAMPLE, MODELS_TOML, Project, cli, policies, start
from warehouse.errors import InputError

TOTAL = "SELECT sum(reserve) FROM valuation"
# Kills its own process on reaching a step, a file's renaming or a record's saving.
KILLER = """
import os, signal, sys
from pathlib import Path
from tests.support import Project
from assets.step import Step
from warehouse.archive import Archive

def die(owner, name, when):
    real = getattr(owner, name)
    def patched(*arguments):
        if when(*arguments):
            os.kill(os.getpid(), signal.SIGKILL)
        return real(*arguments)
    setattr(owner, name, patched)

place = sys.argv[2]
die(Step, "perform", lambda step, run: step.name == place)
die(Path, "replace", lambda path, target: path.name == place)
die(Archive, "save", lambda archive, record: f"saved {record.status}" == place)
Project(sys.argv[1]).attempt()
"""


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    return Project(tmp_path_factory.mktemp("first")).configure(portfolio=policies()).run()


@pytest.fixture
def project(first_run, tmp_path):
    """Published with an amount of 1, and waiting to be run with an amount of 2."""
    own = Project(shutil.copytree(first_run.root, tmp_path / "project", symlinks=True))
    own.write("portfolio.csv", policies(amount=2))
    return own


def amount(project):
    return project.value("SELECT amount FROM policies JOIN valuation USING (policy_id)")


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def test_a_killed_run_leaves_the_warehouse_whole_and_the_next_clears_up(project):
    for place, published in {"gate": 1, "warehouse.duckdb": 1, "saved published": 2}.items():
        killed = subprocess.run(
            [sys.executable, "-c", KILLER, project.root, place], timeout=120, check=False
        )
        assert killed.returncode == -signal.SIGKILL, place
        assert amount(project) == published and project.archive.work.exists()
    statuses = project.run().sql("FROM runs")["status"].to_list()
    assert statuses == ["published", "failed", "failed", "published", "published"]
    assert (
        len(list(project.archive.runs.glob("*.duckdb*"))) == 3 and not project.archive.work.exists()
    )


def test_a_run_that_cannot_write_says_so_and_changes_nothing(project):
    # A limit on the size of files stands in for a full disk.
    limited = ["sh", "-c", 'ulimit -f 4000; exec "$0" run "$1"', COMMAND, project.root]
    process = subprocess.Popen(limited, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    output = process.communicate()[0]
    assert process.returncode == 1 and "File too large" in output and "Traceback" not in output
    assert amount(project) == 1 and amount(project.run()) == 2


@pytest.mark.parametrize("read_only", [True, False])
def test_a_run_publishes_while_another_process_holds_the_warehouse(project, read_only):
    code = f"""
import duckdb, sys
connection = duckdb.connect(sys.argv[1], read_only={read_only})
{read_only} or connection.sql("CREATE TABLE scratch AS FROM range(1000)")
print("open", flush=True)
sys.stdin.read()
print(connection.sql("SELECT amount FROM policies").fetchall())
"""
    command = [sys.executable, "-c", code, str(project.root / "warehouse.duckdb")]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as analyst:
        assert analyst.stdout.readline() == "open\n"
        assert cli("sql", TOTAL, "--project", project.root)[0] == 0
        assert amount(project.run()) == 2
        assert analyst.communicate("")[0] == "[(1.0,)]\n"
    assert amount(project) == 2 and project.value("SELECT count(*) FROM analysis_of_change") == 6


def test_two_runs_started_together_both_end_cleanly(project):
    processes = [start("run", project.root) for _ in range(2)]
    outputs = [process.communicate()[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    runs = project.sql("FROM runs ORDER BY started_at")
    assert (
        runs["status"].to_list() == ["published"] * 3
        and runs["finished_at"][1] < runs["started_at"][2]
    )


def test_the_daemon_launches_a_scheduled_run_and_a_sensor_run(project):
    import dagster as dg

    automation = "[automation]\nschedule = '* * * * *'\ntimezone = 'Europe/Warsaw'\n"
    automation += "sensor = true\nsettle_seconds = 0"
    project.configure(automation, portfolio=policies(amount=2))
    daemon = start("daemon", project.root, stdout=subprocess.DEVNULL, start_new_session=True)
    try:
        until(
            lambda: [record.status for record in project.archive.records()].count("published") >= 3,
            180,
        )
    finally:
        os.killpg(daemon.pid, signal.SIGKILL)
        daemon.wait()
    with dg.DagsterInstance.from_config(str(project.archive.private / "dagster")) as instance:
        tags = [run.tags for run in instance.get_runs()]
    assert sum("dagster/sensor_name" in each for each in tags) == 1
    assert any("dagster/schedule_name" in each for each in tags) and amount(project) == 2


def test_a_cluster_gives_the_same_results_and_survives_losing_a_worker(project):
    distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
    rng = np.random.default_rng(0)
    inputs = {
        "portfolio": couples_book(400, rng, rng.integers(-5, 6, 400), 0.1),
        "lifetimes": EXAMPLE / "couples.csv",
    }
    settings = (
        MODELS_TOML
        + "[fit.copula]\nfamilies = ['frank']\nbootstrap = 30\n"
        + "[history]\nanalysis_of_change = false\n[compute]\nbatch_size = 50\n"
    )

    def results():
        relations = (
            "valuation",
            "totals",
            "cashflows",
            "copula_fits",
            "reserves WHERE duration = 3",
        )
        return [project.sql(f"FROM {relation} ORDER BY ALL") for relation in relations]

    project.configure(settings, **inputs).run()
    alone, killed = results(), []
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(project.root.parent),
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:

        def kill_a_busy_worker():
            def busy():
                tasks = list(cluster.scheduler.tasks.values())
                return [
                    t.processing_on
                    for t in tasks
                    if t.processing_on and t.key.startswith(batches.value.__name__)
                ]

            until(lambda: killed.extend(busy()[:1]) or killed)
            os.kill(killed[0].pid, signal.SIGKILL)

        (watcher := threading.Thread(target=kill_a_busy_worker)).start()
        project.configure(f"{settings}scheduler = '{cluster.scheduler_address}'", **inputs).run()
        watcher.join()
    assert killed and all(a.equals(b) for a, b in zip(alone, results(), strict=True))


def test_workers_start_a_local_cluster(project):
    pytest.importorskip("distributed", reason="the cluster extra is not installed")
    assert (
        amount(project.configure("[compute]\nworkers = 1", portfolio=policies(amount=3)).run()) == 3
    )


def test_an_unreachable_scheduler_is_a_clear_error(project):
    pytest.importorskip("distributed", reason="the cluster extra is not installed")
    project.configure(
        f"[compute]\nscheduler = 'tcp://127.0.0.1:{free_port()}'\nconnect_seconds = 0.5"
    )
    with pytest.raises(InputError, match="cannot use the scheduler at tcp://127"):
        project.attempt()
    assert amount(project) == 1


def test_the_wheel_runs_the_example_in_an_empty_folder(tmp_path):
    checkout, installed = EXAMPLE.parents[2], tmp_path / "installed"
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        checkout,
    ]
    subprocess.run(build, check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), installed, "zip")
    (empty := tmp_path / "empty").mkdir()
    process = start("run", cwd=empty, env=os.environ | {"PYTHONPATH": str(installed)})
    output = process.communicate()[0]
    assert process.returncode == 0 and "Copula: joe, survival" in output, output
    example = Project(empty / "example")
    assert example.value("SELECT count(DISTINCT policy_id) FROM valuation") == 10_016
    assert example.value("SELECT count(DISTINCT model) FROM valuation") == 10
    assert example.value("SELECT bool_and(passed) FROM checks")
    assert (
        example.archive.report_of(example.archive.current()).read_text("utf-8").count("<img") == 4
    )
