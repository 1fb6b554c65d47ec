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

from tests import paths
from tests.pipeline.comparing import (
    AT_EXACT_AGES,
    EXACT_AGES,
    PATHS_MODELS,
    assert_sums_are_the_apis,
    compare_reserves_with_paths,
    products_toml,
)
from tests.support import Project, until

CHOSEN = ["P1", "P2", "P3"]
TWO_MODELS = PATHS_MODELS.partition("[models.markov]")[0]
# A script with no guard on its main part, as people write them.
SCRIPT = """
import os, sys
from jointlife.pipelines.workers import two_processes
with two_processes() as pool:
    print(pool.submit(os.getpid).result(), flush=True)
    sys.stdin.read()
"""


@pytest.fixture(scope="module")
def in_processes(tmp_path_factory):
    """Pensions at exact ages, each valued by a worker process as a batch of its own."""
    rng = np.random.default_rng(3)
    cases = [paths.held(rng) for _ in range(4)]
    book, products = paths.book_of(cases)
    book = book.with_columns(team=pl.Series(["a", "b"] * 2))
    settings = "[results]\ngroup_by = ['team']\n"
    settings += f"[compute]\nbatch_size = 1\nreserves_by_year = {[*CHOSEN, 'nobody']}\n"
    project = Project(tmp_path_factory.mktemp("processes")).configure(
        TWO_MODELS + settings + products_toml(products),
        EXACT_AGES,
        portfolio=book,
        life_table=paths.TABLE,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Batches, "take_long", True)
        return project.run(), cases, book, products


def test_many_batches_in_processes_add_up_to_one_in_a_thread(in_processes):
    project, _, book, products = in_processes
    valued = (
        book,
        paths.TABLE,
        paths.INTEREST,
        {name: paths.MODELS[name] for name in ("independent", "frank")},
    )
    assert_sums_are_the_apis(project, "team", *valued, products=products, **AT_EXACT_AGES)


def test_the_chosen_policies_alone_get_reserves_by_year_from_the_processes(in_processes):
    project, cases, *_ = in_processes
    assert set(project.sql("FROM reserves")["policy_id"]) == set(CHOSEN)
    assert np.count_nonzero(compare_reserves_with_paths(project, cases, 50)) > 20
    warning = "SELECT detail FROM checks WHERE name = 'chosen_policies' AND NOT passed"
    assert project.value(warning).endswith("not in force: nobody")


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
