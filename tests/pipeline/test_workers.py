"""Batches, and the worker processes of a long step."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from jointlife.engine.core.errors import ModelError
from jointlife.pipelines.workers import two_processes
from jointlife.warehouse.errors import StorageError
from jointlife.warehouse.store.policy_batches import Batches
from jointlife.warehouse.store.store import Store
from polars.testing import assert_frame_equal

from tests.pipeline.test_exact_ages import BASIS, MODELS, PENSIONS
from tests.support import policies, until

# A script with no guard on its main part, as people write them.
SCRIPT = """
import os, sys
from jointlife.pipelines.workers import two_processes
with two_processes() as pool:
    print(pool.submit(os.getpid).result(), flush=True)
    sys.stdin.read()
"""


def test_exact_ages_give_the_same_results_in_threads_and_in_processes(project, monkeypatch):
    settings = f"{MODELS}[history]\nanalysis_of_change = false\n[compute]\nbatch_size = 2\n"

    def results():
        project.configure(settings, BASIS, portfolio=PENSIONS).run()
        return [project.sql(f"FROM {t} ORDER BY ALL").rows() for t in ("liability", "reserves")]

    in_threads = results()
    monkeypatch.setattr(Batches, "take_long", True)
    assert all(in_threads) and results() == in_threads


def test_many_batches_add_up_to_one(project):
    book = policies(*({"age_x": 40 + n, "team": "ab"[n % 2]} for n in range(12)))
    settings = "[results]\ngroup_by = ['team']\n[history]\nanalysis_of_change = false\n[compute]\n"

    def sums(compute):
        project.configure(settings + compute, portfolio=book).run()
        tables = ("totals", "cashflows", "liability", "liability_cashflows")
        return [project.sql(f"FROM {table} ORDER BY ALL") for table in tables]

    for whole, in_parts in zip(sums(""), sums("batch_size = 1"), strict=True):
        assert whole.height
        assert_frame_equal(whole, in_parts, rel_tol=1e-9, abs_tol=1e-6)


@pytest.mark.parametrize("size", [1, 3, 7, 100])
def test_batches_by_age_gap_hold_each_policy_once(size):
    rng = np.random.default_rng(size)
    gaps = rng.choice([-9, -2, 0, 3, 3, 3, 3, 12], 60).tolist()
    book = pl.DataFrame({"age_x": rng.integers(40, 80, 60), "gap": gaps}).select(
        "age_x",
        age_y=pl.when(pl.col("gap") != 12).then(pl.col("age_x") - pl.col("gap")),
        policy_no=pl.int_range(60),
        status=pl.Series(["in_force"] * 59 + ["expired"]),
    )
    with duckdb.connect() as connection:
        connection.from_arrow(book.to_arrow()).create("policy_rows")
        batches = list(Batches(Store(connection), size))
    assert sorted(pl.concat(batches)["policy_no"]) == list(range(59))
    assert max(batch.height for batch in batches) <= size


def test_a_workers_error_is_the_runs_and_its_death_is_explained():
    def refuse():
        raise ModelError("policy A1: too old")

    with pytest.raises(StorageError, match=r"lower compute\.batch_size"), two_processes() as pool:
        with pytest.raises(ModelError, match="A1: too old"):
            pool.submit(refuse).result()
        pool.submit(os._exit, 1).result()


def test_workers_end_with_a_run_that_is_killed(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, script], **pipes) as run:
        worker = Path("/proc", run.stdout.readline().decode().strip(), "cmdline")

        def is_running():
            return worker.exists() and bool(worker.read_bytes())

        assert is_running()
        run.send_signal(signal.SIGKILL)
    until(lambda: not is_running(), 20)
