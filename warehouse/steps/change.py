"""Reads the policies of the last published run and of this one, for the analysis of change."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.change import fates, parts, steps
from jointlife.engine.change.bases import with_earlier_terms
from jointlife.engine.change.parts import Totals
from jointlife.engine.core.errors import ModelError
from jointlife.warehouse.archive.history import totals_of
from jointlife.warehouse.inputs.portfolio.batches import Portfolio, require_valuable
from jointlife.warehouse.reading.doubts import Tally
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.steps.earlier_totals import liability_products
from jointlife.warehouse.steps.run import Run, basis_of
from jointlife.warehouse.store.policy_batches import Batches
from jointlife.warehouse.store.store import Store, identifier

_READ_AGAIN_BATCH = 25_000


def _checked(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """Reserves on a basis that these policies were not validated against, if it can value them."""
    require_valuable(basis, policies)
    return parts.reserves_by_fate(basis, policies)


def _matching(
    store: Store, columns: str, policies: pl.DataFrame, key: str, where: str = "true"
) -> pl.DataFrame:
    """The store's policies that share this column's value with one of these."""
    store.connection.register("others", policies.select(pl.col(key).unique()).to_arrow())
    return store.query(f"SELECT {columns} FROM policies JOIN others USING ({key}) WHERE {where}")


@dataclass(frozen=True)
class _Books:
    run: Run
    old: Store
    earlier_terms: ValuationBasis | None  # where they would complete today's extract otherwise

    def _after_time(self, basis: ValuationBasis) -> Totals:
        def rolled_on(policies: pl.DataFrame) -> pl.DataFrame:
            later = _matching(
                self.run.store, "policy_id, duration, state, status", policies, "policy_id"
            )
            return fates.rolled_on(policies, later, basis, self.run.today)

        old = Batches(self.old, self.run.settings.compute.batch_size, with_dates=True)
        work = partial(parts.time_passes, basis)
        return parts.as_totals(
            list(self.run.over_policies("analysis of change: time", work, old, rolled_on))
        )

    def _with_origin(self, policies: pl.DataFrame) -> pl.DataFrame:
        in_force, members = "status = 'in_force'", pl.Series(dtype=pl.String)
        if "member_id" in policies and "member_id" in self.old.columns("policy_rows"):
            members = _matching(self.old, "member_id", policies, "member_id", in_force).to_series()
        earlier = _matching(self.old, "policy_id, state", policies, "policy_id", in_force)
        return fates.with_origin(policies, earlier, members)

    def _on_earlier_terms(self, terms: ValuationBasis) -> Iterator[pl.DataFrame]:
        """Today's extract, read again as the earlier run's assumptions would have completed it."""
        run, findings, sound = self.run, Findings(), 0
        if not (source := run.settings.inputs.portfolio):
            return
        portfolio = Portfolio(terms.settings, run.today, terms, source)
        tally = Tally(findings, ("", ""), set())
        for policies, _ in portfolio.batches(run.ingested("inputs.portfolio"), findings, tally):
            sound += policies.height
            in_force = policies.filter(status="in_force").with_row_index("policy_no")
            yield from map(self._with_origin, in_force.iter_slices(_READ_AGAIN_BATCH))
        if sound != run.store.count("policy_rows"):
            raise ModelError("the extract cannot be completed on the earlier run's assumptions")

    def value(self, step: str, basis: ValuationBasis) -> Totals:
        if step == "time":
            return self._after_time(basis)
        if step == "portfolio" and self.earlier_terms:
            self.run.say("analysis of change: the extract on the earlier assumptions")
            policies = self._on_earlier_terms(self.earlier_terms)
            return parts.as_totals(list(self.run.spread(partial(_checked, basis), policies)))
        prepare = self._with_origin if step == "portfolio" else None
        batches = self.run.over_policies(
            f"analysis of change: {step}", partial(_checked, basis), None, prepare
        )
        return parts.as_totals(list(batches))


def _position(store: Store, basis: ValuationBasis) -> steps.Position:
    counted = liability_products(store, basis)
    totals = totals_of(store.read("totals"), counted)
    return steps.Position(
        basis,
        {entry["model"]: entry["reserve"] for entry in totals if entry["reserve"] is not None},
        frozenset(counted.filter(pl.col("valued_under") != pl.col("model"))["valued_under"]),
    )


def _fingerprint(store: Store) -> Any:
    names = sorted(set(store.columns("policy_rows")) - {"file", "line"})
    names = [name for name in names if not name.startswith("_")]  # groups change no reserve
    listed = ", ".join(map(identifier, names))
    return names, store.value(f"SELECT bit_xor(hash(p)) FROM (SELECT {listed} FROM policies) p")


def analyse(run: Run, old: Store) -> dict[str, pl.DataFrame]:
    """The tables of steps and of their parts; none where neither run has a reserve."""
    assert run.previous is not None
    before, same_book = basis_of(old, run.previous), _fingerprint(old) == _fingerprint(run.store)
    earlier_terms = None if same_book else with_earlier_terms(before, run.basis)
    table, in_parts = steps.analyse(
        _position(old, before),
        _position(run.store, run.basis),
        same_book,
        earlier_terms is None,
        _Books(run, old, earlier_terms).value,
    )
    if table.is_empty():
        return {}
    table = table.with_columns(previous_run_id=pl.lit(run.previous.run_id))
    return {"analysis_of_change": table, "analysis_of_change_parts": in_parts}
