"""The models, their life tables, and what they charge for a sum of 1."""

from functools import partial

import polars as pl
from jointlife.assets.ingest import has
from jointlife.assets.node import Check
from jointlife.assets.step import Outcome, step
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation.experience import summary_of
from jointlife.engine.estimation.sample import Mapper
from jointlife.engine.pricing import rate_tables
from jointlife.engine.results import exhibits
from jointlife.warehouse.checks import checks
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.inputs.portfolio.product_checks import check_products
from jointlife.warehouse.steps import calibration
from jointlife.warehouse.steps.valuing import group_names
from jointlife.warehouse.store.store import Store


@step(
    "models",
    after=(
        "copula_fits",
        "markov_fits",
        "bereavement_fits",
        "family_fits",
        "life_table",
        "assumptions",
    ),
    writes=("models", "hierarchical_trees"),
    checks={
        "selection_is_sound": Check("Independence is not selected for want of a fitted family"),
        "fitted_to_this_basis": Check(
            "Fitted multipliers are applied to the basis they were fitted to", False
        ),
    },
)
def models(basis: ValuationBasis, settings: Settings) -> Outcome:
    """Each configured model, with its fixed or fitted parameters."""
    check_products(basis)
    outcome = Outcome({"models": ", ".join(basis.settings.all_models)})
    outcome.tables = {"models": exhibits.models(basis), "hierarchical_trees": exhibits.trees(basis)}
    if basis.tables["copula_fits"].height:
        outcome.checks["selection_is_sound"] = checks.selection_is_sound(basis)
    if basis.tables["markov_fits"].height or basis.tables["bereavement_fits"].height:
        outcome.checks["fitted_to_this_basis"] = checks.fitted_to_this_basis(basis, settings)
    return outcome


@step(
    "models",
    after=("models",),
    writes=("joint_life_table", "basis_rates", "decrement_tables", "transition_probabilities"),
    checks={
        "probabilities_valid": Check("No probability is negative, and they add up to 1"),
        "margins_match": Check("Each copula's 2-D table has the life table as its margins"),
        "table_closure": Check("Closing the life table cuts off under 5% of lives", False),
        "table_start": Check("The life table covers both sexes from birth", False),
    },
)
def life_tables(basis: ValuationBasis) -> Outcome:
    """The 2-D life table of each couple model, and the tables of the other models."""
    rates, joint = exhibits.basis_rates(basis), exhibits.joint_life_tables(basis)
    return Outcome(
        checks={
            "probabilities_valid": checks.probabilities_valid(basis, joint),
            "margins_match": checks.margins_match(basis, joint, rates),
            "table_closure": checks.table_closure(basis),
            "table_start": checks.table_start(basis),
        },
        tables={
            "basis_rates": rates,
            "joint_life_table": joint,
            "decrement_tables": exhibits.decrement_tables(basis),
            "transition_probabilities": exhibits.transition_probabilities(basis),
        },
    )


@step(
    "models",
    after=("models", "lifetimes"),
    writes=("experience", "experience_summary"),
    needs=has("lifetimes"),
)
def experience(lifetimes: pl.DataFrame, settings: Settings, basis: ValuationBasis) -> Outcome:
    """Actual against expected deaths, under the basis and under each couple model."""
    try:
        cells, groups = calibration.experience_of(lifetimes, settings, basis)
    except ModelError as error:
        # Nobody asks for it by name, so lifetimes that cannot give it are no cause for a warning.
        return Outcome({"skipped": str(error)})
    names, summary = group_names(groups, "experience"), summary_of(cells, groups)
    whole = summary.filter(dimension="all", sex="both").select("model", "ratio").drop_nulls()
    return Outcome(
        {f"actual over expected, {model}": ratio for model, ratio in whole.iter_rows()},
        tables={"experience": cells.rename(names), "experience_summary": summary},
        groups={"experience": list(names.values())},
    )


@step("pricing", after=("life_tables",), writes=("premium_rates",), doing="building rate tables")
def premium_rates(basis: ValuationBasis, spread: Mapper, store: Store) -> Outcome:
    """Net premiums for a sum of 1, over all adult ages."""
    for part in spread(partial(rate_tables.rate_table, basis), rate_tables.parts(basis)):
        store.append("premium_rates", part.rechunk())
    return Outcome()


@step(
    "pricing",
    after=("life_tables",),
    writes=("comparison",),
    checks={
        "within_frechet_bounds": Check("Values lie within the Fréchet bounds where those apply")
    },
)
def comparison(basis: ValuationBasis) -> Outcome:
    """Each product by age under every couple model, against independence and the bounds."""
    options = basis.settings.comparison
    table = rate_tables.compare(basis, [(age, age - options.age_gap) for age in options.ages])
    if table.is_empty():
        return Outcome()
    bounded = {"within_frechet_bounds": checks.within_bounds(basis, table)}
    return Outcome(checks=bounded, tables={"comparison": table})
