"""What a fork server imports once, for all the processes that the tests start from it.

It must not import Polars, which deadlocks after a fork.
"""

import importlib

for name in ("dagster", "alembic.command", "scipy.special", "scipy.sparse", "pytest"):
    importlib.import_module(name)
