"""Checks on the fits of dependence, and on the data behind them."""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.limits import OPEN
from jointlife.engine.estimation.markov_fit import alphas_of, is_positively_dependent
from jointlife.warehouse.checks.finding import Finding
from jointlife.warehouse.config.settings import Settings


def improvement_applies(basis: ValuationBasis, is_dated: bool, what: str) -> Finding:
    """Multipliers are fitted against the basis in the years that the data describe."""
    if not any(each.varies_by_year for each in (basis.mortality, *basis.mortality.segments)):
        return Finding.not_run("the basis has no improvement")
    if is_dated:
        return Finding(True, f"inputs.{what} has dates")
    remedy = "set `year` for it" if what == "census" else "give birth dates, or set observed_from"
    return Finding(
        False,
        f"The basis has improvement, but inputs.{what} has no dates, so it is taken to describe "
        f"the table's own year. If it is later, the improvement since then counts twice; {remedy}",
    )


def of_exposures(
    rows: pl.DataFrame, settings: Settings, basis: ValuationBasis, census_year: int | None
) -> dict[str, Finding]:
    """`rows` are the census or the lifetimes, whichever the Markov fit takes."""
    options = settings.fit.markov
    if options.source == "census":
        count = rows.filter(pl.col("upper") == OPEN, pl.col("age") <= options.ages[1]).height
        detail = f"{count} census rows are open bands, which have no width and are not fitted"
        bands = Finding(count == 0, detail)
        dated = improvement_applies(basis, census_year is not None, "census")
    else:
        bands = Finding.not_run("the Markov fit takes no census")
        dated = improvement_applies(basis, not rows["birth_x"].has_nulls(), "lifetimes")
    if options.reference != "life_table":
        dated = Finding.not_run("the Markov fit is not against the basis")
    return {"no_open_band": bands, "improvement_applies": dated}


def all_families_fitted(fits: pl.DataFrame) -> Finding:
    unsound = fits.filter(pl.col("status") != "fitted")
    lines = unsound.select(pl.format("{} ({}): {}", "family", "orientation", "note")).to_series()
    summary = f"{unsound.height} of {fits.height - 1} fits failed or ended on a boundary"
    return Finding(unsound.is_empty(), "\n".join([summary, *lines]))


def positive_dependence(fits: pl.DataFrame) -> Finding:
    alphas = alphas_of(fits)
    by_sex = zip(("Men", "women"), alphas.widowed, alphas.married, strict=True)
    detail = "; ".join(
        f"{sex}: widowed {widowed:.4f} and married {married:.4f} times the reference"
        for sex, widowed, married in by_sex
    )
    return Finding(is_positively_dependent(alphas), detail)
