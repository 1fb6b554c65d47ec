"""Fits every candidate copula to couples' lifetimes, and chooses among them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.copulas import FAMILIES, Copula, Orientation
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.setting import Assumption
from jointlife.engine.estimation import goodness, grouping
from jointlife.engine.estimation.censored import GOMPERTZ, Censored
from jointlife.engine.estimation.complete import cell_probabilities
from jointlife.engine.estimation.estimate import NOT_CONVERGED, Estimate, boundary_reason
from jointlife.engine.estimation.ranks import Ranks
from jointlife.engine.estimation.sample import Mapper, Method, Sample, bootstrap
from pydantic import Field, field_validator
from scipy import special

FamilyName = Literal["clayton", "amh", "frank", "gumbel", "joe", "gaussian", "student"]
Criterion = Literal["aic", "bic", "chi2", "chi2_merged", "cramer_von_mises", "kendall_distance"]
FEWEST_COUPLES = 10
Z95 = float(special.ndtri(0.975))

_NUMBERS = (
    *("theta", "df", "std_error", "theta_low", "theta_high", "tau", "rho", "loglik", "aic", "bic"),
    *("independence_p", "chi2", "chi2_df", "chi2_p", "chi2_merged", "chi2_merged_df"),
    *("chi2_merged_p", "cramer_von_mises", "kendall_distance"),
    *(f"{name}_bootstrap_p" for name in goodness.STATISTICS),
    *GOMPERTZ,
    *("couples", "sample_tau", "sample_rho"),
)
SCHEMA: dict[str, Any] = {
    **dict.fromkeys(("family", "orientation", "method", "status"), pl.String),
    **dict.fromkeys(_NUMBERS, pl.Float64),
    "note": pl.String,
}


class CopulaFit(Assumption):
    families: tuple[FamilyName, ...] = Field(
        ("clayton", "amh", "frank", "gumbel", "joe"), min_length=1
    )
    orientations: tuple[Orientation, ...] = Field(("distribution", "survival"), min_length=1)
    method: Method | None = None
    age_groups: tuple[int, ...] | None = Field(None, min_length=1)
    criterion: Criterion = "aic"
    margins: Literal["gompertz", "life_table"] = "gompertz"
    student_df: float | None = Field(None, ge=1, le=200)
    bootstrap: int = Field(0, ge=0, le=100_000)
    seed: int = Field(0, ge=0)

    @field_validator("age_groups")
    @classmethod
    def _rising(cls, ends: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if ends and (list(ends) != sorted(set(ends)) or ends[0] < 0 or ends[-1] > 130):
            raise ValueError("list the groups' upper ends in rising order, between 0 and 130")
        return ends


@dataclass(frozen=True)
class Fits:
    """`fits` has a row for each candidate; `cells` and `curves` are empty for censored data."""

    fits: pl.DataFrame
    cells: pl.DataFrame
    curves: pl.DataFrame


def copula_of(row: dict[str, Any], theta: str = "theta") -> Copula:
    """The copula in a row of the fits, at its estimate or at an end of its interval."""
    return Copula(row["family"], row[theta] or 0.0, row["orientation"], row["df"])


def _describe(estimate: Estimate, null: Estimate, method: Method, size: float) -> dict[str, Any]:
    copula, error = estimate.copula, estimate.std_error
    family = FAMILIES[copula.family]
    row: dict[str, Any] = {
        "tau": copula.tau(),
        "rho": copula.rho(),
        "loglik": estimate.loglik,
        "aic": 2 * estimate.parameters - 2 * estimate.loglik,
        "bic": np.log(size) * estimate.parameters - 2 * estimate.loglik,
        **estimate.margins,
    }
    if copula.family == "independence":
        return row
    row |= {"theta": copula.theta, "df": copula.df, "std_error": error}
    if error is not None:
        ends = np.clip([copula.theta - Z95 * error, copula.theta + Z95 * error], *family.domain)
        row["theta_low"], row["theta_high"] = ends.tolist()
    # Where independence is the edge of the family, half of the null's estimates lie on it.
    sides = 0.5 if family.independent_at == family.domain[0] else 1.0
    if method != "tau" and family.independent_at is not None:
        gain = max(2 * (estimate.loglik - null.loglik), 0)
        row["independence_p"] = sides * special.chdtrc(1, gain) if gain > 1e-4 else 1.0
    elif error:
        distance = (copula.theta - (family.independent_at or 0)) / error
        row["independence_p"] = sides * special.chdtrc(1, distance**2)
    return row


def _prepare(
    lifetimes: pl.DataFrame, options: CopulaFit, life_table: pl.DataFrame | None
) -> tuple[Method, Sample | Censored, list[Floats]]:
    """The method, the data in its form, and each life's lowest ages of the groups."""
    if (size := lifetimes["count"].sum()) < FEWEST_COUPLES:
        raise ModelError(
            f"too few couples to fit a copula: {size:g}, and at least {FEWEST_COUPLES} are needed; "
            "add couples, or give the model a fixed theta and remove inputs.lifetimes"
        )
    complete = grouping.is_complete(lifetimes)
    method = options.method or ("interval" if complete else "censored")
    if method == "censored":
        if options.criterion not in ("aic", "bic"):
            raise ModelError(
                f"fit.copula.criterion = '{options.criterion}' does not apply to censored data; "
                "use aic or bic"
            )
        if options.margins == "gompertz":
            return method, Censored(lifetimes, None), []
        if life_table is None:
            raise ModelError('margins = "life_table" needs a life table')
        return method, Censored(lifetimes, Mortality(life_table, extrapolate=True)), []
    if not complete:
        raise ModelError(
            f"fit.copula.method = '{method}' needs complete lifetimes, but some couples entered "
            'late or were still alive; use method = "censored"'
        )
    count = lifetimes["count"].to_numpy().astype(float)
    x, y = (grouping.age_groups(lifetimes, life, options.age_groups)[0] for life in "xy")
    table = ranks = Ranks.of(x * 1.0, y * 1.0, count, grouped=True)
    if min(table.table.shape) < 2:
        raise ModelError(
            "every couple has one life in the same age group, so dependence cannot be measured; "
            "use finer fit.copula.age_groups"
        )
    if method != "interval" and not (options.age_groups or grouping.has_bands(lifetimes)):
        ranks = Ranks.of(lifetimes["age_x"].to_numpy(), lifetimes["age_y"].to_numpy(), count, False)
    lowest = [np.flatnonzero(np.bincount(ages)) * 1.0 for ages in (x, y)]
    return method, Sample(table, ranks, method), lowest


def _attempt(data: Sample | Censored, start: Copula, df_is_free: bool) -> Estimate | str:
    if start.family == "independence":
        return data.independence
    try:
        return data.fit(start, df_is_free)
    except ModelError as failure:
        return str(failure)


def candidates_of(options: CopulaFit) -> list[Copula]:
    candidates = [Copula()]
    for name in dict.fromkeys(options.families):
        df = (options.student_df or 6.0) if name == "student" else None
        theta = FAMILIES[name].independent_at or 0.0
        candidates += [Copula(name, theta, o, df) for o in dict.fromkeys(options.orientations)]
    return candidates


def _select(fits: pl.DataFrame, criterion: Criterion) -> pl.DataFrame:
    # Merged tables differ in size between fits, so their p-values are what can be compared.
    score = (
        -pl.col("chi2_merged_p").fill_null(0) if criterion == "chi2_merged" else pl.col(criterion)
    )
    # Rounding keeps the first orientation where the two are the same copula.
    sound = pl.when(pl.col("status") == "fitted").then(score.round_sig_figs(11))
    ranked = fits.with_columns(rank=sound.rank("ordinal"))
    return ranked.with_columns(selected=pl.col("rank").eq_missing(1))


def _cells(copula: Copula, table: Ranks, lowest: list[Floats]) -> pl.DataFrame:
    x, y = np.meshgrid(*lowest, indexing="ij")
    return pl.DataFrame(
        {
            "from_x": x.ravel().astype(np.int64),
            "from_y": y.ravel().astype(np.int64),
            "observed": table.table.ravel(),
            "expected": table.size * cell_probabilities(copula, table).ravel(),
        }
    )


def fit_copulas(
    lifetimes: pl.DataFrame,
    options: CopulaFit,
    life_table: pl.DataFrame | None = None,
    *,
    diagnostics: bool = True,
    spread: Mapper = map,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Fits:
    """A family that fails or ends on a boundary keeps its row, with the reason, unselected."""
    lifetimes = grouping.couples_of(lifetimes)
    method, data, lowest = _prepare(lifetimes, options, life_table)
    size = float(lifetimes["count"].sum())
    rows, cells, curves = [], [], []
    attempts: dict[tuple[str, str], Estimate | str] = {}
    candidates = candidates_of(options)
    for number, start in enumerate(candidates):
        progress(number, len(candidates))
        df_is_free = start.family == "student" and options.student_df is None
        key = (start.family, "" if FAMILIES[start.family].radially_symmetric else start.orientation)
        if key not in attempts:
            attempts[key] = _attempt(data, start, df_is_free)
        names = {"family": start.family, "orientation": start.orientation}
        row: dict[str, Any] = {**names, "method": method, "status": "fitted", "couples": size}
        rows.append(row)
        if isinstance(estimate := attempts[key], str):
            row |= {"status": "failed", "note": estimate}
            continue
        estimate = replace(estimate, copula=replace(estimate.copula, orientation=start.orientation))
        row |= _describe(estimate, data.independence, method, size)
        if number and (reason := boundary_reason(estimate.copula, df_is_free)):
            row |= {"status": "boundary", "note": reason}
        elif isinstance(data, Censored):
            row["note"] = "chi-square, Cramér-von Mises and Kendall do not apply to censored data"
        if not estimate.converged:
            row["note"] += f"; {NOT_CONVERGED}"
        if isinstance(data, Sample) and diagnostics:
            row |= {"sample_tau": data.ranks.tau_b[0], "sample_rho": data.ranks.spearman}
            row |= goodness.statistics(estimate.copula, estimate.parameters, data.table, data.ranks)
            if options.bootstrap and row["status"] == "fitted":
                row |= bootstrap(data, estimate, row, options.bootstrap, options.seed, spread)
            labels = [pl.lit(value).alias(name) for name, value in names.items()]
            cells.append(_cells(estimate.copula, data.table, lowest).select(*labels, pl.all()))
            curves.append(
                goodness.lambda_curve(estimate.copula, data.ranks).select(*labels, pl.all())
            )
    fits = _select(pl.DataFrame(rows, schema=SCHEMA), options.criterion)
    return Fits(fits, *(pl.concat(parts) if parts else pl.DataFrame() for parts in (cells, curves)))


def unconverged(fits: pl.DataFrame) -> str | None:
    """A warning if a search stopped short of its peak, as the choice of family is then in doubt."""
    short = fits.filter(pl.col("note").str.contains(NOT_CONVERGED))["family"]
    if short.is_empty():
        return None
    return (
        f"The search did not converge for {', '.join(short.unique(maintain_order=True))}, so "
        'another family or theta may fit better than the one selected; try margins = "life_table", '
        "or leave that family out of fit.copula.families"
    )


def too_strong(fits: pl.DataFrame) -> str | None:
    """A warning if the couples' dependence lies beyond what the selected fit could follow."""
    best = fits.filter("selected").row(0, named=True)
    at_limit = pl.col("note").str.starts_with("theta ended") & (pl.col("aic") < best["aic"] - 2)
    out_of_reach = pl.col("status") == "failed"
    if best["family"] != "independence" or best["method"] != "tau":
        out_of_reach = pl.lit(False)
    # Under independence, tau's standard deviation is about 2 / (3√n).
    missed = (
        best["family"] == "independence"
        and abs(best["sample_tau"] or 0) > 3 / best["couples"] ** 0.5
    )
    if (beyond := fits.filter(at_limit | out_of_reach).sort("aic")).height:
        why = "{family}: {note}".format(**beyond.row(0, named=True))
    elif missed:
        why = f"the sample's tau is {best['sample_tau']:.2f}"
    else:
        return None
    return (
        f"The dependence is too strong for the families tried ({why}), so the selected fit, "
        f"{best['family']}, understates it; add a family such as frank to fit.copula.families"
    )
