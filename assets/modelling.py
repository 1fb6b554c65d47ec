"""The models, their life tables, and what they charge for a sum of 1."""

import json
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from assets.settings import models as kinds
from assets.step import Check, step
from assets.work import quotes, result_checks
from assets.work.product_checks import check_products
from assets.work.recipe import Recipe
from assets.work.run import Outcome, Run
from engine import tables
from engine.models.base import COUPLE_STATES
from engine.models.decrement import Decrements
from engine.models.multistate import Multistate
from engine.mortality import SEXES


def _parameters(recipe: Recipe, settings: kinds.ModelSettings) -> dict[str, Any]:
    given = settings.model_dump(mode="json", exclude={"kind"}, exclude_defaults=True)
    if isinstance(settings, kinds.CopulaModel):
        return given | asdict(recipe.copula(settings))
    if isinstance(settings, kinds.MarkovModel):
        return given | asdict(recipe.alphas(settings)) | {"start_age": settings.start_age}
    return given


@step(
    "models",
    ("copula_fits", "markov_fits", "family_fits", "life_table", "assumptions"),
    ("models", "hierarchical_trees"),
    checks={
        "selection_is_sound": Check("Independence is not selected for want of a fitted family")
    },
)
def models(run: Run) -> Outcome:
    """Each configured model, with its fixed or fitted parameters."""
    recipe, rows = run.recipe(), []
    check_products(recipe)
    for number, ((name, lives), model) in enumerate(recipe.models.items()):
        settings = run.settings.all_models[name]
        parameters = json.dumps(_parameters(recipe, settings))
        rows.append(
            (number, name, settings.kind, lives, model.states, model.has_reserves, parameters)
        )
        if isinstance(settings, kinds.HierarchicalModel):
            run.store.append(
                "hierarchical_trees", recipe.tree(settings).with_columns(model=pl.lit(name))
            )
    run.store.append("models", pl.DataFrame(rows, run.store.columns("models"), orient="row"))
    outcome = Outcome({"models": ", ".join(run.settings.all_models)})
    if recipe.tables["copula_fits"].height:
        outcome.checks["selection_is_sound"] = result_checks.selection_is_sound(recipe)
    return outcome


def _basis_rates(recipe: Recipe) -> pl.DataFrame:
    frames = []
    for sex in recipe.mortality.sexes:
        first, last = recipe.mortality.age_range(sex)
        curves, (row,) = recipe.mortality.curves(np.array([sex]))
        qx = curves[row, first : last + 1]
        frames.append(pl.DataFrame({"sex": SEXES[sex], "age": range(first, last + 1), "qx": qx}))
    return pl.concat(frames)


@step(
    "models",
    ("models",),
    ("joint_life_table", "basis_rates", "decrement_tables", "transition_probabilities"),
    checks={
        "probabilities_valid": Check("No probability is negative, and they add up to 1"),
        "margins_match": Check("Each copula's 2-D table has the life table as its margins"),
        "table_closure": Check("Closing the life table cuts off under 5% of lives", False),
        "table_start": Check("The life table covers both sexes from birth", False),
    },
)
def life_tables(run: Run) -> Outcome:
    """The 2-D life table of each couple model, and the tables of the other models."""
    recipe, store = run.recipe(), run.store
    rates = _basis_rates(recipe)
    store.append("basis_rates", rates)
    for (name, lives), model in recipe.models.items():
        label = pl.lit(name).alias("model")
        if isinstance(model, Decrements):
            for sex, table in sorted(model.tables.items()):
                store.append(
                    "decrement_tables", table.frame().with_columns(label, sex=pl.lit(SEXES[sex]))
                )
        elif isinstance(model, Multistate):
            if lives == 1:
                frame = tables.transition_probabilities(model, int(rates["age"].to_numpy().max()))
                store.append(
                    "transition_probabilities", frame.with_columns(label) if frame.height else frame
                )
        elif model.states == COUPLE_STATES and len(recipe.mortality.sexes) == 2:
            start = getattr(run.settings.all_models[name], "start_age", 0)
            store.append(
                "joint_life_table", tables.joint_life_table(model, start).with_columns(label)
            )
    joint = store.read("joint_life_table")
    return Outcome(
        {},
        {
            "probabilities_valid": result_checks.probabilities_valid(recipe, joint),
            "margins_match": result_checks.margins_match(recipe, joint, rates),
            "table_closure": result_checks.table_closure(recipe),
            "table_start": result_checks.table_start(recipe),
        },
    )


@step("pricing", ("life_tables",), ("premium_rates",), doing="building rate tables")
def premium_rates(run: Run) -> Outcome:
    """Net premiums for a sum of 1, over all adult ages."""
    recipe = run.recipe()
    for table in run.spread(partial(quotes.rate_table, recipe), recipe.models):
        run.store.append("premium_rates", table)
    return Outcome()


@step(
    "pricing",
    ("life_tables",),
    ("comparison",),
    checks={
        "within_frechet_bounds": Check("Values lie within the Fréchet bounds where those apply")
    },
)
def comparison(run: Run) -> Outcome:
    """Each product by age under every couple model, against independence and the bounds."""
    recipe, options = run.recipe(), run.settings.comparison
    table = quotes.compare(recipe, [(age, age - options.age_gap) for age in options.ages])
    run.store.append("comparison", table)
    if table.is_empty():
        return Outcome()
    return Outcome({}, {"within_frechet_bounds": result_checks.within_bounds(recipe, table)})
