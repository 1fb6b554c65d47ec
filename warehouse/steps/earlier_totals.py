"""An earlier run's totals as a run of today would give them, so that like is compared with like.

Releases 1 and 2 added up only the policies that each model could value.
"""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.results.whole_book import whole_book
from jointlife.warehouse.archive.history import RunRecord, totals_of
from jointlife.warehouse.steps.run import Run, basis_of
from jointlife.warehouse.store.store import Store

_OWN_POLICIES = """
    SELECT m.model, p.product, p.lives, count(*) AS policies, sum(v.reserve) AS reserve,
           sum(v.single_premium) AS single_premium, sum(v.annual_premium) AS annual_premium
    FROM policy_values v JOIN policies p USING (policy_no) JOIN models m USING (model_no)
    GROUP BY ALL
"""


def liability_products(store: Store, basis: ValuationBasis) -> pl.DataFrame:
    """That table's rows; for a file from before it, from its values by policy."""
    stored = store.read("liability_products")
    return stored if stored.height else whole_book(basis, store.query(_OWN_POLICIES))


def _needs_restating(record: RunRecord) -> bool:
    return any("whole_book" not in entry for entry in record.totals)


def restated(record: RunRecord, store: Store) -> RunRecord:
    """`store` is the run's own file. The stored record stays as it is."""
    if not _needs_restating(record):
        return record
    counted = liability_products(store, basis_of(store, record))
    return record.model_copy(update={"totals": totals_of(store.read("totals"), counted)})


def published_before(run: Run) -> RunRecord | None:
    """Totals that need restating are left out if the run's file cannot be trusted."""
    if run.previous is None or not _needs_restating(run.previous):
        return run.previous
    if isinstance(run.before, Store):
        return restated(run.previous, run.before)
    return run.previous.model_copy(update={"totals": []})
