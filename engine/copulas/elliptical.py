"""The Gaussian and Student t families, whose θ is the correlation."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from jointlife.engine.copulas.family import Family
from jointlife.engine.core.arrays import Floats
from scipy import special

# The integrand is steepest at its upper end and falls like e^s below, hence graded panels.
_PANELS = np.array([0, 0.02, 0.1, 0.35, 0.9, 1.7, 2.7, 4, 6, 9, 14, 22, 38])


def _quadrature(edges: Floats, order: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


class Elliptical(Family):
    """C is found by integrating its derivative in the correlation (Plackett's identity).

    Every term is positive, so the far tail keeps its relative accuracy.
    """

    domain = (-0.9999, 0.9999)
    search = (-0.998, 0.998)
    radially_symmetric = True

    @abstractmethod
    def _quantile(self, u: Floats) -> Floats:
        """The margin's quantile."""

    @abstractmethod
    def _tail(self, radius: Floats) -> Floats:
        """The probability of lying beyond this squared Mahalanobis distance."""

    def _integral(self, u: Floats, v: Floats, nodes: Floats, weights: Floats) -> Floats:
        """The rise in C over correlations tanh(s), for s at the nodes."""
        x, y = self._quantile(u), self._quantile(v)
        along, across = (x + y) ** 2 / 4, (x - y) ** 2 / 4
        total = np.zeros_like(along)
        for s, weight in zip(nodes, weights / np.cosh(nodes), strict=True):
            total += weight * self._tail(
                along * (1 + np.exp(-2 * s)) + across * (1 + np.exp(2 * s))
            )
        return total / (2 * np.pi)

    def cdf(self, u: Floats, v: Floats) -> Floats:
        depth, weights = _quadrature(_PANELS, 10)
        rise = self._integral(u, v, np.arctanh(self.theta) - depth, weights)
        return np.maximum(u + v - 1, 0) + rise

    def tau(self) -> float:
        return float(2 / np.pi * np.arcsin(self.theta))


class Gaussian(Elliptical):
    """The copula of a bivariate normal distribution."""

    name = "gaussian"
    independent_at = 0.0

    def _quantile(self, u: Floats) -> Floats:
        return special.ndtri(u)

    def _tail(self, radius: Floats) -> Floats:
        return np.exp(-radius / 2)

    def cdf(self, u: Floats, v: Floats) -> Floats:
        if self.theta < 0:
            return super().cdf(u, v)
        # Starting from independence needs a tenth of the nodes.
        end = np.arctanh(self.theta)
        edges = np.linspace(0, end, 2 + int(end / 0.6))
        return u * v + self._integral(u, v, *_quadrature(edges, 14))

    def log_conditional(self, u: Floats, v: Floats) -> Floats:
        centred = special.ndtri(v) - self.theta * special.ndtri(u)
        return special.log_ndtr(centred / np.sqrt(1 - self.theta**2))

    def log_density(self, u: Floats, v: Floats) -> Floats:
        x, y, rho = special.ndtri(u), special.ndtri(v), self.theta
        return (y**2 - (y - rho * x) ** 2 / (1 - rho**2) - np.log1p(-(rho**2))) / 2

    def conditional_quantile(self, u: Floats, p: Floats) -> Floats:
        spread = np.sqrt(1 - self.theta**2)
        return special.ndtr(self.theta * special.ndtri(u) + spread * special.ndtri(p))


@dataclass(frozen=True)
class Student(Elliptical):
    """The copula of a bivariate t distribution with `df` degrees of freedom."""

    df: float = 4.0

    name = "student"
    independent_at = None

    def _quantile(self, u: Floats) -> Floats:
        # The quantile is slow, and ages repeat.
        levels, where = np.unique(u, return_inverse=True)
        return special.stdtrit(self.df, levels)[where].reshape(np.shape(u))

    def _tail(self, radius: Floats) -> Floats:
        return (1 + radius / self.df) ** (-self.df / 2)

    def _spread(self, x: Floats) -> Floats:
        return np.sqrt((self.df + x**2) * (1 - self.theta**2) / (self.df + 1))

    def log_conditional(self, u: Floats, v: Floats) -> Floats:
        x = self._quantile(u)
        score = (self._quantile(v) - self.theta * x) / self._spread(x)
        tail = special.stdtr(self.df + 1, -np.abs(score))
        return np.where(score < 0, np.log(tail), np.log1p(-tail))

    def log_density(self, u: Floats, v: Floats) -> Floats:
        x, y, rho, df = self._quantile(u), self._quantile(v), self.theta, self.df
        scale = np.log(df / 2) + 2 * (special.gammaln(df / 2) - special.gammaln((df + 1) / 2))
        radius = x**2 + (y - rho * x) ** 2 / (1 - rho**2)
        margins = (df + 1) * (np.log1p(x**2 / df) + np.log1p(y**2 / df))
        return scale + (margins - (df + 2) * np.log1p(radius / df) - np.log1p(-(rho**2))) / 2

    def conditional_quantile(self, u: Floats, p: Floats) -> Floats:
        x = self._quantile(u)
        y = self.theta * x + self._spread(x) * special.stdtrit(self.df + 1, p)
        return special.stdtr(self.df, y)
