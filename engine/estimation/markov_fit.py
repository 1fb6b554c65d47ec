"""The four alphas: how marriage and widowhood scale a reference force of mortality."""

from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.setting import Assumption
from jointlife.engine.estimation.copula_fit import Z95
from jointlife.engine.models.markov import Alphas
from pydantic import AfterValidator, Field

# Each parameter's sex and status, and the sign with which it enters the multiplier.
PARAMETERS = {
    "alpha01": ("M", "married", -1),
    "alpha02": ("F", "married", -1),
    "alpha13": ("F", "widowed", 1),
    "alpha23": ("M", "widowed", 1),
}


def _ordered(ages: tuple[int, int]) -> tuple[int, int]:
    if not 0 <= ages[0] <= ages[1] <= 130:
        raise ValueError("give the youngest and then the oldest age, between 0 and 130")
    return ages


FittedAges = Annotated[tuple[int, int], AfterValidator(_ordered)]
ShockDays = Annotated[float, Field(ge=0, le=365)]


class MarkovFit(Assumption):
    source: Literal["census", "couples"] = "census"
    method: Literal["poisson", "least_squares"] = "poisson"
    reference: Literal["life_table", "census"] = "life_table"
    ages: FittedAges = (30, 80)
    common_shock_days: ShockDays | None = None


def _with_reference(exposures: pl.DataFrame, options: MarkovFit) -> pl.DataFrame:
    used = exposures.filter(pl.col("age").is_between(*options.ages) & (pl.col("exposure") > 0))
    if options.reference == "census":
        overall = (pl.col("deaths").sum() / pl.col("exposure").sum()).over("sex", "age")
        return used.with_columns(force=overall)
    used = used.with_columns(force=pl.col("expected") / pl.col("exposure"))
    if (missing := used.filter(pl.col("force").is_null())).height:
        raise ModelError(
            f"the life table has no rate between 0 and 1 for sex {missing['sex'][0]} at age "
            f'{missing["age"][0]}; narrow fit.markov.ages, or set reference = "census"'
        )
    return used


def _multiplier(cells: pl.DataFrame, method: str) -> tuple[float, float]:
    """The estimate and its standard error, taking deaths as Poisson and the reference as known."""
    deaths, exposure, force = cells.select("deaths", "exposure", "force").to_numpy().T
    weight = np.ones_like(force) if method == "poisson" else force / exposure
    scale = weight @ (exposure * force)
    estimate = weight @ deaths / scale
    return float(estimate), float(np.sqrt(estimate * weight**2 @ (exposure * force)) / scale)


def fit_markov(
    exposures: pl.DataFrame,
    options: MarkovFit,
    shock: tuple[float, float] | None = None,
) -> pl.DataFrame:
    """One row for each parameter. The exposures have the deaths that the basis expects, and `shock`
    is the count of joint deaths with the years at risk."""
    used = _with_reference(exposures, options)
    rows: list[dict[str, Any]] = []
    for name, (sex, status, sign) in PARAMETERS.items():
        cells = used.filter(sex=sex, marital_status=status)
        if not cells["deaths"].sum():
            lacking = f"no deaths in its {status} rows" if cells.height else f"no {status} rows"
            source = "the census has" if options.source == "census" else "the couples' records have"
            raise ModelError(
                f"{source} {lacking} for sex {sex} at ages {options.ages[0]} to {options.ages[1]}, "
                f"so {name} cannot be estimated; add them, or widen fit.markov.ages"
            )
        multiplier, error = _multiplier(cells, options.method)
        totals = cells.select(pl.col("deaths", "exposure").sum()).row(0, named=True)
        estimate = sign * (multiplier - 1)
        rows.append({"parameter": name, "estimate": estimate, "std_error": error} | totals)
    if shock is not None:
        deaths, years = shock
        rate = {"estimate": deaths / years, "std_error": deaths**0.5 / years}
        rows.append({"parameter": "common_shock", "deaths": deaths, "exposure": years} | rate)
    margin = Z95 * pl.col("std_error")
    return pl.DataFrame(rows).select(
        pl.lit(options.source).alias("source"),
        pl.lit(options.method).alias("method"),
        pl.all(),
        low=pl.col("estimate") - margin,
        high=pl.col("estimate") + margin,
    )


def alphas_of(fits: pl.DataFrame) -> Alphas:
    return Alphas(**dict(fits.select("parameter", "estimate").iter_rows()))


def is_positively_dependent(alphas: Alphas) -> bool:
    """Whether the widowed of each sex die faster than the married."""
    return all(w > m for w, m in zip(alphas.widowed, alphas.married, strict=True))
