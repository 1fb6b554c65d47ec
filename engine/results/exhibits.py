"""A basis laid out for its reader: its models, their parameters and their life tables."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.dependence import family_tree, parameters_of
from jointlife.engine.results import tables
from jointlife.engine.settings import models as kinds


def _by_model(named: Iterable[tuple[str, pl.DataFrame]]) -> pl.DataFrame:
    frames = [frame.with_columns(model=pl.lit(name)) for name, frame in named if frame.height]
    return pl.concat(frames, how="vertical_relaxed") if frames else pl.DataFrame()


def _parameters(basis: ValuationBasis, settings: kinds.ModelSettings) -> dict[str, Any]:
    given = settings.model_dump(mode="json", exclude={"kind"}, exclude_defaults=True)
    if parameters := parameters_of(settings, basis.tables):
        return given | kinds.as_keys(parameters) | settings.model_dump(include={"start_age"})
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
        (name, family_tree(settings, basis.tables))
        for name, settings in basis.settings.all_models.items()
        if settings.kind == "hierarchical"
    )


def expected_increases(basis: ValuationBasis, years: int = 100) -> pl.DataFrame:
    time = np.arange(1.0, years + 1)
    frames = [
        pl.DataFrame(
            {
                "rule": rule.name,
                "year": time,
                "inflation": rule.index.year_to(time)[0],
                "increase": rule.increase(time),
                "revaluation": rule.revaluation(time, 0 * time),
            }
        )
        for rule in basis.rules
    ]
    return pl.concat(frames) if frames else pl.DataFrame()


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
        for name, model in basis.couple_models.items()
        if model.tracks_lives and len(basis.mortality.sexes) == 2
    )


def decrement_tables(basis: ValuationBasis) -> pl.DataFrame:
    return _by_model(
        (name, table.frame().with_columns(sex=pl.lit(SEXES[sex])))
        for (name, _), model in basis.models.items()
        for sex, table in sorted(model.decrement_tables.items())
    )


def transition_probabilities(basis: ValuationBasis) -> pl.DataFrame:
    oldest = max(basis.mortality.age_range(sex)[1] for sex in basis.mortality.sexes)
    return _by_model(
        (name, tables.transition_probabilities(model, oldest))
        for (name, lives), model in basis.models.items()
        if model.has_generator and lives == 1
    )
