"""Builds the model that a `[models.NAME]` table describes."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest

import numpy as np
import polars as pl
from jointlife.engine.assumptions.decrements import Causes, DecrementTable
from jointlife.engine.assumptions.mortality import AGES, SEXES, Mortality
from jointlife.engine.basis.dependence import Tables, family_tree, parameters_of
from jointlife.engine.contracts.products import Product, split_move
from jointlife.engine.copulas import Copula
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation.family_fit import tree_of
from jointlife.engine.models.base import LIVES, Model
from jointlife.engine.models.bereavement import BereavedCouple, Bereavement
from jointlife.engine.models.decrement import ACTIVE, Decrements
from jointlife.engine.models.dependent import CopulaCouple, Dependent
from jointlife.engine.models.intensities import Intensity
from jointlife.engine.models.joint_survival import FrechetBound, Independent
from jointlife.engine.models.lives import Lives
from jointlife.engine.models.markov import Alphas, MarkovCouple
from jointlife.engine.models.multistate import Multistate
from jointlife.engine.models.survivor import TableSurvivor
from jointlife.engine.models.survivor_table import SurvivorTable
from jointlife.engine.settings import models as kinds


def _couple(mortality: Mortality, parameters: kinds.Parameters | None) -> Lives:
    match parameters:
        case Bereavement() if any(parameters.initial):
            return BereavedCouple(mortality, parameters)
        case Bereavement():
            return MarkovCouple(mortality, parameters.without_fading)
        case Alphas():
            return MarkovCouple(mortality, parameters)
        case Copula() if parameters.family != "independence":
            return CopulaCouple(mortality, parameters)
    return Independent(mortality)


def _by_age(rates: pl.DataFrame) -> Floats:
    result = np.full((2, AGES), np.nan)
    result[(rates["sex"] == "F").cast(pl.Int64), rates["age"]] = rates["rate"]
    return result


def _multistate(
    name: str,
    settings: kinds.MultistateModel,
    mortality: Mortality,
    products: Mapping[str, Product],
    tables: Tables,
) -> Multistate:
    transitions = []
    for move, rate in settings.transitions.items():
        level, scale, base = rate.makeham or (0.0, 0.0, 1.0)
        terms = zip_longest((rate.constant + level,), rate.polynomial, fillvalue=0.0)
        by_age = None
        if rate.file:
            by_age = _by_age(tables["transition_rates"].filter(model=name, transition=move))
        transitions.append(
            Intensity(
                *split_move(move),
                life=LIVES.index(rate.life),
                polynomial=tuple(a + b for a, b in terms),
                gompertz=(scale, base),
                life_table=rate.life_table,
                by_age=by_age,
                by_duration=rate.by_duration,
            )
        )
    spells: dict[str, set[float]] = {}
    for product in products.values():
        if product.states <= set(settings.states) and name in (product.models or (name,)):
            for state, edges in product.spells.items():
                spells.setdefault(state, set()).update(edges)
    return Multistate(
        mortality,
        settings.states,
        tuple(transitions),
        yearly=bool(settings.probabilities),
        lives=settings.lives,
        ages=settings.ages,
        spells=spells,
        duration_steps=settings.duration_steps,
        tolerance=settings.tolerance,
    )


def _decrements(
    settings: kinds.DecrementModel, mortality: Mortality, rates: pl.DataFrame
) -> Decrements:
    names = tuple(rates.sort("position")["cause"].unique(maintain_order=True))
    if wrong := (settings.instants.keys() - set(names)) | ({ACTIVE} & set(names)):
        raise ModelError(f"'{wrong.pop()}' cannot be a cause; the table has {', '.join(names)}")
    causes, tables = Causes(names, settings.assumption, settings.instants), {}
    for (sex,), part in rates.sort("age", "position").group_by("sex"):
        values = part["rate"].to_numpy().reshape(-1, len(names))
        ages = part["age"].unique(maintain_order=True).to_numpy()
        tables[SEXES.index(str(sex))] = DecrementTable.read(causes, ages, values, settings.given)
    return Decrements(mortality, tables)


def models_of(
    name: str,
    settings: kinds.ModelSettings,
    mortality: Mortality,
    segments: Sequence[str],
    products: Mapping[str, Product],
    tables: Tables,
    unfitted: bool,
) -> list[Model]:
    """One for each number of lives that it serves. With `unfitted`, no fit is read."""
    match settings:
        case kinds.IndependentModel():
            return [Independent(mortality, lives) for lives in (2, 3)]
        case kinds.FrechetModel():
            return [FrechetBound(mortality, settings.bound == "upper")]
        case kinds.CopulaModel() | kinds.MarkovModel() | kinds.BereavementModel():
            parameters = settings.fixed if unfitted else parameters_of(settings, tables)
            couple = _couple(mortality, parameters)
            return [TableSurvivor(couple) if settings.survivor == "table" else couple]
        case kinds.SurvivorTableModel():
            if settings.widowed not in segments:
                raise ModelError(f"there is no [mortality.{settings.widowed}] for the widowed")
            return [SurvivorTable(mortality, 1 + segments.index(settings.widowed))]
        case kinds.HierarchicalModel() if unfitted:
            return [Independent(mortality, 3)]
        case kinds.HierarchicalModel():
            return [
                Dependent(mortality, tree_of(family_tree(settings, tables), list(LIVES)).cdf, 3)
            ]
        case kinds.MultistateModel():
            return [_multistate(name, settings, mortality, products, tables)]
        case kinds.DecrementModel():
            return [_decrements(settings, mortality, tables["decrement_rates"].filter(model=name))]
