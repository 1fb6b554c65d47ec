"""The movement for a reader who is no actuary: parts that cancel are netted, and each explained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

import polars as pl
from jointlife.warehouse.presentation.exhibit import MONEY, Exhibit
from jointlife.warehouse.store.store import Store

Money = Callable[[float], str]
_SHOWN = 0.5  # less than this rounds to nothing


class Cause(NamedTuple):
    """Its parts are each `step: part`, or a step that is not split."""

    name: str
    meaning: str
    parts: tuple[str, ...]


def _of(step: str, *parts: str) -> tuple[str, ...]:
    return tuple(f"{step}: {part}" for part in parts)


_DEATHS, _LEAVERS, _RATES = "Deaths, against expected", "Leavers", "Interest rates"
CAUSES = (
    Cause(
        "Interest earned",
        "The payments to come are nearer, so they are discounted for less time.",
        _of("time", "interest"),
    ),
    Cause(
        "Premiums due",
        "The premiums that were expected in the period are no longer to come.",
        _of("time", "premiums"),
    ),
    Cause(
        "Benefits paid",
        "The benefits that were expected in the period are no longer to come.",
        _of("time", "payments"),
    ),
    Cause("Time passing", "This is interest, premiums and benefits together.", ("time",)),
    Cause(
        _DEATHS,
        "",
        _of("time", "survival") + _of("portfolio", "expected_deaths", "deaths_against_expected"),
    ),
    Cause(
        _LEAVERS,
        "Transfers, lapses and other exits release the reserve that was held for them.",
        _of("time", "persistency") + _of("portfolio", "other_exits"),
    ),
    Cause(
        "Retirements",
        "Pensions that began cost more or less than the reserve that was held for them.",
        _of("portfolio", "retirements"),
    ),
    Cause(
        "Increases, against expected",
        "Benefits rose by more or less than the last valuation expected.",
        _of("portfolio", "increases"),
    ),
    Cause("New business", "People or policies have joined.", _of("portfolio", "new_business")),
    Cause(
        "Changes to the data",
        "Other amounts, dates or terms differ in the extract.",
        _of("portfolio", "amendments"),
    ),
    Cause("The new extract", "This is all that differs in it.", ("portfolio",)),
    Cause(
        "Ages and dates assumed",
        "Each valuation rounds ages again, and counts a term that has no date from its own day.",
        _of("time", "conventions"),
    ),
    Cause(
        "Partners assumed afresh",
        "Where the extract names no partner one is assumed again, though some will have died.",
        _of("time", "assumed_partners"),
    ),
    Cause("Terms and partners", "These fill in what the extract does not say.", ("assumptions",)),
    Cause("Mortality assumed", "This sets how long people are expected to live.", ("mortality",)),
    Cause(
        "Dependence assumed", "This sets how partners' lifetimes move together.", ("dependence",)
    ),
    Cause(
        _RATES,
        "Higher rates make the same payments cost less today.",
        ("interest", *_of("time", "roll_down")),
    ),
    Cause(
        "Inflation",
        "Increases follow inflation as it is now expected, and not as it was.",
        ("inflation",),
    ),
    Cause("Other changes", "These are changes to products, conventions and models.", ("other",)),
)


def of_this_run(store: Store) -> pl.DataFrame:
    """A run's own movement as rows of `last_movement`, but for its words and dates."""
    parts = "analysis_of_change_parts"
    if not store.count(parts):  # as in release 1
        parts = "(SELECT model, position, step, step AS part, change FROM analysis_of_change)"
    return store.query(
        f"""SELECT model, p.position, step, part, p.change, opening, previous_run_id, note
            FROM {parts} p JOIN analysis_of_change USING (model, step) JOIN (
                SELECT model, arg_min(reserve_before, position) AS opening
                FROM analysis_of_change GROUP BY model
            ) USING (model) ORDER BY p.position, model"""
    )


def has_moved(rows: pl.DataFrame) -> bool:
    """By more than the rounding of a repeated fit."""
    return bool((rows["change"].abs() > 1e-9 * (1 + rows["opening"].abs())).any())


def last_movement(store: Store) -> pl.DataFrame:
    """Earlier releases kept only the run's own."""
    return stored if (stored := store.read("last_movement")).height else of_this_run(store)


def _day(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


def _period(about: dict[str, Any]) -> tuple[str, str, str]:
    """The words that open the first sentence, and the names of the first and the last row."""
    since, until = about.get("previous_date"), about.get("valuation_date")
    if since and until and since != until:
        return f"Since {_day(since)}", f"Liability at {since}", f"Liability at {until}"
    run = "Since the run before, at the same date," if since else "Since the run before"
    return run, "Liability before", "Liability after"


def _lead(since: str, opening: float, closing: float, money: Money) -> str:
    if abs(move := closing - opening) < _SHOWN:
        return f"{since} the liability has stayed at {money(closing)}"
    # A share of a reserve near zero would mislead.
    share = f" ({abs(move / opening):.1%})" if abs(move) < abs(opening) else ""
    return (
        f"{since} the liability has {'risen' if move > 0 else 'fallen'} by {money(abs(move))}"
        f"{share}, from {money(opening)} to {money(closing)}"
    )


def _effect(change: float, money: Money) -> str:
    return f"{'release' if change <= 0 else 'add'} {money(abs(change))}"


def _netted(cause: Cause, parts: dict[str, float], money: Money) -> str:
    """What a cause has set against what."""
    if cause.name == _DEATHS:
        expected = parts.get("portfolio: expected_deaths", 0.0)
        actual = expected + parts.get("portfolio: deaths_against_expected", 0.0)
        came = f"{'released' if actual <= 0 else 'added'} {money(abs(actual))}"
        return f"Deaths were expected to {_effect(expected, money)}, and those reported {came}."
    if cause.name == _LEAVERS and abs(lapses := parts.get("time: persistency", 0.0)) >= _SHOWN:
        return f"This is net of the lapses that were expected to {_effect(-lapses, money)}."
    if cause.name == _RATES and abs(roll := parts.get("time: roll_down", 0.0)) >= _SHOWN:
        return (
            f"Even an unchanged curve would {_effect(roll, money)}, as each payment moves to the "
            "rate of a shorter term; that is included."
        )
    return ""


def _explained(cause: Cause, rows: pl.DataFrame, money: Money) -> str:
    """`rows` are one model's."""
    own = rows.filter(pl.col("key").is_in(cause.parts))
    said = own.get_column("what_changed", default=pl.Series()).drop_nulls().unique()
    sentences = [
        *said,
        cause.meaning,
        _netted(cause, dict(own.select("key", "change").rows()), money),
    ]
    text = " ".join(filter(None, sentences))
    return f"{cause.name}: {text if len(said) else text[0].lower() + text[1:]}"


def _exhibit(
    title: str, rows: pl.DataFrame, label: str, ends: Sequence[str], note: str = ""
) -> Exhibit:
    """Between each model's opening and closing liability, the rows that move any of them."""
    moves = rows.group_by(label, "model", maintain_order=True).agg(pl.sum("change"))
    moves = moves.filter((pl.col("change").abs() >= _SHOWN).any().over(label))
    totals = rows.group_by("model", maintain_order=True).agg(pl.first("opening"), pl.sum("change"))
    cells = [
        *((ends[0], model, opening) for model, opening, _ in totals.rows()),
        *moves.rows(),
        *((ends[1], model, opening + change) for model, opening, change in totals.rows()),
    ]
    return Exhibit.crossed(title, label.capitalize(), cells, MONEY, note)


@dataclass(frozen=True)
class Movement:
    """All empty where no earlier run was compared with."""

    lead: str = ""
    causes: Exhibit = field(default_factory=lambda: Exhibit("", [], []))
    explanations: list[str] = field(default_factory=list)  # under the first model
    parts: Exhibit = field(default_factory=lambda: Exhibit("", [], []))

    @classmethod
    def of(cls, store: Store, models: list[str], money: Money) -> "Movement":
        """For these models, in their order."""
        rows = last_movement(store).filter(pl.col("model").is_in(models))
        if rows.is_empty():
            return cls()
        step, part = pl.col("step"), pl.col("part")
        rows = rows.with_columns(
            key=pl.when(step == part).then(step).otherwise(pl.format("{}: {}", step, part)),
            place=pl.col("model").replace_strict(models, range(len(models))),
        ).sort("position", "place")
        places = {key: number for number, cause in enumerate(CAUSES) for key in cause.parts}
        rows = rows.with_columns(number=pl.col("key").replace_strict(places))
        rows = rows.with_columns(cause=pl.Series([c.name for c in CAUSES]).gather(rows["number"]))

        about = rows.row(0, named=True)
        since, *ends = _period(about)
        first = rows.filter(model=about["model"])
        lead = _lead(since, about["opening"], about["opening"] + first["change"].sum(), money)
        lead += f', under the model "{about["model"]}".' if len(models) > 1 else "."
        if about.get("run_id") and not has_moved(of_this_run(store)) and has_moved(rows):
            lead += f" Run {about['run_id'][:8]} found this, and nothing has moved since."
        note = (
            f"Against run {about['previous_run_id'][:8]}. "
            "A cause's share depends on its place in the order of the parts."
        )
        for name, text in (
            rows.select("step", "note").drop_nulls().unique(maintain_order=True).rows()
        ):
            note += f" {name.capitalize()}: {text}."
        causes = _exhibit("The movement", rows.sort("number", "place"), "cause", ends, note)
        shown = {row[0] for row in causes.rows}
        in_full = rows.with_columns(part=pl.col("key").str.replace_all("_", " "))
        return cls(
            lead,
            causes,
            [_explained(cause, first, money) for cause in CAUSES if cause.name in shown],
            _exhibit("Every part of the movement", in_full, "part", ends),
        )
