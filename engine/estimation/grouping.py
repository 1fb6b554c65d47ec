"""Couples' lifetimes in age groups.

A frame of lifetimes has `age_x`, `age_y`, `count`, `dead_x`, `dead_y`, `entry_age_x` and
`entry_age_y`. For a band, the age is its lower end and `upper_x` or `upper_y` its upper end.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from jointlife.engine.core.arrays import Floats, Ints
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.limits import OPEN


def sexes_of(lifetimes: pl.DataFrame) -> Ints:
    """By life and row: 0 for a man and 1 for a woman. By default x is a man and y a woman."""
    women = (pl.col("sex_x") == "F").fill_null(False), (pl.col("sex_y") == "F").fill_null(True)
    return np.ascontiguousarray(lifetimes.select(women).to_numpy().T, np.int64)


def couples_of(lifetimes: pl.DataFrame) -> pl.DataFrame:
    """The rows with two lives who were both alive at entry, with any man first."""
    there = (
        pl.coalesce(pl.col(f"upper_{life}") + 1, f"age_{life}")
        >= pl.col(f"entry_age_{life}").fill_null(0)
        for life in "xy"
    )
    couples = lifetimes.filter(*there)
    wife_first = (pl.col("sex_x") == "F") & (pl.col("sex_y") == "M")
    if not couples.select(wife_first.any()).item():
        return couples
    other = {
        n: n[:-1] + ("y" if n[-1] == "x" else "x")
        for n in couples.columns
        if n[-2:] in ("_x", "_y")
    }
    return couples.with_columns(
        *(
            pl.when(wife_first).then(theirs).otherwise(column).alias(column)
            for column, theirs in other.items()
        ),
        age_gap=pl.when(wife_first).then(-pl.col("age_gap")).otherwise("age_gap"),
    )


def is_complete(lifetimes: pl.DataFrame) -> bool:
    """Whether every life was followed from birth to death."""
    late = pl.max_horizontal("entry_age_x", "entry_age_y").fill_null(0) > 0
    return bool(lifetimes.select((pl.col("dead_x") & pl.col("dead_y") & ~late).all()).item())


def has_bands(lifetimes: pl.DataFrame) -> bool:
    return any(lifetimes[f"upper_{life}"].null_count() < lifetimes.height for life in "xy")


def _spans(lifetimes: pl.DataFrame, life: str) -> tuple[Ints, Ints]:
    """Each age as its lowest and highest possible whole year."""
    low, upper = lifetimes[f"age_{life}"].to_numpy().astype(np.int64), lifetimes[f"upper_{life}"]
    if upper.null_count() == len(upper):
        return low, low
    high, banded = upper.fill_null(0).to_numpy().astype(np.int64), upper.is_not_null().to_numpy()
    # 86-90 beside 90+, or 50-55 beside 55-60: the shared age goes with the lower band.
    low = low + (banded & (high > low) & np.isin(low, high[banded & (high > low)]))
    return low, np.where(banded, high, low)


def _natural_ends(low: Ints, high: Ints) -> Ints:
    """The finest groups that cut no band."""
    inside = np.cumsum(np.bincount(low, minlength=OPEN + 1) - np.bincount(high, minlength=OPEN + 1))
    return np.flatnonzero((np.bincount(high, minlength=OPEN + 1) > 0) & (inside == 0))


def age_groups(lifetimes: pl.DataFrame, life: str, ends: Sequence[int] | None) -> tuple[Ints, Ints]:
    """Each row's group, as its lowest and highest age."""
    low, high = _spans(lifetimes, life)
    uppers = _natural_ends(low, high) if ends is None else np.array([*ends, OPEN])
    group = np.searchsorted(uppers, np.arange(OPEN + 1)).clip(max=len(uppers) - 1)
    low = np.where((high == OPEN) & (low == uppers[max(len(uppers) - 2, 0)]), low + 1, low)
    if (cut := group[low] != group[high]).any():
        band = f"{low[cut][0]}-{high[cut][0]}".replace(f"-{OPEN}", "+")
        raise ModelError(
            f"fit.copula.age_groups cuts the band {band} of age_{life} in two; "
            "use upper ends that the bands share, or leave age_groups out"
        )
    lowers = np.append(0, uppers[:-1] + 1)
    if ends is None:
        lowers = np.full(len(uppers), OPEN)
        np.minimum.at(lowers, group[low], low)
    return lowers[group[low]], uppers[group[low]]


def group(lifetimes: pl.DataFrame, ends: Sequence[int] | None) -> pl.DataFrame:
    """The number of couples by each life's age group, and by who had died."""
    columns: dict[str, Ints] = {}
    if (lifetimes := couples_of(lifetimes)).is_empty():
        return pl.DataFrame()
    for life in "xy":
        columns[f"from_{life}"], columns[f"to_{life}"] = age_groups(lifetimes, life, ends)
    keys = [*columns, "dead_x", "dead_y"]
    grouped = lifetimes.with_columns(**columns).group_by(keys).agg(pl.col("count").sum())
    return grouped.sort(keys).with_columns(pl.col("to_x", "to_y").replace(OPEN, None))


def last_ages(lifetimes: pl.DataFrame, life: str) -> tuple[Floats, np.ndarray]:
    """Exact ages and whether each is a death: a band is its middle, and 90+ is alive at 90."""
    age, upper = pl.col(f"age_{life}"), pl.col(f"upper_{life}")
    is_open = upper.eq_missing(OPEN)
    frame = lifetimes.select(
        age=pl.when(upper.is_null() | is_open).then(age).otherwise((age + upper + 1) / 2),
        dead=pl.col(f"dead_{life}") & ~is_open,
    )
    return frame["age"].to_numpy(), frame["dead"].to_numpy()
