"""Checks on results. Each compares what was stored with a value reached another way."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES, Mortality
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.models.joint_survival import JointSurvival
from jointlife.engine.models.model_points import ModelPoints
from jointlife.engine.models.survivor import TableSurvivor
from jointlife.engine.results.tables import RADIX
from jointlife.engine.settings.models import CopulaModel, MarkovModel
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.store.store import Store

_ROUNDING = 1e-9
# The bereavement model integrates in steps, which differ with the dates that are asked for.
_IN_STEPS = 5e-4


@dataclass(frozen=True)
class Finding:
    """A check's outcome."""

    passed: bool
    detail: str


def _within(gap: float | None, what: str, limit: float = _ROUNDING) -> Finding:
    gap = gap or 0.0
    return Finding(bool(gap <= limit), f"The largest {what} is {gap:.1e}; the limit is {limit:.0e}")


def selection_is_sound(basis: ValuationBasis) -> Finding:
    """Independence must not win only because the families that beat it ended on a boundary."""
    fits = basis.tables["copula_fits"]
    best = fits.filter("selected").row(0, named=True)
    used = any(
        m == CopulaModel(survivor=m.survivor)
        for m in basis.settings.all_models.values()
        if isinstance(m, CopulaModel)
    )
    others = fits.filter(pl.col("family") != "independence")
    better = others.filter(pl.col("status") == "boundary", pl.col("aic") < best["aic"] - 10)
    nothing_fitted = (others["status"] == "failed").all()
    if used and best["family"] == "independence" and (better.height or nothing_fitted):
        why = (better if better.height else others).row(0, named=True)
        return Finding(
            False,
            f"Independence was selected only because no family could be fitted ({why['family']}: "
            f"{why['note']}); add families to fit.copula.families",
        )
    return Finding(True, f"{best['family']} ({best['orientation']}) was selected")


def fitted_to_this_basis(basis: ValuationBasis, settings: Settings) -> Finding:
    """A revaluation keeps the multipliers, whatever has since become of the basis."""
    own, used = basis.mortality, ["bereavement_fits"] * settings.fits_bereavement
    markov = (m for m in settings.all_models.values() if isinstance(m, MarkovModel) and not m.fixed)
    used += ["markov_fits"] * (any(markov) and settings.fit.markov.reference == "life_table")
    # Release 1 kept no fingerprint, and fitted against the table as it was read.
    raw = Mortality(own.table, own.select).fingerprint
    if all(set(basis.tables[table]["basis"].fill_null(raw)) <= {own.fingerprint} for table in used):
        return Finding(True, "They are")
    return Finding(
        False,
        "The multipliers were fitted against other mortality than this basis's, so the fitted "
        "models no longer reproduce the deaths observed; recalibrate, unless you mean a stress",
    )


def probabilities_valid(basis: ValuationBasis, joint: pl.DataFrame) -> Finding:
    gaps = [0.0]
    for _, table in joint.group_by("model") if joint.height else []:
        deaths = table["dxy"].to_numpy() / RADIX
        gaps += [-deaths.min(), abs(deaths.sum() - 1)]
    sex = basis.mortality.sexes[0]
    for model in basis.models.values():
        ranges = np.array([model.age_range(life, sex) for life in range(model.lives)])
        if (ranges[:, 0] <= ranges[:, 1]).all():
            age = np.linspace(ranges[:, 0], ranges[:, 1], 4).astype(np.int64)
            points = ModelPoints.alive(np.full_like(age, sex), age)
            states = model.state_probabilities(points[model.reachable(points, 0)[:, 0, 0]], 10)
            # Table survivors mix two conditions, so only their sum is bound to hold.
            lowest = 0 if isinstance(model, TableSurvivor) else states.min()
            gaps += [-lowest, np.abs(states.sum(axis=2) - 1).max()]
    return _within(float(np.max(gaps)), "negative probability or error in a total of 1", 1e-7)


def margins_match(basis: ValuationBasis, joint: pl.DataFrame, rates: pl.DataFrame) -> Finding:
    """The deaths of the 2-D table, summed over one life, must be the other's life table."""
    gaps = [0.0]
    for (name,), table in joint.group_by("model") if joint.height else []:
        model = basis.models[str(name), 2]
        if isinstance(model.joint if isinstance(model, TableSurvivor) else model, JointSurvival):
            for sex, age in zip(SEXES, ("age_x", "age_y"), strict=True):
                qx = rates.filter(sex=sex)["qx"].to_numpy()
                deaths = table.group_by(age).agg(pl.col("dxy").sum()).sort(age)["dxy"].to_numpy()
                gaps.append(np.abs(deaths / RADIX - np.cumprod([1, *(1 - qx[:-1])]) * qx).max())
    return _within(float(np.max(gaps)), "gap between a margin and the life table")


def table_closure(basis: ValuationBasis) -> Finding:
    parts, worst = [], 0.0
    for (sex,), table in (
        basis.tables["life_table"].sort("sex", "age").group_by("sex", maintain_order=True)
    ):
        left = 0.0 if basis.settings.basis.extrapolate else float((1 - table["qx"]).product())
        parts.append(f"{RADIX * left:,.0f} of sex {sex} after age {table['age'][-1]}")
        worst = max(worst, left)
    advice = "; set basis.extrapolate = true to continue the table to 120" if worst > 0.05 else ""
    return Finding(
        worst <= 0.05, f"Of 100,000 lives, closing the table cuts off {' and '.join(parts)}{advice}"
    )


def table_start(basis: ValuationBasis) -> Finding:
    first = max(basis.mortality.age_range(sex)[0] for sex in basis.mortality.sexes)
    if len(basis.mortality.sexes) < 2:
        return Finding(
            False, "The life table has one sex, so there is no 2-D table or rate table for couples"
        )
    if first == 0:
        return Finding(True, "The table starts at birth")
    return Finding(
        False, f"The table starts at age {first}, so a copula's margins are conditional on that age"
    )


def within_bounds(basis: ValuationBasis, comparison: pl.DataFrame) -> Finding:
    """The bounds bind where each life's survival from issue is the life table's."""
    value, slack = pl.col("single_premium"), _ROUNDING * (1 + pl.col("upper_bound").abs())
    # Other products need not move one way with the joint survival probability.
    ordered = pl.col("product").is_in([p for p in _MONOTONE if p not in basis.settings.products])
    forward = np.diff(basis.interest.discount(np.arange(131.0)))
    if (forward > 0).any() and (forward < 0).any():
        ordered &= pl.col("product").cast(pl.String).str.ends_with("annuity")
    outside = comparison.filter(
        ordered, ~value.is_between(pl.col("lower_bound") - slack, pl.col("upper_bound") + slack)
    )
    kinds = {name: model.kind for name, model in basis.settings.all_models.items()}
    bound = [name for name, kind in kinds.items() if kind in ("independent", "frechet")]
    wrong = outside.filter(pl.col("model").is_in(bound))
    detail = f"{wrong.height} values that the bounds apply to lie outside them"
    if others := outside.height - wrong.height:
        detail += f"; so do {others} of models whose margins, given both alive, are not the table's"
    return Finding(wrong.is_empty(), detail)


_MONOTONE = (
    *("first_death", "second_death", "pure_endowment", "endowment", "family_income"),
    *("joint_annuity", "last_survivor_annuity", "reversionary_annuity"),
)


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


def sampled_reserves(store: Store) -> pl.DataFrame:
    """`reserves` beside `valuation` and Thiele's, for ten policies of each product."""
    ids = store.query(
        """SELECT policy_id FROM (
                SELECT policy_id, product FROM policy_rows WHERE status = 'in_force' LIMIT 100000
            ) QUALIFY row_number() OVER (PARTITION BY product ORDER BY hash(policy_id)) <= 10
            UNION SELECT policy_id FROM policy_rows
            WHERE policy_no IN (SELECT DISTINCT policy_no FROM reserve_years ORDER BY 1 LIMIT 30)
            UNION (SELECT DISTINCT policy_id FROM thiele_reserves LIMIT 500)"""
    ).to_series()
    if ids.is_empty():
        return pl.DataFrame()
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


def _agrees(
    sample: pl.DataFrame, other: pl.Expr | float, what: str, limit: float, *where: pl.Expr
) -> Finding:
    if sample.is_empty():
        return _within(None, what, limit)
    rows, gap = sample.filter(True, *where), ((pl.col("reserve") - other).abs() / pl.col("size"))
    exact, stepped = (
        rows.filter(in_steps=own).select(gap.nan_max()).item() for own in (False, True)
    )
    found = _within(exact, what, limit)
    if stepped is None:
        return found
    also = f"Under bereavement it is {stepped:.1e}, and the limit is {_IN_STEPS:.0e}"
    return Finding(found.passed and stepped <= _IN_STEPS, f"{found.detail}. {also}")


def zero_at_issue(sample: pl.DataFrame) -> Finding:
    priced = (
        pl.col("premium").is_null()
        & pl.col("premium_term").ne_missing(0)
        & pl.col("age_x").is_not_null()
    )
    what = "net reserve at issue, relative to the policy's size,"
    return _agrees(sample, 0.0, what, _ROUNDING, pl.col("duration") == 0, priced)


def reserves_match_valuation(sample: pl.DataFrame) -> Finding:
    what = "relative gap from `valuation`"
    return _agrees(sample, pl.col("today"), what, 1e-6, pl.col("as_at_issue"))


def thiele_agrees(sample: pl.DataFrame, tolerance: float) -> Finding:
    limit = max(1e-6, 1e3 * tolerance)
    return _agrees(sample, pl.col("thiele"), "relative gap from Thiele's", limit)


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
    return _within(gap, "relative gap between the cash flows' value and the total reserve", 1e-7)
