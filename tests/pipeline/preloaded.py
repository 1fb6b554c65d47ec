"""What a fork server imports once, for all the processes that the tests start from it.

It must not import Polars, which deadlocks after a fork.
"""

import gc
import importlib

gc.set_threshold(100_000, 20, 100)  # as the command line does
for name in ("dagster", "alembic.command", "scipy.special", "scipy.sparse", "pytest"):
    importlib.import_module(name)
