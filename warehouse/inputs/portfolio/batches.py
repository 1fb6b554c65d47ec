"""Reads the portfolio a batch at a time: validates, completes, and validates again."""

from collections.abc import Iterator
from datetime import date

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.products import BUILT_IN
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.names import key
from jointlife.engine.policies import derived
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.source import Source
from jointlife.warehouse.inputs import centuries
from jointlife.warehouse.inputs.portfolio import schema
from jointlife.warehouse.inputs.portfolio.rules import doubts
from jointlife.warehouse.inputs.portfolio.rules.across_rows import AcrossRows
from jointlife.warehouse.inputs.portfolio.rules.facts import Facts
from jointlife.warehouse.reading.doubts import Tally
from jointlife.warehouse.reading.faults import Findings, with_plain_names
from jointlife.warehouse.reading.validation import validate
from jointlife.warehouse.reading.values.parser import Input, read_typed


def _among(frame: pl.DataFrame, faults: pl.DataFrame) -> pl.Series:
    return frame["line"].is_in(faults["line"].unique().implode())


def _without(frame: pl.DataFrame, faults: pl.DataFrame) -> pl.DataFrame:
    return frame if faults.is_empty() else frame.filter(~_among(frame, faults))


class Portfolio:
    """Without a basis, as when the life table is at fault, the rules that need none still run."""

    def __init__(self, settings: Assumptions, today: date, basis: ValuationBasis | None) -> None:
        self.settings, self.today, self._across = settings, today, AcrossRows()
        choices = schema.Choices.of(settings, basis)
        self.states = pl.Enum(choices.states)
        self.as_written = schema.as_written(choices)
        self.as_completed = schema.as_completed(choices, today)
        self.facts = Facts(basis, self.states) if basis else None
        named = {*choices.sums, *choices.terms, *choices.shares} - schema.STANDARD.keys()
        self.doubts = doubts.of_portfolio(tuple(sorted(named)))

    def _completed(self, frame: pl.DataFrame) -> pl.DataFrame:
        products = self.settings.all_products
        usual_pension = products["family_pension"].annuity == BUILT_IN["family_pension"].annuity
        frame = derived.complete(frame, self.today, self.settings.basis, self.states, usual_pension)
        if self.facts:
            first_state = self.facts.of_product("first_state")
            frame = frame.with_columns(pl.col("state").fill_null(first_state))
            guarantees = {"guarantee", "guarantee_end", "opening_state"} & set(frame.columns)
            if guarantees or any(product.guarantee for product in products.values()):
                of_lives = self.facts.of_product("states_are_lives")
                frame = derived.with_opening_state(frame, first_state, of_lives)
        # A group may also be one of jointlife's own columns, of which it then gets a copy.
        known = {key(name): name for name in self.as_written.columns if name in frame}
        return frame.with_columns(
            (pl.col(known[key(name)]) if key(name) in known else pl.lit(None))
            .cast(pl.String)
            .alias(name)
            for name in self.settings.results.group_columns
            if name not in frame
        )

    def _read(
        self, data: Input, source: Source, findings: Findings
    ) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        for frame, unread in read_typed(data, source, self.as_written, findings):
            yield centuries.with_centuries(frame, self.today), unread

    def batches(
        self, data: Input, source: Source, findings: Findings, tally: Tally
    ) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """The sound policies of each, and the faults of the others.

        Rows that clash with others are faults only in a pass that follows `has_clashes`.
        """
        self._across.begin()
        whole_numbers = [
            name
            for name, column in self.as_written.columns.items()
            if any(check.name == "whole_number" for check in column.checks)
        ]
        for frame, unread in self._read(data, source, findings):
            faults = validate(self.as_written, self._across.marked(frame), unread)
            # The other rules reason from these cells, so they see only rows whose cells are sound.
            written = _without(frame, faults)
            policies = self._completed(written)
            with_facts = self.facts.added_to(policies) if self.facts else policies
            later = validate(self.as_completed, with_facts, written=written)
            faults = pl.concat([faults, later])
            is_valued = (policies["status"] == "in_force") & ~_among(policies, later)
            tally.look_at(centuries.DOUBTS, written)
            tally.look_at(self.doubts, written, with_facts, is_valued)
            ids = frame.select("line", "policy_id").head(frame.height if faults.height else 0)
            years = {name: pl.Int16() for name in whole_numbers if name in policies}
            yield _without(policies, later).cast(years), faults.join(ids, on="line")

    def has_clashes(self, data: Input, source: Source, findings: Findings) -> bool:
        """After a full pass: whether an id came twice, or a member's tranches differ in lives."""
        return self._across.find(lambda: (frame for frame, _ in self._read(data, source, findings)))


def require_valuable(basis: ValuationBasis, policies: pl.DataFrame) -> None:
    """For stored policies in force, on a basis that they were not validated against."""
    portfolio = Portfolio(basis.settings, basis.today, basis)
    columns = portfolio.as_written.columns
    labels = [n for n in policies.columns if n in ("product", "state") or n[:-1] == "mortality_"]
    rows = policies.with_columns(
        *(pl.col(n).cast(pl.String).cast(columns[n].dtype.type, strict=False) for n in labels),
        status=pl.lit("in_force"),
        file=pl.lit(""),
        line="policy_no",
    )
    faults = validate(portfolio.as_completed, Facts(basis, portfolio.states).added_to(rows))
    for fault in with_plain_names(faults.head(1)).iter_rows(named=True):
        raise ModelError(f"a policy's {fault['column']} {fault['problem']}")
