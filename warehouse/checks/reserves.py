"""Checks on a valuation. Each compares what was stored with a value reached another way."""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.results import closing
from jointlife.warehouse.checks.finding import Finding
from jointlife.warehouse.config.settings import Compute
from jointlife.warehouse.store.store import Store

# The bereavement model integrates in steps, which differ with the dates that are asked for.
_IN_STEPS = 5e-4


def policies_accounted(store: Store, basis: ValuationBasis) -> Finding:
    counts = dict(store.read("policy_counts").iter_rows())
    kinds = store.query(
        "SELECT product, lives, count(*) FROM policy_rows WHERE status = 'in_force' GROUP BY ALL"
    )
    expected = sum(len(basis.serving(p, lives)) * count for p, lives, count in kinds.iter_rows())
    valued = store.value("SELECT count(*) FROM policy_values WHERE isfinite(annual_premium)")
    set_aside = store.value("SELECT count(*) FROM rejects WHERE input = 'portfolio'")
    in_force, read = int(kinds[:, 2].sum()), sum(counts.values())
    return Finding(
        valued == expected and in_force + set_aside == read,
        f"{read:,} rows read: {in_force:,} in force and {set_aside:,} in rejects; "
        f"{valued:,} of {expected:,} values by policy and model",
    )


# Whether a policy today is just what `reserves` takes it to be, seen from issue. It is not if more
# is known of its history or its chance of a partner is today's, or if February has put its exact
# ages a day out of step.
_AS_AT_ISSUE = " AND ".join(
    [
        "(duration = 0 AND premium_term = 0 OR death_year IS NULL AND state_duration IS NULL)",
        "(proportion_married IS NULL OR duration = 0)",
        *(f"coalesce(abs(attained_age_{n} - age_{n} - duration), 0) < 1e-9" for n in "xyz"),
    ]
)


def _sampled_reserves(store: Store) -> pl.DataFrame:
    """`reserves` beside `valuation` and Thiele's, for ten policies of each product."""
    ids = store.query(
        """SELECT policy_id FROM (
                SELECT policy_id, product FROM policy_rows WHERE status = 'in_force' LIMIT 100000
            ) QUALIFY row_number() OVER (PARTITION BY product ORDER BY hash(policy_id)) <= 10
            UNION SELECT policy_id FROM policy_rows
            WHERE policy_no IN (SELECT DISTINCT policy_no FROM reserve_years ORDER BY 1 LIMIT 30)
            UNION (SELECT DISTINCT policy_id FROM thiele_reserves LIMIT 500)"""
    ).to_series()
    among = f"policy_id IN ({', '.join('?' * len(ids))})"
    parts, today, policies = (
        store.query(f"SELECT {columns} FROM {relation} WHERE {among}", ids.to_list())
        for columns, relation in (
            (
                "policy_id, model, duration::DOUBLE AS duration, state, benefits, premiums",
                "reserve_parts",
            ),
            ("policy_id, model, duration, state, reserve AS today", "valuation"),
            (f"policy_id, premium, premium_term, age_x, {_AS_AT_ISSUE} AS as_at_issue", "policies"),
        )
    )
    keys = ["policy_id", "model", "duration", "state"]
    solved = (
        store.read("thiele_reserves").cast({"duration": pl.Float64}).rename({"reserve": "thiele"})
    )
    joined = parts.join(today, on=keys, how="left").join(solved, on=keys, how="left")
    size = pl.col("benefits").abs() + pl.col("premiums").abs()
    return joined.join(policies, on="policy_id").with_columns(
        reserve=pl.col("benefits") - pl.col("premiums"),
        size=size.max().over("policy_id", "model") + 1e-9,
        in_steps=pl.col("model").is_in(
            store.read("models").filter(kind="bereavement")["model"].implode()
        ),
    )


def _agrees(rows: pl.DataFrame, other: str, what: str, limit: float, none: str) -> Finding:
    """Whether `reserve` is the `other` column. `none` says why there may be nothing to compare."""
    gap = (pl.col("reserve") - pl.col(other)).abs() / pl.col("size")
    findings = [
        Finding.within(largest, f"{what}{model}", most)
        for in_steps, model, most in ((False, "", limit), (True, " under bereavement", _IN_STEPS))
        if (largest := rows.filter(in_steps=in_steps).select(gap.nan_max()).item()) is not None
    ]
    if not findings:
        return Finding.not_run(none)
    return Finding(all(f.passed for f in findings), ". ".join(f.detail for f in findings))


def of_reserves_by_year(store: Store, basis: ValuationBasis) -> dict[str, Finding]:
    if not (store.count("reserve_states") or store.count("reserve_years")):
        names = ("zero_at_issue", "reserves_match_valuation", "thiele_agrees")
        return dict.fromkeys(names, Finding.not_run("no reserves by year are kept"))
    sample = _sampled_reserves(store)
    priced_at_issue = sample.filter(
        pl.col("duration") == 0,
        pl.col("premium").is_null(),
        pl.col("premium_term").ne_missing(0),
        pl.col("age_x").is_not_null(),
    )
    tolerance = max(getattr(model, "tolerance", 0) for model in basis.models.values())
    return {
        "zero_at_issue": _agrees(
            priced_at_issue.with_columns(zero=0.0),
            "zero",
            "net reserve at issue, relative to the policy's size,",
            1e-9,
            "no sampled policy has a premium that jointlife found",
        ),
        "reserves_match_valuation": _agrees(
            sample.filter("as_at_issue"),
            "today",
            "relative gap from `valuation`",
            1e-6,
            "no sampled policy is at an anniversary, with no more known of it than at issue",
        )
        if basis.interest.is_flat
        else Finding.not_run("`reserves` reads a yield curve from issue, and `valuation` from now"),
        "thiele_agrees": _agrees(
            sample,
            "thiele",
            "relative gap from Thiele's",
            max(1e-6, 1e3 * tolerance),
            "Thiele's equations are solved for no policy",
        ),
    }


def cashflows_reconcile(store: Store) -> Finding:
    gap = store.value(
        """SELECT max(abs(coalesce(value, 0) - reserve) / (1 + coalesce(size, 0)))
           FROM (
               SELECT model, sum(reserve) AS reserve FROM policy_values JOIN models USING (model_no)
               WHERE has_reserves GROUP BY model
           )
           LEFT JOIN (
               SELECT model, sum(pv_benefits - pv_premiums) AS value,
                      sum(abs(pv_benefits) + abs(pv_premiums)) AS size
               FROM cashflows GROUP BY model
           ) USING (model)"""
    )
    if gap is None:
        return Finding.not_run("no policy has a reserve")
    what = "relative gap between the cash flows' value and the total reserve"
    return Finding.within(gap, what, 1e-7)


def closing_cost(basis: ValuationBasis, costs: pl.DataFrame) -> Finding:
    if costs.is_empty() or (basis.settings.basis.extrapolate and not costs["change"].abs().max()):
        return Finding.not_run("no policy is valued on a life table that is closed early")
    return Finding(*closing.verdict(basis, costs))


def chosen_policies(options: Compute, unknown_ids: list[str]) -> Finding:
    if not (isinstance(options.reserves_by_year, tuple) and options.reserves_by_year):
        return Finding.not_run("compute.reserves_by_year names no policy")
    if unknown_ids:
        listed = ", ".join(unknown_ids)
        detail = f"compute.reserves_by_year names policies that are not in force: {listed}"
        return Finding(False, detail)
    return Finding(True, "Every policy named is in force")
