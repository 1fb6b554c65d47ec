"""The portfolio's premiums, reserves, cash flows, risk and scenarios."""

from jointlife.assets.ingest import has
from jointlife.assets.node import Check
from jointlife.assets.step import Outcome, step
from jointlife.engine.results import closing
from jointlife.warehouse.checks import checks
from jointlife.warehouse.checks.checks import Finding
from jointlife.warehouse.steps import change, valuing
from jointlife.warehouse.steps.run import Run
from jointlife.warehouse.store.store import Store

_BY_POLICY = (
    "policy_values",
    "policy_payments",
    "streams",
    "reserve_states",
    "unit_values",
    "reserve_years",
    "year_discounts",
)


def _by_model(run: Run, label: str, sql: str) -> dict[str, float]:
    return {
        f"{label}, {model}": value for model, value in run.store.query(sql).drop_nulls().iter_rows()
    }


def _checks_by_year(run: Run) -> dict[str, Finding]:
    basis, sample = run.basis, checks.sampled_reserves(run.store)
    found = {"zero_at_issue": checks.zero_at_issue(sample)}
    # A yield curve is read from issue in `reserves`, and from today in `valuation`.
    if basis.interest.is_flat:
        found["reserves_match_valuation"] = checks.reserves_match_valuation(sample)
    if run.store.count("thiele_reserves"):
        tolerance = max(getattr(model, "tolerance", 0) for model in basis.models.values())
        found["thiele_agrees"] = checks.thiele_agrees(sample, tolerance)
    return found


@step(
    "valuation",
    after=("life_tables", "portfolio"),
    writes=(
        *_BY_POLICY,
        "thiele_reserves",
        "totals",
        "cashflows",
        "liability",
        "liability_cashflows",
        "liability_effects",
    ),
    checks={
        "policies_accounted": Check("Every row of the portfolio is valued or listed in rejects"),
        "zero_at_issue": Check("Net reserves at issue are zero, in a sample of each product"),
        "reserves_match_valuation": Check("In that sample, reserves at an anniversary are today's"),
        "thiele_agrees": Check("Multi-state reserves are those of Thiele's equations, in a sample"),
        "cashflows_reconcile": Check("The cash flows' present value is the total reserve"),
        "closing_cost": Check(
            "Closing the life table costs under 0.1% against extrapolating it", False
        ),
        "chosen_policies": Check(
            "Every id in compute.reserves_by_year is a policy in force", False
        ),
    },
    needs=has("portfolio"),
    doing="valuing the portfolio",
    views=("valuation", "reserves", "premiums"),
    earlier_asset=(
        "premiums",
        "Each policy's net and gross premiums, found in one pass with its reserves.",
    ),
)
def reserves(run: Run) -> Outcome:
    """Each policy's reserve today and for every year and state, and the expected cash flows."""
    basis, store = run.basis, run.store
    costs, unknown = valuing.write_values(run), valuing.write_individual_years(run)
    found = {
        "policies_accounted": checks.policies_accounted(store, basis),
        "cashflows_reconcile": checks.cashflows_reconcile(store),
    }
    if costs.height:
        found["closing_cost"] = Finding(*closing.verdict(basis, costs))
    if unknown:
        detail = (
            f"compute.reserves_by_year names policies that are not in force: {', '.join(unknown)}"
        )
        found["chosen_policies"] = Finding(False, detail)
    if store.count("reserve_states") or store.count("reserve_years"):
        found |= _checks_by_year(run)
    total = "SELECT model, sum(reserve) FROM totals GROUP BY 1 ORDER BY 1"
    return Outcome(_by_model(run, "reserve", total), found)


@step(
    "valuation",
    after=("reserves",),
    writes=("policy_moments",),
    needs=lambda settings: settings.risk.standard_deviation and has("portfolio")(settings),
    doing="finding standard deviations",
)
def risk(run: Run) -> Outcome:
    """The standard deviation of each policy's loss, and of the portfolio's."""
    valuing.write_variances(run)
    return Outcome(
        _by_model(run, "standard deviation", "SELECT model, std_dev FROM portfolio_risk")
    )


@step(
    "valuation",
    after=("reserves",),
    writes=("scenarios",),
    needs=lambda settings: bool(settings.all_scenarios) and has("portfolio")(settings),
    doing="valuing scenarios",
)
def scenarios(run: Run) -> Outcome:
    """The portfolio under each named scenario."""
    valuing.write_scenarios(run)
    return Outcome({"scenarios": ", ".join(run.settings.all_scenarios)})


@step(
    "valuation",
    after=("reserves",),
    writes=("analysis_of_change", "analysis_of_change_parts"),
    checks={
        "previous_run_readable": Check(
            "The last published run is there, and as it was sealed", False
        )
    },
    needs=lambda settings: settings.history.analysis_of_change,
)
def analysis_of_change(run: Run) -> Outcome:
    """The move in the total reserve since the last published run, by cause."""
    if run.before is None:
        return Outcome({"skipped": "no earlier run is published"})
    if not isinstance(run.before, Store) or run.previous is None:
        detail = f"There is no analysis of change, as {run.before}"
        return Outcome({}, {"previous_run_readable": Finding(False, detail)})
    tables = change.analyse(run, run.before)
    for table, rows in tables.items():
        run.store.append(table, rows)
    moves = "SELECT model, sum(change) FROM analysis_of_change GROUP BY 1 ORDER BY 1"
    figures = {"since": run.previous.run_id} | _by_model(run, "change", moves)
    return Outcome(figures, {"previous_run_readable": Finding(True, "It was read")})
