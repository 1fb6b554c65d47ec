"""Everything that a valuation assumes: interest, mortality, models and products, at one date."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any

import polars as pl
from jointlife.engine.assumptions.inflation import Index, Rules
from jointlife.engine.assumptions.interest import Interest, SegmentRates
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.basis.dependence import Uncertainty, uncertainty_of
from jointlife.engine.basis.inflation import indices_of, rules_of
from jointlife.engine.basis.models import models_of
from jointlife.engine.basis.mortality import MORTALITY_KEYS, mortality_of
from jointlife.engine.basis.mortality import SEGMENT_TABLES as SEGMENT_TABLES
from jointlife.engine.contracts.products import Product
from jointlife.engine.core.errors import ModelError
from jointlife.engine.models.base import COUPLE_STATES, Model
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.basis import Curve, Segments

MORTALITY_TABLES = (*SEGMENT_TABLES, *SEGMENT_TABLES.values())
BASIS_TABLES = (*MORTALITY_TABLES, "yield_curve", "inflation_curves", "married_rates")
MODEL_TABLES = ("transition_rates", "decrement_rates")
FIT_TABLES = ("copula_fits", "markov_fits", "bereavement_fits", "family_fit_tree")
TABLES = (*BASIS_TABLES, *MODEL_TABLES, *FIT_TABLES)
# Keys of [basis] that shape the policies as they are read, and no later step.
READING_KEYS = ("age", "age_gap", "partner_sex", "proportion_married")
# Changing these leaves the mortality and the models as they are.
_ECONOMIC = {"interest", "yield_curve", "inflation", "increases", "inflation_curves", "models"}


@dataclass(frozen=True, eq=False)
class ValuationBasis:
    """Small enough to send to a worker. With `unfitted`, independence stands in for each fit,
    which is all that validating policies needs."""

    settings: Assumptions
    tables: Mapping[str, pl.DataFrame]
    today: date
    unfitted: bool = False
    inflation_date: date | None = None  # of its rates of inflation, if that is not today
    _built: dict[str, list[Model]] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves the cached models and their tables behind.
        state = self.settings, self.tables, self.today, self.unfitted, self.inflation_date
        return ValuationBasis, state

    @cached_property
    def products(self) -> dict[str, Product]:
        return self.settings.all_products

    @cached_property
    def interest(self) -> Interest:
        match self.settings.basis.interest:
            case Curve(margin=margin):
                return Interest.of(self.tables["yield_curve"]).plus(margin)
            case Segments(segments=rates):
                return SegmentRates(rates)
            case rate:
                return Interest((rate,))

    @cached_property
    def indices(self) -> dict[str, Index]:
        return indices_of(self.settings, self.tables, self.inflation_date or self.today, self.today)

    @cached_property
    def rules(self) -> Rules:
        return rules_of(self.settings, self.indices, self.today)

    @property
    def deflator(self) -> Index | None:
        """The index that turns payments into today's money."""
        return self.indices.get(self.settings.deflator or "")

    @cached_property
    def mortality(self) -> Mortality:
        return mortality_of(self.settings, self.tables)

    @cached_property
    def models(self) -> dict[tuple[str, int], Model]:
        """By name and number of lives: independence serves couples and families alike."""
        result: dict[tuple[str, int], Model] = {}
        segments = tuple(self.settings.mortality)
        for name, settings in self.settings.all_models.items():
            try:
                self._built[name] = self._built.get(name) or models_of(
                    name,
                    settings,
                    self.mortality,
                    segments,
                    self.products,
                    self.tables,
                    self.unfitted,
                )
            except ModelError as error:
                raise ModelError(f"jointlife.toml, models.{name}: {error}") from None
            result |= {(name, model.lives): model for model in self._built[name]}
        return result

    def serving(self, product: str, lives: int) -> dict[str, Model]:
        """The models that value this product on so many lives.

        One life goes under the couple models, unless a model of one life has the product's states.
        """
        terms = self.products[product]
        models = {
            name: model
            for (name, count), model in self.models.items()
            if count == lives and model.serves(terms) and name in (terms.models or (name,))
        }
        if lives == 1 and not models:
            return {n: model for n, model in self.serving(product, 2).items() if model.tracks_lives}
        return models

    def products_of(self, name: str, lives: int) -> dict[str, Product]:
        return {key: p for key, p in self.products.items() if name in self.serving(key, lives)}

    @property
    def couple_models(self) -> dict[str, Model]:
        return {n: model for (n, _), model in self.models.items() if model.states == COUPLE_STATES}

    @cached_property
    def headline_models(self) -> list[str]:
        """The models that head the liability: those of a couple, or failing any, the first."""
        couples = [name for name, model in self.couple_models.items() if model.has_reserves]
        return couples or [n for (n, _), model in self.models.items() if model.has_reserves][:1]

    @cached_property
    def last_age(self) -> int:
        """The youngest age at which the life table closes for either sex."""
        named = zip(self.settings.mortality, self.mortality.segments, strict=True)
        supporting = self.settings.supporting_segments
        segments = [self.mortality, *(segment for name, segment in named if name not in supporting)]
        return min(segment.age_range(sex)[1] for segment in segments for sex in segment.sexes)

    def uses_life_table(self, name: str) -> bool:
        return self.settings.all_models[name].uses_life_table

    def uncertainty(self, name: str) -> Uncertainty:
        return uncertainty_of(self.settings.all_models[name], self.tables)

    def changed(
        self,
        keys: Mapping[str, Any] = {},
        tables: Mapping[str, pl.DataFrame] = {},
        **settings: Any,
    ) -> "ValuationBasis":
        """With these keys of [basis], tables and other settings replaced."""
        basis = self.settings.basis.model_copy(update=keys)
        changed = replace(
            self,
            settings=self.settings.model_copy(update={"basis": basis, **settings}),
            tables={**self.tables, **tables},
        )
        if self._built and {*keys, *tables, *settings} <= _ECONOMIC:
            # The mortality stands, and so do the other models, with all that they have solved.
            vars(changed)["mortality"] = self.mortality
            for name, model in changed.settings.all_models.items():
                if name in self._built and model == self.settings.all_models[name]:
                    changed._built[name] = self._built[name]
        return changed

    def is_same_for(self, name: str, other: "ValuationBasis") -> bool:
        """Whether this model must give a policy the same reserve on the other basis."""
        mine, theirs, uses_mortality = self.settings, other.settings, self.uses_life_table(name)
        unused = {"valuation_date", *READING_KEYS, *MORTALITY_KEYS * (not uses_mortality)}
        tables = self.tables.keys() - {"married_rates", "inflation_curves"}
        return (
            mine.all_models[name] == theirs.all_models.get(name)
            and mine.basis.model_dump(exclude=unused) == theirs.basis.model_dump(exclude=unused)
            and (mine.mortality == theirs.mortality or not uses_mortality)
            and self.products == other.products
            and self.rules == other.rules
            and all(self.tables[table].equals(other.tables[table]) for table in tables)
        )
