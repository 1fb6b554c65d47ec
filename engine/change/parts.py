"""Why a book's reserve moves between two dates on one basis: time first, then the policies.

The step `time` moves every policy on with nobody dying, and `portfolio` then takes the policies as
they turned out. So the release expected from deaths is withheld in the first, and given in the
second beside what the deaths that came released beyond it.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial

import numpy as np
import polars as pl
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.change import fates
from jointlife.engine.change.amendments import Compared
from jointlife.engine.change.expected import (
    IS_UNDATED,
    TO_EXTRACT,
    TO_VALUATION,
    Expected,
    Period,
    benefit_level,
)
from jointlife.engine.core.arrays import Floats, Ints, ratio
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.policies.derived import years_on
from jointlife.engine.results.sums import summed
from jointlife.engine.results.whole_book import counted_under
from jointlife.engine.valuation.revaluation import valuations
from jointlife.engine.valuation.values import Valuation

# What the conventions add to the policies as they turned out. It belongs with `conventions`.
ON_NEW_ROWS = "conventions, on the new rows"
AT_NEW_INTEREST = "reserve at the new interest"
_PART_OF = {
    fates.DIED: "deaths_against_expected",
    fates.RETIRED: "retirements",
    fates.LEFT: "other_exits",
    fates.RENUMBERED: "amendments",
    fates.NEW: "new_business",
}
_ROW = "row no"
Columns = dict[str, Floats]


@dataclass(frozen=True)
class Batch:
    """Some people's policies at two valuations."""

    old: pl.DataFrame  # in force
    opening: pl.DataFrame  # their `reserve` then, by `policy_no` and `model`
    later: pl.DataFrame  # of any status
    set_aside: pl.Series  # the ids of the later extract's faulty rows
    extracts: tuple[date, date]  # the dates at which the old rows and the later ones stand
    today: date

    @cached_property
    def new(self) -> pl.DataFrame:
        return self.later.filter(pl.col("status") == "in_force")

    @cached_property
    def timed(self) -> pl.DataFrame:
        """The old rows, with the years by which each moves on."""
        old, (then, now) = self.old, self.extracts
        now, given = max(then, now), partial(column_or_blank, old.columns)
        later = self.later.select("policy_id", pl.col("duration").alias("duration now"))
        duration, has_no_date = pl.col("duration now"), given("issue_date").is_null()
        stands = given("premium_term").eq_missing(0) & (pl.col("duration") == 0)
        stands &= has_no_date & (duration.fill_null(0) == 0)
        by_duration = pl.when(has_no_date & ~stands).then(duration - pl.col("duration"))
        survived = by_duration.fill_null(years_on(old, then, now)).clip(0)
        end = survived + years_on(old, now, self.today)
        has_start = given("start_time").is_not_null() | (given("deferral").fill_null(0) > 0)
        rows = old.join(later, on="policy_id", how="left", maintain_order="left")
        return rows.with_columns(
            survived.alias(TO_EXTRACT),
            pl.max_horizontal(end, given("years_rolled")).alias(TO_VALUATION),
            (stands & ~has_start).alias(IS_UNDATED),
        ).drop("duration now")


def _valuations(basis: ValuationBasis, policies: pl.DataFrame) -> Iterator[tuple[Valuation, Ints]]:
    """Each with its policies' rows."""
    for valuation in valuations(basis, policies.with_row_index(_ROW)):
        if valuation.reserving:
            yield valuation, valuation.book.policies[_ROW].to_numpy()


def _totals_with(basis: ValuationBasis, valuation: Valuation, name: str) -> set[str]:
    """A model that heads the liability has the whole book, and any other its own policies."""
    product, lives = valuation.book.frame.select("product", "lives").row(0)
    return {name, *counted_under(basis, product, lives, name)}


class _Side:
    """Figures by policy for one extract: some under each model, and some under all."""

    def __init__(self, policies: pl.DataFrame) -> None:
        zeros = partial(np.zeros, policies.height)
        self.by_model: dict[str, Columns] = defaultdict(lambda: defaultdict(zeros))
        self.level, self.was_to_rise = zeros(), zeros() > 0

    def put(self, models: set[str], rows: Ints, **columns: Floats) -> None:
        for model in models:
            for name, values in columns.items():
                self.by_model[model][name][rows] = values


def _old_side(basis: ValuationBasis, batch: Batch) -> _Side:
    side = _Side(batch.old)
    for valuation, rows in _valuations(basis, batch.timed):
        period, book, policies = Period(valuation), valuation.book, slice(len(rows))
        side.level[rows] = period.level[policies]
        side.was_to_rise[rows] = period.was_to_rise[policies]
        for name, by_row in period.expected().items():
            expected = Expected(*map(book.by_policy, by_row))
            stored = book.policies.select("policy_no").join(
                batch.opening.filter(model=name), "policy_no", "left", maintain_order="left"
            )
            opening = stored["reserve"].fill_null(0).to_numpy()
            grown = (opening - expected.paid_out) / basis.interest.discount(period.years[policies])
            side.put(
                _totals_with(basis, valuation, name),
                rows,
                opening=opening,
                interest=grown - opening + expected.payments - expected.premiums,
                premiums=expected.premiums,
                payments=-expected.payments,
                conventions=expected.on_forward_rates - grown,
                roll_down=expected.on_spot_rates - expected.on_forward_rates,
                persistency=expected.without_lapses - expected.on_spot_rates,
                assumed_partners=expected.assumed_partners,
                survival=expected.unchanged - expected.without_lapses - expected.assumed_partners,
                unchanged=expected.unchanged,
            )
    return side


def _new_side(basis: ValuationBasis, policies: pl.DataFrame, interest: Interest | None) -> _Side:
    side = _Side(policies)
    for valuation, rows in _valuations(basis, policies):
        book = valuation.book
        side.level[rows] = benefit_level(valuation.legs_at(today=True), book.weight)[: len(rows)]
        has_premium = book.column("premium", -1) >= 0
        by_model, at_interest = valuation.reserves_and_at(interest)
        for name, reserves in at_interest.items():
            net = {AT_NEW_INTEREST: book.by_policy(reserves.net)}
            side.put(_totals_with(basis, valuation, name), rows, **net)
        for name, reserves in by_model.items():
            side.put(
                _totals_with(basis, valuation, name),
                rows,
                reserve=book.by_policy(reserves.net),
                # A net premium is in proportion to the amount, and a contractual one is not.
                in_proportion=book.by_policy(
                    np.where(has_premium, reserves.benefits, reserves.net)
                ),
            )
    return side


def _by_group(model: str, groups: pl.DataFrame, columns: Columns) -> pl.DataFrame:
    keys = ["model", *groups.columns]
    rows = pl.DataFrame(columns).with_columns(*groups, model=pl.lit(model))
    return rows.group_by(keys).sum().unpivot(index=keys, variable_name="part", value_name="change")


def _groups_of_old(batch: Batch, groups: list[str]) -> pl.DataFrame:
    """A column that the earlier run was not grouped by is taken from the later extract."""
    lacking = batch.later.select("policy_id", *(name for name in groups if name not in batch.old))
    return batch.old.join(lacking, "policy_id", "left", maintain_order="left").select(groups)


def _turned_out(
    basis: ValuationBasis, batch: Batch, old: _Side, new: _Side
) -> Iterator[tuple[str, Columns, Columns]]:
    """By model: the parts of `portfolio`, on the old rows and on the new."""
    ended, years = batch.later.filter(pl.col("status") != "in_force"), batch.timed[TO_EXTRACT]
    found = fates.fates(batch.old, years, batch.new, ended, batch.set_aside, basis.products)
    was, now = (found.drop_nulls(row).sort(row)["fate"] for row in ("row", "row_now"))
    before, after = found.filter(fate=fates.STAYS).select("row", "row_now").to_numpy().T
    compared = Compared(batch.old[before], batch.new[after], years.to_numpy()[before], basis)
    level, level_now = old.level[before], new.level[after]
    same_terms = compared.same_terms & ((level > 0) == (level_now > 0))
    same_row, is_increase = same_terms & compared.same_lives, old.was_to_rise[before]
    same_row &= batch.extracts[0] <= batch.extracts[1]  # an older extract says something new
    # The share of each new amount that was not expected.
    unexpected = ratio(level_now - level, level_now) * same_terms
    for model in {*old.by_model, *new.by_model}:
        unchanged, reserve = old.by_model[model]["unchanged"], new.by_model[model]["reserve"]
        leaving = {part: -unchanged * (was == fate).to_numpy() for fate, part in _PART_OF.items()}
        coming = {part: reserve * (now == fate).to_numpy() for fate, part in _PART_OF.items()}
        leaving["expected_deaths"] = -old.by_model[model]["survival"]
        leaving["deaths_against_expected"] -= leaving["expected_deaths"]
        leaving["reclassified"] = -unchanged * (was == fates.STAYS).to_numpy()
        by_amount = new.by_model[model]["in_proportion"][after] * unexpected
        rest = reserve[after] - unchanged[before] - by_amount
        staying = {
            "reclassified": unchanged[before],
            "increases": by_amount * is_increase,
            "amendments": by_amount * ~is_increase + rest * ~same_row,
            ON_NEW_ROWS: rest * same_row,
        }
        for part, values in staying.items():
            coming.setdefault(part, np.zeros(len(reserve)))[after] += values
        coming[AT_NEW_INTEREST] = new.by_model[model][AT_NEW_INTEREST]
        yield model, leaving, coming


def split(
    before: ValuationBasis, after: ValuationBasis | None, interest: Interest | None, batch: Batch
) -> pl.DataFrame:
    """Each `part` and its `change`, by model and group, beside the part `opening`.

    `after` is the earlier basis at the later date. Without it there are only the parts of `time`.
    With another `interest`, the new policies' probabilities also give `AT_NEW_INTEREST`.
    """
    groups = [name for name in batch.later.columns if name.startswith("_")]
    old, old_groups = _old_side(before, batch), _groups_of_old(batch, groups)
    frames = [
        _by_group(model, old_groups, {n: v for n, v in columns.items() if n != "unchanged"})
        for model, columns in old.by_model.items()
    ]
    if after:
        new = _new_side(after, batch.new, interest)
        for model, leaving, coming in _turned_out(after, batch, old, new):
            frames += [_by_group(model, old_groups, leaving)]
            frames += [_by_group(model, batch.new.select(groups), coming)]
    return summed(frames, "model", *groups, "part")


def reserves_by_group(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """The `reserve` by model and group."""
    groups, frames = [name for name in policies.columns if name.startswith("_")], []
    for valuation, _ in _valuations(basis, policies):
        for name, reserves in valuation.reserves().items():
            rows = valuation.book.frame.select(*groups, reserve=reserves.net)
            for model in _totals_with(basis, valuation, name):
                frames.append(summed([rows.with_columns(model=pl.lit(model))], "model", *groups))
    return summed(frames, "model", *groups)
