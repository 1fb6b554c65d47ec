"""What was understood of a life table, and warnings of what no real one looks like."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import period_of
from jointlife.engine.core.arrays import Floats, Ints
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.life_tables.cells import Table

_WHO = {"M": "men", "F": "women"}
# Published tables lie within these, from the lightest for annuitants to the disabled of 1900.
_Q65 = 0.001, 0.15


def expectancy(qx: Floats) -> float:
    """Complete, at the first of these ages, with deaths in mid-year and none after the last."""
    return float(np.cumprod(1 - qx[:-1]).sum() + 0.5)


def _oddities(ages: Ints, qx: Floats, for_life: bool) -> Iterator[str]:
    at = dict(zip(ages.tolist(), qx.tolist(), strict=True))
    closes = int(np.argmax(qx >= 1)) if qx.max() >= 1 else len(qx) - 1
    if for_life and ages[-1] < 60:
        yield f"it ends at age {ages[-1]}"
    if 65 in at and ages[closes] > 65 and not _Q65[0] <= at[65] <= _Q65[1]:
        yield f"q at 65 is {at[65]:.3g}"
    if 50 in at and 80 in at and at[80] <= 1.2 * at[50]:
        yield f"q hardly rises with age: it is {at[50]:.3g} at 50 and {at[80]:.3g} at 80"
    if (later := qx[closes + 1 :][(qx[closes + 1 :] > 0) & (qx[closes + 1 :] < 1)]).size:
        yield f"q is 1 at age {ages[closes]}, so the {later.size} lower rates after it are not used"
    adult, rates = (ages[: closes + 1] >= 40) & (ages[: closes + 1] <= 100), qx[: closes + 1]
    if (immortal := ages[: closes + 1][adult & (rates == 0)]).size:
        yield f"nobody dies at age {immortal[0]}"
    rise = rates[1:-1] / np.maximum(rates[:-2], 1e-300)
    jumps = adult[1:-1] & (rates[1:-1] * rates[:-2] > 0) & ((rise > 3) | (rise < 1 / 3))
    for age in ages[1:closes][jumps][:1]:
        yield f"q jumps from {at[age - 1]:.3g} at age {age - 1} to {at[age]:.3g} at {age}"


def review(
    rows: pl.DataFrame, table: Table, how: str, year: int, findings: Findings, for_life: bool
) -> None:
    rates, q65 = rows.filter(pl.col("duration").is_null()), {}
    if table.is_by_year:
        if (last := int(rates["year"].to_numpy().max())) < year:
            findings.warn(f"{table.name}: its last year is {last}, whose rates are kept after it")
        rates, how = period_of(rates, year), f"{how}; in {year}"
    for sex in (sex for sex in _WHO if sex in rates["sex"]):
        of_sex = rates.filter(sex=sex).sort("age")
        ages, qx = of_sex["age"].to_numpy().astype(np.int64), of_sex["qx"].to_numpy()
        longest = rows.filter(sex=sex)["duration"].drop_nulls().to_numpy().max(initial=-1)
        figures: dict[str, Any] = {"sex": sex, "first_age": int(ages[0]), "last_age": int(ages[-1])}
        parts = [f"{_WHO[sex]}, ages {ages[0]} to {ages[-1]}, from {rows['measure'][0]}"]
        parts += ["no select period"] * bool(longest < 0) + [how] * bool(how)
        if 65 in ages:
            q65[sex], years = float(qx[ages == 65][0]), expectancy(qx[ages >= 65])
            figures |= {"q65": q65[sex], "expectancy65": years}
            parts.append(f"q at 65 is {q65[sex]:.6f}, and the expectancy {years:.1f} years")
        findings.understood(
            table.name, table.title, "; ".join(parts), select_period=int(longest) + 1, **figures
        )
        if odd := list(_oddities(ages, qx, for_life)):
            findings.warn(
                f"{table.name} does not look like a life table for {_WHO[sex]}: {'; '.join(odd)}. "
                "Check the file, and the options that read it"
            )
    if len(q65) == 2 and q65["F"] > 1.2 * q65["M"]:
        findings.warn(f"{table.name}: women die faster than men at 65; check which rates are whose")
