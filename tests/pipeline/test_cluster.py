import operator
import os
import signal
import socket
import sys
import threading

import numpy as np
import polars as pl
import pytest
from jointlife.engine.results import portfolio
from jointlife.pipelines.cluster import spreading
from jointlife.warehouse.config.settings import Compute
from jointlife.warehouse.errors import InputError
from polars.testing import assert_frame_equal

import jointlife
from jointlife.example.synthetic import couples_book
from tests.pipeline.comparing import assert_same_rows, assert_sums_are_the_apis
from tests.support import EXAMPLE, TABLE, amount, cli, until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def test_a_cluster_gives_the_same_results_and_survives_losing_a_worker(project):
    distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
    rng = np.random.default_rng(0)
    book = couples_book(45, rng, rng.integers(-2, 3, 45), 0.0)
    inputs, killed = {"portfolio": book, "lifetimes": EXAMPLE / "couples.csv"}, []
    fit = {"families": ["frank"], "orientations": ["survival"], "bootstrap": 9}
    settings = "[fit.copula]\n" + "".join(f"{key} = {value}\n" for key, value in fit.items())
    settings += "[results]\ngroup_by = ['state']\n[compute]\nbatch_size = 15\n"
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(project.root.parent),
    }
    # Its threads finish in any order, as workers do, and the killed worker is started again.
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:

        def kill_a_busy_worker():
            def busy():
                tasks = list(cluster.scheduler.tasks.values())
                return [
                    t.processing_on
                    for t in tasks
                    if t.processing_on and t.key.startswith(portfolio.value.__name__)
                ]

            until(lambda: killed.extend(busy()[:1]) or killed)
            os.kill(killed[0].pid, signal.SIGKILL)

        (watcher := threading.Thread(target=kill_a_busy_worker)).start()
        project.configure(f"{settings}scheduler = '{cluster.scheduler_address}'", **inputs).run()
        watcher.join()
    assert killed

    fits = jointlife.fit_copula(inputs["lifetimes"], **fit)
    stored = project.sql("FROM copula_fits").select(fits.columns)
    assert_frame_equal(stored, fits, check_dtypes=False, check_exact=True)
    basis = (
        TABLE,
        0.03,
        {"independent": jointlife.Copula(), "copula": jointlife.selected_copula(fits)},
    )
    assert_sums_are_the_apis(project, "state", book, *basis)

    reserves = project.sql("FROM reserves WHERE duration = 3")
    assert set(reserves["policy_id"]) == set(book["policy_id"])
    at_year_3 = book.drop("duration", "state", "death_year").join(
        reserves.select("policy_id", "duration", "state").unique(), on="policy_id"
    )
    with_state = pl.format("{} {}", "policy_id", "state").alias("policy_id")
    expected = jointlife.value(at_year_3.with_columns(with_state), *basis)
    expected = expected.select("policy_id", "model", "reserve")
    assert_same_rows(reserves.with_columns(with_state), expected, "policy_id", "model")


def test_workers_start_a_local_cluster(tmp_path):
    pytest.importorskip("distributed", reason="the cluster extra is not installed")
    with spreading(Compute(workers=1), tmp_path) as (spread, _):
        (worker,) = spread(operator.call, [os.getpid])
    assert worker != os.getpid()


def test_an_unreachable_scheduler_is_a_clear_error(pending):
    pytest.importorskip("distributed", reason="the cluster extra is not installed")
    pending.configure(
        f"[compute]\nscheduler = 'tcp://127.0.0.1:{free_port()}'\nconnect_seconds = 0.5"
    )
    with pytest.raises(InputError, match="cannot use the scheduler at tcp://127"):
        pending.attempt()
    assert amount(pending) == 1


def test_check_refuses_workers_without_the_extra(project, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, output = cli("check", project.configure("[compute]\nworkers = 2").root)
    assert status == 2 and "install jointlife[cluster]" in output
