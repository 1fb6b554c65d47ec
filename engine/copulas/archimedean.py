"""The five Archimedean families, arranged so that no step overflows or cancels."""

import numpy as np
import scipy
from jointlife.engine.copulas.family import Family
from jointlife.engine.core.arrays import Floats
from scipy import special


def _ordered(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    return np.minimum(a, b), np.maximum(a, b)


class Clayton(Family):
    """Generator (t^-θ - 1)/θ. For θ < 0 part of the square has no mass."""

    name = "clayton"
    domain = (-1.0, np.inf)
    search = (-0.98, 50.0)
    independent_at = 0.0

    @property
    def has_fast_form(self) -> bool:
        return 0 < self.theta <= 3  # beyond, u^-θ overflows while u still matters

    def generator(self, u: Floats) -> Floats:
        return np.expm1(-self.theta * np.log(u))

    def inverse(self, s: Floats, t: Floats) -> Floats:
        return np.exp(np.log1p(s + t) / -self.theta)

    def _log_cdf(self, log_u: Floats, log_v: Floats) -> Floats:
        # Factoring out the smaller argument keeps u^-θ from overflowing.
        low, high = _ordered(log_u, log_v)
        rest = np.exp(self.theta * (low - high)) * -np.expm1(self.theta * high)
        return low - np.log1p(np.maximum(rest, -1)) / self.theta

    def cdf(self, u: Floats, v: Floats) -> Floats:
        return np.exp(self._log_cdf(np.log(u), np.log(v)))

    def survival(self, a: Floats, b: Floats) -> Floats:
        log_u, log_v = np.log1p(-a), np.log1p(-b)
        # C/uv = (1 - product)^(-1/θ) has no cancellation while the product is small.
        product = np.expm1(self.theta * log_u) * np.expm1(self.theta * log_v)
        excess = np.where(
            product < 0.5,
            -np.log1p(-product) / self.theta,
            self._log_cdf(log_u, log_v) - log_u - log_v,
        )
        return a * b + (1 - a) * (1 - b) * np.expm1(excess)

    def log_conditional(self, u: Floats, v: Floats) -> Floats:
        log_u = np.log(u)
        log_c = self._log_cdf(log_u, np.log(v))
        return np.where(np.isfinite(log_c), (1 + self.theta) * (log_c - log_u), -np.inf)

    def log_density(self, u: Floats, v: Floats) -> Floats:
        log_u, log_v, theta = np.log(u), np.log(v), self.theta
        log_c = self._log_cdf(log_u, log_v)
        value = np.log1p(theta) - (1 + theta) * (log_u + log_v) + (1 + 2 * theta) * log_c
        return np.where(np.isfinite(log_c), value, -np.inf)

    def conditional_quantile(self, u: Floats, p: Floats) -> Floats:
        theta = self.theta
        if theta == -1:
            return 1 - u
        rise = np.expm1(-theta / (1 + theta) * np.log(p))
        if theta < 0:
            return np.exp(-np.log1p(rise * u**-theta) / theta)
        return np.exp(-np.logaddexp(0, np.log(rise) - theta * np.log(u)) / theta)

    def tau(self) -> float:
        return self.theta / (self.theta + 2)

    def kendall_function(self, t: Floats) -> Floats:
        return t - t * np.expm1(self.theta * np.log(t)) / self.theta


class Gumbel(Family):
    """Generator (-ln t)^θ."""

    name = "gumbel"
    domain = (1.0, np.inf)
    search = (1.0, 30.0)
    independent_at = 1.0

    @property
    def has_fast_form(self) -> bool:
        return self.theta <= 10  # beyond, the power underflows near u = 1

    def generator(self, u: Floats) -> Floats:
        return np.abs(np.log(u)) ** self.theta

    def inverse(self, s: Floats, t: Floats) -> Floats:
        return np.exp(-((s + t) ** (1 / self.theta)))

    def _excess(self, low: Floats, high: Floats) -> Floats:
        """(low^θ + high^θ)^(1/θ) - high, without raising either to a large power."""
        return high * np.expm1(np.log1p((low / high) ** self.theta) / self.theta)

    def _norm(self, x: Floats, y: Floats) -> Floats:
        low, high = _ordered(x, y)
        return high + self._excess(low, high)

    def cdf(self, u: Floats, v: Floats) -> Floats:
        return np.exp(-self._norm(-np.log(u), -np.log(v)))

    def survival(self, a: Floats, b: Floats) -> Floats:
        low, high = _ordered(-np.log1p(-a), -np.log1p(-b))
        return a * b + (1 - a) * (1 - b) * np.expm1(low - self._excess(low, high))

    def log_conditional(self, u: Floats, v: Floats) -> Floats:
        x = -np.log(u)
        norm = self._norm(x, -np.log(v))
        return x - norm + (self.theta - 1) * np.log(x / norm)

    def log_density(self, u: Floats, v: Floats) -> Floats:
        x, y, bend = -np.log(u), -np.log(v), self.theta - 1
        norm = self._norm(x, y)
        return x + y - norm + bend * np.log(x / norm * y / norm) + np.log1p(bend / norm)

    def tau(self) -> float:
        return 1 - 1 / self.theta

    def kendall_function(self, t: Floats) -> Floats:
        return t - t * np.log(t) / self.theta


class Frank(Family):
    """Generator -ln((e^(-θt) - 1)/(e^(-θ) - 1)); θ > 0 is positive dependence."""

    name = "frank"
    domain = (-np.inf, np.inf)
    search = (-100.0, 100.0)
    independent_at = 0.0
    radially_symmetric = True

    @property
    def has_fast_form(self) -> bool:
        return -50 <= self.theta <= 8  # the logarithm's argument is as small as e^-θ

    def generator(self, u: Floats) -> Floats:
        return np.expm1(-self.theta * u)

    def inverse(self, s: Floats, t: Floats) -> Floats:
        value = s * t
        value *= 1 / np.expm1(-self.theta)
        np.log1p(value, out=value)
        value *= -1 / self.theta
        return value

    def _spread(self, u: Floats, v: Floats) -> Floats:
        """For θ > 0, e^(θ min(u, v)) times the density's root denominator: a sum of positives."""
        low, high = _ordered(u, v)
        theta = self.theta
        return -np.expm1(-theta * high) - np.exp(theta * (low - high)) * np.expm1(
            theta * (high - 1)
        )

    def cdf(self, u: Floats, v: Floats) -> Floats:
        size = abs(self.theta)
        whole = -np.expm1(-size)
        share = np.expm1(-size * u) * np.expm1(-size * v) / whole
        if self.theta < 0:
            return np.logaddexp(0, np.log(share) + size * (u + v - 1)) / size
        # ln(1 - share) loses every digit as share nears 1, where the other form is exact.
        near_one = np.minimum(u, v) - np.log(self._spread(u, v) / whole) / size
        return np.where(share < 0.5, -np.log1p(-share) / size, near_one)

    def log_conditional(self, u: Floats, v: Floats) -> Floats:
        size = abs(self.theta)
        u = u if self.theta > 0 else 1 - u
        odds = size * (u - v) + np.log(np.expm1(size * (v - 1)) / np.expm1(-size * v))
        return -np.logaddexp(0, odds)

    def log_density(self, u: Floats, v: Floats) -> Floats:
        if self.theta < 0:
            return Frank(-self.theta).log_density(1 - u, v)
        scale = np.log(-self.theta * np.expm1(-self.theta))
        return scale - self.theta * np.abs(u - v) - 2 * np.log(self._spread(u, v))

    def tau(self) -> float:
        size = abs(self.theta)
        if size < 1e-2:  # the Debye form cancels here
            return self.theta / 9 - self.theta**3 / 900
        debye = scipy.integrate.quad(lambda t: t / np.expm1(t), 0, min(size, 50))[0] / size
        return float(np.sign(self.theta) * (1 - 4 * (1 - debye) / size))

    def kendall_function(self, t: Floats) -> Floats:
        theta = self.theta
        gap = np.exp(-theta * t) * np.expm1(theta * (t - 1)) / np.expm1(-theta * t)
        return t + np.log1p(gap) * np.expm1(theta * t) / theta


class AliMikhailHaq(Family):
    """Generator ln((1 - θ(1 - t))/t). Its tau lies between -0.18 and 1/3."""

    name = "amh"
    domain = search = (-1.0, 1.0)
    independent_at = 0.0

    def _denominator(self, u: Floats, v: Floats) -> Floats:
        return 1 - self.theta + self.theta * (u + v - u * v)

    def cdf(self, u: Floats, v: Floats) -> Floats:
        return u * v / self._denominator(u, v)

    def survival(self, a: Floats, b: Floats) -> Floats:
        return a * b * (1 + self.theta - self.theta * (a + b)) / (1 - self.theta * a * b)

    def log_conditional(self, u: Floats, v: Floats) -> Floats:
        return np.log(v * (1 - self.theta + self.theta * v) / self._denominator(u, v) ** 2)

    def log_density(self, u: Floats, v: Floats) -> Floats:
        below = self._denominator(u, v)
        return np.log(((1 - self.theta) * below + 2 * self.theta * u * v) / below**3)

    def tau(self) -> float:
        theta = self.theta
        if abs(theta) < 1e-3:  # the closed form cancels here
            return 2 * theta / 9 + theta**2 / 18 + theta**3 / 45
        return float(1 - 2 * (theta + special.xlog1py((1 - theta) ** 2, -theta)) / (3 * theta**2))

    def kendall_function(self, t: Floats) -> Floats:
        x = (1 - self.theta) * (1 - t) / t
        damping = np.divide(np.log1p(x), x, out=np.ones_like(x), where=x != 0)
        return t + (1 - t) * (1 - self.theta * (1 - t)) * damping


class Joe(Family):
    """Generator -ln(1 - (1 - t)^θ)."""

    name = "joe"
    domain = (1.0, np.inf)
    search = (1.0, 50.0)
    independent_at = 1.0

    def _log_excess(self, low: Floats, high: Floats) -> Floats:
        """ln((1 - C) / the larger of 1 - u and 1 - v), from the logs of those two."""
        theta = self.theta
        return np.log1p(np.exp(theta * (low - high)) * -np.expm1(theta * high)) / theta

    def _log_rest(self, log_a: Floats, log_b: Floats) -> Floats:
        low, high = _ordered(log_a, log_b)
        return high + self._log_excess(low, high)

    def cdf(self, u: Floats, v: Floats) -> Floats:
        log_a, log_b = np.log1p(-u), np.log1p(-v)
        product = np.expm1(self.theta * log_a) * np.expm1(self.theta * log_b)
        near_zero = np.log1p(-product) / self.theta
        return -np.expm1(np.where(product < 0.5, near_zero, self._log_rest(log_a, log_b)))

    def survival(self, a: Floats, b: Floats) -> Floats:
        low, high = _ordered(a, b)
        return low - high * np.expm1(self._log_excess(np.log(low), np.log(high)))

    def log_conditional(self, u: Floats, v: Floats) -> Floats:
        log_a, log_b = np.log1p(-u), np.log1p(-v)
        tilt = (self.theta - 1) * (log_a - self._log_rest(log_a, log_b))
        return tilt + np.log(-np.expm1(self.theta * log_b))

    def log_density(self, u: Floats, v: Floats) -> Floats:
        log_a, log_b, theta = np.log1p(-u), np.log1p(-v), self.theta
        rest = self._log_rest(log_a, log_b)
        return (
            (1 - 2 * theta) * rest
            + (theta - 1) * (log_a + log_b)
            + np.log(theta - 1 + np.exp(theta * rest))
        )

    def tau(self) -> float:
        gap = 2 / self.theta - 1
        if abs(gap) < 1e-6:  # a removable singularity at θ = 2
            slope = special.polygamma(1, 2 + gap / 2)
        else:
            slope = (special.digamma(2 + gap) - special.digamma(2)) / gap
        return float(1 - 2 * slope / self.theta)

    def kendall_function(self, t: Floats) -> Floats:
        power = (1 - t) ** self.theta
        damping = np.divide(-np.log1p(-power), power, out=np.ones_like(t), where=power > 0)
        return t + (1 - t) * (1 - power) * damping / self.theta
