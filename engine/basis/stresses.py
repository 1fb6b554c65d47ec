"""A stress is a function from a basis to another basis. `revalue` values a book on any of them."""

from typing import Literal

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.dependence import interval_end
from jointlife.engine.settings.basis import Multipliers, Scenario
from jointlife.engine.settings.models import BySex, ModelSettings, Parameters, as_keys

BASIS_POINT = 0.0001


def shift_interest(basis: ValuationBasis, change: float) -> ValuationBasis:
    """Every effective spot rate plus the change: 0.01 for one percentage point."""
    if isinstance(rate := basis.settings.basis.interest, float):
        return basis.changed({"interest": rate + change})
    curve = basis.tables["yield_curve"].with_columns(pl.col("rate") + change)
    return basis.changed(tables={"yield_curve": curve})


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
    if scenario.mortality != 1:
        basis = scale_mortality(basis, scenario.mortality)
    return move_dependence(basis, scenario.dependence) if scenario.dependence else basis
