"""The fits that stand on the basis, for the assets and the API alike."""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.estimation import bereavement_fit, experience, exposures, markov_fit
from jointlife.engine.estimation.observed import Observed
from jointlife.engine.models.joint_survival import Independent
from jointlife.warehouse.config.settings import Settings

_COUPLES = 'fit.markov.source = "couples"'


def exposures_of(
    rows: pl.DataFrame, settings: Settings, basis: ValuationBasis, census_year: int | None
) -> pl.DataFrame:
    """From the census or the lifetimes, whichever the Markov fit takes."""
    if settings.fit.markov.source == "census":
        return exposures.with_expected(exposures.from_census(rows), basis.mortality, census_year)
    observed = settings.fit.observed(rows, settings.fit.markov, _COUPLES)
    return exposures.from_couples(observed, basis.mortality, tuple(settings.mortality))


def markov_fits(exposed: pl.DataFrame, lifetimes: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    options, shocks = settings.fit.markov, None
    if options.source == "couples":
        observed = settings.fit.observed(lifetimes, options, _COUPLES)
        shocks = None if observed.shock_days is None else observed.shocks
    return markov_fit.fit_markov(exposed, options, shocks)


def bereavement_fits(
    lifetimes: pl.DataFrame, settings: Settings, basis: ValuationBasis
) -> pl.DataFrame:
    options = settings.fit.bereavement
    observed = settings.fit.observed(lifetimes, options, "the bereavement model")
    return bereavement_fit.fit_bereavement(
        observed, basis.mortality, tuple(settings.mortality), options.ages
    )


def experience_of(
    lifetimes: pl.DataFrame, settings: Settings, basis: ValuationBasis
) -> tuple[pl.DataFrame, list[str]]:
    """The cells, and the groups' columns among them."""
    observed: Observed = settings.fit.observed(
        lifetimes, settings.fit.bereavement, "the experience"
    )
    models = {
        name: model for (name, _), model in basis.models.items() if experience.has_forces(model)
    }
    groups = [name for name in settings.results.group_columns if name in lifetimes]
    models = models or {"independent": Independent(basis.mortality)}
    return experience.experience(
        observed, basis.mortality, tuple(settings.mortality), models, groups
    ), groups
