"""What became of each policy between two extracts: it stays, died, left or is new."""

from datetime import date
from functools import partial

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.dates import years_between, years_from
from jointlife.engine.core.names import column_or_blank

STAYS, DIED, LEFT, NEW = FATES = ("stays", "died", "left", "new")


def rolled_on(
    old: pl.DataFrame, later: pl.DataFrame, basis: ValuationBasis, today: date
) -> pl.DataFrame:
    """Old policies with the years by which each has moved on, and its fate.

    `later` has the `policy_id`, `duration`, `state` and `status` of those that the new book holds.
    """
    given = partial(column_or_blank, old.columns)
    as_it_stands = given("premium_term").eq_missing(0) & (pl.col("duration") == 0)
    duration = pl.coalesce(
        years_between(pl.col("issue_date"), pl.lit(today)) if "issue_date" in old else None,
        pl.when(as_it_stands).then(years_from(pl.lit(basis.today), pl.lit(today))),
        "duration_now",
        "duration",
    )
    # Nobody leaves an annuity in payment but by dying.
    annuities = [n for n, p in basis.products.items() if p.annuity and not any(p.lapse_rate)]
    begun = given("start_time").fill_null(given("deferral")).fill_null(0) <= duration
    must_have_died = pl.col("product").cast(pl.String).is_in(annuities) & begun
    must_have_died &= given("lapse_rate").fill_null(0) == 0
    fate = (
        pl.when(pl.col("status_now").cast(pl.String).ne_missing("in_force"))
        .then(pl.when(must_have_died).then(pl.lit(DIED)).otherwise(pl.lit(LEFT)))
        .when(pl.col("state_now").cast(pl.String) != pl.col("state").cast(pl.String))
        .then(pl.lit(DIED))
        .otherwise(pl.lit(STAYS))
    )
    now = later.select("policy_id", pl.col("duration", "state", "status").name.suffix("_now"))
    joined = old.join(now, on="policy_id", how="left", maintain_order="left").filter(
        (duration >= 0) | as_it_stands
    )
    return joined.with_columns(rolled=duration - pl.col("duration"), fate=fate).drop(
        now.columns[1:]
    )


def with_origin(new: pl.DataFrame, earlier: pl.DataFrame, members: pl.Series) -> pl.DataFrame:
    """New policies with their fates. `earlier` has the `policy_id` and `state` of those in
    force before, and `members` the ids of the members who were."""
    was = earlier.select("policy_id", was=pl.col("state").cast(pl.String))
    state = pl.col("state").cast(pl.String)
    is_known = (
        column_or_blank(new.columns, "member_id")
        .cast(pl.String)
        .is_in(members.cast(pl.String).implode())
    )
    fate = (
        pl.when(pl.col("was").is_null())
        .then(pl.when(is_known & (state == "only_y")).then(pl.lit(DIED)).otherwise(pl.lit(NEW)))
        .when(pl.col("was") != state)
        .then(pl.lit(DIED))
        .otherwise(pl.lit(STAYS))
    )
    return (
        new.join(was, on="policy_id", how="left", maintain_order="left")
        .with_columns(fate=fate)
        .drop("was")
    )
