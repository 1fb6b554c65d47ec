"""An in-force file as its own experience: from when until when each row's lives were watched."""

from datetime import date

import polars as pl
from jointlife.engine.estimation.observed import DAYS_A_YEAR
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.faults import Findings

_ENTERS, _LEAVES, _ISSUE = pl.col("enters"), pl.col("leaves"), pl.col("issue_date")


def _gone_before(life: str) -> pl.Expr:
    absent = pl.all_horizontal(pl.col(f"birth_{life}", f"birth_{life}_year").is_null())
    death = pl.col(f"death_{life}")
    return absent | pl.coalesce(
        death < _ENTERS, pl.col(f"death_{life}_year") < _ENTERS.dt.year(), False
    )


_HAS_BIRTH = pl.any_horizontal(
    pl.col("birth_x", "birth_y", "birth_x_year", "birth_y_year").is_not_null()
)
_DIED_BEFORE_ISSUE = pl.min_horizontal("death_x", "death_y") < _ISSUE
UNOBSERVED = (
    _HAS_BIRTH
    & ((_ENTERS > _LEAVES) | _gone_before("x") & _gone_before("y"))
    & ~_DIED_BEFORE_ISSUE.fill_null(False)
).fill_null(False)


def _days(years: pl.Expr) -> pl.Expr:
    return pl.duration(days=(years * DAYS_A_YEAR).round())


def with_window(
    frame: pl.DataFrame, source: Source, today: date, findings: Findings
) -> pl.DataFrame:
    """Adds `enters`, which is null for lives followed from birth or an entry age, and `leaves`."""
    says_ages_at_exit = pl.any_horizontal(
        pl.col("dead_x", "dead_y", "entry_age_x", "entry_age_y").is_not_null()
    )
    frame = frame.with_columns(
        issue_date=_ISSUE.fill_null(
            pl.when(~says_ages_at_exit).then(today - _days(pl.col("duration")))
        )
    )
    # In a policy's row, an age is the age at issue.
    at_issue = _ISSUE.is_not_null() & ~says_ages_at_exit
    for life in "xy":
        age, birth = pl.col(f"age_{life}"), pl.col(f"birth_{life}")
        implied = pl.when(at_issue & pl.col(f"birth_{life}_year").is_null()).then(
            _ISSUE - _days(age)
        )
        frame = frame.with_columns(birth.fill_null(implied), pl.when(~at_issue).then(age))
    # Whoever died before a pension began may be missing from an extract of pensions.
    enters = pl.max_horizontal(
        _ISSUE.fill_null(pl.col("start_date")), pl.lit(source.observed_from, pl.Date)
    )
    matures = _ISSUE.dt.offset_by(pl.format("{}y", pl.col("term").cast(pl.Int64)))
    ends = pl.min_horizontal(
        "end_date", "exit_date", matures, pl.lit(source.observed_until, pl.Date)
    )
    frame = frame.with_columns(enters=pl.when(_HAS_BIRTH).then(enters)).with_columns(
        leaves=pl.min_horizontal(ends, pl.lit(source.observed_until or today)),
        is_limited=ends.is_not_null() | _ENTERS.is_not_null(),
    )
    is_book = frame.select((pl.col("product").is_not_null() & ~says_ages_at_exit).any()).item()
    if is_book and frame["enters"].is_null().all():
        if frame.select(_HAS_BIRTH.any()).item():
            raise InputError(
                f"{source.path}: these policies have no issue_date, so it is not known since when "
                "their deaths are recorded; set observed_from for inputs.lifetimes"
            )
        findings.warnings.append(
            f"{source.path} has products but no dates, so age_x and age_y are read as ages at "
            "death; if they are ages at issue, give issue_date, death_x and death_y"
        )
    return frame


def one_row_a_member(frame: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Tranches that overlap in time become one row, for all that time and all their amounts.
    Also gives the rows so merged."""
    if not frame["member_id"].drop_nulls().is_duplicated().any():
        return frame, frame.clear()
    member = ["member_id", "birth_x", "birth_y", "death_x", "death_y"]
    begins = (_LEAVES.cum_max().shift().over(member) < _ENTERS).fill_null(False)
    ordered = frame.with_row_index("place").sort("enters", "place")
    ordered = ordered.with_columns(begins=begins).with_columns(
        spell=pl.when(pl.col("member_id").is_null())
        .then(-1 - pl.col("place").cast(pl.Int64))
        .otherwise(pl.col("begins").cum_sum().over(member))
    )
    spell, amount = [*member, "spell"], pl.col("amount")
    merged = ordered.with_columns(
        _LEAVES.max().over(spell),
        pl.when(amount.count() > 0).then(amount.sum()).over(spell).alias("amount"),
        is_first=pl.struct(spell).is_first_distinct(),
    ).sort("place")
    return merged.filter("is_first").select(frame.columns), merged.filter(~pl.col("is_first"))
