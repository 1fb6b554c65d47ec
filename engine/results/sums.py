"""Adds up what the batches of a book each gave."""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.policies.book import Book
from jointlife.engine.results.effects import with_intervals
from jointlife.engine.results.liability import with_duration
from jointlife.engine.results.whole_book import whole_book

_FRAMES_AT_ONCE = 20
_EFFECTS = pl.col("^(level|dependence|total)_(effect|low|high)$")


def summed(frames: list[pl.DataFrame], *keys: str) -> pl.DataFrame:
    """Batches' totals added up; a total that no batch has stays null."""
    if not frames:
        return pl.DataFrame()
    values, rows = pl.exclude(*keys), pl.concat(frames, how="diagonal_relaxed")
    return rows.group_by(keys).agg(pl.when(values.count() > 0).then(values.sum())).sort(keys)


def by_product(book: Book, model: str, values: pl.DataFrame) -> pl.DataFrame:
    """One model's values by policy, added up and counted by product and number of lives."""
    keys = book.policies.select("product", "lives")
    sums = summed([values.with_columns(*keys, policies=1)], *keys.columns)
    return sums.with_columns(pl.col("product").cast(pl.String), model=pl.lit(model))


class Sums:
    def __init__(self, basis: ValuationBasis) -> None:
        self.basis = basis
        self.groups = groups = basis.settings.results.group_columns
        self._keys = {
            "totals": ("model", "product", "lives"),
            "cashflows": ("model", "product", "year"),
            "liability": ("model", *groups),
            "liability_cashflows": ("model", *groups, "period"),
            "effect_moves": ("model", *groups, "variant"),
        }
        self._frames: dict[str, list[pl.DataFrame]] = {
            name: [] for name in (*self._keys, "closing")
        }

    def take(self, tables: dict[str, list[pl.DataFrame]]) -> dict[str, list[pl.DataFrame]]:
        """Keeps a batch's tables that are sums, and returns the others."""
        for name, kept in self._frames.items():
            kept += tables.get(name, [])
            if name in self._keys and len(kept) > _FRAMES_AT_ONCE:
                kept[:] = [summed(kept, *self._keys[name])]
        return {name: frames for name, frames in tables.items() if name not in self._frames}

    def total(self, name: str) -> pl.DataFrame:
        """The rows of the warehouse's table of this name."""
        match name:
            case "totals":
                return summed([f.drop("lives") for f in self._frames[name]], "model", "product")
            case "liability_products" if self._frames["liability"]:
                own = summed(self._frames["totals"], *self._keys["totals"])
                return whole_book(self.basis, own)
            case "liability_products":
                return pl.DataFrame()
            case "liability":
                return self._liability(self.groups)
            case "liability_effects":
                whole = self._liability([])
                if whole.is_empty():
                    return whole
                independent = (pl.col("reserve") - pl.col("total_effect")).alias(
                    "independent_reserve"
                )
                return whole.select("model", "reserve", "duration", independent, _EFFECTS)
        return summed(self._frames[name], *self._keys[name])

    def _liability(self, groups: list[str]) -> pl.DataFrame:
        rows = [frame.drop(set(self.groups) - set(groups)) for frame in self._frames["liability"]]
        if not rows:
            return pl.DataFrame()
        table = with_intervals(
            self.basis, summed(rows, "model", *groups), self.total("effect_moves"), groups
        )
        # A multi-state couple has no marginals to split its effect by.
        unsplit = [n for (n, _), model in self.basis.models.items() if not model.tracks_lives]
        is_split = ~pl.col("model").is_in(unsplit)
        return with_duration(table.with_columns(pl.when(is_split).then(_EFFECTS)))

    @property
    def closing_costs(self) -> pl.DataFrame:
        return pl.concat(self._frames["closing"]) if self._frames["closing"] else pl.DataFrame()
