"""What a copula family must supply, and what follows from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError


@dataclass(frozen=True)
class Family(ABC):
    """One member of an exchangeable two-dimensional family."""

    theta: float

    name: ClassVar[str]
    domain: ClassVar[tuple[float, float]]
    # Fits stay within these: about |tau| <= 0.96, beyond which likelihoods are flat.
    search: ClassVar[tuple[float, float]]
    independent_at: ClassVar[float | None]
    radially_symmetric: ClassVar[bool] = False

    @abstractmethod
    def cdf(self, u: Floats, v: Floats) -> Floats:
        """C(u, v) inside the unit square."""

    def survival(self, a: Floats, b: Floats) -> Floats:
        """a + b - 1 + C(1 - a, 1 - b), with relative accuracy as a and b vanish.

        A family that is not radially symmetric must supply its own.
        """
        return self.cdf(a, b)

    @property
    def has_fast_form(self) -> bool:
        """Whether `inverse(generator(u), generator(v))` is C at full accuracy for this θ."""
        return False

    def generator(self, u: Floats) -> Floats:
        """The part of C that needs one margin alone, and so is found once for each life."""
        raise NotImplementedError

    def inverse(self, s: Floats, t: Floats) -> Floats:
        """C from the two margins' generators."""
        raise NotImplementedError

    @abstractmethod
    def log_conditional(self, u: Floats, v: Floats) -> Floats:
        """ln dC/du = ln P(V <= v | U = u)."""

    @abstractmethod
    def log_density(self, u: Floats, v: Floats) -> Floats:
        """ln of the mixed derivative of C."""

    @abstractmethod
    def tau(self) -> float:
        """Kendall's tau."""

    def conditional_quantile(self, u: Floats, p: Floats) -> Floats:
        """The v at which P(V <= v | U = u) = p, by bisection."""
        v, target = np.full(u.shape, 0.5), np.log(p)
        for step in range(2, 50):
            v += np.where(self.log_conditional(u, v) < target, 0.5**step, -(0.5**step))
        return v

    def kendall_function(self, t: Floats) -> Floats:
        """K(t) = P(C(U, V) <= t), from a Fibonacci lattice where there is no formula."""
        u, p = (np.outer([1, 6765], np.arange(10946)) % 10946 + 0.5) / 10946
        levels = np.sort(self.cdf(u, self.conditional_quantile(u, p)))
        return np.searchsorted(levels, t, side="right") / len(levels)

    @classmethod
    def from_tau(cls, tau: float) -> float:
        """The parameter that has this Kendall's tau."""
        low, high = cls.search
        least, most = cls(low).tau(), cls(high).tau()
        if not least - 1e-12 <= tau <= most:
            raise ModelError(
                f"tau = {tau:.4f} is outside the range of {cls.name}, {least:.4f} to {most:.4f}"
            )
        if tau == 0 and cls.independent_at is not None:
            return cls.independent_at
        if tau <= least:
            return low
        return float(
            scipy.optimize.brentq(lambda theta: cls(theta).tau() - tau, low, high, xtol=1e-13)
        )


class Independence(Family):
    """C(u, v) = uv."""

    name = "independence"
    domain = search = (0.0, 0.0)
    independent_at = 0.0
    radially_symmetric = True

    def cdf(self, u: Floats, v: Floats) -> Floats:
        return u * v

    def log_conditional(self, u: Floats, v: Floats) -> Floats:
        return np.log(v) + np.zeros_like(u)

    def log_density(self, u: Floats, v: Floats) -> Floats:
        return np.zeros_like(u * v)

    def tau(self) -> float:
        return 0.0

    def conditional_quantile(self, u: Floats, p: Floats) -> Floats:
        return p

    def kendall_function(self, t: Floats) -> Floats:
        return t - t * np.log(t)
