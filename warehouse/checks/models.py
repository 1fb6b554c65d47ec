"""Checks on the models and their tables."""

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES, Mortality
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.models.model_points import ModelPoints
from jointlife.engine.results.tables import RADIX
from jointlife.engine.settings.models import CopulaModel, MarkovModel
from jointlife.warehouse.checks.finding import Finding
from jointlife.warehouse.config.settings import Settings

_ROUNDING = 1e-9


def selection_is_sound(basis: ValuationBasis) -> Finding:
    """Independence must not win only because the families that beat it ended on a boundary."""
    if (fits := basis.tables["copula_fits"]).is_empty():
        return Finding.not_run("no copula is fitted")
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
    mortality, used = basis.mortality, ["bereavement_fits"] * settings.fits_bereavement
    markov = (m for m in settings.all_models.values() if isinstance(m, MarkovModel) and not m.fixed)
    used += ["markov_fits"] * (any(markov) and settings.fit.markov.reference == "life_table")
    # Release 1 kept no fingerprint, and fitted against the table as it was read.
    raw = Mortality(mortality.table, mortality.select).fingerprint
    fitted_to = {each for table in used for each in basis.tables[table]["basis"].fill_null(raw)}
    if not fitted_to:
        return Finding.not_run("no model uses multipliers fitted to the basis")
    if fitted_to == {mortality.fingerprint}:
        return Finding(True, "The multipliers were fitted against this basis's mortality")
    return Finding(
        False,
        "The multipliers were fitted against other mortality than this basis's, so the fitted "
        "models no longer reproduce the deaths observed; recalibrate, unless you mean a stress",
    )


def probabilities_valid(basis: ValuationBasis, joint: pl.DataFrame) -> Finding:
    gaps = []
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
            lowest = states.min() if model.underlying is model else 0
            gaps += [-lowest, np.abs(states.sum(axis=2) - 1).max()]
    if not gaps:
        return Finding.not_run("the life table covers no age of any model")
    return Finding.within(np.max(gaps), "negative probability or error in a total of 1", 1e-7)


def margins_match(basis: ValuationBasis, joint: pl.DataFrame, rates: pl.DataFrame) -> Finding:
    """The deaths of the 2-D table, summed over one life, must be the other's life table."""
    gaps = []
    for (name,), table in joint.group_by("model") if joint.height else []:
        if basis.models[str(name), 2].underlying.joint_survival:
            for sex, age in zip(SEXES, ("age_x", "age_y"), strict=True):
                qx = rates.filter(sex=sex)["qx"].to_numpy()
                deaths = table.group_by(age).agg(pl.col("dxy").sum()).sort(age)["dxy"].to_numpy()
                gaps.append(np.abs(deaths / RADIX - np.cumprod([1, *(1 - qx[:-1])]) * qx).max())
    if not gaps:
        return Finding.not_run("there is no 2-D table of independent lives or of a copula")
    return Finding.within(np.max(gaps), "gap between a margin and the life table", _ROUNDING)


def table_closure(basis: ValuationBasis) -> Finding:
    if not any(map(basis.uses_life_table, basis.settings.all_models)):
        return Finding.not_run("no model uses the life table")
    if basis.settings.basis.extrapolate:
        return Finding.not_run("the life table is extrapolated")
    parts, worst = [], 0.0
    for (sex,), table in (
        basis.tables["life_table"].sort("sex", "age").group_by("sex", maintain_order=True)
    ):
        left = float((1 - table["qx"]).product())
        parts.append(f"{RADIX * left:,.0f} of sex {sex} after age {table['age'][-1]}")
        worst = max(worst, left)
    advice = "; set basis.extrapolate = true to continue the table to 120" if worst > 0.05 else ""
    return Finding(
        worst <= 0.05, f"Of 100,000 lives, closing the table cuts off {' and '.join(parts)}{advice}"
    )


def table_start(basis: ValuationBasis) -> Finding:
    first = max(basis.mortality.age_range(sex)[0] for sex in basis.mortality.sexes)
    if len(basis.mortality.sexes) < 2 and basis.couple_models:
        return Finding(
            False, "The life table has one sex, so there is no 2-D table or rate table for couples"
        )
    # A copula joins survival from the table's first age. Other models use only the rates.
    if not any(
        model.kind in ("copula", "hierarchical") for model in basis.settings.all_models.values()
    ):
        return Finding.not_run("no model joins the lives by a copula")
    if first == 0:
        return Finding(True, "The table starts at birth")
    return Finding(
        False, f"The table starts at age {first}, so a copula's margins are conditional on that age"
    )


def within_bounds(basis: ValuationBasis, comparison: pl.DataFrame) -> Finding:
    """The bounds bind where each life's survival from issue is the life table's."""
    if comparison.is_empty():
        return Finding.not_run("there is no comparison")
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
    if not (compared := comparison.filter(ordered, pl.col("model").is_in(bound)).height):
        return Finding.not_run("the bounds apply to no model and product that is compared")
    wrong = outside.filter(pl.col("model").is_in(bound))
    detail = f"{wrong.height} of the {compared:,} values that the bounds apply to lie outside them"
    if others := outside.height - wrong.height:
        detail += f"; so do {others} of models whose margins, given both alive, are not the table's"
    return Finding(wrong.is_empty(), detail)


_MONOTONE = (
    *("first_death", "second_death", "pure_endowment", "endowment", "family_income"),
    *("joint_annuity", "last_survivor_annuity", "reversionary_annuity"),
)
