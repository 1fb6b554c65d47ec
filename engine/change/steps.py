"""From an earlier total reserve to today's in steps, each of which changes one more thing."""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.change.bases import bases_between
from jointlife.engine.change.parts import AT_NEW_INTEREST, ON_NEW_ROWS
from jointlife.engine.change.tables import PARTS, Movement, as_tables
from jointlife.engine.core.errors import ModelError
from jointlife.engine.results.sums import summed


class Position(NamedTuple):
    basis: ValuationBasis
    reserves: pl.DataFrame  # the `reserve` by model and by today's groups
    stand_ins: frozenset[str]  # the models whose values count in another's total


class Split(NamedTuple):
    """What `parts.split` gave for each batch, and whether all could value the new policies."""

    batches: list[pl.DataFrame]
    has_portfolio: bool


def _same(a: ValuationBasis, b: ValuationBasis) -> bool:
    return all(a.is_same_for(name, b) for name in a.settings.all_models)


def _gives_its_totals(basis: ValuationBasis, new: Position) -> bool:
    """Other models, or the same in another order, may stand in for one another differently."""
    same_models = list(basis.settings.all_models) == list(new.basis.settings.all_models)
    return _same(basis, new.basis) and (same_models or not new.stand_ins)


def _next_interest(between: dict[str, ValuationBasis], new: Position) -> Interest | None:
    """Where that is the next thing to change, and not the last."""
    portfolio, interest = between["portfolio"], between["interest"]
    is_next = _same(between["dependence"], portfolio) and not _same(interest, portfolio)
    return interest.interest if is_next and not _gives_its_totals(interest, new) else None


class _Ledger:
    """The moves so far, by model, group, step and part."""

    def __init__(self, old: Position, new: Position) -> None:
        self.opening, self.moves = old.reserves, list[pl.DataFrame]()
        self.keys = ["model", *new.basis.settings.results.group_columns]
        # A model that only one of the runs has moves under `other`.
        common = old.basis.settings.all_models.keys() & new.basis.settings.all_models.keys()
        self.is_common = pl.col("model").is_in(list(common))

    def _parts_in(self, split: Split) -> pl.DataFrame:
        nothing = self.opening.clear().select(*self.keys, part=pl.lit(""), change="reserve")
        return summed(
            [nothing.clear(), *(f for f in split.batches if f.height)], *self.keys, "part"
        )

    def reserves_in(self, split: Split, part: str) -> pl.DataFrame:
        return self._parts_in(split).filter(part=part).select(*self.keys, reserve="change")

    def add_parts(self, split: Split) -> None:
        parts, self.opening = self._parts_in(split), self.reserves_in(split, "opening")
        if split.has_portfolio:
            parts = parts.with_columns(pl.col("part").replace(ON_NEW_ROWS, "conventions"))
        for step in ("time", "portfolio")[: 1 + split.has_portfolio]:
            of_step = parts.filter(self.is_common, pl.col("part").is_in(PARTS[step]))
            self.moves.append(of_step.with_columns(step=pl.lit(step)))

    def move_to(self, step: str, reserves: pl.DataFrame) -> None:
        so_far = [self.opening.rename({"reserve": "change"}), *self.moves]
        rows = [frame.select(*self.keys, change=-pl.col("change")) for frame in so_far]
        rows += [reserves.rename({"reserve": "change"})] if reserves.height else []
        moves = summed(rows, *self.keys).filter(self.is_common | (step == "other"))
        self.moves.append(moves.with_columns(step=pl.lit(step), part=pl.lit(step)))


def analyse(
    old: Position,
    new: Position,
    same_book: bool,
    same_terms: bool,
    split: Callable[[ValuationBasis, ValuationBasis, Interest | None], Split],
    value: Callable[[str, ValuationBasis], pl.DataFrame],
) -> Movement:
    """The steps, which add up exactly, and their parts.

    `split` gives the parts of `time` and `portfolio`, from the old basis at each date. `value`
    gives the new policies' reserves on a step's basis. Neither is called where nothing has changed.
    Unless the two runs completed their rows on the `same_terms`, `portfolio` has the new extract on
    the old terms, and a step `assumptions` follows it.
    """
    between = bases_between(old.basis, new.basis, old.stand_ins, same_terms)
    ledger, notes = _Ledger(old, new), dict[str, str | None].fromkeys(["time", *between, "other"])
    later = "counted in a later step, as it cannot be valued alone: {}"
    # The basis on which the ledger has the new policies' reserves, once there is one.
    current, in_parts = (old.basis, {"time", "portfolio"}) if same_book else (None, set())
    known: dict[str, pl.DataFrame] = {}
    if not same_book:
        interest = _next_interest(between, new) if same_terms else None
        try:
            ledger.add_parts(parts := split(old.basis, between["portfolio"], interest))
            if interest and parts.has_portfolio:
                known["interest"] = ledger.reserves_in(parts, AT_NEW_INTEREST)
            in_parts = {"time", "portfolio"} if parts.has_portfolio else {"time"}
        except ModelError as error:
            notes["time"] = later.format(error)
    for step, basis in between.items():
        on_old_terms = step == "portfolio" and not same_terms
        is_done = not same_book and step in in_parts
        if not (is_done or (current and _same(basis, current))):
            is_last = _gives_its_totals(basis, new) and not on_old_terms
            try:
                if step not in known:
                    known[step] = new.reserves if is_last else value(step, basis)
                ledger.move_to(step, known[step])
            except ModelError as error:
                notes[step] = later.format(error)
                continue
            in_parts -= {step}
        current = None if on_old_terms else basis
    ledger.move_to("other", new.reserves)
    models = sorted({*old.reserves["model"], *new.reserves["model"]})
    return as_tables(models, ledger.opening, ledger.moves, notes, in_parts)
