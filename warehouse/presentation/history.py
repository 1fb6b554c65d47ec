"""The liability at each valuation date, up to a run's own."""

import polars as pl
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.presentation.exhibit import MONEY, Exhibit
from jointlife.warehouse.store.store import Store


def liability_by_date(store: Store, record: RunRecord) -> pl.DataFrame:
    """The published runs of earlier dates, and then this run, whether or not it is published."""
    return store.query(
        """SELECT valuation_date, model, sum(reserve) AS reserve FROM (
               SELECT valuation_date, model, reserve FROM liability_history
               WHERE valuation_date < $1
               UNION ALL SELECT $1, model, reserve FROM liability
           ) GROUP BY ALL ORDER BY ALL""",
        [record.valuation_date],
    )


def as_exhibit(store: Store, record: RunRecord) -> Exhibit:
    totals = liability_by_date(store, record).with_columns(pl.col("valuation_date").cast(pl.String))
    cells = totals.rows() if totals["valuation_date"].n_unique() > 1 else []
    return Exhibit.crossed("The liability by date", "Valuation date", cells, MONEY)
