"""Warnings about a portfolio that is valid, but may not mean or cost what its user thinks."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.by_year.commutation import uses_commutation
from jointlife.engine.contracts.products import Product
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.models.base import COUPLE_STATES
from jointlife.warehouse.config.settings import MOST_INDIVIDUAL_YEARS, Settings
from jointlife.warehouse.inputs.portfolio.rules.dates import AS_IT_STANDS

# For one policy, model and year: two lists of doubles in each of a couple's four states.
_BYTES_A_YEAR = 64
_GIGABYTE = 1e9
_WARNINGS = {
    "born": "with birth dates: ages are rounded down, as basis.age is not set. That bias "
    'overstates a pension by about 1.3% at 65 and 2.7% at 85; set age = "exact", or age = "last" '
    "to keep it",
    "indexed": "with indexation and an earlier issue: `amount` is read as the amount at issue, "
    "and every increase since is added to it. If it is today's pension, name the column "
    "current_amount; if not, add a blank current_amount column to say so",
    "sold_today": "with an annuity and no duration or issue date: each is read as sold today for a "
    "single premium, so its reserve is 0. For an annuity already in payment, set premium_term = 0; "
    "for a new one, set premium_term = 1",
    "passed": "with a next_increase before the valuation date: the amount is taken to include it, "
    "and the next to fall on its coming anniversary. If the extract is older than that, raise the "
    "amounts",
    "assumed": "with proportion_married: the man is taken to be 3 years the older, as "
    "basis.age_gap is not set; set it",
    "no_partner": "with sex_y but no age_y or birth_y: each is valued as a single life. If there "
    "is a partner whose age is not known, set proportion_married = 1",
    "unused_share": "with a spouse_share that the product does not use; the product pension does",
}


class Advice:
    """Counts, batch by batch, what each warning needs."""

    def __init__(self, settings: Settings, basis: ValuationBasis | None) -> None:
        self.settings, self.basis, self.counts = settings, basis, Counter[str]()

    def look_at(self, policies: pl.DataFrame) -> None:
        dated_ages = [name for name in policies.columns if name.startswith("dated_age_")]
        counted = {
            "born": pl.any_horizontal(False, pl.col(dated_ages).is_not_null()),
            "as_they_stand": AS_IT_STANDS,
        }
        if self.basis:
            by_policy = ~uses_commutation(policies.columns, self.basis)
            youngest = pl.min_horizontal("^age_[xyz]$")
            years = pl.col("term").fill_null(self.basis.last_age + 1 - youngest)
            counted |= {"by_policy": by_policy, "years_by_policy": by_policy * (years + 1)}
        counted |= self._doubts(policies.columns)
        in_force = pl.col("status") == "in_force"
        self.counts.update(
            policies.select(
                **{n: (c * in_force.cast(pl.Int64)).sum() for n, c in counted.items()}
            ).row(0, named=True)
        )

    def _doubts(self, columns: list[str]) -> dict[str, pl.Expr]:
        """Rows that can be read in a way that their user did not mean."""
        products = self.settings.all_products

        given = partial(column_or_blank, columns)

        def product(fact: Callable[[Product], object]) -> pl.Expr:
            return pl.col("product").is_in([name for name, p in products.items() if fact(p)])

        annuity, has_x = product(lambda p: p.annuity), pl.col("age_x").is_not_null()
        indexed = (given("indexation") != 0).fill_null(product(lambda p: p.indexation))
        at_issue = given("premium_term").ne_missing(0) & ("current_amount" not in columns)
        no_term = given("premium_term").is_null() & given("premium").is_null()
        return {
            "indexed": annuity & indexed & at_issue & (pl.col("duration") >= 1),
            "sold_today": annuity
            & pl.col("undated")
            & no_term
            & (pl.col("lives") < 3)
            & product(lambda p: p.states <= set(COUPLE_STATES)),
            "passed": given("increase_passed"),
            "assumed": given("assumed"),
            "no_partner": given("stated_sex_y").is_not_null()
            & given("age_y").is_null()
            & has_x
            & given("proportion_married").is_null(),
            "unused_share": (given("spouse_share") > 0)
            & ~product(lambda p: "spouse_share" in p.columns),
        }

    def _reserves_by_year(self) -> str | None:
        compute, count = self.settings.compute, self.counts["by_policy"]
        chosen = 'set compute.reserves_by_year to a list of ids, such as ["A1", "B2"]'
        models = self.basis.models.items() if self.basis else ()
        size = _BYTES_A_YEAR * self.counts["years_by_policy"] / _GIGABYTE
        size *= (
            len({name for (name, lives), model in models if lives == 2 and model.has_reserves}) or 1
        )
        cost = f"write about {size:,.1f} GB, and take some ten times as long as the valuation"
        if self.settings.omits_individual_years(count, self.counts["as_they_stand"]):
            return (
                f"`reserves` leaves out {count:,} policies with ages or dates of their own, as "
                f"there are over {MOST_INDIVIDUAL_YEARS:,}. Keeping them would {cost}. "
                f"To keep some, {chosen}; true keeps all, and false none"
            )
        if size >= 1 and compute.reserves_by_year in (None, True):
            return (
                f"Reserves by year for {count:,} policies will {cost}. To keep only some, "
                f"{chosen}; false keeps none"
            )
        return None

    def warnings(self, stored: bool) -> list[str]:
        stated = self.settings.basis.model_fields_set
        settled = {"born": "age" in stated, "assumed": "age_gap" in stated}
        texts = [
            f"{self.counts[name]:,} {'policy' if self.counts[name] == 1 else 'policies'} {text}"
            for name, text in _WARNINGS.items()
            if self.counts[name] and not settled.get(name)
        ]
        if stored and (cost := self._reserves_by_year()):
            texts.append(cost)
        return texts
