"""Ranks independence, the copulas, Markov and bereavement, by AIC and by held-out likelihood."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from jointlife.engine.copulas import FAMILIES
from jointlife.engine.core.arrays import Floats, total_by
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.setting import Assumption
from jointlife.engine.estimation.bereavement_fit import require_deaths
from jointlife.engine.estimation.candidates import Candidate, Couples, Joined, Multiplied
from jointlife.engine.estimation.copula_fit import CopulaFit, candidates_of
from jointlife.engine.estimation.estimate import NOT_CONVERGED, climb, covariance, hessian
from jointlife.engine.estimation.grouping import couples_of
from jointlife.engine.estimation.markov_fit import ShockDays
from jointlife.engine.estimation.observed import Observed
from jointlife.engine.estimation.sample import Mapper
from pydantic import Field
from scipy import special

# Years since bereavement at which each band of the held-out deaths begins.
BANDS = (0.0, 0.5, 1.0, 2.0)
_CLEAR_LEAD = 2.0  # standard errors
BEST, CLOSE, BEHIND = "best", "cannot be told from the best", "clearly behind"
IN_DOUBT = "did not converge"
_MARGINS = ("mode_M", "dispersion_M", "mode_F", "dispersion_F")


class Compare(Assumption):
    folds: int = Field(5, ge=2, le=100)
    common_shock_days: ShockDays = 5


@dataclass(frozen=True)
class Ranking:
    ranking: pl.DataFrame
    deaths: pl.DataFrame
    age_gap: pl.DataFrame


@dataclass(frozen=True)
class _Scored:
    parameters: Floats
    loglik: float
    held_out: Floats  # by couple, from the fit without its fold
    expected: Floats  # deaths of the widowed by band, likewise
    converged: bool  # on all the couples, and without each fold


def _in_bands(couples: Couples) -> list[tuple[Floats, Floats]]:
    """By band: the ages between which each survivor was seen in it."""
    alone = couples.widowed
    ages = [np.clip(alone.bereaved_at + u, alone.begins, alone.ends) for u in (*BANDS, np.inf)]
    return list(pairwise(ages))


def _best(candidate: Candidate, gompertz: Floats, count: Floats) -> tuple[Floats, bool]:
    peaks = (candidate.fit(start, count) for start in candidate.starts(gompertz, count))
    return max(peaks, key=lambda peak: count @ candidate.logs(peak[0]))


def _score(gompertz: Floats, count: Floats, fold: Floats, candidate: Candidate) -> _Scored:
    (best, converged), alone = _best(candidate, gompertz, count), candidate.couples.widowed
    held_out, expected = np.zeros(len(count)), np.zeros(len(BANDS))
    for is_out in (fold == number for number in np.unique(fold)):
        trained, at_peak = candidate.fit(best, count * ~is_out)
        converged &= at_peak
        held_out[is_out] = candidate.logs(trained)[is_out]
        with np.errstate(all="ignore"):
            hazards = [
                candidate.widowed_hazard(trained, *ages) for ages in _in_bands(candidate.couples)
            ]
        expected += np.nan_to_num(hazards, posinf=0) @ (count * is_out)[alone.row]
    return _Scored(best, float(count @ candidate.logs(best)), held_out, expected, converged)


def _shock_terms(observed: Observed, fold: Floats) -> tuple[float, float]:
    """n·ln(force) - n, which every candidate shares, and its held-out counterpart."""
    shocks, years = (
        total_by(fold.astype(np.int64), observed.count * term)
        for term in (observed.shock, observed.together)
    )
    # Where the other folds have no shock, half of one keeps this fold's possible.
    force = np.maximum(shocks.sum() - shocks, 0.5) / (years.sum() - years)
    whole = special.xlogy(shocks.sum(), shocks.sum() / years.sum()) - shocks.sum()
    return float(whole), float(shocks @ np.log(force) - years @ force)


def _by_age_gap(observed: Observed, best: Joined, scored: _Scored) -> pl.DataFrame:
    """A θ for each third of the couples by age gap, and a likelihood-ratio test against one θ.

    The test has no p-value unless both of its searches converged.
    """
    gap = (observed.entry[0] - observed.entry[1]).round(6)
    edges = np.quantile(gap, [1 / 3, 2 / 3], weights=observed.count, method="inverted_cdf")
    third = np.unique(np.searchsorted(edges, gap), return_inverse=True)[1]
    if not third.max():
        return pl.DataFrame()
    start, parts = best.copula(scored.parameters), []
    margin = np.broadcast_to(best.couples.margin, observed.sex.shape)
    for rows in (third == number for number in range(third.max() + 1)):
        band = replace(observed, lifetimes=observed.lifetimes.filter(rows))
        parts.append((Joined(Couples(band, margin[:, rows]), start, False), band.count, gap[rows]))

    def loglik(point: Floats) -> float:
        each = zip(parts, point[4:], strict=True)
        return sum(
            float(count @ candidate.logs(np.append(point[:4], theta)))
            for (candidate, count, _), theta in each
        )

    same = [0, 1, 2, 3, *[4] * len(parts)]
    peak, unit, converged = climb(loglik, scored.parameters[same], best.bounds[same])
    inside = (np.abs(peak[:, None] - best.bounds[same]) > 0.01 * unit[:, None]).all()
    inverse = covariance(-hessian(loglik, peak, 0.01 * unit)) if inside else None
    thetas = np.clip(peak[4:], *best.bounds[4])
    p_value = special.chdtrc(len(parts) - 1, max(2 * (loglik(peak) - scored.loglik), 0))
    return pl.DataFrame(
        {
            "family": best.family,
            "orientation": best.orientation,
            "gap_from": [gaps.min() for *_, gaps in parts],
            "gap_to": [gaps.max() for *_, gaps in parts],
            "couples": [int(count.sum()) for _, count, _ in parts],
            "theta": thetas,
            "std_error": np.full(len(parts), np.nan)
            if inverse is None
            else np.sqrt(np.diag(inverse)[4:]),
            "tau": [replace(start, theta=theta).tau() for theta in thetas],
            "p_value": p_value if converged and scored.converged else np.nan,
        }
    ).fill_nan(None)


def _candidates(
    couples: Couples, options: CopulaFit
) -> dict[tuple[str | None, str | None], Candidate]:
    """By the family and orientation to list. One fit serves both of a symmetric family's."""
    fitted: dict[tuple[str | None, str | None], Candidate] = {
        (kind, None): Multiplied(couples, kind) for kind in ("independent", "markov", "bereavement")
    }
    for start in candidates_of(options)[1:]:
        twin = [candidate for (family, _), candidate in fitted.items() if family == start.family]
        df_is_free = start.family == "student" and options.student_df is None
        is_same = twin and FAMILIES[start.family].radially_symmetric
        fitted[start.family, start.orientation] = (
            twin[0] if is_same else Joined(couples, start, df_is_free)
        )
    return fitted


def _observed(lifetimes: pl.DataFrame, options: Compare, youngest: int) -> Observed:
    observed = Observed.of(couples_of(lifetimes), youngest, None, "the ranking")
    observed.require_days("the ranking")
    observed = replace(observed, shock_days=options.common_shock_days)
    spells = observed.spells
    cell = 2 * spells.status + observed.sex[spells.life, spells.row]
    require_deaths(
        total_by(cell, observed.count[spells.row] * spells.died, 6).reshape(3, 2), "the ranking"
    )
    if len(observed) < options.folds:
        raise ModelError(
            f"the lifetimes have {len(observed)} rows, too few for {options.folds} folds; "
            "lower fit.compare.folds"
        )
    return observed


def rank_models(
    lifetimes: pl.DataFrame,
    options: Compare,
    copulas: CopulaFit,
    youngest: int,
    spread: Mapper = map,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Ranking:
    observed = _observed(lifetimes, options, youngest)
    couples, count = Couples(observed), observed.count
    fold, listed = np.arange(len(observed)) % options.folds * 1.0, _candidates(couples, copulas)
    gompertz = _best(listed["independent", None], np.array([85.0, 10.0] * 2), count)[0]
    distinct, scores = list(dict.fromkeys(listed.values())), dict[Candidate, _Scored]()
    for candidate, score in zip(
        distinct, spread(partial(_score, gompertz, count, fold), distinct), strict=True
    ):
        scores[candidate] = score
        progress(len(scores), len(distinct))

    shock, held_out_shock = _shock_terms(observed, fold)
    leader = max(scores.values(), key=lambda score: count @ score.held_out)
    alone = couples.widowed
    band = np.searchsorted(BANDS, alone.ends - alone.bereaved_at - 1e-9) - 1
    actual = total_by(band, count[alone.row] * alone.died, len(BANDS))
    rows, deaths = [], []
    for (_, orientation), candidate in listed.items():
        score, names = (
            scores[candidate],
            {"kind": candidate.kind, "family": candidate.family, "orientation": orientation},
        )
        behind, size = leader.held_out - score.held_out, len(score.parameters) + 1
        margins = dict(zip(_MARGINS, score.parameters.tolist(), strict=False))
        notes = candidate.note(score.parameters), None if score.converged else NOT_CONVERGED
        row: dict[str, Any] = {
            "parameters": size,
            "loglik": score.loglik + shock,
            "aic": 2 * size - 2 * (score.loglik + shock),
            "heldout_loglik": count @ score.held_out + held_out_shock,
            "behind_best": count @ behind,
            "behind_best_se": np.sqrt(
                count.sum() * np.cov(behind, fweights=count.astype(np.int64))
            ),
            "estimates": json.dumps(candidate.estimates(score.parameters) | margins),
            "note": "; ".join(filter(None, notes)) or None,
        }
        rows.append(names | row)
        each = zip(BANDS, actual, score.expected, strict=True)
        deaths += [names | {"years_widowed": u, "actual": a, "expected": e} for u, a, e in each]
    texts = dict.fromkeys(("family", "orientation"), pl.String)
    ranking = pl.DataFrame(rows, schema_overrides=texts | {"note": pl.String}).sort(
        "behind_best", maintain_order=True
    )
    behind_best = pl.col("behind_best")
    ranking = ranking.with_columns(
        rank=pl.col("behind_best").rank("dense"),
        aic_rank=pl.col("aic").rank("dense"),
        verdict=pl.when(pl.col("note").str.contains(NOT_CONVERGED))
        .then(pl.lit(IN_DOUBT))
        .when(behind_best == 0)
        .then(pl.lit(BEST))
        .when(behind_best > _CLEAR_LEAD * pl.col("behind_best_se"))
        .then(pl.lit(BEHIND))
        .otherwise(pl.lit(CLOSE)),
    )
    joined = (candidate for candidate in distinct if isinstance(candidate, Joined))
    best = max(joined, key=lambda candidate: scores[candidate].loglik - len(candidate.bounds))
    by_band = pl.DataFrame(deaths, schema_overrides=texts)
    return Ranking(ranking, by_band, _by_age_gap(observed, best, scores[best]))
