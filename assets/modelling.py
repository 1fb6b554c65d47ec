"""The models, their life tables, and what they charge for a sum of 1."""

from functools import partial

import dagster as dg
import polars as pl
from jointlife.assets.declaring import Result, ThisRun, holds, out, stage, warns
from jointlife.assets.recording import checked, recorded, row_counts
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation.experience import summary_of
from jointlife.engine.pricing import rate_tables
from jointlife.engine.results import exhibits
from jointlife.warehouse.checks import models as checks
from jointlife.warehouse.checks.fits import of_recorded_deaths
from jointlife.warehouse.inputs.portfolio.product_checks import check_products
from jointlife.warehouse.steps import calibration
from jointlife.warehouse.steps.valuing import group_names

_FITS = ("copula_fits", "markov_fits", "bereavement_fits", "family_fits")


@dg.multi_asset(
    outs=out("models", stage("models", "models", "hierarchical_trees", "expected_increases")),
    deps=["life_table", "assumptions", "mortality", *_FITS],
    check_specs=[
        *holds(
            "models",
            selection_is_sound="Independence is not selected for want of a fit",
            fitted_on_recorded_deaths="No model is fitted to lifetimes that lack a life's deaths",
        ),
        *warns(
            "models",
            fitted_to_this_basis="Multipliers are used on the basis of their fit",
            deaths_recorded="Lifetimes that no model is fitted to have both lives' deaths",
        ),
    ],
    can_subset=True,
)
@recorded
def models(run: ThisRun) -> Result:
    """Each configured model, with its fixed or fitted parameters, and each rule of increase."""
    basis = run.basis
    check_products(basis)
    return dg.MaterializeResult(
        value={
            "models": exhibits.models(basis),
            "hierarchical_trees": exhibits.trees(basis),
            "expected_increases": exhibits.expected_increases(basis),
        },
        metadata={"models": ", ".join(run.settings.all_models)},
        check_results=checked(
            run,
            selection_is_sound=checks.selection_is_sound(basis),
            fitted_to_this_basis=checks.fitted_to_this_basis(basis, run.settings),
            # Here and not with the fits, which a revaluation keeps without running them.
            **of_recorded_deaths(run.store.read("lifetimes"), basis),
        ),
    )


@dg.multi_asset(
    outs=out(
        "life_tables",
        stage(
            "models",
            "joint_life_table",
            "basis_rates",
            "decrement_tables",
            "transition_probabilities",
        ),
    ),
    check_specs=[
        *holds(
            "life_tables",
            probabilities_valid="No probability is negative, and they add up to 1",
            margins_match="Each copula's 2-D table has the life table as its margins",
        ),
        *warns(
            "life_tables",
            table_closure="Closing the life table cuts off under 5% of lives",
            table_start="The life table has both sexes, and for a copula starts at birth",
        ),
    ],
    can_subset=True,
)
@recorded
def life_tables(run: ThisRun, models: ValuationBasis) -> Result:
    """The 2-D life table of each couple model, and the tables of the other models."""
    rates, joint = exhibits.basis_rates(models), exhibits.joint_life_tables(models)
    return dg.MaterializeResult(
        value={
            "joint_life_table": joint,
            "basis_rates": rates,
            "decrement_tables": exhibits.decrement_tables(models),
            "transition_probabilities": exhibits.transition_probabilities(models),
        },
        check_results=checked(
            run,
            probabilities_valid=checks.probabilities_valid(models, joint),
            margins_match=checks.margins_match(models, joint, rates),
            table_closure=checks.table_closure(models),
            table_start=checks.table_start(models),
        ),
    )


@dg.asset(**stage("models", "experience", "experience_summary"))
@recorded
def experience(run: ThisRun, lifetimes: pl.DataFrame, models: ValuationBasis) -> Result:
    """Actual against expected deaths, under the basis and under each couple model."""
    try:
        cells, groups = calibration.experience_of(lifetimes, run.settings, models)
    except ModelError as error:
        # Nobody asks for it by name, so lifetimes that cannot give it are no cause for a warning.
        return dg.MaterializeResult(metadata={"skipped": str(error)})
    names, summary = group_names(groups, "experience"), summary_of(cells, groups)
    run.store.clear(["experience"], groups=list(names.values()))
    ratios = summary.filter(dimension="all", sex="both").select("model", "ratio").drop_nulls()
    return dg.MaterializeResult(
        value={"experience": cells.rename(names), "experience_summary": summary},
        metadata={f"actual over expected, {model}": ratio for model, ratio in ratios.rows()},
    )


@dg.asset(deps=[life_tables], **stage("pricing", "premium_rates"))
@recorded
def premium_rates(run: ThisRun, models: ValuationBasis) -> Result:
    """Net premiums for a sum of 1, over all adult ages."""
    run.say("building rate tables")
    for part in run.spread(partial(rate_tables.rate_table, models), rate_tables.parts(models)):
        run.store.append("premium_rates", part.rechunk())
    return dg.MaterializeResult(metadata=row_counts(run, ["premium_rates"]))


@dg.multi_asset(
    outs=out("comparison", stage("pricing", "comparison")),
    deps=[life_tables],
    check_specs=holds(
        "comparison", within_frechet_bounds="Values lie within the Fréchet bounds where those apply"
    ),
    can_subset=True,
)
@recorded
def comparison(run: ThisRun, models: ValuationBasis) -> Result:
    """Each product by age under every couple model, against independence and the bounds."""
    options = run.settings.comparison
    table = rate_tables.compare(models, [(age, age - options.age_gap) for age in options.ages])
    return dg.MaterializeResult(
        value=table,
        check_results=checked(run, within_frechet_bounds=checks.within_bounds(models, table)),
    )
