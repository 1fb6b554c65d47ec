"""The portfolio's premiums, reserves, cash flows, risk, scenarios and movement.

Policies and their results can be too many for memory. They stay in the draft warehouse, and these
assets name them in `deps`.
"""

import dagster as dg
from jointlife.assets.declaring import (
    DRAFT,
    Result,
    Results,
    ThisRun,
    describing,
    holds,
    out,
    stage,
    warns,
)
from jointlife.assets.recording import checked, recorded, row_counts
from jointlife.warehouse.archive.history import summarise
from jointlife.warehouse.checks import reserves as checks
from jointlife.warehouse.checks.finding import Finding
from jointlife.warehouse.checks.totals import risk_covers_the_book
from jointlife.warehouse.steps import change, valuing
from jointlife.warehouse.steps.run import Run

_VALUES = (
    *("policy_values", "policy_payments", "streams", "totals", "cashflows"),
    *("liability", "liability_products", "liability_cashflows", "liability_effects"),
    *("reserve_states", "unit_values", "reserve_years", "year_discounts", "thiele_reserves"),
)


def _by_model(run: Run, label: str, amount: str, table: str) -> dict[str, float]:
    totals = run.store.query(f"SELECT model, sum({amount}) FROM {table} GROUP BY 1 ORDER BY 1")
    return {f"{label}, {model}": total for model, total in totals.drop_nulls().rows()}


@dg.multi_asset(
    specs=[
        dg.AssetSpec(
            "premiums",
            deps=["life_tables", "portfolio"],
            description="Each policy's net and gross premiums, from one pass with its reserves.",
            metadata=describing("premiums"),
            tags={"stage": "valuation"},
            skippable=True,
        ).with_io_manager_key(DRAFT),
        dg.AssetSpec(
            "reserves",
            deps=["premiums"],
            description="Each policy's reserve today and by year and state, and its cash flows.",
            metadata=describing("reserves", "valuation", *_VALUES),
            tags={"stage": "valuation"},
            skippable=True,
        ).with_io_manager_key(DRAFT),
    ],
    check_specs=[
        *holds(
            "reserves",
            policies_accounted="Every row of the portfolio is valued or listed in rejects",
            zero_at_issue="Net reserves at issue are zero, in a sample of each product",
            reserves_match_valuation="In that sample, reserves at an anniversary are today's",
            thiele_agrees="Multi-state reserves are those of Thiele's equations, in a sample",
            cashflows_reconcile="The cash flows' present value is the total reserve",
        ),
        *warns(
            "reserves",
            closing_cost="Closing the life table costs under 0.1% against extrapolating it",
            chosen_policies="Every id in compute.reserves_by_year is a policy in force",
        ),
    ],
    can_subset=True,
)
@recorded
def reserves(run: ThisRun) -> Results:
    run.say("valuing the portfolio")
    closing_costs, unknown_ids = valuing.write_values(run), valuing.write_individual_years(run)
    figures = row_counts(run, ["policy_values"]) | {
        f"reserve, {entry['model']}": entry["reserve"]
        for entry in summarise(run.store)["totals"]
        if entry["reserve"] is not None
    }
    for key in sorted(dg.AssetExecutionContext.get().selected_asset_keys):
        yield dg.MaterializeResult(key, figures)
    yield from checked(
        run,
        policies_accounted=checks.policies_accounted(run.store, run.basis),
        cashflows_reconcile=checks.cashflows_reconcile(run.store),
        closing_cost=checks.closing_cost(run.basis, closing_costs),
        chosen_policies=checks.chosen_policies(run.settings.compute, unknown_ids),
        **checks.of_reserves_by_year(run.store, run.basis),
    )


@dg.multi_asset(
    outs=out("risk", stage("valuation", "policy_moments")),
    deps=["reserves"],
    check_specs=warns(
        "risk", risk_covers_the_book="Every policy in a model's total has a standard deviation"
    ),
    can_subset=True,
)
@recorded
def risk(run: ThisRun) -> Result:
    """The standard deviation of each policy's loss, and of the portfolio's."""
    run.say("finding standard deviations")
    valuing.write_variances(run)
    figures = _by_model(run, "standard deviation", "std_dev", "portfolio_risk")
    return dg.MaterializeResult(
        metadata=row_counts(run, ["policy_moments"]) | figures,
        check_results=checked(run, risk_covers_the_book=risk_covers_the_book(run.store)),
    )


@dg.asset(deps=["reserves"], **stage("valuation", "scenarios", "liability_scenarios"))
@recorded
def scenarios(run: ThisRun) -> Result:
    """The portfolio under each named scenario."""
    run.say("valuing scenarios")
    valuing.write_scenarios(run)
    names = {"scenarios": ", ".join(run.settings.all_scenarios)}
    return dg.MaterializeResult(metadata={**row_counts(run, ["scenarios"]), **names})


@dg.multi_asset(
    outs=out("analysis_of_change", stage("valuation", *change.TABLES)),
    deps=["reserves"],
    check_specs=warns(
        "analysis_of_change",
        previous_run_readable="The last published run is there, and as it was sealed",
    ),
    can_subset=True,
)
@recorded
def analysis_of_change(run: ThisRun) -> Result:
    """The move in the total reserve since the last published run, by cause."""
    figures: dict[str, str | float] = {}
    if run.before is None:
        readable = Finding.not_run("no earlier run is published")
    elif isinstance(run.before, str) or run.previous is None:
        readable = Finding(False, f"There is no analysis of change, as {run.before}")
    elif why := change.why_not(run):
        readable = Finding(False, f"There is no analysis of change, as {why}")
    else:
        readable = Finding(True, f"Run {run.previous.run_id[:8]} was read")
        change.write(run, run.before)
        figures["since"] = run.previous.run_id
        figures |= _by_model(run, "change", "change", "analysis_of_change")
    return dg.MaterializeResult(
        metadata=figures, check_results=checked(run, previous_run_readable=readable)
    )
