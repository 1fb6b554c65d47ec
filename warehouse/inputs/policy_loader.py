"""Writes validated policies to the warehouse."""

from collections.abc import Callable

import polars as pl
from jointlife.engine.core.names import column_or_blank
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.inputs.reader import rejects_of
from jointlife.warehouse.store import catalogue
from jointlife.warehouse.store.store import Store


def stored_columns(policies: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Without those that only served to complete and validate the rows."""
    named = sorted({name for p in settings.all_products.values() for name in p.columns})
    known = [*catalogue.POLICY_COLUMNS, *named, *settings.results.group_columns]
    return policies.select(name for name in dict.fromkeys(known) if name in policies.columns)


def _append(store: Store, frame: pl.DataFrame, settings: Settings, first_no: int) -> None:
    frame = frame.with_columns(policy_no=pl.int_range(first_no, first_no + frame.height))
    frame = stored_columns(frame, settings)
    store.add_policy_columns(frame.schema)
    store.append("policy_rows", frame)


class Loader:
    """Stores each batch of the portfolio as it is validated, and counts its rows."""

    def __init__(self, store: Store, settings: Settings, say: Callable[[str], None]) -> None:
        self.store, self.say, self.counts = store, say, dict[str, int]()
        self.settings = settings

    def start(self) -> None:
        self.store.clear(["policy_rows"])
        self.store.delete("rejects", input="portfolio")
        self.counts = dict.fromkeys(("in_force", "expired", "not_issued", "quarantined"), 0)

    def keep(self, policies: pl.DataFrame, faults: pl.DataFrame) -> None:
        store, quarantined = self.store, rejects_of(faults, "quarantined")
        _append(store, policies, self.settings, sum(self.counts.values()))
        status = pl.col("status").cast(pl.String)
        exit_reason = column_or_blank(policies.columns, "exit_reason").cast(pl.String)
        day = "the extract's date" if "as_at" in policies else "the valuation date"
        reason = (
            pl.when(status == "expired")
            .then(pl.lit(f"its term ended before {day}"))
            .when(status == "left")
            .then(pl.format("its exit_reason is {}", exit_reason))
        )
        outside = policies.filter(pl.col("status") != "in_force").select(
            "file",
            "line",
            "policy_id",
            kind=status,
            reason=reason.otherwise(pl.lit(f"it is issued after {day}")),
        )
        for frame in (quarantined, outside):
            store.append("rejects", frame.with_columns(input=pl.lit("portfolio")))
        self.counts["quarantined"] += quarantined.height
        for name, count in policies["status"].value_counts().iter_rows():
            self.counts[name] = self.counts.get(name, 0) + count
        if (read := sum(self.counts.values())) > 300_000:
            self.say(f"portfolio: {read:,} policies read")

    def finish(self) -> None:
        """Numbers each member's tranches, which may have come in different batches."""
        if "member_id" in self.store.columns("policy_rows"):
            self.store.add_policy_columns(pl.Schema({"tranche": pl.Int32}))
            self.store.execute(
                """UPDATE policy_rows SET tranche = later.place FROM (
                       SELECT policy_no,
                              row_number() OVER (PARTITION BY member_id ORDER BY policy_no) AS place
                       FROM policy_rows WHERE status = 'in_force' AND member_id IS NOT NULL
                   ) later WHERE later.policy_no = policy_rows.policy_no"""
            )
        self.store.define_views()
