"""Copulas of two lifetimes: a family, its parameter and an orientation."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from jointlife.engine.copulas.archimedean import AliMikhailHaq, Clayton, Frank, Gumbel, Joe
from jointlife.engine.copulas.elliptical import Gaussian, Student
from jointlife.engine.copulas.family import Family, Independence
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError

Orientation = Literal["distribution", "survival"]
FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Independence, Clayton, AliMikhailHaq, Frank, Gumbel, Joe, Gaussian, Student)
}
# Probabilities are kept this far inside the square, where every logarithm exists.
_TINY, _NEARLY_ONE = 1e-100, 1 - 1e-16
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


def _inside(p: Floats) -> Floats:
    return np.clip(p, _TINY, _NEARLY_ONE)


@dataclass(frozen=True)
class Copula:
    """`distribution` joins the lifetimes' distribution functions, `survival` their survival.

    Methods take a and b, the two lives' survival probabilities.

    >>> float(Copula("clayton", 1.0, "survival").joint_survival(np.array(0.5), np.array(1.0)))
    0.5
    """

    family: str = "independence"
    theta: float = 0.0
    orientation: Orientation = "distribution"
    df: float | None = None

    def __post_init__(self) -> None:
        if self.family not in FAMILIES:
            raise ModelError(f"unknown family '{self.family}'; use one of {', '.join(FAMILIES)}")
        if self.orientation not in ("distribution", "survival"):
            raise ModelError(f"orientation is distribution or survival, not '{self.orientation}'")
        low, high = FAMILIES[self.family].domain
        if not low <= self.theta <= high:
            raise ModelError(
                f"theta = {self.theta:g} is outside the range of {self.family}, {low:g} to {high:g}"
            )
        if (self.family == "student") != (self.df is not None):
            raise ModelError("df, the degrees of freedom, goes with the student family alone")

    @property
    def member(self) -> Family:
        """The family at this parameter, before orientation."""
        family = FAMILIES[self.family]
        if self.df is not None:
            return Student(self.theta, self.df)
        # Formulas divide by θ; this near to independence the difference is below rounding.
        if family.independent_at is not None and abs(self.theta - family.independent_at) < 1e-16:
            return Independence(0.0)
        return family(self.theta)

    @property
    def _reflected(self) -> bool:
        return self.orientation == "distribution" and not self.member.radially_symmetric

    @np.errstate(all="ignore")
    def joint_survival(self, a: Floats, b: Floats) -> Floats:
        """The probability that both survive."""
        member = self.member
        if isinstance(member, Independence):
            return a * b
        value = (member.survival if self._reflected else member.cdf)(_inside(a), _inside(b))
        # The Fréchet bounds meet on the square's edges, which makes the margins exact.
        upper = np.minimum(a, b)
        return np.clip(value, np.maximum(upper - (1 - np.maximum(a, b)), 0), upper)

    @property
    def _is_fast(self) -> bool:
        return self.member.has_fast_form and not self._reflected

    @np.errstate(all="ignore")
    def prepare(self, a: Floats) -> Floats:
        """One life's survival as `join` takes it, so that it can be joined many times cheaply."""
        return self.member.generator(a) if self._is_fast else a

    @np.errstate(all="ignore")
    def join(self, a: Floats, b: Floats) -> Floats:
        """`joint_survival` of two prepared margins."""
        return self.member.inverse(a, b) if self._is_fast else self.joint_survival(a, b)

    @np.errstate(all="ignore")
    def log_conditional(self, a: Floats, b: Floats) -> Floats:
        """ln P(the second survives | the first dies where its survival is a)."""
        if self._reflected:
            below = self.member.log_conditional(_inside(1 - a), _inside(1 - b))
            return np.log(-np.expm1(np.minimum(below, 0)))
        return self.member.log_conditional(_inside(a), _inside(b))

    @np.errstate(all="ignore")
    def log_density(self, a: Floats, b: Floats) -> Floats:
        """The log of the copula density; not finite where that is undefined."""
        if self.orientation == "distribution":
            a, b = 1 - a, 1 - b
        return self.member.log_density(a, b)

    @np.errstate(all="ignore")
    def sample(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Each life's survival probability at its death, for `size` couples."""
        u, p = rng.uniform(1e-15, 1 - 1e-15, (2, size))
        v = np.clip(self.member.conditional_quantile(u, p), 1e-15, 1 - 1e-15)
        return (1 - u, 1 - v) if self.orientation == "distribution" else (u, v)

    def tau(self) -> float:
        """Kendall's tau."""
        return self.member.tau()

    def rho(self) -> float:
        """Spearman's rho, 12 ∬ (C - uv)."""
        nodes, weights = _gauss_legendre(96)
        a, b = (nodes[:, None] + 1) / 2, (nodes + 1) / 2
        return float(3 * weights @ (self.joint_survival(a, b) - a * b) @ weights)
