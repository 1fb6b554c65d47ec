"""Checks on the fits of dependence, and on the data behind them."""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.limits import OPEN
from jointlife.engine.estimation.copula_fit import unconverged
from jointlife.engine.estimation.markov_fit import alphas_of, is_positively_dependent
from jointlife.engine.estimation.unrecorded import unrecorded_deaths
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


def _fitted_to_lifetimes(basis: ValuationBasis) -> list[str]:
    """The models that take their parameters from the lifetimes."""
    kinds = {"copula", "bereavement"}
    # A revaluation keeps the fit, whatever source the settings now name.
    if "couples" in basis.tables["markov_fits"]["source"]:
        kinds.add("markov")
    models = basis.settings.all_models
    return [name for name, model in models.items() if model.kind in kinds and not model.fixed]


def of_recorded_deaths(lifetimes: pl.DataFrame, basis: ValuationBasis) -> dict[str, Finding]:
    """One finding, which holds a run that values on a fit to the lifetimes, and warns any other."""
    holding, warning = "fitted_on_recorded_deaths", "deaths_recorded"
    if lifetimes.drop_nulls("age_y").is_empty():
        return dict.fromkeys((holding, warning), Finding.not_run("there are no couples' lifetimes"))
    concern = unrecorded_deaths(lifetimes, basis.mortality, tuple(basis.settings.mortality))
    sound = "Neither life of the couples has far fewer deaths than expected"
    if not (models := _fitted_to_lifetimes(basis)):
        unused = Finding.not_run("no model is fitted to the lifetimes")
        return {holding: unused, warning: Finding.unless(concern, sound)}
    remedy = f", and recalibrate. Until then, give {', '.join(models)} fixed parameters in [models]"
    return {
        holding: Finding.unless(concern and concern + remedy, sound),
        warning: Finding.not_run(f"{holding} checks the same"),
    }


def searches_converged(fits: pl.DataFrame) -> Finding:
    return Finding.unless(unconverged(fits), "No fit's search stopped short of its peak")


def takes_fitted_copula(settings: Settings) -> bool:
    return any(model.kind == "copula" and not model.fixed for model in settings.all_models.values())


def all_families_fitted(fits: pl.DataFrame, settings: Settings) -> Finding:
    if not takes_fitted_copula(settings):
        return Finding.not_run("no model takes a fitted copula")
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
