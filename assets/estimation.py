"""The basis's mortality, and the fits of each kind of dependence."""

from dataclasses import asdict

import dagster as dg
import polars as pl
from jointlife.assets.declaring import Result, ThisRun, out, stage, warns
from jointlife.assets.recording import checked, recorded
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation import grouping
from jointlife.engine.estimation.bereavement_fit import doubt_about_fading
from jointlife.engine.estimation.copula_fit import fit_copulas, too_strong
from jointlife.engine.estimation.family_fit import fit_family
from jointlife.engine.estimation.markov_fit import alphas_of
from jointlife.engine.estimation.ranking import rank_models
from jointlife.warehouse.checks import fits as checks
from jointlife.warehouse.checks.finding import Finding
from jointlife.warehouse.presentation import verdicts
from jointlife.warehouse.steps import calibration

_DATED = "The data have the dates that the basis's improvement needs"
# With fewer couples, the fits are over before a line of progress could be read.
_MANY_COUPLES = 5000


@dg.asset(deps=["life_table", "assumptions"], **stage("basis"))
@recorded
def mortality(run: ThisRun) -> Result:
    """Each life's mortality after the basis's adjustments. The fits and the models stand on it."""
    curves = run.basis.mortality
    return dg.MaterializeResult(
        value=curves, metadata={"fingerprint": curves.fingerprint, "segments": len(curves.segments)}
    )


@dg.asset(**stage("grouped", "grouped_lifetimes", calibrates=True))
@recorded
def grouped_lifetimes(run: ThisRun, lifetimes: pl.DataFrame) -> Result:
    """Couples counted by each life's age group."""
    if lifetimes.is_empty():
        return dg.MaterializeResult()
    return dg.MaterializeResult(value=grouping.group(lifetimes, run.settings.fit.copula.age_groups))


@dg.multi_asset(
    outs=out("exposures", stage("grouped", "exposures", calibrates=True)),
    deps=["census", "lifetimes", "mortality"],
    check_specs=warns(
        "exposures",
        no_open_band="No census row in the fitted ages is an open band",
        improvement_applies=_DATED,
    ),
    can_subset=True,
)
@recorded
def exposures(run: ThisRun) -> Result:
    """Deaths, years lived and the basis's expected deaths by sex, single age and marital status."""
    settings, from_census = run.settings, run.settings.fit.markov.source == "census"
    rows = run.store.read("census" if from_census else "lifetimes")
    year = settings.sources()["inputs.census"].middle_year if from_census else None
    table = calibration.exposures_of(rows, settings, run.basis, year)
    return dg.MaterializeResult(
        value=table,
        metadata={name: float(table[name].sum()) for name in ("deaths", "exposure")},
        check_results=checked(run, **checks.of_exposures(rows, settings, run.basis, year)),
    )


@dg.multi_asset(
    outs=out(
        "copula_fits",
        stage("fits", "copula_fits", "copula_cells", "lambda_curves", calibrates=True),
    ),
    deps=["grouped_lifetimes"],
    check_specs=warns(
        "copula_fits",
        all_families_fitted="No family failed or ended on a boundary",
        searches_converged="Every fit's search reached its peak",
        dependence_within_reach="The families tried can follow the dependence",
    ),
    can_subset=True,
)
@recorded
def copula_fits(run: ThisRun, lifetimes: pl.DataFrame, life_table: pl.DataFrame) -> Result:
    """Each family in each orientation, beside independence, and the one selected."""
    options = run.settings.fit.copula

    def progress(done: int, total: int) -> None:
        if done and (options.bootstrap or lifetimes.height > _MANY_COUPLES):
            run.say(f"copula fits: {done} of {total - 1}")

    run.say("fitting copulas")
    try:
        fitted = fit_copulas(lifetimes, options, life_table, spread=run.spread, progress=progress)
    except ModelError as error:
        if checks.takes_fitted_copula(run.settings):
            raise
        # No reserve depends on the fit, and the lifetimes may still give the experience.
        unfitted = Finding.not_run("no copula is fitted")
        findings = checked(
            run,
            all_families_fitted=Finding(False, f"No copula is fitted: {error}"),
            searches_converged=unfitted,
            dependence_within_reach=unfitted,
        )
        return dg.MaterializeResult(check_results=findings)
    fits, cells, curves = vars(fitted).values()
    best = fits.filter("selected").select("family", "orientation", "method", "theta", "tau", "aic")
    return dg.MaterializeResult(
        value={"copula_fits": fits, "copula_cells": cells, "lambda_curves": curves},
        metadata=best.row(0, named=True),
        check_results=checked(
            run,
            all_families_fitted=checks.all_families_fitted(fits, run.settings),
            searches_converged=checks.searches_converged(fits),
            dependence_within_reach=Finding.unless(too_strong(fits), "The families can follow it"),
        ),
    )


@dg.multi_asset(
    outs=out("markov_fits", stage("fits", "markov_fits", calibrates=True)),
    check_specs=warns(
        "markov_fits", positive_dependence="The widowed of each sex die faster than the married"
    ),
    can_subset=True,
)
@recorded
def markov_fits(run: ThisRun, exposures: pl.DataFrame, mortality: Mortality) -> Result:
    """The four alphas, with their standard errors."""
    fits = calibration.markov_fits(exposures, run.store.read("lifetimes"), run.settings)
    return dg.MaterializeResult(
        value=fits.with_columns(basis=pl.lit(mortality.fingerprint)),
        metadata=asdict(alphas_of(fits)),
        check_results=checked(run, positive_dependence=checks.positive_dependence(fits)),
    )


@dg.multi_asset(
    outs=out("bereavement_fits", stage("fits", "bereavement_fits", calibrates=True)),
    check_specs=warns(
        "bereavement_fits",
        fading_is_clear="The data show how fast the extra mortality fades",
        improvement_applies=_DATED,
    ),
    can_subset=True,
)
@recorded
def bereavement_fits(run: ThisRun, lifetimes: pl.DataFrame, mortality: Mortality) -> Result:
    """The bereavement model's multipliers of the basis, with their covariance."""
    fits = calibration.bereavement_fits(lifetimes, run.settings, run.basis)
    is_dated = not lifetimes["birth_x"].has_nulls()
    return dg.MaterializeResult(
        value=fits.with_columns(basis=pl.lit(mortality.fingerprint)),
        metadata=dict(fits.select("parameter", "estimate").rows()),
        check_results=checked(
            run,
            fading_is_clear=Finding.unless(doubt_about_fading(fits), "The data show the fading"),
            improvement_applies=checks.improvement_applies(run.basis, is_dated, "lifetimes"),
        ),
    )


@dg.multi_asset(
    outs=out(
        "model_ranking",
        stage("fits", "model_ranking", "ranking_deaths", "age_gap_test", calibrates=True),
    ),
    check_specs=warns(
        "model_ranking",
        ranking_possible="The lifetimes have the timing and the deaths to rank on",
        ranking_converged="Every search of the ranking reached its peak",
    ),
    can_subset=True,
)
@recorded
def model_ranking(run: ThisRun, lifetimes: pl.DataFrame) -> Result:
    """Independence, every copula, Markov and bereavement on one likelihood."""
    fit = run.settings.fit
    assert fit.compare is not None

    def progress(done: int, total: int) -> None:
        if lifetimes.height > _MANY_COUPLES:
            run.say(f"ranking: {done} of {total}")

    run.say("ranking the models")
    try:
        ranked = rank_models(
            lifetimes, fit.compare, fit.copula, fit.bereavement.ages[0], run.spread, progress
        )
    except ModelError as error:
        # No reserve depends on the ranking, so the run goes on.
        impossible = Finding(False, f"The models are not ranked: {error}")
        unranked = Finding.not_run("the models are not ranked")
        return dg.MaterializeResult(
            check_results=checked(run, ranking_possible=impossible, ranking_converged=unranked)
        )
    ranking, deaths, age_gap = vars(ranked).values()
    doubt = verdicts.doubt_about_ranking(ranking, age_gap)
    return dg.MaterializeResult(
        value={"model_ranking": ranking, "ranking_deaths": deaths, "age_gap_test": age_gap},
        metadata={"verdict": " ".join(verdicts.of_ranking(ranking, age_gap))},
        check_results=checked(
            run,
            ranking_possible=Finding(True, "The models are ranked"),
            ranking_converged=Finding.unless(doubt, "Every search converged"),
        ),
    )


@dg.asset(**stage("fits", "family_fits", "family_fit_tree", calibrates=True))
@recorded
def family_fits(run: ThisRun, families: pl.DataFrame) -> Result:
    """Hierarchical copulas beside unnested ones, and the tree selected."""
    ages = families.pivot("life", index="family_no", values="age").drop("family_no")
    fits, tree = fit_family(ages, run.settings.fit.family)
    return dg.MaterializeResult(
        value={"family_fits": fits, "family_fit_tree": tree},
        metadata=fits.filter("selected").select("family", "tree").row(0, named=True),
    )
