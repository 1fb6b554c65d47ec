import operator
import os
import signal
import socket
import threading

import numpy as np
import pytest
from jointlife.engine.results import portfolio
from jointlife.pipelines.cluster import spreading
from jointlife.warehouse.config.settings import Compute
from jointlife.warehouse.errors import InputError

from jointlife.example.synthetic import couples_book
from tests.support import (
    EXAMPLE,
    amount,
    until,
)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def test_a_cluster_gives_the_same_results_and_survives_losing_a_worker(pending):
    distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
    rng = np.random.default_rng(0)
    inputs = {
        "portfolio": couples_book(120, rng, rng.integers(-2, 3, 120), 0.0),
        "lifetimes": EXAMPLE / "couples.csv",
    }
    settings = (
        "[fit.copula]\nfamilies = ['frank']\norientations = ['survival']\nbootstrap = 30\n"
        + "[history]\nanalysis_of_change = false\n[compute]\nbatch_size = 30\n"
    )

    def results():
        relations = (
            "valuation",
            "totals",
            "cashflows",
            "copula_fits",
            "reserves WHERE duration = 3",
        )
        return [pending.sql(f"FROM {relation} ORDER BY ALL") for relation in relations]

    pending.configure(settings, **inputs).run()
    alone, killed = results(), []
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(pending.root.parent),
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:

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
        pending.configure(f"{settings}scheduler = '{cluster.scheduler_address}'", **inputs).run()
        watcher.join()
    assert killed and all(a.equals(b) for a, b in zip(alone, results(), strict=True))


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
