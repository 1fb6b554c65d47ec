"""A sample of complete lifetimes: fitting it by any method, and drawing it again from a fit."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from jointlife.engine.copulas import Copula
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation import goodness
from jointlife.engine.estimation.complete import Density, Interval, invert_tau, maximise
from jointlife.engine.estimation.estimate import Estimate
from jointlife.engine.estimation.goodness import STATISTICS
from jointlife.engine.estimation.ranks import Ranks

Method = Literal["interval", "density", "tau", "censored"]
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
_REPLICATES_A_TASK = 25
_MOST_DRAWN_SINGLY = 2_000_000


@dataclass(frozen=True)
class Sample:
    """Complete lifetimes as the table of age groups, and at the detail that the method uses."""

    table: Ranks
    ranks: Ranks
    method: Method

    @cached_property
    def likelihood(self) -> Density | Interval:
        return Density(self.ranks) if self.method == "density" else Interval(self.table)

    @cached_property
    def independence(self) -> Estimate:
        return Estimate(Copula(), self.likelihood(Copula()), 0)

    def fit(self, start: Copula, df_is_free: bool, errors: bool = True) -> Estimate:
        if self.method == "tau":
            return invert_tau(self.ranks, self.likelihood, start, df_is_free)
        return maximise(self.likelihood, start, df_is_free, errors)

    def _by_cell(self, copula: Copula, rng: np.random.Generator) -> tuple[list[Floats], Floats]:
        """The middle of each cell of tied ages, and how many couples fall in it."""
        x, y = map(np.union1d, self.table.margins, self.ranks.margins)
        if len(x) * len(y) > _MOST_DRAWN_SINGLY:
            raise ModelError(
                f"{self.table.size:,.0f} couples at so many different ages are too many for a "
                'bootstrap; set fit.copula.method = "interval", or bootstrap = 0'
            )
        survival = copula.joint_survival(1 - x[:, None], 1 - y)
        chances = np.maximum(np.diff(np.diff(survival, axis=0), axis=1), 0)
        count = rng.multinomial(round(self.table.size), chances.ravel() / chances.sum())
        row, column = np.unravel_index(np.flatnonzero(count), chances.shape)
        middles: list[Floats] = [(x[row] + x[row + 1]) / 2, (y[column] + y[column + 1]) / 2]
        return middles, count[count > 0] * 1.0

    def resampled(self, copula: Copula, rng: np.random.Generator) -> "Sample":
        """As many couples from the copula, tied and grouped as the real ones are."""
        size = round(self.table.size)
        if size > _MOST_DRAWN_SINGLY:
            draws, count = self._by_cell(copula, rng)
        else:
            draws, count = [1 - survival for survival in copula.sample(size, rng)], np.ones(size)

        def like(ranks: Ranks) -> Ranks:
            untied = not ranks.grouped and len(ranks.margins[0]) > ranks.size / 2
            x, y = (
                draw if untied else np.searchsorted(shares, draw) * 1.0
                for shares, draw in zip(ranks.margins, draws, strict=True)
            )
            return Ranks.of(x, y, count, ranks.grouped)

        table = like(self.table)
        return Sample(table, table if self.ranks is self.table else like(self.ranks), self.method)


def _replicates(data: Sample, estimate: Estimate, seed: int, numbers: range) -> list[list[float]]:
    """The statistics of refits to samples from the fit. Each has its own seed, so that the
    result does not depend on how the work is shared out."""
    copula, results = estimate.copula, []
    name = zlib.crc32(f"{copula.family} {copula.orientation}".encode())
    for number in numbers:
        sample = data.resampled(copula, np.random.default_rng([seed, name, number]))
        try:
            again = (
                sample.fit(copula, estimate.parameters > 1, False) if estimate.parameters else None
            )
        except ModelError:
            continue  # its tau is out of the family's range; the row's note counts these
        statistics = goodness.statistics(
            again.copula if again else copula, estimate.parameters, sample.table, sample.ranks
        )
        results.append([statistics[statistic] for statistic in STATISTICS])
    return results


def bootstrap(
    data: Sample, estimate: Estimate, row: dict[str, Any], samples: int, seed: int, spread: Mapper
) -> dict[str, Any]:
    every = range(samples)
    tasks = [every[i : i + _REPLICATES_A_TASK] for i in every[::_REPLICATES_A_TASK]]
    done = spread(partial(_replicates, data, estimate, seed), tasks)
    refits = np.array([line for part in done for line in part]).reshape(-1, len(STATISTICS))
    result: dict[str, Any] = {
        f"{name}_bootstrap_p": (1 + (column >= row[name]).sum()) / (1 + len(refits))
        for name, column in zip(STATISTICS, refits.T, strict=True)
    }
    if lost := samples - len(refits):
        result["note"] = f"{lost} bootstrap samples could not be refitted and are left out"
    return result
