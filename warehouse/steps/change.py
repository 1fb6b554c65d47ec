"""Reads the policies of the last published run and of this one, for the analysis of change."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial
from typing import Any

import polars as pl
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.change import parts, steps
from jointlife.engine.change.bases import with_earlier_terms
from jointlife.engine.core.errors import ModelError
from jointlife.engine.results.sums import summed
from jointlife.engine.results.whole_book import whole_book
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.inputs.policy_loader import Loader
from jointlife.warehouse.inputs.portfolio.batches import Portfolio, require_valuable
from jointlife.warehouse.presentation import movement
from jointlife.warehouse.presentation.changes_in_words import what_changed
from jointlife.warehouse.reading.doubts import Tally
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.steps.pairing import Pairing
from jointlife.warehouse.steps.run import Run, basis_of
from jointlife.warehouse.steps.valuing import group_names
from jointlife.warehouse.stopping import scratch
from jointlife.warehouse.store.policy_batches import Batches
from jointlife.warehouse.store.store import Store, identifier

_ANALYSIS = ("analysis_of_change", "analysis_of_change_parts", "analysis_of_change_groups")
TABLES = (*_ANALYSIS, "last_movement")


def _checked(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """Reserves on a basis that these policies were not validated against, if it can value them."""
    require_valuable(basis, policies)
    return parts.reserves_by_group(basis, policies)


def _split(
    before: ValuationBasis, after: ValuationBasis, interest: Interest | None, batch: parts.Batch
) -> tuple[pl.DataFrame, bool]:
    """The parts, and whether the old basis could value the new policies."""
    try:
        if batch.new.height:
            require_valuable(after, batch.new)
        return parts.split(before, after, interest, batch), True
    except ModelError:
        return parts.split(before, None, None, batch), False


def _extract_date(settings: Settings, today: date) -> date:
    return (settings.inputs.portfolio and settings.inputs.portfolio.as_at) or today


@dataclass(frozen=True)
class _Books:
    run: Run
    old: Store
    extracts: tuple[date, date]
    earlier_terms: ValuationBasis | None  # where they would complete today's extract otherwise
    resources: ExitStack

    @cached_property
    def _on_earlier_terms(self) -> Store:
        """Today's extract, as the earlier run's assumptions would have completed it."""
        run, terms, source = self.run, self.earlier_terms, self.run.settings.inputs.portfolio
        if not (terms and source):
            return run.store
        run.say("analysis of change: the extract on the earlier assumptions")
        path = self.resources.enter_context(scratch(run.archive.work)) / "extract.duckdb"
        store = self.resources.enter_context(closing(Store.for_writing(path)))
        loader, findings = Loader(store, run.settings, run.say), Findings()
        loader.start()
        portfolio, tally = (
            Portfolio(terms.settings, run.today, terms, source),
            Tally(findings, ("", ""), set()),
        )
        for batch in portfolio.batches(run.ingested("inputs.portfolio"), findings, tally):
            loader.keep(*batch)
        if store.count("policy_rows") != run.store.count("policy_rows"):
            raise ModelError("the extract cannot be completed on the earlier run's assumptions")
        return store

    def split(
        self, before: ValuationBasis, after: ValuationBasis, interest: Interest | None
    ) -> steps.Split:
        run = self.run
        try:
            new, is_readable = self._on_earlier_terms, True
        except ModelError:
            new, is_readable = run.store, False
        pairing = Pairing(self.old, new, self.extracts, run.today, run.settings.compute.batch_size)
        work, label = (
            partial(_split, before, after, interest),
            "analysis of change: time and portfolio",
        )
        results = list(run.over_policies(label, work, pairing.old_policies, pairing.with_later))
        results += run.over_policies(label, work, pairing.other_policies(), pairing.alone)
        has_portfolio = is_readable and all(is_valued for _, is_valued in results)
        return steps.Split([frame for frame, _ in results], has_portfolio)

    def value(self, step: str, basis: ValuationBasis) -> pl.DataFrame:
        run, label = self.run, f"analysis of change: {step}"
        store = self._on_earlier_terms if step == "portfolio" else run.store
        batches = Batches(store, run.settings.compute.batch_size)
        frames = [
            f for f in run.over_policies(label, partial(_checked, basis), batches) if f.height
        ]
        return summed(frames, "model", *run.settings.results.group_columns)


def _position(store: Store, basis: ValuationBasis, groups: list[str]) -> steps.Position:
    """A model that heads the liability has the whole book, and any other its own policies."""
    stored = store.columns("policy_rows")
    listed = "".join(
        f", {f'p.{identifier(name)}' if name in stored else 'NULL'}::VARCHAR AS {identifier(name)}"
        for name in groups
    )
    own = store.query(
        f"""SELECT m.model, p.product::VARCHAR AS product, p.lives {listed},
                   sum(v.reserve) AS reserve
            FROM policy_values v JOIN policy_rows p USING (policy_no) JOIN models m USING (model_no)
            WHERE v.reserve IS NOT NULL GROUP BY ALL"""
    )
    stood_in = whole_book(basis, own).filter(pl.col("valued_under") != pl.col("model"))
    rows = [frame.select("model", *groups, "reserve") for frame in (own, stood_in)]
    return steps.Position(
        basis, summed(rows, "model", *groups), frozenset(stood_in["valued_under"])
    )


def _fingerprint(store: Store, groups: list[str]) -> Any:
    """Of the policies, and of their places in today's groups."""
    stored = store.columns("policy_rows")
    names = sorted(name for name in stored if name not in ("file", "line") and name[0] != "_")
    grouped = ["policy_no", *(name for name in groups if name in stored)]

    def hashed(columns: list[str], relation: str) -> Any:
        listed = ", ".join(map(identifier, columns))
        # Hashed again, or the same change in an even number of rows could cancel.
        return store.value(f"SELECT sum(hash(hash(p))) FROM (SELECT {listed} FROM {relation}) p")

    return names, hashed(names, "policies"), grouped, hashed(grouped, "policy_rows")


def why_not(run: Run) -> str | None:
    """Why there can be no movement from the earlier run, whose file is sound."""
    assert run.previous and run.previous.valuation_date
    if (then := run.previous.valuation_date) <= run.today:
        return None
    return (
        f"this run's valuation date, {run.today}, is before that of the run that it is compared "
        f"with, {then}; a movement runs forward in time"
    )


def _to_report(run: Run, old: Store, before: ValuationBasis) -> pl.DataFrame:
    """A run on unchanged inputs hands on the last movement that there was."""
    assert run.previous is not None
    own, earlier = movement.of_this_run(run.store), movement.last_movement(old)
    if movement.has_moved(earlier) and not (movement.has_moved(own) or run.record.trial):
        return (
            earlier
            if "run_id" in earlier
            else earlier.with_columns(run_id=pl.lit(run.previous.run_id))
        )
    words = what_changed(old, before, run.store, run.basis)
    return own.with_columns(
        run_id=pl.lit(run.record.run_id),
        valuation_date=run.today,
        previous_date=before.today,
        what_changed=pl.col("step").replace_strict(words, default=None, return_dtype=pl.String),
    )


def write(run: Run, old: Store) -> None:
    """The tables of steps, parts and groups; they stay empty where neither run has a reserve."""
    assert run.previous is not None
    before, groups = basis_of(old, run.previous), run.settings.results.group_columns
    first, last = _position(old, before, groups), _position(run.store, run.basis, groups)
    if first.reserves.is_empty() and last.reserves.is_empty():
        return
    same_book = _fingerprint(old, groups) == _fingerprint(run.store, groups)
    earlier_terms = None if same_book else with_earlier_terms(before, run.basis)
    extracts = (
        _extract_date(run.previous.settings(), before.today),
        _extract_date(run.settings, run.today),
    )
    with ExitStack() as resources:
        books = _Books(run, old, extracts, earlier_terms, resources)
        moved = steps.analyse(first, last, same_book, not earlier_terms, books.split, books.value)
    names = group_names(groups, "analysis_of_change_groups")
    run.store.clear(["analysis_of_change_groups"], groups=list(names.values()))
    since = pl.lit(run.previous.run_id)
    tables = (
        moved.steps.with_columns(previous_run_id=since),
        moved.parts,
        moved.groups.rename(names),
    )
    for table, rows in zip(_ANALYSIS, tables, strict=True):
        run.store.append(table, rows)
    run.store.append("last_movement", _to_report(run, old, before))
