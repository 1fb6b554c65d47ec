"""A stress is a function from a basis to another basis. `revalue` values a book on any of them."""

from collections.abc import Mapping
from typing import Literal

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.dependence import interval_end
from jointlife.engine.settings.basis import Multipliers, Scenario
from jointlife.engine.settings.models import BySex, Parameters, as_keys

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


def fix_parameters(basis: ValuationBasis, by_model: Mapping[str, Parameters]) -> ValuationBasis:
    """With these parameters in place of those models' fitted ones."""
    models = dict(basis.settings.all_models)
    for name, parameters in by_model.items():
        keys = {k: BySex(**v) if isinstance(v, dict) else v for k, v in as_keys(parameters).items()}
        models[name] = models[name].model_copy(update=keys)
    return basis.changed(models=models)


def move_dependence(basis: ValuationBasis, end: Literal["low", "high"]) -> ValuationBasis:
    """With each fitted dependence at that end of its 95% interval."""
    ends = {
        name: interval_end(settings, basis.tables, 1 if end == "high" else -1)
        for name, settings in basis.settings.all_models.items()
    }
    return fix_parameters(basis, {name: moved for name, moved in ends.items() if moved})


def variants(basis: ValuationBasis, name: str) -> list[ValuationBasis]:
    """A basis for each variant of a model's `Uncertainty`."""
    return [fix_parameters(basis, {name: each}) for each in basis.uncertainty(name).variants]


def under_scenario(basis: ValuationBasis, scenario: Scenario) -> ValuationBasis:
    if scenario.interest:
        basis = shift_interest(basis, scenario.interest)
    if scenario.mortality != 1:
        basis = scale_mortality(basis, scenario.mortality)
    return move_dependence(basis, scenario.dependence) if scenario.dependence else basis
