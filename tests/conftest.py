import os

# The test processes already fill the cores, and more threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("POLARS_MAX_THREADS", "1")
# pandera's many small queries start sooner so. The wheel's test keeps Polars' own choice.
os.environ.setdefault("POLARS_ENGINE_AFFINITY", "in-memory")

import gc
import shutil

import duckdb
import pytest
from jointlife.warehouse.store.store import Store

from tests.support import Project

# As the command line does: the libraries' objects are many, and live long.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def duckdb_has_one_thread():
    """As the libraries above have, but it has no variable for that."""
    connect = duckdb.connect

    def with_one_thread(*database, config=None, **how):
        return connect(*database, config={"threads": "1"} | (config or {}), **how)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(duckdb, "connect", with_one_thread)
        yield


@pytest.fixture(scope="session", autouse=True)
def empty_warehouse_is_declared_once(tmp_path_factory):
    """Declaring its tables takes a quarter of a small run, and the tests make over a hundred."""
    empty, create = tmp_path_factory.mktemp("empty") / "empty.duckdb", Store.for_writing
    create(empty).close()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Store,
            "for_writing",
            lambda path, **how: create(path if path.exists() else shutil.copy(empty, path), **how),
        )
        yield


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)
