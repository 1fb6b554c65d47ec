"""Fits to complete lifetimes with empirical margins: `interval`, `density` and `tau`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy
from jointlife.engine.copulas import FAMILIES, Copula
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation.estimate import (
    DF_RANGE,
    Estimate,
    boundary_reason,
    covariance,
    hessian,
    steps_for,
)
from jointlife.engine.estimation.ranks import Ranks

_BLOCK = 8192  # pairs whose temporaries fit the processor's cache


def cell_probabilities(copula: Copula, ranks: Ranks) -> Floats:
    """The rectangle differences of the copula over the table of age groups."""
    x, y = ranks.margins
    survival = copula.joint_survival(1 - x[:, None], 1 - y)
    return np.maximum(np.diff(np.diff(survival, axis=0), axis=1), 0)


@dataclass(frozen=True)
class Likelihood(ABC):
    ranks: Ranks

    @abstractmethod
    def logs(self, copula: Copula) -> Floats:
        """Each distinct pair's log-likelihood."""

    @abstractmethod
    def margin_slopes(self, copula: Copula, life: int) -> tuple[Floats, Floats]:
        """Each pair's slope in the margin's share just below its level, and at its level."""

    def __call__(self, copula: Copula) -> float:
        return float(self.ranks.count @ self.logs(copula))


class Interval(Likelihood):
    def logs(self, copula: Copula) -> Floats:
        # A cell lost to rounding must count against θ without making the likelihood infinite.
        cells = cell_probabilities(copula, self.ranks)[self.ranks.x, self.ranks.y]
        return np.log(np.maximum(cells, 1e-300))

    def margin_slopes(self, copula: Copula, life: int) -> tuple[Floats, Floats]:
        margin, other = self.ranks.margins[life], self.ranks.margins[1 - life]
        level, across = ((self.ranks.x, self.ranks.y), (self.ranks.y, self.ranks.x))[life]
        slope = -np.diff(np.exp(copula.log_conditional(1 - margin[:, None], 1 - other)), axis=1)
        slope[[0, -1]] = 0  # the shares 0 and 1 are not estimated
        cell = np.exp(self.logs(copula))
        return -slope[level, across] / cell, slope[level + 1, across] / cell


class Density(Likelihood):
    def _at(self, copula: Copula, u: Floats, v: Floats) -> Floats:
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(u), _BLOCK)]
        return np.concatenate([copula.log_density(1 - u[b], 1 - v[b]) for b in blocks])

    def logs(self, copula: Copula) -> Floats:
        return self._at(copula, *self.ranks.pseudo_observations)

    def margin_slopes(self, copula: Copula, life: int) -> tuple[Floats, Floats]:
        points = list(self.ranks.pseudo_observations)
        step = 1e-6 * points[life] * (1 - points[life])
        points[life] = points[life] + step
        rise = self._at(copula, *points) - self.logs(copula)
        slope = np.divide(rise, step, out=np.zeros_like(step), where=step > 0)
        return (0 * slope, slope) if self.ranks.grouped else (slope / 2, slope / 2)


def _peak(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    def loss(x: float) -> float:
        value = function(x)
        # Outside a negative Clayton's support; the slope leads back to independence.
        return -value if np.isfinite(value) else 1e15 * (1 + abs(x))

    solution = scipy.optimize.minimize_scalar(
        loss, bounds=(low, high), options={"xatol": tolerance}
    )
    return float(solution.x)


def _best_theta(likelihood: Likelihood, copula: Copula) -> Copula:
    """Search near the θ that the rank correlation suggests, then the whole range if need be."""
    family = FAMILIES[copula.family]
    low, high = family.search
    guess = 2 / np.pi * np.arcsin(2 * np.sin(np.pi * likelihood.ranks.spearman / 6))
    least, most = family(low).tau(), family(high).tau()
    guess = np.clip(guess, least, most)
    near = [family.from_tau(float(np.clip(guess + d, least, most))) for d in (-0.12, 0.12)]

    def profile(theta: float) -> float:
        return likelihood(replace(copula, theta=theta))

    theta = _peak(profile, near[0], near[1], 1e-6)
    if near[0] > low and theta - near[0] < 1e-4:
        theta = _peak(profile, low, near[0] + 1e-3, 1e-6)
    elif near[1] < high and near[1] - theta < 1e-4:
        theta = _peak(profile, near[1] - 1e-3, high, 1e-6)
    return replace(copula, theta=theta)


def _with_best_df(likelihood: Likelihood, fit: Callable[[Copula], Copula], start: Copula) -> Copula:
    def at(log_df: float) -> Copula:
        return fit(replace(start, df=float(np.exp(log_df))))

    low, high = np.log(DF_RANGE)
    return at(_peak(lambda log_df: likelihood(at(log_df)), low, high, 1e-3))


def _std_error(likelihood: Likelihood, copula: Copula, df_is_free: bool) -> float | None:
    """The inverse information plus what estimating the margins by ranks adds to it
    (Genest, Ghoudi and Rivest's correction)."""
    ranks, size = likelihood.ranks, 1 + df_is_free
    at = np.array([copula.theta, copula.df or 0])[:size]
    steps = np.array([steps_for(copula), 1e-2])[:size]
    logs: dict[bytes, Floats] = {}

    def logs_at(point: Floats) -> Floats:
        if point.tobytes() not in logs:
            moved = replace(copula, theta=point[0], df=point[1] if df_is_free else copula.df)
            logs[point.tobytes()] = likelihood.logs(moved)
        return logs[point.tobytes()]

    inverse = covariance(-hessian(lambda point: float(ranks.count @ logs_at(point)), at, steps))
    if inverse is None:
        return None
    scores = [(logs_at(at + n) - logs_at(at - n)) / (2 * n.sum()) for n in np.diag(steps)]
    pull = ranks.count * (inverse[0] @ np.array(scores)) / ranks.size
    influence = np.zeros(len(pull))
    for life, level in enumerate((ranks.x, ranks.y)):
        slopes = likelihood.margin_slopes(copula, life)
        below, at_level = (np.bincount(level, pull * slope) for slope in slopes)
        # A couple raises the cumulative share of its own level and of every higher one.
        by_share = at_level + np.append(below[1:], 0)
        influence += np.cumsum(by_share[::-1])[::-1][level]
    centred = influence - ranks.count @ influence / ranks.size
    error = float(np.sqrt(inverse[0, 0] + ranks.count @ centred**2))
    return error if np.isfinite(error) else None


def maximise(likelihood: Likelihood, start: Copula, df_is_free: bool, errors: bool) -> Estimate:
    """Maximum pseudo-likelihood for the family and orientation of `start`."""
    if isinstance(likelihood, Density) and likelihood.ranks.grouped:
        probe = replace(start, theta=FAMILIES[start.family].from_tau(0.1))
        if not np.isfinite(likelihood(probe)):
            raise ModelError(
                "its density is undefined where the oldest group's share reaches 1; "
                'use method = "interval"'
            )
    if df_is_free:
        copula = _with_best_df(likelihood, lambda c: _best_theta(likelihood, c), start)
    else:
        copula = _best_theta(likelihood, start)
    if not np.isfinite(loglik := likelihood(copula)):
        raise ModelError("the likelihood is zero wherever it was searched; try another family")
    regular = errors and boundary_reason(copula, df_is_free) is None
    error = _std_error(likelihood, copula, df_is_free) if regular else None
    return Estimate(copula, loglik, 1 + df_is_free, error)


def invert_tau(ranks: Ranks, likelihood: Likelihood, start: Copula, df_is_free: bool) -> Estimate:
    """The θ whose tau is the sample's tau-b; the likelihood only scores it."""
    tau, tau_error = ranks.tau_b
    family = FAMILIES[start.family]
    copula = replace(start, theta=family.from_tau(tau))
    if df_is_free:
        copula = _with_best_df(likelihood, lambda c: c, copula)
    error = None
    if (step := steps_for(copula)) > 0:
        rise = family(copula.theta + step).tau() - family(copula.theta - step).tau()
        error = tau_error * 2 * step / rise
    return Estimate(copula, likelihood(copula), 1 + df_is_free, error)
