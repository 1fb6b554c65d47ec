"""Warnings about members with several tranches, which may lie in different batches."""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.products import expenses_of
from jointlife.engine.core.names import column_or_blank

_EXPENSES = ("maintenance", "acquisition")


class Tranches:
    """Keeps a hash of each row's member, to bound memory."""

    def __init__(self, basis: ValuationBasis) -> None:
        self.basis, self._rows = basis, list[pl.DataFrame]()

    def look_at(self, policies: pl.DataFrame) -> None:
        if "member_id" in policies:
            pays = column_or_blank(policies.columns, "premium_term").ne_missing(0)
            rows = policies.filter(pl.col("member_id").is_not_null(), status="in_force").select(
                pl.col("member_id").hash(),
                "product",
                "lives",
                pays_premiums=pays & pl.col("age_x").is_not_null(),
            )
            self._rows.append(rows)

    def _charged_again(self, rows: pl.DataFrame, expense: str) -> int:
        """Giving the expense for each member too, even as 0, says that each tranche is meant."""
        costs = {name: expenses_of(product) for name, product in self.basis.products.items()}
        products = [
            name
            for name, each in costs.items()
            if getattr(each, f"{expense}_fixed")
            and f"{expense}_per_member" not in each.model_fields_set
        ]
        is_due = pl.col("pays_premiums") if expense == "acquisition" else pl.lit(True)
        charged = rows.filter(pl.col("product").is_in(products) & is_due)
        return int(charged["member_id"].is_duplicated().sum())

    def _valued_apart(self, rows: pl.DataFrame) -> int:
        """Tranches are projected together only where the same models value them."""
        kinds = rows.select("product", "lives").unique()
        models = [hash(tuple(self.basis.serving(*kind))) for kind in kinds.iter_rows()]
        if len(set(models)) < 2:
            return 0
        rows = rows.join(kinds.with_columns(models=pl.Series(models)), on=kinds.columns)
        return rows.filter(pl.col("models").n_unique().over("member_id") > 1).height

    def warnings(self, with_deviations: bool) -> list[str]:
        if not self._rows:
            return []
        rows = pl.concat(self._rows)
        texts = [
            f"{count:,} policies share a member_id, and each is charged {expense}_fixed. To charge "
            f"a member once, give the expense as {expense}_per_member instead; to charge each "
            f"tranche, add {expense}_per_member = 0"
            for expense in _EXPENSES
            if (count := self._charged_again(rows, expense))
        ]
        matters = with_deviations or self.basis.settings.charges_members
        if matters and (count := self._valued_apart(rows)):
            texts.append(
                f"{count:,} policies share a member_id with a tranche that other models value. "
                "Such tranches count as separate members in the standard deviation and in expenses "
                "for each member; give their products the same `models`"
            )
        return texts
