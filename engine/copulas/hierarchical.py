"""Hierarchical Archimedean copulas: one family, nested along a tree, in any dimension."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from math import factorial
from typing import Literal

import numpy as np
from jointlife.engine.copulas import FAMILIES, series
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError

NestedFamily = Literal["clayton", "gumbel", "frank", "amh"]
Aggregate = Literal["mean", "min", "max"]


@dataclass(frozen=True)
class Node:
    """Lives, by number, and smaller nodes, all joined with one θ."""

    theta: float
    members: tuple["Node | int", ...]

    @property
    def leaves(self) -> list[int]:
        return [leaf for m in self.members for leaf in (m.leaves if isinstance(m, Node) else [m])]

    def walk(self, parent: "Node | None" = None) -> Iterator[tuple["Node", "Node | None"]]:
        """Each node with its parent, the root first."""
        yield self, parent
        for member in self.members:
            if isinstance(member, Node):
                yield from member.walk(self)

    def describe(self, names: list[str]) -> str:
        parts = (m.describe(names) if isinstance(m, Node) else names[m] for m in self.members)
        return f"({','.join(parts)})"


@dataclass(frozen=True)
class Hierarchical:
    """Joins survival probabilities. It is a copula only if θ never falls from root to leaf."""

    family: NestedFamily
    tree: Node

    def __post_init__(self) -> None:
        family = FAMILIES[self.family]
        low, high = family.independent_at or 0.0, min(family.search[1], 30)
        for node, parent in self.tree.walk():
            if not low <= node.theta <= high or (self.family == "amh" and node.theta == 1):
                raise ModelError(
                    f"theta = {node.theta:g} cannot be nested: {self.family} needs it from "
                    f"{low:g} to below {high:g}"
                )
            if parent and node.theta < parent.theta - 1e-12:
                raise ModelError(
                    f"invalid nesting: an inner theta of {node.theta:g} is below the "
                    f"{parent.theta:g} around it; theta must not fall from the root to a leaf"
                )

    def _generator(self, theta: float, u: Floats) -> Floats:
        if self.family == "gumbel":
            return series.exp(theta * series.log(-series.log(u)))
        if theta < 1e-12:
            return -series.log(u)
        if self.family == "clayton":
            return series.expm1(-theta * series.log(u))
        if self.family == "frank":
            return -series.log(series.expm1(-theta * u) / np.expm1(-theta))
        return series.log1p((1 - theta) * series.expm1(-series.log(u)))

    def _inverse(self, theta: float, t: Floats) -> Floats:
        if self.family == "gumbel":
            return series.exp(-series.exp(series.log(t) / theta))
        if theta < 1e-12:
            return series.exp(-t)
        if self.family == "clayton":
            return series.exp(-series.log1p(t) / theta)
        if self.family == "frank":
            return -series.log1p(np.expm1(-theta) * series.exp(-t)) / theta
        return series.exp(-series.log1p(series.expm1(t) / (1 - theta)))

    def _total(self, node: Node, u: tuple[Floats, ...]) -> Floats:
        parts = (self._cdf(m, u) if isinstance(m, Node) else u[m] for m in node.members)
        total = sum(self._generator(node.theta, part[None])[0] for part in parts)
        return np.maximum(total, 0)

    def _cdf(self, node: Node, u: tuple[Floats, ...]) -> Floats:
        return np.minimum(self._inverse(node.theta, self._total(node, u)[None])[0], 1)

    @np.errstate(all="ignore")
    def cdf(self, *u: Floats) -> Floats:
        return self._cdf(self.tree, u)

    def _weights(self, node: Node, u: tuple[Floats, ...]) -> Floats:
        """Numbers w(k) such that the mixed derivative of F(the node's total) is Σ w(k)·F⁽ᵏ⁾."""
        result: Floats = np.zeros((len(u) + 1, len(u[0])))
        result[0] = 1
        for member in node.members:
            factor = np.zeros_like(result)
            if isinstance(member, Node):
                # Faà di Bruno's formula, through the powers of the link between the generators.
                total = series.variable(self._total(member, u), len(u))
                link = self._generator(node.theta, self._inverse(member.theta, total))
                link[0] = 0
                inner, power = self._weights(member, u) * _factorials(len(u)), link
                for order in range(1, len(member.leaves) + 1):
                    factor[order] = (inner * power).sum(axis=0) / factorial(order)
                    power = series.multiply(power, link)
            else:
                factor[1] = self._generator(node.theta, series.variable(u[member], 1))[1]
            result = series.multiply(result, factor)
        return result

    @np.errstate(all="ignore")
    def log_density(self, *u: Floats) -> Floats:
        outer = self._inverse(self.tree.theta, series.variable(self._total(self.tree, u), len(u)))
        return np.log((self._weights(self.tree, u) * outer * _factorials(len(u))).sum(axis=0))


def _factorials(order: int) -> Floats:
    return np.array([[float(factorial(k))] for k in range(order + 1)])


def _theta(family: NestedFamily, tau: float) -> float:
    if tau < 0:
        raise ModelError(
            f"a group of lives has tau = {tau:.4f}, and nesting needs positive dependence; "
            "give a tau of 0 there"
        )
    return FAMILIES[family].from_tau(tau)


def nest(family: NestedFamily, tau: Floats, aggregate: Aggregate = "mean") -> Hierarchical:
    """Repeatedly join the two clusters with the largest aggregated tau, and invert that tau."""
    clusters: dict[tuple[int, ...], Node | int] = {(life,): life for life in range(len(tau))}

    def between(pair: tuple[tuple[int, ...], tuple[int, ...]]) -> float:
        return float(getattr(np, aggregate)(tau[np.ix_(*pair)]))

    while len(clusters) > 1:
        left, right = pair = max(combinations(sorted(clusters), 2), key=between)
        node = Node(_theta(family, between(pair)), (clusters.pop(left), clusters.pop(right)))
        clusters[tuple(sorted(left + right))] = node
    return Hierarchical(family, node)


def unnested(family: NestedFamily, tau: Floats) -> Hierarchical:
    """The plain Archimedean copula at the mean of the pairwise taus."""
    mean = float(tau[np.triu_indices(len(tau), 1)].mean())
    return Hierarchical(family, Node(_theta(family, mean), tuple(range(len(tau)))))
