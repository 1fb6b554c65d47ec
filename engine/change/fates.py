"""What became of each policy between two extracts.

A policy is followed by its id. Where an id comes or goes, the person is followed by `member_id`.
"""

from collections.abc import Mapping
from functools import partial

import polars as pl
from jointlife.engine.contracts.products import Product
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.core.schedule import INSTANT

FATES = ("stays", "died", "retired", "left", "renumbered", "new")
STAYS, DIED, RETIRED, LEFT, RENUMBERED, NEW = FATES
_BY_REASON = {"death": DIED, "retirement": RETIRED}  # any other exit_reason is LEFT
# Whole ages can be a year out, so it takes more than that to show another person.
_ANOTHER_AGE = 1.5


def person(policies: pl.DataFrame) -> pl.Expr:
    member = column_or_blank(policies.columns, "member_id").cast(pl.String)
    return pl.coalesce(member, "policy_id").alias("person")


def _summary(policies: pl.DataFrame, products: Mapping[str, Product]) -> pl.DataFrame:
    given = partial(column_or_blank, policies.columns)
    product, state = pl.col("product").cast(pl.String), pl.col("state").cast(pl.String)
    start = given("start_time").fill_null(given("deferral")).fill_null(0)
    is_annuity = product.is_in([name for name, each in products.items() if each.annuity])
    # Nobody gives up an annuity that is being paid, and that a death would end.
    for_life = pl.any_horizontal(
        False,
        *(
            (product == name) & state.is_in(list(each.annuity))
            for name, each in products.items()
            if each.annuity and "none" not in each.annuity and not any(each.lapse_rate)
        ),
    )
    is_deferred = is_annuity & (start > pl.col("duration") + INSTANT)
    return policies.with_row_index("row no").select(
        "policy_id",
        person(policies),
        row=pl.col("row no").cast(pl.Int64),
        product=product,
        state=state,
        sex=pl.col("sex_x").cast(pl.String),
        age=pl.col("age_x") + pl.col("duration"),
        birth=given("birth_x").cast(pl.Date),
        partner=given("birth_y").cast(pl.Date),
        is_widowed=given("marital_status").cast(pl.String).eq_missing("widowed"),
        to_start=start - pl.col("duration"),
        is_deferred=is_deferred,
        ends_by_death=for_life & ~is_deferred & (given("lapse_rate").fill_null(0) == 0),
        reason=given("exit_reason").cast(pl.String),
    )


def _now(name: str) -> pl.Expr:
    return pl.col(f"{name}_now")


_IS_THE_PARTNER = (_now("birth") == pl.col("partner")) & (_now("birth") != pl.col("birth"))
_IS_ANOTHER_LIFE = (
    _IS_THE_PARTNER
    | (_now("sex") != pl.col("sex"))
    | ((_now("age") - pl.col("age") - pl.col("years")).abs() > _ANOTHER_AGE)
)
_STATE_CHANGED = _now("state") != pl.col("state")


def _first_of(*cases: tuple[pl.Expr, str | pl.Expr], otherwise: str) -> pl.Expr:
    fates = (pl.when(holds).then(pl.lit(f) if isinstance(f, str) else f) for holds, f in cases)
    return pl.coalesce(*fates, pl.lit(otherwise))


def _under_one_id(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    # Under the same id and product, another sex or birth is a correction.
    is_taken_over = _IS_THE_PARTNER | (_IS_ANOTHER_LIFE & (_now("product") != pl.col("product")))
    lost_partner = pl.col("partner").is_not_null() & _now("partner").is_null() & _now("is_widowed")
    was_due = pl.col("to_start") <= pl.col("years") + INSTANT
    fate = _first_of(
        (_STATE_CHANGED | is_taken_over | lost_partner, DIED),
        (pl.col("is_deferred") & (was_due | ~_now("is_deferred")), RETIRED),
        otherwise=STAYS,
    )
    return old.join(new, on="policy_id", suffix="_now").select(
        "person", "row", "row_now", fate=fate
    )


def _among(rows: pl.DataFrame, *conditions: pl.Expr, **equal: str) -> pl.Expr:
    """Whether a person has such a row."""
    chosen = rows.filter(*conditions, **equal) if conditions or equal else rows
    return pl.col("person").is_in(chosen["person"].implode())


def _of_new_ids(
    come: pl.DataFrame, old: pl.DataFrame, gone: pl.DataFrame, kept: pl.DataFrame
) -> pl.DataFrame:
    """`gone` are the old rows whose ids are no longer in force, and `kept` the others."""
    known = old.filter(_among(come)).unique("person", keep="first", maintain_order=True)
    was_deferred = _among(gone, pl.col("is_deferred")) | _among(kept, fate=RETIRED)
    fate = _first_of(
        (_among(gone, reason="death") | _STATE_CHANGED | _IS_ANOTHER_LIFE, DIED),
        (_among(gone, reason="retirement") | (was_deferred & ~_now("is_deferred")), RETIRED),
        (_among(gone, pl.col("reason").is_null()), RENUMBERED),
        otherwise=NEW,
    )
    rows = known.join(come, on="person", how="right", suffix="_now")
    return rows.select("person", "row_now", fate=fate)


def _of_lost_ids(gone: pl.DataFrame, remaining: pl.DataFrame) -> pl.DataFrame:
    """`remaining` has the fates of the rows that are now in force."""
    reason = pl.col("reason")
    fate = _first_of(
        (reason.is_not_null(), reason.replace_strict(_BY_REASON, default=LEFT)),
        (_among(remaining, fate=DIED), DIED),
        (_among(remaining, fate=RETIRED), RETIRED),
        (_among(remaining, fate=RENUMBERED), RENUMBERED),
        (pl.col("ends_by_death") & ~_among(remaining), DIED),
        otherwise=LEFT,
    )
    return gone.select("row", fate=fate)


def _with_reasons(gone: pl.DataFrame, ended: pl.DataFrame, set_aside: pl.Series) -> pl.DataFrame:
    """A policy's own row in the later extract says why it ended, or else its member's does."""
    own = ended.select("policy_id", own="reason", state_now="state")
    members = ended.drop_nulls("reason").group_by("person").agg(members=pl.first("reason"))
    # A member's row is set aside before it is split into tranches.
    ids = (pl.col("policy_id"), pl.col("policy_id").str.replace("/[^/]*$", ""))
    is_set_aside = pl.any_horizontal(id_.is_in(set_aside.implode()) for id_ in ids)
    reason = pl.coalesce(
        "own",
        pl.when(_STATE_CHANGED).then(pl.lit("death")),
        "members",
        pl.when(_now("state").is_not_null() | is_set_aside).then(pl.lit("other")),
    )
    rows = gone.join(own, on="policy_id", how="left").join(members, on="person", how="left")
    return rows.with_columns(reason=reason)


def fates(
    old: pl.DataFrame,
    years: pl.Series,
    new: pl.DataFrame,
    ended: pl.DataFrame,
    set_aside: pl.Series,
    products: Mapping[str, Product],
) -> pl.DataFrame:
    """Each `fate`, with the policy's `row` among the old and its `row_now` among the new.

    Those are the policies in force, so many `years` apart. The later extract also has rows that
    have `ended`, and ids that are `set_aside` as faulty.
    """
    before = _summary(old, products).with_columns(years=years)
    after = _summary(new, products)
    kept = _under_one_id(before, after)
    gone = before.join(after, on="policy_id", how="anti")
    gone = _with_reasons(gone, _summary(ended, products), set_aside)
    come = _of_new_ids(after.join(before, on="policy_id", how="anti"), before, gone, kept)
    remaining = pl.concat([kept, come], how="diagonal")
    return pl.concat([remaining, _of_lost_ids(gone, remaining)], how="diagonal").drop("person")
