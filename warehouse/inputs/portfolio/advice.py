"""What only the whole of a valid portfolio shows: its groups, what it leaves out, and its cost."""

from collections import Counter

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.by_year.commutation import uses_commutation
from jointlife.engine.contracts.terms import LINKED
from jointlife.warehouse.config.settings import MOST_INDIVIDUAL_YEARS, Settings
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.portfolio.rules.dates import AS_IT_STANDS
from jointlife.warehouse.inputs.portfolio.tranches import Tranches

# For one policy, model and year: two lists of doubles in each of a couple's four states.
_BYTES_A_YEAR = 64
_GIGABYTE = 1e9
MOST_GROUPS = 20_000


def require_few_groups(groups: int) -> None:
    if groups > MOST_GROUPS:
        raise InputError(
            f"results.group_by makes {groups:,} groups, and the limit is {MOST_GROUPS:,}; group by "
            "fewer columns, and read single policies from `valuation`"
        )


class Advice:
    """Counts, batch by batch, what each warning needs."""

    def __init__(self, settings: Settings, basis: ValuationBasis | None) -> None:
        self.settings, self.basis, self.counts = settings, basis, Counter[str]()
        self.groups, self.names_segments = pl.Series(dtype=pl.UInt64), False
        self.tranches = Tranches(basis) if basis else None

    def look_at(self, policies: pl.DataFrame) -> None:
        if self.tranches:
            self.tranches.look_at(policies)
        if groups := self.settings.results.group_columns:
            hashes = policies.select(groups).hash_rows()
            self.groups = pl.concat([self.groups, hashes]).unique()
        self.names_segments |= any(name[:-1] == "mortality_" for name in policies.columns)
        self.counts.update(dict(policies["status"].value_counts().iter_rows()))
        self.counts["rolled"] += "years_rolled" in policies
        has_rule = (pl.col(f"{t}_rule").is_not_null() for t in LINKED if f"{t}_rule" in policies)
        counted = {"as_they_stand": AS_IT_STANDS, "linked": pl.any_horizontal(False, *has_rule)}
        if self.basis:
            by_policy = ~uses_commutation(policies.columns, self.basis)
            youngest = pl.min_horizontal("^age_[xyz]$")
            years = pl.col("term").fill_null(self.basis.last_age + 1 - youngest)
            counted |= {"by_policy": by_policy, "years_by_policy": by_policy * (years + 1)}
        in_force = pl.col("status") == "in_force"
        self.counts.update(
            policies.select(
                **{n: (c * in_force.cast(pl.Int64)).sum() for n, c in counted.items()}
            ).row(0, named=True)
        )

    def _reserves_by_year(self) -> str | None:
        compute, count = self.settings.compute, self.counts["by_policy"]
        if self.counts["rolled"] and compute.reserves_by_year not in (False, ()):
            return (
                "`reserves` is empty, as an extract that is rolled forward has no reserves by "
                "year: today's states are not known. `valuation` and the cash flows are complete. "
                "Set compute.reserves_by_year = false to silence this"
            )
        if self.counts["rolled"]:
            return None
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
                f"there are over {MOST_INDIVIDUAL_YEARS:,}. Keeping them would {cost}. To keep "
                f"some, {chosen}; true keeps all, and false none"
            )
        if size >= 1 and compute.reserves_by_year in (None, True):
            return (
                f"Reserves by year for {count:,} policies will {cost}. To keep only some, "
                f"{chosen}; false keeps none"
            )
        return None

    def warnings(self, stored: bool) -> list[str]:
        """Of a portfolio that is not `stored`, the Python API says itself what is left out."""
        texts = (
            self.tranches.warnings(self.settings.risk.standard_deviation) if self.tranches else []
        )
        named = self.settings.supporting_segments | self.settings.widowed_segments
        unused = [name for name in self.settings.mortality if name not in named]
        if self.settings.increases and self.counts["in_force"] and not self.counts["linked"]:
            texts.append(
                f"[increases.{next(iter(self.settings.increases))}] is used by no policy, so "
                "nothing follows inflation; name it as the indexation or revaluation of a row, a "
                "tranche or a product"
            )
        if unused and not self.names_segments:
            texts.append(
                f"[mortality.{unused[0]}] is used by no policy, as the "
                "portfolio has no column mortality_x, mortality_y or mortality_z; map one with "
                "`columns`, or add a blank one to say that the segments are for other inputs"
            )
        expired, not_issued = self.counts["expired"], self.counts["not_issued"]
        if stored and expired + not_issued:
            texts.append(
                f"{expired + not_issued:,} policies are not valued: {expired:,} have expired and "
                f"{not_issued:,} are not yet issued; `rejects` lists them"
            )
        if stored and (left := self.counts["left"]):
            texts.append(
                f"{left:,} policies have an exit_reason, and are not valued; `rejects` lists them. "
                "Leave the reason blank on any row that still pays a survivor or a guarantee"
            )
        if stored and (cost := self._reserves_by_year()):
            texts.append(cost)
        return texts
