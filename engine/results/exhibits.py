"""A basis laid out for its reader: its models, their parameters and their life tables."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.models.base import COUPLE_STATES
from jointlife.engine.models.bereavement import BY_SEX
from jointlife.engine.models.decrement import Decrements
from jointlife.engine.models.multistate import Multistate
from jointlife.engine.results import tables
from jointlife.engine.settings import models as kinds


def _by_model(named: Iterable[tuple[str, pl.DataFrame]]) -> pl.DataFrame:
    frames = [frame.with_columns(model=pl.lit(name)) for name, frame in named if frame.height]
    return pl.concat(frames, how="vertical_relaxed") if frames else pl.DataFrame()


def _parameters(basis: ValuationBasis, settings: kinds.ModelSettings) -> dict[str, Any]:
    given = settings.model_dump(mode="json", exclude={"kind"}, exclude_defaults=True)
    if isinstance(settings, kinds.CopulaModel):
        return given | asdict(basis.copula(settings))
    if isinstance(settings, kinds.MarkovModel):
        return given | asdict(basis.alphas(settings)) | {"start_age": settings.start_age}
    if isinstance(settings, kinds.BereavementModel):
        own = asdict(basis.bereavement(settings))
        pairs = {name: dict(zip(SEXES, own[name], strict=True)) for name in BY_SEX}
        return given | own | pairs | {"start_age": settings.start_age}
    return given


def models(basis: ValuationBasis) -> pl.DataFrame:
    settings = basis.settings.all_models
    return pl.DataFrame(
        {
            "model_no": number,
            "model": name,
            "kind": settings[name].kind,
            "lives": lives,
            "states": list(model.states),
            "has_reserves": model.has_reserves,
            "parameters": json.dumps(_parameters(basis, settings[name])),
        }
        for number, ((name, lives), model) in enumerate(basis.models.items())
    )


def trees(basis: ValuationBasis) -> pl.DataFrame:
    return _by_model(
        (name, basis.tree(settings))
        for name, settings in basis.settings.all_models.items()
        if isinstance(settings, kinds.HierarchicalModel)
    )


def basis_rates(basis: ValuationBasis) -> pl.DataFrame:
    frames = []
    for sex in basis.mortality.sexes:
        first, last = basis.mortality.age_range(sex)
        qx = basis.mortality.qx(np.full(last + 1 - first, sex), np.arange(first, last + 1))
        frames.append(pl.DataFrame({"sex": SEXES[sex], "age": range(first, last + 1), "qx": qx}))
    return pl.concat(frames)


def joint_life_tables(basis: ValuationBasis) -> pl.DataFrame:
    settings = basis.settings.all_models
    return _by_model(
        (name, tables.joint_life_table(model, getattr(settings[name], "start_age", 0)))
        for (name, _), model in basis.models.items()
        if model.states == COUPLE_STATES
        and not isinstance(model, Multistate)
        and len(basis.mortality.sexes) == 2
    )


def decrement_tables(basis: ValuationBasis) -> pl.DataFrame:
    return _by_model(
        (name, table.frame().with_columns(sex=pl.lit(SEXES[sex])))
        for (name, _), model in basis.models.items()
        if isinstance(model, Decrements)
        for sex, table in sorted(model.tables.items())
    )


def transition_probabilities(basis: ValuationBasis) -> pl.DataFrame:
    oldest = max(basis.mortality.age_range(sex)[1] for sex in basis.mortality.sexes)
    return _by_model(
        (name, tables.transition_probabilities(model, oldest))
        for (name, lives), model in basis.models.items()
        if isinstance(model, Multistate) and lives == 1
    )
