"""Builds the engine's mortality, interest and models from settings and validated tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import polars as pl
from jointlife.engine.assumptions.decrements import Causes, DecrementTable
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.assumptions.mortality import AGES, SEXES, Mortality
from jointlife.engine.contracts.products import Product, split_move
from jointlife.engine.copulas import Copula
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation.bereavement_fit import at_interval_end, bereavement_of, nudges
from jointlife.engine.estimation.copula_fit import Z95, copula_of
from jointlife.engine.estimation.family_fit import tree_frame, tree_of
from jointlife.engine.estimation.markov_fit import alphas_of
from jointlife.engine.models.base import COUPLE_STATES, LIVES, Model
from jointlife.engine.models.bereavement import BereavedCouple, Bereavement
from jointlife.engine.models.decrement import ACTIVE, Decrements
from jointlife.engine.models.dependent import CopulaCouple, Dependent
from jointlife.engine.models.intensities import Intensity
from jointlife.engine.models.joint_survival import (
    FrechetBound,
    Independent,
)
from jointlife.engine.models.lives import Lives
from jointlife.engine.models.markov import Alphas, MarkovCouple
from jointlife.engine.models.multistate import Multistate
from jointlife.engine.models.survivor import TableSurvivor
from jointlife.engine.policies.book import serves
from jointlife.engine.pricing.premiums import Uncertain
from jointlife.engine.settings import models as kinds
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.basis import Basis, Improvements, Scenario

# The basis's tables of mortality, and those in which the segments keep their own.
SEGMENT_TABLES = {
    "life_table": "segment_life_tables",
    "select_rates": "segment_select_rates",
    "generation_rates": "segment_generation_rates",
    "improvement_rates": "segment_improvement_rates",
}
MORTALITY_TABLES = (*SEGMENT_TABLES, *SEGMENT_TABLES.values())
BASIS_TABLES = (*MORTALITY_TABLES, "yield_curve")
MODEL_TABLES = ("transition_rates", "decrement_rates")
FIT_TABLES = ("copula_fits", "markov_fits", "bereavement_fits", "family_fit_tree")
TABLES = (*BASIS_TABLES, *MODEL_TABLES, *FIT_TABLES)


@dataclass(frozen=True, eq=False)
class ValuationBasis:
    """Small enough to send to a worker. With `unfitted`, independence stands in for each fit,
    which is all that validating policies needs."""

    settings: Assumptions
    tables: Mapping[str, pl.DataFrame]
    today: date
    scenario: Scenario = field(default_factory=Scenario)
    unfitted: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves the cached models and their tables behind.
        return ValuationBasis, (
            self.settings,
            self.tables,
            self.today,
            self.scenario,
            self.unfitted,
        )

    def _table(self, name: str) -> pl.DataFrame | None:
        table = self.tables.get(name)
        return None if table is None or table.is_empty() else table

    @cached_property
    def products(self) -> dict[str, Product]:
        return self.settings.all_products

    @cached_property
    def interest(self) -> Interest:
        rate = self.settings.basis.interest
        if isinstance(rate, float):
            return Interest((rate,)).shifted(self.scenario.interest)
        curve = self.tables["yield_curve"].sort("term")
        return Interest(tuple(curve["rate"]), tuple(curve["term"])).shifted(self.scenario.interest)

    @cached_property
    def mortality(self) -> Mortality:
        *usual, usual_improvement = map(self._table, SEGMENT_TABLES)
        segments = []
        for name, segment in self.settings.mortality.items():
            *own, improvement = (self._of_segment(table, name) for table in SEGMENT_TABLES.values())
            segments.append(
                self._mortality(
                    segment.applied_to(self.settings.basis),
                    *(usual if segment.life_table is None else own),
                    improvement=usual_improvement if segment.improvement is None else improvement,
                )
            )
        whole = self._mortality(self.settings.basis, *usual, improvement=usual_improvement)
        return replace(whole, segments=tuple(segments))

    def _of_segment(self, table: str, name: str) -> pl.DataFrame | None:
        rows = self._table(table)
        return None if rows is None or name not in rows["segment"] else rows.filter(segment=name)

    def _mortality(
        self, basis: Basis, *tables: pl.DataFrame | None, improvement: pl.DataFrame | None
    ) -> Mortality:
        (table, select, generations), level, stress = (
            tables,
            basis.improvement,
            self.scenario.mortality,
        )
        assert table is not None
        if isinstance(level, float | Improvements):
            rates = [level] * 2 if isinstance(level, float) else [level.M, level.F]
            years = pl.Series([None] * 2, dtype=pl.Int64)
            improvement = pl.DataFrame({"sex": SEXES, "age": 0, "year": years, "rate": rates})
        return Mortality(
            table,
            select=select if basis.select else None,
            generations=generations,
            extrapolate=basis.extrapolate,
            age_shift=(basis.age_shift.M, basis.age_shift.F),
            improvement=improvement,
            table_year=basis.table_year or 0,
            multiplier=(
                basis.mortality_multiplier.M * stress,
                basis.mortality_multiplier.F * stress,
            ),
            unisex=basis.unisex,
            fractional_ages=basis.fractional_ages,
        )

    @cached_property
    def models(self) -> dict[tuple[str, int], Model]:
        """By name and number of lives: independence serves couples and families alike."""
        result: dict[tuple[str, int], Model] = {}
        for name, settings in self.settings.all_models.items():
            try:
                result |= {(name, model.lives): model for model in self._build(name, settings)}
            except ModelError as error:
                raise ModelError(f"jointlife.toml, models.{name}: {error}") from None
        return result

    def serving(self, product: str, lives: int) -> dict[str, Model]:
        """The models that value this product on so many lives.

        One life goes under the couple models, unless a model of one life has the product's states.
        """
        own = self.products[product]
        found = {
            name: model
            for (name, count), model in self.models.items()
            if count == lives and serves(model, own) and name in (own.models or (name,))
        }
        if lives == 1 and not found:
            return {n: m for n, m in self.serving(product, 2).items() if isinstance(m, Lives)}
        return found

    def products_of(self, name: str, lives: int) -> dict[str, Product]:
        return {key: p for key, p in self.products.items() if name in self.serving(key, lives)}

    def fit_row(self, settings: kinds.CopulaModel) -> dict[str, Any]:
        """The row of the fits that a model with no theta stands for."""
        if (fits := self._table("copula_fits")) is None:
            raise ModelError("there is no fitted copula yet; run the recalibration first")
        wanted = {"family": settings.family, "orientation": settings.orientation}
        if not (wanted := {column: value for column, value in wanted.items() if value}):
            return fits.filter("selected").row(0, named=True)
        candidates = fits.filter(pl.col("family") != "independence", **wanted)
        if (sound := candidates.filter(status="fitted")).height:
            return sound.sort("rank").row(0, named=True)
        why = candidates["note"][0] if candidates.height else "it is not in fit.copula"
        raise ModelError(f"no sound fit of {' '.join(wanted.values())} ({why}); give a theta")

    def copula(self, settings: kinds.CopulaModel) -> Copula:
        if settings.fixed or self.unfitted:
            return settings.fixed or Copula()
        row, end = self.fit_row(settings), self.scenario.dependence
        return copula_of(row, f"theta_{end}" if end and row["theta_low"] is not None else "theta")

    def _margins(self) -> dict[str, float]:
        fits = self.tables["markov_fits"]
        return dict(zip(fits["parameter"], fits["std_error"] * Z95, strict=True))

    def alphas(self, settings: kinds.MarkovModel) -> Alphas:
        if settings.fixed or self.unfitted:
            return settings.fixed or Alphas(0, 0, 0, 0)
        if (fits := self._table("markov_fits")) is None:
            raise ModelError("there are no fitted alphas yet; run the recalibration first")
        alphas = alphas_of(fits)
        if self.scenario.dependence is None:
            return alphas
        # Raising any of them widens the gap between the married and the widowed.
        sign = 1 if self.scenario.dependence == "high" else -1
        return alphas.moved({name: sign * margin for name, margin in self._margins().items()})

    def bereavement(self, settings: kinds.BereavementModel) -> Bereavement:
        if settings.fixed or self.unfitted:
            return settings.fixed or Bereavement((1, 1), (0, 0), (0, 0), 1)
        if (fits := self._table("bereavement_fits")) is None:
            raise ModelError("there is no fitted bereavement yet; run the recalibration first")
        fitted, covariance = bereavement_of(fits)
        if self.scenario.dependence is None:
            return fitted
        return at_interval_end(fitted, covariance, 1 if self.scenario.dependence == "high" else -1)

    def tree(self, settings: kinds.HierarchicalModel) -> pl.DataFrame:
        if fixed := settings.fixed:
            return tree_frame(fixed, list(settings.lives))
        if (tree := self._table("family_fit_tree")) is None:
            raise ModelError("there is no fitted tree yet; run the recalibration first")
        return tree

    def _couple(self, dependence: Copula | Alphas | Bereavement, survivor: str) -> Model:
        model: Lives
        if isinstance(dependence, Bereavement) and not any(dependence.initial):
            dependence = dependence.without_fading
        if isinstance(dependence, Bereavement):
            model = BereavedCouple(self.mortality, dependence)
        elif isinstance(dependence, Alphas):
            model = MarkovCouple(self.mortality, dependence)
        elif dependence.family == "independence":
            model = Independent(self.mortality)
        else:
            model = CopulaCouple(self.mortality, dependence)
        return TableSurvivor(model) if survivor == "table" else model

    def _build(self, name: str, settings: kinds.ModelSettings) -> Iterator[Model]:
        match settings:
            case kinds.IndependentModel():
                yield from (Independent(self.mortality, lives) for lives in (2, 3))
            case kinds.FrechetModel():
                yield FrechetBound(self.mortality, settings.bound == "upper")
            case kinds.CopulaModel():
                yield self._couple(self.copula(settings), settings.survivor)
            case kinds.MarkovModel():
                yield self._couple(self.alphas(settings), settings.survivor)
            case kinds.BereavementModel():
                yield self._couple(self.bereavement(settings), settings.survivor)
            case kinds.HierarchicalModel() if self.unfitted:
                yield Independent(self.mortality, 3)
            case kinds.HierarchicalModel():
                yield Dependent(self.mortality, tree_of(self.tree(settings), list(LIVES)).cdf, 3)
            case kinds.MultistateModel():
                yield self._multistate(name, settings)
            case kinds.DecrementModel():
                yield self._decrements(name, settings)

    def uncertain(self, name: str) -> Uncertain:
        settings, model = self.settings.all_models[name], self.models[name, 2]
        if isinstance(settings, kinds.CopulaModel) and not settings.fixed:
            if (row := self.fit_row(settings))["theta_low"] is not None:
                ends = (copula_of(row, end) for end in ("theta_low", "theta_high"))
                return Uncertain(
                    model, ends=tuple(self._couple(c, settings.survivor) for c in ends)
                )
        elif isinstance(settings, kinds.MarkovModel) and not settings.fixed:
            moved = (
                self.alphas(settings).moved({k: margin}) for k, margin in self._margins().items()
            )
            return Uncertain(model, nudged=tuple(self._couple(a, settings.survivor) for a in moved))
        elif isinstance(settings, kinds.BereavementModel) and not settings.fixed:
            nudged, spread = nudges(*bereavement_of(self.tables["bereavement_fits"]))
            models = tuple(self._couple(own, settings.survivor) for own in nudged)
            return Uncertain(model, nudged=models, spread=spread)
        return Uncertain(model)

    def _by_age(self, name: str, move: str) -> Floats:
        rates = self.tables["transition_rates"].filter(model=name, transition=move)
        result = np.full((2, AGES), np.nan)
        result[(rates["sex"] == "F").cast(pl.Int64), rates["age"]] = rates["rate"]
        return result

    def _multistate(self, name: str, settings: kinds.MultistateModel) -> Multistate:
        transitions = []
        for move, rate in settings.transitions.items():
            level, scale, base = rate.makeham or (0.0, 0.0, 1.0)
            terms = zip_longest((rate.constant + level,), rate.polynomial, fillvalue=0.0)
            transitions.append(
                Intensity(
                    *split_move(move),
                    life=LIVES.index(rate.life),
                    polynomial=tuple(a + b for a, b in terms),
                    gompertz=(scale, base),
                    life_table=rate.life_table,
                    by_age=self._by_age(name, move) if rate.file else None,
                    by_duration=rate.by_duration,
                )
            )
        spells: dict[str, set[float]] = {}
        for product in self.products.values():
            if product.states <= set(settings.states) and name in (product.models or (name,)):
                for state, edges in product.spells.items():
                    spells.setdefault(state, set()).update(edges)
        return Multistate(
            self.mortality,
            settings.states,
            tuple(transitions),
            yearly=bool(settings.probabilities),
            lives=settings.lives,
            ages=settings.ages,
            spells=spells,
            duration_steps=settings.duration_steps,
            tolerance=settings.tolerance,
        )

    def _decrements(self, name: str, settings: kinds.DecrementModel) -> Decrements:
        rates = self.tables["decrement_rates"].filter(model=name)
        names = tuple(rates.sort("position")["cause"].unique(maintain_order=True))
        if wrong := (settings.instants.keys() - set(names)) | ({ACTIVE} & set(names)):
            raise ModelError(f"'{wrong.pop()}' cannot be a cause; the table has {', '.join(names)}")
        causes, tables = Causes(names, settings.assumption, settings.instants), {}
        for (sex,), part in rates.sort("age", "position").group_by("sex"):
            values = part["rate"].to_numpy().reshape(-1, len(names))
            ages = part["age"].unique(maintain_order=True).to_numpy()
            tables[SEXES.index(str(sex))] = DecrementTable.read(
                causes, ages, values, settings.given
            )
        return Decrements(self.mortality, tables)

    @cached_property
    def last_age(self) -> int:
        """The youngest age at which the life table closes for either sex."""
        every = (self.mortality, *self.mortality.segments)
        return min(own.age_range(sex)[1] for own in every for sex in own.sexes)

    @cached_property
    def extrapolated(self) -> "ValuationBasis":
        longer = self.settings.basis.model_copy(update={"extrapolate": True})
        return replace(self, settings=self.settings.model_copy(update={"basis": longer}))

    @cached_property
    def headline_models(self) -> list[str]:
        """The models that head the liability: those of a couple, or failing any, the first."""
        reserving = {key: model for key, model in self.models.items() if model.has_reserves}
        couples = [name for (name, _), model in reserving.items() if model.states == COUPLE_STATES]
        return couples or [name for name, _ in reserving][:1]

    def uses_life_table(self, name: str) -> bool:
        settings = self.settings.all_models[name]
        if isinstance(settings, kinds.MultistateModel):
            return any(rate.life_table for rate in settings.transitions.values())
        return not isinstance(settings, kinds.DecrementModel)

    def is_stressed(self, name: str, scenario: Scenario) -> bool:
        """Whether the scenario changes anything that this model uses."""
        fitted = (name, 2) in self.models and self.uncertain(name).others
        mortality = self.uses_life_table(name) and scenario.mortality != 1
        return bool(scenario.interest or mortality or (fitted and scenario.dependence))

    def under(self, scenario: Scenario) -> "ValuationBasis":
        stressed = replace(self, scenario=scenario)
        if scenario.mortality == 1 and scenario.dependence is None:
            # Models know nothing of interest, so their tables need not be built again.
            vars(stressed).update(mortality=self.mortality, models=self.models)
        return stressed
