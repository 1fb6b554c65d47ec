"""From an earlier total reserve to today's in steps, each of which changes one more thing."""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.change.bases import bases_between
from jointlife.engine.change.parts import Totals, portfolio_parts, time_parts, whole
from jointlife.engine.core.errors import ModelError

_STEPS = pl.Schema(
    {
        "model": pl.String,
        "position": pl.Int32,
        "step": pl.String,
        "note": pl.String,
        "reserve_before": pl.Float64,
        "reserve_after": pl.Float64,
    }
)


class Position(NamedTuple):
    basis: ValuationBasis
    reserves: dict[str, float]  # the total under each model
    stand_ins: frozenset[str]  # the models whose values count in another's total


def _same(a: ValuationBasis, b: ValuationBasis) -> bool:
    return all(a.is_same_for(name, b) for name in a.settings.all_models)


def _gives_its_totals(basis: ValuationBasis, new: Position) -> bool:
    """Other models, or the same in another order, may stand in for one another differently."""
    same_models = list(basis.settings.all_models) == list(new.basis.settings.all_models)
    return _same(basis, new.basis) and (same_models or not new.stand_ins)


def _parts(steps: pl.DataFrame, valued: dict[str, Totals]) -> pl.DataFrame:
    """A step is split where it and the one before it could be valued alone."""
    rows = []
    for model, step, change in steps.select("model", "step", "change").iter_rows():
        parts, old = {step: change}, valued.get("time", {}).get(model, {})
        if step == "time" and step in valued:
            parts = time_parts(change, old)
        elif step == "portfolio" and {"time", step} <= valued.keys():
            parts = portfolio_parts(change, old, valued[step].get(model, {}))
        rows += [{"model": model, "step": step, "part": p, "change": c} for p, c in parts.items()]
    return pl.DataFrame(rows).with_columns(position=pl.int_range(1, pl.len() + 1).over("model"))


def analyse(
    old: Position,
    new: Position,
    same_book: bool,
    same_terms: bool,
    value: Callable[[str, ValuationBasis], Totals],
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The steps, which add up exactly, and their parts.

    `value` gives a step's totals on its basis: for `time` those of the old policies rolled on, and
    for every later step those of the new policies. It is not called where nothing has changed.
    Unless the two runs completed their rows on the `same_terms`, `portfolio` has the new extract on
    the old terms, and a step `assumptions` follows it.
    """
    common = old.basis.settings.all_models.keys() & new.basis.settings.all_models.keys()
    valued: dict[str, Totals] = {"time": {}, "portfolio": {}} if same_book else {}
    # The basis on which `reserves` are those of the new policies, once there is one.
    reserves, current = old.reserves, old.basis if same_book else None
    between = bases_between(old.basis, new.basis, old.stand_ins, same_terms)
    ends: list[tuple[str, str | None, dict[str, float]]] = []
    for step, basis in {"time": old.basis, **between}.items():
        note = None
        try:
            if step == "time" and not same_book:
                valued[step] = value(step, basis)
                reserves = whole(valued[step])
            elif step != "time" and not (current and _same(basis, current)):
                on_old_terms = step == "portfolio" and "assumptions" in between
                is_last = _gives_its_totals(basis, new) and not on_old_terms
                if step == "portfolio" or not is_last:
                    valued[step] = value(step, basis)
                reserves = new.reserves if is_last else whole(valued[step])
                current = None if on_old_terms else basis
        except ModelError as error:
            note = f"counted in a later step, as it cannot be valued alone: {error}"
        # A model that only one of the runs has moves under `other`.
        ends.append((step, note, old.reserves | {name: reserves.get(name, 0.0) for name in common}))
    rows, before = [], old.reserves
    for position, (step, note, after) in enumerate([*ends, ("other", None, new.reserves)], 1):
        rows += [
            (name, position, step, note, before.get(name, 0.0), after.get(name, 0.0))
            for name in sorted(old.reserves | new.reserves)
        ]
        before = after
    steps = pl.DataFrame(rows, _STEPS, orient="row")
    steps = steps.with_columns(change=pl.col("reserve_after") - pl.col("reserve_before"))
    return steps, _parts(steps, valued) if rows else pl.DataFrame()
