"""The analysis of change between two extracts."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import polars as pl

from jointlife.api.arguments import Data, LifeTable, as_input
from jointlife.api.valuing import Models, Rate, _basis, _in_force, _validated
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.basis.basis import TABLES, ValuationBasis
from jointlife.engine.change import parts, steps
from jointlife.engine.results import by_policy
from jointlife.engine.results.sums import summed
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.policy_loader import stored_columns
from jointlife.warehouse.steps.valuing import group_names
from jointlife.warehouse.store import catalogue

_ALWAYS = ("time", "portfolio", "inflation")
_TYPES = {"VARCHAR": pl.String, "BOOLEAN": pl.Boolean}


def _with_every_table(basis: ValuationBasis) -> ValuationBasis:
    """As a run's basis has them, if only empty."""
    lacking = {
        table: pl.DataFrame(
            schema={n: _TYPES.get(c.type, pl.Float64) for n, c in catalogue.TABLES[table].items()}
        )
        for table in TABLES
        if table not in basis.tables
    }
    return basis.changed(tables=lacking)


def analysis_of_change(
    before: Data,
    after: Data,
    life_table: LifeTable,
    interest: Rate,
    models: Models = None,
    *,
    dates: tuple[date | str, date | str],
    group_by: Sequence[str] = (),
    **options: Any,
) -> pl.DataFrame:
    """The parts of `time` and `portfolio` between a book's extracts at two dates, on one basis.

    With rules of increase, `inflation` is the effect of reading the curves from the later date.
    With `group_by`, the rows are those of `analysis_of_change_groups`.
    """
    options |= {"results": {"group_by": group_by}}
    (reader, basis), (later_reader, later) = (
        _basis(life_table, interest, models, options | {"valuation_date": day}) for day in dates
    )
    basis, later = map(_with_every_table, (basis, later))
    if later.today < basis.today:
        raise InputError(f"dates: {later.today} is before {basis.today}; give the earlier first")
    old, every = (
        stored_columns(rows, reader.settings)
        for rows in (_in_force(reader, basis, before), _validated(later_reader, later, after))
    )
    opening = by_policy.table(basis, False, old)[0].join(old, on="policy_id")
    as_at, later_as_at = (as_input("policies", extract)[1].as_at for extract in (before, after))
    batch = parts.Batch(
        old,
        opening.select("policy_no", "model", "reserve"),
        every,
        pl.Series(dtype=pl.String),
        (as_at or basis.today, later_as_at or later.today),
        later.today,
    )

    def split(first: ValuationBasis, second: ValuationBasis, then: Interest | None) -> steps.Split:
        return steps.Split([parts.split(first, second, then, batch)], has_portfolio=True)

    def value(_: str, on: ValuationBasis) -> pl.DataFrame:
        return parts.reserves_by_group(on, batch.new)

    groups = reader.settings.results.group_columns
    first = summed(
        [opening.drop_nulls("reserve").select("model", *groups, "reserve")], "model", *groups
    )
    last = pl.concat([first.clear(), value("", later)], how="diagonal_relaxed")
    moved = steps.analyse(
        steps.Position(basis, first, frozenset()),
        steps.Position(later, last, frozenset()),
        False,
        True,
        split,
        value,
    )
    if groups:
        return moved.groups.rename(group_names(groups, "analysis_of_change_groups"))
    step = pl.col("step")
    rows = moved.parts.filter(step.is_in(_ALWAYS) | (pl.col("change") != 0).any().over(step))
    return rows.sort("model", "position").drop("position")
