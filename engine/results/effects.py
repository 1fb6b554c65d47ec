"""A model's reserve less that of independent lives, in two parts, with intervals from its fit.

    level       = independent lives with the model's survival curves - those on the basis
    dependence  = the model - independent lives with the model's survival curves

Both of the model's values take the model's premiums, so a survivor's dependence is zero.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.stresses import vary_parameters
from jointlife.engine.core.arrays import Floats, Ints, total_by
from jointlife.engine.core.errors import ModelError
from jointlife.engine.settings.models import IndependentModel
from jointlife.engine.valuation.revaluation import revalue
from jointlife.engine.valuation.values import Reserves, Valuation

EFFECTS = ("level", "dependence", "total")
# Each uncertain parameter needs a valuation, so a sample of a large batch stands for it.
_SAMPLE, _FEWEST_OF_A_LINE = 400, 20


def _sample(line: Ints, age: Floats, size: Floats) -> tuple[Ints, Floats]:
    """Rows at even steps through each line's ages and values, and how many each stands for."""
    count, size = np.bincount(line)[line], size + 1e-3 * size.mean() + 1e-9
    quota = np.maximum(_SAMPLE * count / len(line), _FEWEST_OF_A_LINE)
    chance = np.where(count <= quota, 1, np.minimum(quota * size / total_by(line, size)[line], 1))
    order = np.lexsort((age, line))
    chosen = order[np.diff(np.floor(chance[order].cumsum() + 0.5), prepend=0) > 0]
    return chosen, 1 / chance[chosen]


class Effects:
    """One valuation's part, by line."""

    def __init__(
        self, basis: ValuationBasis, valuation: Valuation, reserves: dict[str, Reserves], line: Ints
    ) -> None:
        self.basis, self.valuation, self.reserves, self.line = basis, valuation, reserves, line

    @cached_property
    def _on_basis(self) -> Floats:
        """The reserves of independent lives, whether or not they are among the models."""
        for name, model in self.valuation.models.items():
            if model.is_independent:
                return self.reserves[name].net
        plain = self.basis.changed(models={"": IndependentModel()})
        return next(revalue(self.valuation.book, [plain], [""])).reserves[""].net

    def of(self, name: str) -> dict[str, Floats]:
        reserves, level = self.reserves[name], np.zeros(len(self.line))
        if self.valuation.models[name].is_dependent_couple:
            level = reserves.if_independent - self._on_basis
        return {
            "level_effect": total_by(self.line, level),
            "dependence_effect": total_by(self.line, reserves.net - reserves.if_independent),
        }

    def moves(self, name: str) -> pl.DataFrame:
        """By line: how each variant of the model's `Uncertainty` moves the effects."""
        model, book = self.valuation.models[name], self.valuation.book
        if not (model.is_dependent_couple and self.basis.uncertainty(name).variants):
            return pl.DataFrame()
        ages = book.column("age_x", 0) + book.duration
        rows, weight = _sample(self.line, ages, np.abs(self.reserves[name].benefits))
        varied = vary_parameters(self.basis, name)
        try:
            (revalued,) = revalue(book[rows], [varied], varied.headline_models, with_marginals=True)
        except ModelError:
            return pl.DataFrame()  # an end of the interval rules out one of the policies
        base, *moved = revalued.reserves.values()
        lines, frames = int(self.line.max()) + 1, []
        for number, variant in enumerate(moved):
            level, total = (
                total_by(self.line[rows], weight * move, lines)
                for move in (variant.if_independent - base.if_independent, variant.net - base.net)
            )
            columns = {"level": level, "dependence": total - level, "total": total}
            frames.append(pl.DataFrame(columns).with_row_index("line").with_columns(variant=number))
        return pl.concat(frames)


def with_intervals(
    basis: ValuationBasis, table: pl.DataFrame, moves: pl.DataFrame, groups: Sequence[str]
) -> pl.DataFrame:
    """Adds `total_effect`, and each effect's `_low` and `_high`: null for a fixed model."""
    table = table.with_columns(total_effect=pl.col("level_effect") + pl.col("dependence_effect"))
    ends = np.full((len(EFFECTS), 2, table.height), np.nan)
    if moves.height:
        keys = ["model", *groups]
        numbered = table.select(keys).with_row_index("(row)").join(moves, on=keys, nulls_equal=True)
        for (name,), its_moves in numbered.group_by("model"):
            uncertainty, rows = basis.uncertainty(str(name)), (table["model"] == name).to_numpy()
            for number, effect in enumerate(EFFECTS):
                each = np.zeros((len(uncertainty.variants), table.height))
                np.add.at(
                    each, (its_moves["variant"], its_moves["(row)"]), its_moves[effect].to_numpy()
                )
                value = table[f"{effect}_effect"].to_numpy()
                ends[number][:, rows] = uncertainty.interval(value[rows], each[:, rows])
    return table.with_columns(
        pl.Series(f"{effect}_{side}", end, nan_to_null=True)
        for effect, pair in zip(EFFECTS, ends, strict=True)
        for side, end in zip(("low", "high"), pair, strict=True)
    )
