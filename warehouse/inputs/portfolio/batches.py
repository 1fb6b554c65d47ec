"""Reads the portfolio a batch at a time: validates, completes, and validates again."""

from collections.abc import Iterator
from datetime import date
from functools import cached_property

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.terms import LINKED
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.names import key
from jointlife.engine.policies import derived, terms, tranches
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs import centuries
from jointlife.warehouse.inputs.portfolio import pension_columns, schema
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

    def __init__(
        self, settings: Assumptions, today: date, basis: ValuationBasis | None, source: Source
    ) -> None:
        if source.as_at and source.as_at > today:
            raise InputError(
                f"{source.path}: its as_at, {source.as_at}, is after the valuation date, {today}, "
                "and an extract is only rolled forward; correct one of the two dates"
            )
        # The rows are read on the extract's own date.
        self.valuation_date, today = today, source.as_at or today
        self.settings, self.today, self._across = settings, today, AcrossRows()
        self.choices = choices = schema.Choices.of(settings, basis, source.columns)
        of_tranches = {
            tranches.column_of(name, term): heading
            for name, tranche in settings.tranches.items()
            for term, heading in tranche.headings.items()
        }
        self.source = source.model_copy(update={"columns": source.columns | of_tranches})
        self.married_rates = (basis.tables if basis else {}).get("married_rates", pl.DataFrame())
        self.states = pl.Enum(choices.states)
        self.as_written = schema.as_written(choices)
        self.as_completed = schema.as_completed(choices, today)
        self.facts = Facts(basis, self.states) if basis else None
        named = {*choices.sums, *choices.terms, *choices.shares} - schema.STANDARD.keys()
        self.doubts = doubts.of_portfolio(tuple(sorted(named)))

    @cached_property
    def _labels(self) -> dict[str, pl.DataType]:
        """The types of the columns that hold one of a few words."""
        columns = pension_columns.COLUMNS | self.as_written.columns
        types = {n: c.dtype.type for n, c in columns.items() if isinstance(c.dtype.type, pl.Enum)}
        return types | {f"{term}_rule": pl.Enum(self.choices.rules) for term in LINKED}

    def _completed(self, written: pl.DataFrame) -> pl.DataFrame:
        settings, products = self.settings, self.settings.all_products
        clashes = written.select(name for name in self.choices.clashes if name in written)
        frame = written.drop(clashes.columns)
        frame = terms.with_terms(frame, products, settings.tranches, self.today, self._labels)
        frame = derived.complete(frame, self.today, settings, self.states, self.married_rates)
        frame = frame.with_columns(clashes)
        if self.today < self.valuation_date:
            years = derived.years_on(frame, self.today, self.valuation_date)
            frame = frame.with_columns(as_at=self.today, years_rolled=years)
        if self.facts:
            first_state = self.facts.of_product("first_state")
            frame = frame.with_columns(pl.col("state").fill_null(first_state))
            guarantees = {"guarantee", "guarantee_end", "opening_state"} & set(frame.columns)
            if guarantees or any(product.guarantee for product in products.values()):
                of_lives = self.facts.of_product("states_are_lives")
                frame = derived.with_opening_state(frame, first_state, of_lives)
        # A group may also be one of jointlife's own columns, of which it then gets a copy.
        known = {key(name): name for name in self.as_written.columns if name in frame}
        known |= {"tranche": "tranche_name"} if settings.tranches else {}
        return frame.with_columns(
            (pl.col(known[key(name)]) if key(name) in known else pl.lit(None))
            .cast(pl.String)
            .alias(name)
            for name in self.settings.results.group_columns
            if name not in frame
        )

    def _read(self, data: Input, findings: Findings) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        for frame, unread in read_typed(data, self.source, self.as_written, findings):
            yield centuries.with_centuries(frame, self.today), unread

    def batches(
        self, data: Input, findings: Findings, tally: Tally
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
        for frame, unread in self._read(data, findings):
            faults = validate(self.as_written, self._across.marked(frame), unread)
            # The other rules reason from these cells, so they see only rows whose cells are sound.
            members = _without(frame, faults)
            written = tranches.split(members, self.settings.tranches)
            policies = self._completed(written)
            with_facts = self.facts.added_to(policies) if self.facts else policies
            later = validate(self.as_completed, with_facts, written=written)
            # A fault in a member's own cells shows in each of the tranches.
            faults = pl.concat([faults, later.unique(maintain_order=True)])
            is_valued = (policies["status"] == "in_force") & ~_among(policies, later)
            tally.look_at(centuries.DOUBTS, members)
            tally.look_at(self.doubts, written, with_facts, is_valued)
            ids = frame.select("line", "policy_id").head(frame.height if faults.height else 0)
            years = {name: pl.Int16() for name in whole_numbers if name in policies}
            yield _without(policies, later).cast(years), faults.join(ids, on="line")
        pension_columns.warn_of_unread(findings)
        pension_columns.warn_of_periods(self.settings, self.choices.mapped, findings)

    def has_clashes(self, data: Input, findings: Findings) -> bool:
        """After a full pass: whether an id came twice, or a member's tranches differ in lives."""
        return self._across.find(lambda: (frame for frame, _ in self._read(data, findings)))


def require_valuable(basis: ValuationBasis, policies: pl.DataFrame) -> None:
    """For stored policies in force, on a basis that they were not validated against."""
    portfolio = Portfolio(basis.settings, basis.today, basis, Source(path="policies"))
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
