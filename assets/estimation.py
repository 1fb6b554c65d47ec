"""Grouping, and the copula, Markov and family fits."""

from dataclasses import asdict

import polars as pl

from assets.ingest import has
from assets.step import Check, step
from assets.work.run import Finding, Outcome, Run
from engine.estimation import exposures as exposed
from engine.estimation import grouping
from engine.estimation.copula_fit import fit_copulas
from engine.estimation.family_fit import fit_family
from engine.estimation.markov_fit import alphas_of, fit_markov, is_positively_dependent


@step("grouped", ("lifetimes",), ("grouped_lifetimes",), needs=has("lifetimes"), calibrates=True)
def grouped_lifetimes(run: Run) -> Outcome:
    """Couples counted by each life's age group."""
    if (lifetimes := run.store.read("lifetimes")).height:
        groups = grouping.group(lifetimes, run.settings.fit.copula.age_groups)
        run.store.append("grouped_lifetimes", groups)
    return Outcome()


def _followed_couples(run: Run) -> tuple[pl.DataFrame, tuple[float, float] | None]:
    options = run.settings.fit.markov
    return exposed.from_couples(
        run.store.read("lifetimes"), options.ages[0], options.common_shock_days
    )


@step(
    "grouped",
    ("census", "lifetimes"),
    ("exposures",),
    checks={"no_open_band": Check("No census row in the fitted ages is an open band", False)},
    needs=lambda run: run.settings.fits_markov,
    calibrates=True,
)
def exposures(run: Run) -> Outcome:
    """Deaths and years lived by sex, single age and marital status."""
    options, outcome = run.settings.fit.markov, Outcome()
    if options.source == "couples":
        frame = _followed_couples(run)[0]
    else:
        census = run.store.read("census")
        frame = exposed.from_census(census)
        left = census.filter(pl.col("upper") == grouping.OPEN, pl.col("age") <= options.ages[1])
        detail = f"{left.height} census rows are open bands, which have no width and are not fitted"
        outcome.checks["no_open_band"] = Finding(left.is_empty(), detail)
    run.store.append("exposures", frame)
    outcome.figures = {name: float(frame[name].sum()) for name in ("deaths", "exposure")}
    return outcome


@step(
    "fits",
    ("grouped_lifetimes", "lifetimes", "life_table"),
    ("copula_fits", "copula_cells", "lambda_curves"),
    checks={"all_families_fitted": Check("No family failed or ended on a boundary", False)},
    needs=has("lifetimes"),
    calibrates=True,
    doing="fitting copulas",
)
def copula_fits(run: Run) -> Outcome:
    """Each family in each orientation, beside independence, and the one selected."""
    store, options = run.store, run.settings.fit.copula
    lifetimes = store.read("lifetimes")

    def progress(done: int, total: int) -> None:
        if done and (options.bootstrap or lifetimes.height > 5000):
            run.say(f"copula fits: {done} of {total - 1}")

    found = fit_copulas(
        lifetimes, options, store.read("life_table"), spread=run.spread, progress=progress
    )
    for table, frame in zip(
        ("copula_fits", "copula_cells", "lambda_curves"), vars(found).values(), strict=True
    ):
        store.append(table, frame)
    best = found.fits.filter("selected").row(0, named=True)
    unsound = found.fits.filter(pl.col("status") != "fitted")
    lines = unsound.select(pl.format("{} ({}): {}", "family", "orientation", "note")).to_series()
    summary = f"{unsound.height} of {found.fits.height - 1} fits failed or ended on a boundary"
    return Outcome(
        {key: best[key] for key in ("family", "orientation", "method", "theta", "tau", "aic")},
        {"all_families_fitted": Finding(unsound.is_empty(), "\n".join([summary, *lines]))},
    )


@step(
    "fits",
    ("exposures", "life_table"),
    ("markov_fits",),
    checks={
        "positive_dependence": Check("The widowed of each sex die faster than the married", False)
    },
    needs=lambda run: run.settings.fits_markov,
    calibrates=True,
)
def markov_fits(run: Run) -> Outcome:
    """The four alphas, with their standard errors."""
    store, options = run.store, run.settings.fit.markov
    shock = _followed_couples(run)[1] if options.common_shock_days is not None else None
    fits = fit_markov(store.read("exposures"), store.read("life_table"), options, shock)
    store.append("markov_fits", fits)
    alphas = alphas_of(fits)
    detail = "; ".join(
        f"{sex}: widowed {widowed:.4f} and married {married:.4f} times the reference"
        for sex, widowed, married in zip(
            ("Men", "women"), alphas.widowed, alphas.married, strict=True
        )
    )
    return Outcome(
        asdict(alphas), {"positive_dependence": Finding(is_positively_dependent(alphas), detail)}
    )


@step(
    "fits",
    ("families",),
    ("family_fits", "family_fit_tree"),
    needs=has("families"),
    calibrates=True,
)
def family_fits(run: Run) -> Outcome:
    """Hierarchical copulas beside unnested ones, and the tree selected."""
    long = run.store.read("families")
    ages = long.pivot("life", index="family_no", values="age").drop("family_no")
    fits, tree = fit_family(ages, run.settings.fit.family)
    run.store.append("family_fits", fits)
    run.store.append("family_fit_tree", tree)
    return Outcome(fits.filter("selected").select("family", "tree").row(0, named=True))
