"""Turns a member's row, with a column for each tranche, into a policy for each tranche."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from jointlife.engine.contracts.terms import LINKED
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.policies.terms import overlaid
from jointlife.engine.settings.tranches import Tranche


def column_of(tranche: str, term: str = "amount") -> str:
    """The name under which one of a tranche's own columns is read."""
    return f"tranche {tranche}: {term}"


def _held(members: pl.DataFrame, names: list[str]) -> tuple[pl.Series, pl.Series]:
    """Each policy's row and tranche. An amount of 0 is none, but no member is left out."""
    amounts = members.select(map(column_of, names)).to_numpy()
    holds, is_blank = amounts > 0, np.isnan(amounts)
    all_zero = np.flatnonzero(~holds.any(axis=1) & ~is_blank.all(axis=1))
    holds[all_zero, is_blank[all_zero].argmin(axis=1)] = True
    row, tranche = np.nonzero(np.column_stack([holds, is_blank.all(axis=1)]))
    return pl.Series(row), pl.Series([*names, None], dtype=pl.Enum(names)).gather(tranche)


def split(members: pl.DataFrame, tranches: Mapping[str, Tranche]) -> pl.DataFrame:
    """A row `ID/NAME` for each amount. A member with none in any tranche keeps one plain row."""
    if not tranches:
        return members
    row, tranche = _held(members, list(tranches))
    rows, name = members[row].with_columns(tranche_name=tranche), pl.col("tranche_name")
    terms = {term for each in tranches.values() for term in each.headings}
    terms |= {f"{term}_rule" for term in LINKED}
    own = rows.select(
        pl.coalesce(pl.when(name == n).then(column_of(n, term)) for n in holders).alias(term)
        for term in sorted(terms)
        if (holders := [n for n in tranches if column_of(n, term) in rows])
    )
    if "spouse_amount" in rows:
        # The spouse's amount is for the whole pension, and is shared out in proportion.
        whole = pl.sum_horizontal(map(column_of, tranches))
        part = pl.when(whole > 0).then(own["amount"] / whole).otherwise(1)
        rows = rows.with_columns(pl.col("spouse_amount") * part)
    member = column_or_blank(rows.columns, "member_id").cast(pl.String)
    return overlaid(own, rows).with_columns(
        policy_id=pl.concat_str("policy_id", name, separator="/", ignore_nulls=True),
        member_id=member.fill_null(pl.col("policy_id")),
    )
