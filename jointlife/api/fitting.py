"""Reading a life table, fitting and ranking the dependence, and building the 2-D table."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import polars as pl

from jointlife.api.arguments import (
    Data,
    Dependence,
    Frame,
    LifeTable,
    as_frame,
    as_input,
    as_model,
    as_models,
    as_settings,
    life_tables,
    reader_and_basis,
    reader_of,
    warn,
)
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.copulas import Copula
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation import ranking
from jointlife.engine.estimation.bereavement_fit import (
    BereavementFit,
    bereavement_of,
    doubt_about_fading,
)
from jointlife.engine.estimation.copula_fit import copula_of, fit_copulas, too_strong, unconverged
from jointlife.engine.estimation.experience import summary_of
from jointlife.engine.estimation.markov_fit import MarkovFit
from jointlife.engine.estimation.unrecorded import unrecorded_deaths
from jointlife.engine.models.bereavement import Bereavement
from jointlife.engine.results import tables
from jointlife.engine.settings.source import Source
from jointlife.warehouse.checks.fits import improvement_applies
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.experience import census as census_input
from jointlife.warehouse.presentation.verdicts import doubt_about_ranking
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.steps import calibration
from jointlife.warehouse.steps.valuing import group_names

_READING = [name for name in Source.model_fields if name != "path"]


def read_life_table(path: LifeTable, *, sex: str | None = None, **options: Any) -> pl.DataFrame:
    """`sex`, `age` and `qx` from any layout that the pipeline reads, with any reading options.

    These three columns cannot hold select rates or generations. To use those, give the path and
    its options to `value`.
    """

    def with_options(table: Any) -> dict[str, Any]:
        return options | (dict(table) if isinstance(table, Mapping) else {"path": table})

    if sex not in (None, "M", "F"):
        raise InputError(f"sex is {sex!r}; give M or F")
    if isinstance(path, Mapping) and "path" not in path:
        tables = life_tables({its_sex: with_options(table) for its_sex, table in path.items()})
    else:
        tables = life_tables({sex: with_options(path)} if sex else with_options(path))
    if tables["generation_rates"].height:
        raise InputError(
            f"{path} is generational, with rates by age and year; set `year` to read one year's, "
            "or give its path to `value` to use them all"
        )
    if tables["select_rates"].height:
        _caution(
            f"{path} has select rates, which are left out; give its path to `value` to use them"
        )
    return tables["life_table"]


def _read(
    lifetimes: Data, settings: Settings, options: dict[str, Any], mortality: Mortality | None
) -> pl.DataFrame:
    given, findings = as_input("lifetimes", lifetimes, options), Findings()
    rows = reader_of(settings).lifetimes(findings, given)["lifetimes"]
    if missing := unrecorded_deaths(rows, mortality, tuple(settings.mortality)):
        findings.warnings.append(missing)
    warn(findings, stacklevel=4)
    return rows


def _taken(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


def _on_basis(
    life_table: LifeTable, options: dict[str, Any], **tables: Any
) -> tuple[Settings, ValuationBasis]:
    """What is left of the options are `mortality` and the keys of [basis]."""
    tables |= _taken(options, ["mortality"])
    reader, basis = reader_and_basis(life_table, basis={"interest": 0.0} | options, **tables)
    return reader.settings, basis


def _caution(*messages: str | None) -> None:
    for message in filter(None, messages):
        warnings.warn(message, stacklevel=3)


def fit_copula(
    lifetimes: Data,
    *,
    life_table: LifeTable | None = None,
    diagnostics: bool = True,
    **options: Any,
) -> pl.DataFrame:
    """The rows of `copula_fits`. Options are those of [fit.copula] and of inputs.lifetimes.

    Without `diagnostics`, goodness of fit is left out, which is faster on many couples.
    """
    reading = _taken(options, _READING)
    # A copula has no common shock, so there is none to warn of.
    settings = as_settings(fit={"copula": options, "bereavement": {"common_shock_days": 0}})
    rates = None if life_table is None else life_tables(life_table)["life_table"]
    couples = _read(lifetimes, settings, reading, None if rates is None else Mortality(rates))
    if not diagnostics and settings.fit.copula.criterion not in ("aic", "bic"):
        raise InputError("that criterion is a measure of goodness of fit; set diagnostics=True")
    fits = fit_copulas(couples, settings.fit.copula, rates, diagnostics=diagnostics).fits
    _caution(too_strong(fits), unconverged(fits))
    return fits


def selected_copula(fits: Frame) -> Copula:
    """The copula that `fit_copula` selected."""
    return copula_of(as_frame("fits", fits).filter("selected").row(0, named=True))


def fit_markov(data: Data, life_table: LifeTable, **options: Any) -> pl.DataFrame:
    """The rows of `markov_fits`, from a census or, with source="couples", from lifetimes.

    Options are those of [fit.markov], of the input, and of the [basis] that the alphas will scale.
    """
    reading, fitting = _taken(options, _READING), _taken(options, MarkovFit.model_fields)
    settings, basis = _on_basis(life_table, options, fit={"markov": fitting})
    if settings.fit.markov.source == "census":
        (files, source), findings = as_input("census", data, reading), Findings()
        rows = census_input.read_census(files, source, findings)
        warn(findings)
        year = source.middle_year
        dated = improvement_applies(basis, year is not None, "census")
    else:
        rows, year = _read(data, settings, reading, basis.mortality), None
        dated = improvement_applies(basis, not rows["birth_x"].has_nulls(), "lifetimes")
    _caution(dated.concern if settings.fit.markov.reference == "life_table" else None)
    return calibration.markov_fits(
        calibration.exposures_of(rows, settings, basis, year), rows, settings
    )


def fit_bereavement(lifetimes: Data, life_table: LifeTable, **options: Any) -> pl.DataFrame:
    """The rows of `bereavement_fits`. Options are those of [fit.bereavement], of inputs.lifetimes,
    and of the [basis] that the multipliers will scale."""
    reading, fitting = _taken(options, _READING), _taken(options, BereavementFit.model_fields)
    settings, basis = _on_basis(life_table, options, fit={"bereavement": fitting})
    rows = _read(lifetimes, settings, reading, basis.mortality)
    fits = calibration.bereavement_fits(rows, settings, basis)
    dated = improvement_applies(basis, not rows["birth_x"].has_nulls(), "lifetimes")
    _caution(dated.concern, doubt_about_fading(fits))
    return fits


def fitted_bereavement(fits: Frame) -> Bereavement:
    """The model that `fit_bereavement` found."""
    return bereavement_of(as_frame("fits", fits))[0]


def rank_models(lifetimes: Data, **options: Any) -> pl.DataFrame:
    """The rows of `model_ranking`. Options are those of [fit.compare], [fit.copula] and
    inputs.lifetimes."""
    reading, fitting = _taken(options, _READING), _taken(options, ranking.Compare.model_fields)
    inputs = {"life_table": "life_table", "lifetimes": "lifetimes"}
    settings = as_settings(inputs=inputs, fit={"compare": fitting, "copula": options})
    fit, rows = settings.fit, _read(lifetimes, settings, reading, None)
    assert fit.compare is not None
    with ThreadPoolExecutor(2) as pool:
        youngest = fit.bereavement.ages[0]
        ranked = ranking.rank_models(rows, fit.compare, fit.copula, youngest, pool.map).ranking
    _caution(doubt_about_ranking(ranked, pl.DataFrame()))
    return ranked


def experience(
    lifetimes: Data,
    life_table: LifeTable,
    models: Mapping[str, Dependence] | None = None,
    *,
    group_by: Sequence[str] = (),
    summary: bool = False,
    **options: Any,
) -> pl.DataFrame:
    """The rows of `experience`, or of `experience_summary`. Options are `common_shock_days` and
    those of inputs.lifetimes and of [basis]."""
    reading, window = _taken(options, _READING), _taken(options, ["common_shock_days"])
    named = as_models(models)
    tables = {"models": named, "results": {"group_by": group_by}, "fit": {"bereavement": window}}
    settings, basis = _on_basis(life_table, options, **tables)
    rows = _read(lifetimes, settings, reading, basis.mortality)
    cells, groups = calibration.experience_of(rows, settings, basis)
    return summary_of(cells, groups) if summary else cells.rename(group_names(groups, "experience"))


def joint_life_table(
    life_table: LifeTable, model: Dependence | None = None, **options: Any
) -> pl.DataFrame:
    """`age_x`, `age_y`, `lxy` and `dxy` for a man and a woman; independent if no model is given."""
    settings, basis = _on_basis(life_table, options, models={"model": as_model(model or Copula())})
    built = basis.models.get(("model", 2))
    if built is None or not built.tracks_lives:
        raise ModelError(
            "a 2-D life table needs an independent, copula, markov, bereavement or frechet model"
        )
    return tables.joint_life_table(built, getattr(settings.models["model"], "start_age", 0))
