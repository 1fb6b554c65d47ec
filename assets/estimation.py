"""Grouping, the fits of each kind of model, and their ranking."""

from dataclasses import asdict

import polars as pl
from jointlife.assets.ingest import has
from jointlife.assets.node import Check
from jointlife.assets.step import Outcome, step
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.limits import OPEN
from jointlife.engine.estimation import grouping
from jointlife.engine.estimation.bereavement_fit import doubt_about_fading
from jointlife.engine.estimation.copula_fit import fit_copulas, too_strong
from jointlife.engine.estimation.family_fit import fit_family
from jointlife.engine.estimation.markov_fit import alphas_of, is_positively_dependent
from jointlife.engine.estimation.ranking import rank_models
from jointlife.engine.estimation.sample import Mapper
from jointlife.warehouse.checks.checks import Finding
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.presentation import verdicts
from jointlife.warehouse.progress import Say
from jointlife.warehouse.steps import calibration


@step(
    "grouped",
    after=("lifetimes",),
    writes=("grouped_lifetimes",),
    needs=has("lifetimes"),
    calibrates=True,
)
def grouped_lifetimes(lifetimes: pl.DataFrame, settings: Settings) -> Outcome:
    """Couples counted by each life's age group."""
    if lifetimes.is_empty():
        return Outcome()
    groups = grouping.group(lifetimes, settings.fit.copula.age_groups)
    return Outcome(tables={"grouped_lifetimes": groups})


def _warning(text: str | None, otherwise: str) -> Finding:
    return Finding(text is None, text or otherwise)


_DATED = Check("The data have the dates that the basis's improvement needs", False)


@step(
    "grouped",
    after=("census", "lifetimes", "life_table", "assumptions"),
    writes=("exposures",),
    checks={
        "no_open_band": Check("No census row in the fitted ages is an open band", False),
        "improvement_applies": _DATED,
    },
    needs=lambda settings: settings.fits_markov,
    calibrates=True,
)
def exposures(
    census: pl.DataFrame, lifetimes: pl.DataFrame, settings: Settings, basis: ValuationBasis
) -> Outcome:
    """Deaths, years lived and the basis's expected deaths by sex, single age and marital status."""
    options, outcome = settings.fit.markov, Outcome()
    if options.source == "couples":
        frame = calibration.exposures_of(lifetimes, settings, basis, None)
        undated = calibration.lacks_dates(basis, not lifetimes["birth_x"].has_nulls(), "lifetimes")
    else:
        year = settings.sources()["inputs.census"].middle_year
        frame = calibration.exposures_of(census, settings, basis, year)
        undated = calibration.lacks_dates(basis, year is not None, "census")
        left = census.filter(pl.col("upper") == OPEN, pl.col("age") <= options.ages[1])
        detail = f"{left.height} census rows are open bands, which have no width and are not fitted"
        outcome.checks["no_open_band"] = Finding(left.is_empty(), detail)
    if undated and options.reference == "life_table":
        outcome.checks["improvement_applies"] = Finding(False, undated)
    outcome.tables["exposures"] = frame
    outcome.figures = {name: float(frame[name].sum()) for name in ("deaths", "exposure")}
    return outcome


@step(
    "fits",
    after=("grouped_lifetimes", "lifetimes", "life_table"),
    writes=("copula_fits", "copula_cells", "lambda_curves"),
    checks={
        "all_families_fitted": Check("No family failed or ended on a boundary", False),
        "dependence_within_reach": Check("The families tried can follow the dependence", False),
    },
    needs=has("lifetimes"),
    calibrates=True,
    doing="fitting copulas",
)
def copula_fits(
    lifetimes: pl.DataFrame, life_table: pl.DataFrame, settings: Settings, spread: Mapper, say: Say
) -> Outcome:
    """Each family in each orientation, beside independence, and the one selected."""
    options = settings.fit.copula

    def progress(done: int, total: int) -> None:
        if done and (options.bootstrap or lifetimes.height > 5000):
            say(f"copula fits: {done} of {total - 1}")

    found = fit_copulas(lifetimes, options, life_table, spread=spread, progress=progress)
    tables = ("copula_fits", "copula_cells", "lambda_curves")
    best = found.fits.filter("selected").row(0, named=True)
    unsound = found.fits.filter(pl.col("status") != "fitted")
    lines = unsound.select(pl.format("{} ({}): {}", "family", "orientation", "note")).to_series()
    summary = f"{unsound.height} of {found.fits.height - 1} fits failed or ended on a boundary"
    return Outcome(
        {key: best[key] for key in ("family", "orientation", "method", "theta", "tau", "aic")},
        {
            "all_families_fitted": Finding(unsound.is_empty(), "\n".join([summary, *lines])),
            "dependence_within_reach": _warning(too_strong(found.fits), "They can"),
        },
        dict(zip(tables, vars(found).values(), strict=True)),
    )


@step(
    "fits",
    after=("exposures",),
    writes=("markov_fits",),
    checks={
        "positive_dependence": Check("The widowed of each sex die faster than the married", False)
    },
    needs=lambda settings: settings.fits_markov,
    calibrates=True,
)
def markov_fits(
    exposures: pl.DataFrame, lifetimes: pl.DataFrame, settings: Settings, basis: ValuationBasis
) -> Outcome:
    """The four alphas, with their standard errors."""
    fits = calibration.markov_fits(exposures, lifetimes, settings)
    fits = fits.with_columns(basis=pl.lit(basis.mortality.fingerprint))
    alphas = alphas_of(fits)
    detail = "; ".join(
        f"{sex}: widowed {widowed:.4f} and married {married:.4f} times the reference"
        for sex, widowed, married in zip(
            ("Men", "women"), alphas.widowed, alphas.married, strict=True
        )
    )
    return Outcome(
        asdict(alphas),
        {"positive_dependence": Finding(is_positively_dependent(alphas), detail)},
        {"markov_fits": fits},
    )


@step(
    "fits",
    after=("lifetimes", "life_table", "assumptions"),
    writes=("bereavement_fits",),
    checks={
        "fading_is_clear": Check("The data show how fast the extra mortality fades", False),
        "improvement_applies": _DATED,
    },
    needs=lambda settings: settings.fits_bereavement,
    calibrates=True,
)
def bereavement_fits(lifetimes: pl.DataFrame, settings: Settings, basis: ValuationBasis) -> Outcome:
    """The bereavement model's multipliers of the basis, with their covariance."""
    fits = calibration.bereavement_fits(lifetimes, settings, basis)
    checks = {"fading_is_clear": _warning(doubt_about_fading(fits), "They do")}
    if undated := calibration.lacks_dates(basis, not lifetimes["birth_x"].has_nulls(), "lifetimes"):
        checks["improvement_applies"] = Finding(False, undated)
    stored = fits.with_columns(basis=pl.lit(basis.mortality.fingerprint))
    return Outcome(
        dict(fits.select("parameter", "estimate").iter_rows()), checks, {"bereavement_fits": stored}
    )


_RANKING_TABLES = ("model_ranking", "ranking_deaths", "age_gap_test")


@step(
    "fits",
    after=("lifetimes",),
    writes=_RANKING_TABLES,
    checks={
        "ranking_possible": Check("The lifetimes have the timing and the deaths to rank on", False)
    },
    needs=lambda settings: settings.fit.compare is not None,
    calibrates=True,
    doing="ranking the models",
)
def model_ranking(lifetimes: pl.DataFrame, settings: Settings, spread: Mapper, say: Say) -> Outcome:
    """Independence, every copula, Markov and bereavement on one likelihood."""
    fit = settings.fit
    assert fit.compare is not None

    def progress(done: int, total: int) -> None:
        if lifetimes.height > 5000:
            say(f"ranking: {done} of {total}")

    try:
        found = rank_models(
            lifetimes, fit.compare, fit.copula, fit.bereavement.ages[0], spread, progress
        )
    except ModelError as error:
        # No reserve depends on the ranking, so the run goes on.
        return Outcome(
            checks={"ranking_possible": Finding(False, f"The models are not ranked: {error}")}
        )
    return Outcome(
        {"verdict": " ".join(verdicts.of_ranking(found.ranking, found.age_gap))},
        {"ranking_possible": Finding(True, "They have")},
        dict(zip(_RANKING_TABLES, vars(found).values(), strict=True)),
    )


@step(
    "fits",
    after=("families",),
    writes=("family_fits", "family_fit_tree"),
    needs=has("families"),
    calibrates=True,
)
def family_fits(families: pl.DataFrame, settings: Settings) -> Outcome:
    """Hierarchical copulas beside unnested ones, and the tree selected."""
    ages = families.pivot("life", index="family_no", values="age").drop("family_no")
    fits, tree = fit_family(ages, settings.fit.family)
    selected = fits.filter("selected").select("family", "tree").row(0, named=True)
    return Outcome(selected, tables={"family_fits": fits, "family_fit_tree": tree})
