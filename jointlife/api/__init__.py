"""Fit, tabulate and value polars frames, with the pipeline's validation and none of its storage.

Frames have the columns of the input files, and options the keys of `jointlife.toml`.
"""

from jointlife.api.fitting import (
    experience,
    fit_bereavement,
    fit_copula,
    fit_markov,
    fitted_bereavement,
    joint_life_table,
    rank_models,
    read_life_table,
    selected_copula,
)
from jointlife.api.moving import analysis_of_change
from jointlife.api.valuing import cashflows, explain, liability, quote, value
from jointlife.engine.copulas import Copula
from jointlife.engine.core.errors import ModelError
from jointlife.engine.models.bereavement import Bereavement
from jointlife.engine.models.markov import Alphas as Markov
from jointlife.warehouse.errors import InputError

__all__ = [
    "Bereavement",
    "Copula",
    "InputError",
    "Markov",
    "ModelError",
    "analysis_of_change",
    "cashflows",
    "experience",
    "explain",
    "fit_bereavement",
    "fit_copula",
    "fit_markov",
    "fitted_bereavement",
    "joint_life_table",
    "liability",
    "quote",
    "rank_models",
    "read_life_table",
    "selected_copula",
    "value",
]
