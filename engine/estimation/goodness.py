"""How far a fitted copula lies from complete lifetimes."""

import numpy as np
import polars as pl
from jointlife.engine.copulas import Copula
from jointlife.engine.core.arrays import Floats
from jointlife.engine.estimation.complete import cell_probabilities
from jointlife.engine.estimation.ranks import Ranks
from scipy import special

STATISTICS = ("chi2", "chi2_merged", "cramer_von_mises", "kendall_distance")
_LEAST_EXPECTED = 5


def merge_cells(observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Join neighbouring age groups, thinnest first, until every cell expects five couples.

    Whole rows and columns merge, so the result is still a table and keeps its degrees of freedom.
    """
    tables = np.array([observed, expected])
    while tables[1].min() < _LEAST_EXPECTED and max(tables[1].shape) > 2:
        cell = np.unravel_index(tables[1].argmin(), tables[1].shape)
        totals = [tables[1].sum(axis=1 - axis) for axis in (0, 1)]
        axis = min((a for a in (0, 1) if len(totals[a]) > 2), key=lambda a: totals[a][cell[a]])
        line, total = int(cell[axis]), totals[axis]
        neighbour = min((n for n in (line - 1, line + 1) if 0 <= n < len(total)), key=total.item)
        kept = np.delete(np.arange(len(total)), max(line, neighbour))
        tables = np.add.reduceat(tables, kept, axis=axis + 1)
    return tables[0], tables[1]


def chi_square(observed: Floats, expected: Floats, parameters: int) -> tuple[float, int]:
    """Pearson's statistic, and cells - estimated margin shares - parameters - 1."""
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
    return float(statistic), (observed.shape[0] - 1) * (observed.shape[1] - 1) - parameters


def cramer_von_mises(copula: Copula, ranks: Ranks) -> float:
    """Σ (Cn - C)² over the couples."""
    shrink = 1 if ranks.grouped else ranks.size / (ranks.size + 1)
    u, v = ranks.margins[0][ranks.x + 1] * shrink, ranks.margins[1][ranks.y + 1] * shrink
    fitted = u + v - 1 + copula.joint_survival(1 - u, 1 - v)
    return float(ranks.count @ (ranks.corners[0] - fitted) ** 2)


def empirical_kendall(ranks: Ranks, orientation: str) -> tuple[Floats, Floats]:
    """Where Kn steps and its value from there, for the joint function that the copula joins."""
    level = ranks.corners[1]
    if orientation == "survival":
        level = 1 - ranks.middles[0] - ranks.middles[1] + level
    order = np.argsort(level)
    return level[order], np.cumsum(ranks.count[order]) / ranks.size


def kendall_distance(copula: Copula, ranks: Ranks) -> float:
    """∫ n (Kn - K)² dK, exactly, as Kn is a step function."""
    steps, heights = empirical_kendall(ranks, copula.orientation)
    fitted = np.concatenate(
        [[0], copula.member.kendall_function(steps.clip(1e-12, 1 - 1e-12)), [1]]
    )
    height = np.append(0, heights)
    return float(ranks.size * ((fitted[1:] - height) ** 3 - (fitted[:-1] - height) ** 3).sum() / 3)


def lambda_curve(copula: Copula, ranks: Ranks) -> pl.DataFrame:
    """λ(t) = t - K(t), observed and fitted."""
    t = np.arange(1, 100) / 100
    steps, heights = empirical_kendall(ranks, copula.orientation)
    observed = np.append(0, heights)[np.searchsorted(steps, t, side="right")]
    fitted = copula.member.kendall_function(t)
    return pl.DataFrame({"t": t, "observed": t - observed, "fitted": t - fitted})


def statistics(copula: Copula, parameters: int, table: Ranks, ranks: Ranks) -> dict[str, float]:
    expected = table.size * cell_probabilities(copula, table)
    result = {
        "cramer_von_mises": cramer_von_mises(copula, ranks),
        "kendall_distance": kendall_distance(copula, ranks),
    }
    tables = {"chi2": (table.table, expected), "chi2_merged": merge_cells(table.table, expected)}
    for name, cells in tables.items():
        result[name], freedom = chi_square(*cells, parameters)
        if freedom > 0:
            result[f"{name}_df"] = freedom
            result[f"{name}_p"] = float(special.chdtrc(freedom, result[name]))
    return result
