"""A model's parameters of dependence, as given or as fitted, and how uncertain the fit is."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation.bereavement_fit import at_interval_end, bereavement_of, nudges
from jointlife.engine.estimation.copula_fit import Z95, copula_of
from jointlife.engine.estimation.family_fit import tree_frame
from jointlife.engine.estimation.markov_fit import alphas_of
from jointlife.engine.settings import models as kinds
from jointlife.engine.settings.models import ModelSettings, Parameters

Tables = Mapping[str, pl.DataFrame]


def _fits(tables: Tables, name: str, lack: str) -> pl.DataFrame:
    if name not in tables or tables[name].is_empty():
        raise ModelError(f"{lack} yet; run the recalibration first")
    return tables[name]


def _copula_fit(settings: kinds.CopulaModel, tables: Tables) -> dict[str, Any]:
    """The row of the fits that a model with no theta stands for."""
    fits = _fits(tables, "copula_fits", "there is no fitted copula")
    wanted = {"family": settings.family, "orientation": settings.orientation}
    if not (wanted := {column: value for column, value in wanted.items() if value}):
        return fits.filter("selected").row(0, named=True)
    candidates = fits.filter(pl.col("family") != "independence", **wanted)
    if (sound := candidates.filter(status="fitted")).height:
        return sound.sort("rank").row(0, named=True)
    why = candidates["note"][0] if candidates.height else "it is not in fit.copula"
    raise ModelError(f"no sound fit of {' '.join(wanted.values())} ({why}); give a theta")


def parameters_of(settings: ModelSettings, tables: Tables) -> Parameters | None:
    """Those that the settings give, or else the fitted ones. None for a kind that has none."""
    match settings:
        case kinds.CopulaModel():
            return settings.fixed or copula_of(_copula_fit(settings, tables))
        case kinds.MarkovModel():
            lack = "there are no fitted alphas"
            return settings.fixed or alphas_of(_fits(tables, "markov_fits", lack))
        case kinds.BereavementModel():
            lack = "there is no fitted bereavement"
            return settings.fixed or bereavement_of(_fits(tables, "bereavement_fits", lack))[0]
    return None


def family_tree(settings: kinds.HierarchicalModel, tables: Tables) -> pl.DataFrame:
    if fixed := settings.fixed:
        return tree_frame(fixed, list(settings.lives))
    return _fits(tables, "family_fit_tree", "there is no fitted tree")


def _alpha_margins(tables: Tables) -> dict[str, float]:
    fits = tables["markov_fits"]
    return dict(zip(fits["parameter"], fits["std_error"] * Z95, strict=True))


def interval_end(settings: ModelSettings, tables: Tables, side: int) -> Parameters | None:
    """The parameters at the low (-1) or high (1) end of the dependence's 95% interval.

    None for a model that is not fitted, or whose fit has no interval.
    """
    match settings:
        case kinds.CopulaModel(fixed=None):
            if (row := _copula_fit(settings, tables))["theta_low"] is not None:
                return copula_of(row, "theta_high" if side > 0 else "theta_low")
        case kinds.MarkovModel(fixed=None):
            # Raising any of them widens the gap between the married and the widowed.
            moves = {name: side * margin for name, margin in _alpha_margins(tables).items()}
            return alphas_of(tables["markov_fits"]).moved(moves)
        case kinds.BereavementModel(fixed=None):
            return at_interval_end(*bereavement_of(tables["bereavement_fits"]), side)
    return None


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Other parameters than a model's fitted ones, whose values give the interval of its value.

    Without a `spread`, they are the two ends of one parameter's interval. With one, each has one
    parameter raised, and a value's moves d give its margin by the delta method: √(d·spread·d).
    """

    variants: tuple[Parameters, ...] = ()
    spread: Floats | None = None

    def interval(self, value: Floats, moves: Floats) -> tuple[Floats, Floats]:
        """The values' 95% intervals, from a row of their moves under each variant."""
        if self.spread is None:
            down, up = np.fmin.reduce(moves, initial=0), np.fmax.reduce(moves, initial=0)
            return value + down, value + up
        moves = np.nan_to_num(moves)
        margin = np.sqrt((moves * (self.spread @ moves)).sum(axis=0).clip(0))
        return value - margin, value + margin


def uncertainty_of(settings: ModelSettings, tables: Tables) -> Uncertainty:
    """It has no variants where the parameters are given."""
    match settings:
        case kinds.MarkovModel(fixed=None):
            # The alphas are estimated independently, and each is raised by its whole margin.
            alphas, margins = alphas_of(tables["markov_fits"]), _alpha_margins(tables)
            raised = tuple(alphas.moved({name: margin}) for name, margin in margins.items())
            return Uncertainty(raised, np.eye(len(raised)))
        case kinds.BereavementModel(fixed=None):
            nudged, spread = nudges(*bereavement_of(tables["bereavement_fits"]))
            return Uncertainty(tuple(nudged), spread)
    return Uncertainty(tuple(filter(None, (interval_end(settings, tables, s) for s in (-1, 1)))))
