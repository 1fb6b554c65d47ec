"""A stress is a function from a basis to another basis. `revalue` values a book on any of them."""

from typing import Literal

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.dependence import interval_end
from jointlife.engine.settings.basis import (
    Basis,
    Curve,
    Improvements,
    Multipliers,
    Scenario,
    Segment,
    Segments,
)
from jointlife.engine.settings.models import BySex, ModelSettings, Parameters, as_keys

BASIS_POINT = 0.0001


def _raised(basis: ValuationBasis, change: float, *tables: str) -> dict[str, pl.DataFrame]:
    present = (name for name in tables if name in basis.tables)
    return {name: basis.tables[name].with_columns(pl.col("rate") + change) for name in present}


def shift_interest(basis: ValuationBasis, change: float) -> ValuationBasis:
    """Every effective spot rate plus the change: 0.01 for one percentage point."""
    match basis.settings.basis.interest:
        case Curve():
            return basis.changed(tables=_raised(basis, change, "yield_curve"))
        case Segments(segments=rates) as segments:
            moved = segments.model_copy(update={"segments": tuple(r + change for r in rates)})
            return basis.changed({"interest": moved})
        case rate:
            return basis.changed({"interest": rate + change})


def shift_inflation(basis: ValuationBasis, change: float) -> ValuationBasis:
    """Every spot rate of every index plus the change. The past stays as it was."""
    indices = {}
    for name, index in basis.settings.inflation.items():
        rate = index.rate + change if isinstance(index.rate, float) else index.rate
        indices[name] = index.model_copy(update={"rate": rate, "past": basis.indices[name].past})
    return basis.changed(tables=_raised(basis, change, "inflation_curves"), inflation=indices)


def shift_improvement(basis: ValuationBasis, change: float) -> ValuationBasis:
    """Every yearly rate of improvement plus the change, in every segment, from its table's year.

    A basis with no improvement gets the change alone, from the valuation year.
    """

    def raised(settings: Basis | Segment) -> dict[str, object]:
        match settings.improvement:
            case float(rate):
                return {"improvement": rate + change}
            case Improvements() as by_sex:
                rates = {sex: rate + change for sex, rate in by_sex}
                return {"improvement": by_sex.model_copy(update=rates)}
        return {}

    given, keys, segments = basis.settings.basis, raised(basis.settings.basis), {}
    if given.improvement is None:
        keys = {"improvement": change, "table_year": basis.today.year}
    for name, segment in basis.settings.mortality.items():
        if segment.improvement is not None:
            year = {"table_year": segment.table_year or given.table_year}
        else:
            year = {"table_year": None} if given.improvement is None else {}
        segments[name] = segment.model_copy(update=raised(segment) | year)
    scales = _raised(basis, change, "improvement_rates", "segment_improvement_rates")
    return basis.changed(keys, scales, mortality=segments)


def scale_mortality(basis: ValuationBasis, factor: float) -> ValuationBasis:
    """Every q times the factor, in every segment."""

    def scaled(by_sex: Multipliers | None) -> dict[str, Multipliers | None]:
        # A segment with no multiplier follows the basis's.
        both = by_sex and by_sex.model_copy(update={sex: m * factor for sex, m in by_sex})
        return {"mortality_multiplier": both}

    segments = {
        name: segment.model_copy(update=scaled(segment.mortality_multiplier))
        for name, segment in basis.settings.mortality.items()
    }
    return basis.changed(scaled(basis.settings.basis.mortality_multiplier), mortality=segments)


def extrapolate(basis: ValuationBasis) -> ValuationBasis:
    """With the life table continued to age 120."""
    return basis.changed({"extrapolate": True})


def _fixed_at(settings: ModelSettings, parameters: Parameters) -> ModelSettings:
    keys = {k: BySex(**v) if isinstance(v, dict) else v for k, v in as_keys(parameters).items()}
    return settings.model_copy(update=keys)


def move_dependence(basis: ValuationBasis, end: Literal["low", "high"]) -> ValuationBasis:
    """With each fitted dependence at that end of its 95% interval."""
    models = dict(basis.settings.all_models)
    for name, settings in models.items():
        if moved := interval_end(settings, basis.tables, 1 if end == "high" else -1):
            models[name] = _fixed_at(settings, moved)
    return basis.changed(models=models)


def vary_parameters(basis: ValuationBasis, name: str) -> ValuationBasis:
    """With this model alone, followed by a model for each variant of its `Uncertainty`.

    As models of one basis, they share one projection.
    """
    settings = basis.settings.all_models[name]
    variants = {
        f"{name}, variant {number}": _fixed_at(settings, parameters)
        for number, parameters in enumerate(basis.uncertainty(name).variants, 1)
    }
    return basis.changed(models={name: settings, **variants})


def under_scenario(basis: ValuationBasis, scenario: Scenario) -> ValuationBasis:
    if scenario.interest:
        basis = shift_interest(basis, scenario.interest)
    if scenario.inflation:
        basis = shift_inflation(basis, scenario.inflation)
    if scenario.improvement:
        basis = shift_improvement(basis, scenario.improvement)
    if scenario.mortality != 1:
        basis = scale_mortality(basis, scenario.mortality)
    return move_dependence(basis, scenario.dependence) if scenario.dependence else basis
