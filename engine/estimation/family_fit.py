"""Chooses a hierarchical copula for the lifetimes of three or more relatives."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, Literal

import numpy as np
import polars as pl
from jointlife.engine.copulas import FAMILIES
from jointlife.engine.copulas.hierarchical import (
    Aggregate,
    Hierarchical,
    NestedFamily,
    Node,
    nest,
    unnested,
)
from jointlife.engine.core.arrays import Floats, chunks
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.setting import Assumption
from jointlife.engine.estimation.copula_fit import FEWEST_COUPLES
from jointlife.engine.estimation.ranks import Ranks
from pydantic import Field

_SCHEMA: dict[str, Any] = {
    "family": pl.String,
    "nested": pl.Boolean,
    "status": pl.String,
    "tree": pl.String,
    "cramer_von_mises": pl.Float64,
    "loglik": pl.Float64,
    "note": pl.String,
}


class FamilyFit(Assumption):
    lives: tuple[str, ...] = Field(("x", "y", "z"), min_length=3, max_length=12)
    families: tuple[NestedFamily, ...] = Field(("clayton", "gumbel", "frank", "amh"), min_length=1)
    aggregate: Aggregate = "mean"
    criterion: Literal["cramer_von_mises", "likelihood"] = "cramer_von_mises"


def tau_matrix(rows: Sequence[Sequence[float]], size: int) -> Floats:
    if len(rows) != size or any(len(row) != size for row in rows):
        raise ModelError(f"tau must be a square matrix with a row for each of the {size} lives")
    tau = np.array(rows, float)
    if not np.allclose(tau, tau.T) or not np.allclose(np.diag(tau), 1) or np.abs(tau).max() > 1:
        raise ModelError("tau must be symmetric, with 1 on its diagonal and nothing beyond ±1")
    return tau


def tree_frame(copula: Hierarchical, names: list[str]) -> pl.DataFrame:
    """One row for each node, the root first."""
    return pl.DataFrame(
        {
            "family": copula.family,
            "node": node.describe(names),
            "parent": parent.describe(names) if parent else None,
            "lives": [names[m] for m in node.members if not isinstance(m, Node)],
            "theta": node.theta,
            "tau": FAMILIES[copula.family](node.theta).tau(),
        }
        for node, parent in copula.tree.walk()
    ).cast({"parent": pl.String, "lives": pl.List(pl.String)})


def tree_of(frame: pl.DataFrame, names: list[str]) -> Hierarchical:
    """The copula in a `tree_frame`, for the named lives alone."""

    def build(row: dict[str, Any]) -> Node | int | None:
        inner = (build(child) for child in frame.filter(parent=row["node"]).iter_rows(named=True))
        leaves = [names.index(life) for life in row["lives"] if life in names]
        members = (*(node for node in inner if node is not None), *leaves)
        return Node(row["theta"], members) if len(members) > 1 else next(iter(members), None)

    root = build(frame.filter(pl.col("parent").is_null()).row(0, named=True))
    if not isinstance(root, Node) or len(root.leaves) < len(names):
        raise ModelError(f"the tree must hold the lives {', '.join(names)}")
    return Hierarchical(frame["family"][0], root)


def _empirical(u: Floats) -> Floats:
    """The empirical copula at each observation."""
    result = np.empty(u.shape[1])
    for rows in chunks(np.full(u.shape[1], u.size), 20_000_000):
        result[rows] = (u[:, None, :] <= u[:, rows, None]).all(axis=0).mean(axis=1)
    return result


def fit_family(ages: pl.DataFrame, options: FamilyFit) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Each family's nested and unnested fit, and the tree of the best nested one.

    `ages` has a column of ages at death for each life, named for it.
    """
    if ages.height < FEWEST_COUPLES or any(column.n_unique() < 2 for column in ages):
        raise ModelError(
            f"too few families to fit a tree: at least {FEWEST_COUPLES} with differing ages are "
            "needed; add families, or give the model its tau"
        )
    u = ages.select(pl.all().rank(descending=True)).to_numpy().T / (ages.height + 1)
    tau, empirical = np.eye(ages.width), _empirical(u)
    for i, j in combinations(range(ages.width), 2):
        tau[i, j] = tau[j, i] = Ranks.of(u[i], u[j], np.ones(ages.height), False).tau_b[0]
    rows: list[dict[str, Any]] = []
    copulas = {}
    for family in dict.fromkeys(options.families):
        for nested in (True, False):
            row: dict[str, Any] = {"family": family, "nested": nested, "status": "fitted"}
            try:
                copula = nest(family, tau, options.aggregate) if nested else unnested(family, tau)
            except ModelError as failure:
                rows.append(row | {"status": "failed", "note": str(failure)})
                continue
            copulas[len(rows)] = copula
            row["cramer_von_mises"] = ((empirical - copula.cdf(*u)) ** 2).sum()
            row["loglik"] = copula.log_density(*u).sum()
            rows.append(row | {"tree": copula.tree.describe(ages.columns)})
    fits = pl.DataFrame(rows, schema=_SCHEMA).fill_nan(None)
    score = -pl.col("loglik") if options.criterion == "likelihood" else pl.col("cramer_von_mises")
    best = fits.select(pl.when("nested").then(score).arg_min()).item()
    if best is None:
        raise ModelError(f"no family could be nested: {fits['note'][0]}")
    selected = fits.with_columns(selected=pl.int_range(pl.len()) == best)
    return selected, tree_frame(copulas[best], ages.columns)
