"""The partners whom a portfolio does not name: how likely each is, and their sex and age."""

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import AGES, SEXES
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.base import COUPLE_STATES
from jointlife.engine.policies.rows import Rows
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.basis import AgeGaps, Basis, Married

# The chance of a partner that each `marital_status` stands for.
MARITAL_STATUSES = {"married": 1.0, "single": 0.0, "divorced": 0.0, "widowed": 0.0, "unknown": None}


def _married_by_age(basis: Basis, rates: pl.DataFrame) -> Floats:
    """By sex and whole age. A file's shares are linear between its ages, and level beyond them."""
    given, table = basis.proportion_married, np.full((2, AGES), np.nan)
    for sex, row in zip(SEXES, table, strict=True):
        share = getattr(given, sex) if isinstance(given, Married) else given
        if isinstance(share, float):
            row[:] = share
        elif rates.height and (known := rates.filter(sex=sex).sort("age")).height:
            row[:] = np.interp(np.arange(AGES), known["age"], known["proportion_married"])
    return table


def add_proportion_married(col: Rows, settings: Assumptions, rates: pl.DataFrame) -> None:
    """The row's own comes first, then its marital status, and then the basis's at x's age today.

    Those two serve only a living member alone, whose product would pay a survivor's annuity.
    """
    if settings.basis.proportion_married is None and not col.has("marital_status"):
        return
    product = pl.col("product").cast(pl.String)
    annuities = {
        name: each
        for name, each in settings.all_products.items()
        if each.annuity and each.states <= set(COUPLE_STATES)
    }
    pays_a_spouse = product.is_in([name for name, p in annuities.items() if "only_y" in p.annuity])
    by_share = [name for name, p in annuities.items() if "spouse_share" in p.share_columns]
    lacks_share = product.is_in(by_share) & col("spouse_share").is_null()
    is_alone = (pl.col("lives") == 1) & pl.col("age_x").is_not_null()
    is_alive = (pl.col("state").cast(pl.String) == "both").fill_null(True)
    is_alive &= (col("death_x", pl.Date) > col.today).fill_null(True)

    def applies(rows: pl.Expr) -> pl.Expr:
        """A member's tranches are on the same lives, so it takes only one of them."""
        if col.has("member_id"):
            rows |= rows.any().over("member_id") & pl.col("member_id").is_not_null()
        return rows & is_alone & is_alive & product.is_in(list(annuities))

    age = col("attained_age_x").fill_null(pl.col("age_x") + pl.col("duration"))
    place = (age + INSTANT).floor().clip(0, AGES - 1) + AGES * (pl.col("sex_x") == "F")
    table = pl.Series(_married_by_age(settings.basis, rates).ravel(), nan_to_null=True)
    by_basis = pl.lit(table).gather(place.cast(pl.UInt32))
    by_status = col("marital_status", pl.String).replace_strict(
        MARITAL_STATUSES, default=None, return_dtype=pl.Float64
    )
    own = pl.coalesce(col("proportion_married"), pl.when(applies(pays_a_spouse)).then(by_status))
    by_basis_if_used = pl.when(applies(pays_a_spouse & ~lacks_share)).then(by_basis)
    col.add(proportion_married=own.fill_null(by_basis_if_used))
    is_unsaid = pl.col("proportion_married").is_null() & (by_basis > 0)
    col.add(lacks_spouse_share=is_unsaid & lacks_share & is_alone & is_alive)


def partners_sex(sex_x: pl.Expr, partner_sex: str) -> pl.Expr:
    """Of a y whose row gives none, by `basis.partner_sex`."""
    if partner_sex == "other":
        return pl.when(sex_x == "F").then(pl.lit("M")).otherwise(pl.lit("F"))
    return pl.lit(partner_sex)


def add_assumed_partners(col: Rows, age_gap: int | AgeGaps) -> None:
    """Unless the row says otherwise a partner is of the other sex, and the man is the older."""
    if not col.has("proportion_married"):
        return
    sex_x, sexes = pl.col("sex_x"), pl.Enum(SEXES)
    col.add(
        assumed=(pl.col("proportion_married") > 0)
        & col("age_y").is_null()
        & pl.col("age_x").is_not_null()
    )
    assumed = pl.col("assumed").fill_null(False)
    other = partners_sex(sex_x, "other").cast(sexes)
    col.add(
        sex_y=pl.when(assumed)
        .then(col("stated_sex_y", sexes).fill_null(other))
        .otherwise(col("sex_y", sexes))
    )
    gaps = age_gap if isinstance(age_gap, AgeGaps) else AgeGaps(M=age_gap, F=age_gap)
    gap = pl.when(sex_x == "M").then(gaps.M).otherwise(gaps.F)
    older = gap * ((pl.col("sex_y") == "M").cast(pl.Int32) - (sex_x == "M").cast(pl.Int32))
    col.add(
        **{
            f"{name}_y": pl.when(assumed)
            .then(pl.col(f"{name}_x") + sign * older)
            .otherwise(col(f"{name}_y"))
            for name, sign in (("age", 1), ("attained_age", 1), ("birth_year", -1))
            if col.has(f"{name}_x")
        }
    )
