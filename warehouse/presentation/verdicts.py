"""The fits and their ranking in sentences that need no statistics."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from jointlife.engine.estimation.ranking import BEHIND, IN_DOUBT
from jointlife.engine.models.bereavement import Bereavement
from jointlife.engine.models.markov import Alphas

KINDS = {
    "independent": "independence",
    "copula": "the best copula",
    "markov": "the Markov model",
    "bereavement": "fading bereavement",
}


def name_of(row: dict[str, Any]) -> str:
    if row["kind"] != "copula":
        return KINDS[row["kind"]]
    family = "AMH" if row["family"] == "amh" else row["family"].capitalize()
    return f"the {family} copula"


def _listed(rows: list[dict[str, Any]]) -> str:
    """Each with its distance behind the best."""
    names = [
        f"{KINDS[row['kind']]} ({row['behind_best']:.1f} ± {row['behind_best_se']:.1f})"
        for row in rows
    ]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def best_of_each_kind(ranking: pl.DataFrame) -> pl.DataFrame:
    """In their order. A kind is clearly behind only if all of its candidates are."""
    ordered = ranking.sort(pl.col("verdict") == BEHIND, "behind_best", maintain_order=True)
    return ordered.unique("kind", keep="first", maintain_order=True)


def doubt_about_ranking(ranking: pl.DataFrame, age_gap: pl.DataFrame) -> str | None:
    """A warning if any search stopped short of its peak."""
    if names := dict.fromkeys(map(name_of, ranking.filter(verdict=IN_DOUBT).to_dicts())):
        return (
            f"The ranking is in doubt: the search did not converge for {', '.join(names)}, whose "
            "scores may be wrong. Add couples, or leave such a copula out of fit.copula.families"
        )
    if age_gap.height and age_gap["p_value"].has_nulls():
        return "The search for a theta by age gap did not converge, so that test has no p-value"
    return None


def of_ranking(ranking: pl.DataFrame, age_gap: pl.DataFrame) -> list[str]:
    if ranking.is_empty():
        return []
    best, *others = best_of_each_kind(ranking).to_dicts()
    sentences = [
        f"Of the models tried, {name_of(best)} best predicts couples that it was not fitted to."
    ]
    if doubt := doubt_about_ranking(ranking, age_gap):
        sentences.append(f"{doubt}.")
    if clear := [row for row in others if row["verdict"] == BEHIND]:
        sentences.append(f"Its lead in log-likelihood is clear over {_listed(clear)}.")
    if close := [row for row in others if row["verdict"] not in (BEHIND, IN_DOUBT)]:
        sentences.append(f"The data cannot tell it from {_listed(close)}: that lead is not clear.")
    by_aic = ranking.sort("aic", maintain_order=True).row(0, named=True)
    agrees = name_of(by_aic) == name_of(best)
    sentences.append("AIC agrees on the best." if agrees else f"AIC prefers {name_of(by_aic)}.")
    if age_gap.height and not age_gap["p_value"].has_nulls():
        first = age_gap.row(0, named=True)
        varies = "varies" if first["p_value"] < 0.05 else "does not clearly vary"
        taus = ", ".join(f"{tau:.2f}" for tau in age_gap["tau"])
        sentences.append(
            f"Under {name_of(first | {'kind': 'copula'})}, dependence {varies} with the age gap "
            f"(p = {first['p_value']:.2g}): from the oldest wives to the youngest, tau is {taus}."
        )
    return sentences


def _lasting(widowers: float, widows: float) -> str:
    return (
        f"widows die at {widows:.1f} times the rate of wives of their age, and widowers at "
        f"{widowers:.1f} times the rate of husbands"
    )


def _fading(lasting: Sequence[float], initial: Sequence[float], decay: float) -> str:
    at_first, months = 1 + np.add(lasting, initial), 12 * np.log(2) / decay
    half_life = (
        f"{months / 12:.1f} years"
        if months > 18
        else f"{months:.1f} months"
        if months > 2
        else f"{months * 30.4:.0f} days"
    )
    return (
        f"just after the first death {_lasting(*at_first)}. Half of what fades is gone in "
        f"{half_life}, and {1 + lasting[1]:.1f} and {1 + lasting[0]:.1f} times remain"
    )


def of_markov(alphas: Alphas) -> str:
    return _lasting(*np.divide(alphas.widowed, alphas.married))


def of_bereavement(fitted: Bereavement) -> str:
    return _fading(fitted.lasting, fitted.initial, fitted.decay)


def of_ranked_multipliers(ranking: pl.DataFrame) -> list[str]:
    if ranking.is_empty():
        return []
    markov, fading = (
        json.loads(ranking.filter(kind=k)["estimates"][0]) for k in ("markov", "bereavement")
    )
    lasting, initial = (
        [fading[f"{name}_{sex}"] for sex in "MF"] for name in ("lasting", "initial")
    )
    return [
        f"Over all of widowhood, {_lasting(1 + markov['lasting_M'], 1 + markov['lasting_F'])}.",
        f"If the effect may fade, {_fading(lasting, initial, fading['decay'])}.",
    ]
