"""Values the policies batch by batch, and writes the results."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from jointlife.engine.core.schedule import FOR_LIFE
from jointlife.engine.results import by_policy, portfolio, scenarios
from jointlife.engine.results.portfolio import Valued, renumbered
from jointlife.engine.results.sums import Sums
from jointlife.warehouse.inputs.portfolio.advice import require_few_groups
from jointlife.warehouse.steps.run import Run
from jointlife.warehouse.store import catalogue
from jointlife.warehouse.store.store import identifier, literal, shown_as

# A policy's reserves by year, or its standard deviation, is some thousands of numbers.
YEARS_BATCH, RISK_BATCH = 2_000, 5_000
# Each group of a batch needs a ledger of cash flows.
_MANY_GROUPS, _MANY_GROUPS_BATCH = 300, 2_000
_BY_GROUP = ("liability", "liability_cashflows")


def batch_size_for(groups: int) -> int | None:
    """None where the groups set no limit."""
    require_few_groups(groups)
    return _MANY_GROUPS_BATCH if groups > _MANY_GROUPS else None


def _is_rolled(run: Run) -> bool:
    """Reserves by year begin from today's states, which an earlier extract does not have."""
    return "years_rolled" in run.store.columns("policy_rows")


def write_values(run: Run) -> pl.DataFrame:
    """Premiums, reserves and cash flows. Returns each batch's cost of closing the life table."""
    store, numbering, sums = run.store, Valued(), Sums(run.basis)
    by_year = run.settings.compute.reserves_by_year in (None, True) and not _is_rolled(run)
    work = partial(portfolio.value, run.basis, by_year)
    listed = ", ".join(map(identifier, sums.groups))
    groups = store.count(f"(SELECT DISTINCT {listed} FROM policy_rows)") if listed else 1
    for batch in run.over_policies("valuation", work, run.batches(batch_size_for(groups))):
        for table, (frame,) in sums.take(batch.tables).items():
            store.append(table, renumbered(frame, numbering.used))
        numbering.use(**batch.used)
        store.commit_so_far()
    for table in ("totals", "cashflows", "liability_products", "liability_effects"):
        store.append(table, sums.total(table))
    for table in _BY_GROUP:
        names = group_names(sums.groups)
        store.clear([table], groups=list(names.values()))
        store.append(table, sums.total(table).rename(names, strict=False))
    return sums.closing_costs


def group_names(columns: list[str], *tables: str) -> dict[str, str]:
    """Each group's column, and its name in these tables, by default the liability's."""
    taken = [name for table in tables or _BY_GROUP for name in catalogue.TABLES[table]]
    return {name: shown_as(name, taken) for name in columns}


def write_individual_years(run: Run) -> list[str]:
    """Reserves by year that no commutation columns give. Returns any unknown ids chosen."""
    store, wanted = run.store, run.settings.compute.reserves_by_year
    if wanted is False or wanted == ():
        return []
    if isinstance(wanted, tuple):
        chosen = f"policy_id IN ({', '.join(map(literal, wanted))})"
        in_force = store.query(
            f"SELECT policy_id FROM policy_rows WHERE status = 'in_force' AND {chosen}"
        )
        unknown = sorted(set(wanted) - set(in_force.to_series()))
    else:
        store.execute(
            """CREATE OR REPLACE TEMP TABLE individual AS SELECT DISTINCT policy_no
               FROM policy_values WHERE lives_no IS NULL AND reserve IS NOT NULL"""
        )
        chosen, unknown = "policy_no IN (SELECT policy_no FROM individual)", []
        if not (count := store.count("individual")):
            return []
        as_they_stand = store.value(
            "SELECT count(*) FROM policies WHERE premium_term = 0 AND duration = 0"
        )
        if run.settings.omits_individual_years(count, as_they_stand):
            return []
    if _is_rolled(run):
        return unknown
    years, discount = np.arange(FOR_LIFE + 1.0), run.basis.interest.discount
    store.append(
        "year_discounts",
        pl.DataFrame({"duration": years, "discount": discount(years + 1) / discount(years)}),
    )
    work, batches = partial(by_policy.reserves_by_year, run.basis), run.batches(YEARS_BATCH, chosen)
    kept = store.query(f"SELECT policy_no FROM policy_rows WHERE {chosen}").to_series().implode()
    for frame in run.over_policies("reserves by year", work, batches.with_other_tranches()):
        if frame.height:
            store.append("reserve_years", frame.filter(pl.col("policy_no").is_in(kept)))
        store.commit_so_far()
    return unknown


def write_variances(run: Run) -> None:
    batches = replace(run.batches(RISK_BATCH), by_member=True)
    work = partial(by_policy.variances, run.basis)
    for frame in run.over_policies("standard deviations", work, batches):
        run.store.append("policy_moments", frame)


def write_scenarios(run: Run) -> None:
    named = run.settings.all_scenarios
    frames = list(run.over_policies("scenarios", partial(scenarios.scenarios, run.basis, named)))
    if frames:
        for table, rows in scenarios.tables(run.basis, frames).items():
            run.store.append(table, rows)
