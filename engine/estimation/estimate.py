"""One family's fitted parameters, the search for them, and the derivatives for their errors."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np
import scipy
from jointlife.engine.copulas import FAMILIES, Copula
from jointlife.engine.core.arrays import Floats

# Below 2 the t has no variance; above 50 it cannot be told from the Gaussian.
DF_RANGE = (2.0, 50.0)
NOT_CONVERGED = "the search did not converge"
_MOST_STEPS = 200
# A slope g, in rough standard errors, leaves about g²/2 of log-likelihood to gain.
_LEVEL = 0.05


@dataclass(frozen=True)
class Estimate:
    copula: Copula
    loglik: float
    parameters: int
    std_error: float | None = None
    margins: dict[str, float] = field(default_factory=dict)
    converged: bool = True


def boundary_reason(copula: Copula, df_is_free: bool) -> str | None:
    """Why a fit that ended on the edge of its range cannot be trusted."""
    for end, side in zip(FAMILIES[copula.family].search, ("lower", "upper"), strict=True):
        if abs(copula.theta - end) < 1e-4 * max(1, abs(end)):
            return f"theta ended on its {side} limit, {end:g}: the family cannot follow these data"
    if df_is_free and copula.df and not DF_RANGE[0] * 1.005 < copula.df < DF_RANGE[1] / 1.005:
        advice = "the gaussian family fits as well" if copula.df > 10 else "set student_df"
        return f"df ended on its limit, {copula.df:.0f}: {advice}"
    return None


def spread_over_tau(start: Copula) -> list[Copula]:
    """Members of the family from weak to strong, to choose where a search begins."""
    family = FAMILIES[start.family]
    least, most = (family(end).tau() for end in family.search)
    taus = [tau for tau in (-0.6, -0.3, -0.1, 0.03, 0.15, 0.3, 0.5, 0.7) if least < tau < most]
    return [replace(start, theta=family.from_tau(tau)) for tau in taus]


def steps_for(copula: Copula) -> float:
    """A step in θ for finite differences, which stays inside the family's range."""
    low, high = FAMILIES[copula.family].domain
    return min(
        1e-4 * max(1, abs(copula.theta)), (copula.theta - low) / 2, (high - copula.theta) / 2
    )


def climb(
    loglik: Callable[[Floats], float], origin: Floats, bounds: Floats
) -> tuple[Floats, Floats, bool]:
    """The peak within the bounds, its rough standard errors, and whether the search converged."""
    # Working in rough standard errors makes the peak round, which the search needs.
    nudges, peak = 1e-3 * np.eye(len(origin)), loglik(origin)
    bends = np.abs([loglik(origin + n) - 2 * peak + loglik(origin - n) for n in nudges]) / 1e-6
    unit = np.clip(1 / np.sqrt(bends + 1e-9), 1e-4, 5)
    limits = (bounds - origin[:, None]) / unit[:, None]
    solution = scipy.optimize.minimize(
        lambda z: peak - loglik(origin + unit * z),
        np.zeros(len(origin)),
        method="L-BFGS-B",
        bounds=limits,
        options={"eps": 1e-5, "ftol": 1e-12, "gtol": 2e-4, "maxiter": _MOST_STEPS},
    )
    # A slope that leads out of the bounds cannot be climbed.
    slope = np.clip(solution.x - solution.jac, *limits.T) - solution.x
    converged = solution.success or np.abs(slope).max() <= _LEVEL
    return origin + unit * solution.x, unit, bool(converged)


def hessian(function: Callable[[Floats], float], at: Floats, steps: Floats) -> Floats:
    """By central differences."""
    nudge, centre = np.diag(steps), function(at)
    result = np.empty((len(at), len(at)))
    for i, j in combinations_with_replacement(range(len(at)), 2):
        if i == j:
            bend = function(at + nudge[i]) - 2 * centre + function(at - nudge[i])
        else:
            same, opposite = nudge[i] + nudge[j], nudge[i] - nudge[j]
            bend = function(at + same) + function(at - same)
            bend = (bend - function(at + opposite) - function(at - opposite)) / 4
        result[i, j] = result[j, i] = bend / (steps[i] * steps[j])
    return result


def covariance(information: Floats) -> Floats | None:
    """The inverse of the information, if the likelihood really has a peak there."""
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min() <= 0:
        return None
    return np.linalg.inv(information)
