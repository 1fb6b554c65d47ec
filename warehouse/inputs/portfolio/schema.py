"""The portfolio: its columns, and the rules that keep a policy from contradicting itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import polars as pl
from jointlife.engine.core.limits import LONGEST_TERM, OLDEST_AGE
from jointlife.engine.core.names import key
from jointlife.engine.policies.derived import TIMES
from jointlife.engine.settings.source import Source
from jointlife.warehouse.inputs.portfolio.rules.across_rows import AcrossRows
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import (
    Findings,
    Rule,
    first_by_cell,
    required,
    validate,
    whole,
    within,
)
from jointlife.warehouse.reading.values.parser import SEX, Input, Kind, Labels, Layout, read_typed

_YEARS = {
    "term": (1, LONGEST_TERM),
    "premium_term": (0, LONGEST_TERM),
    "deferral": (0, LONGEST_TERM),
    "guarantee": (0, 50),
    "death_year": (1, LONGEST_TERM),
    "frequency": (1, 365),
    "premium_frequency": (1, 365),
}
_AGES = {f"age_{life}": (0, OLDEST_AGE) for life in "xyz"}
_REALS = {
    "amount": (0, limits.LARGEST_SUM),
    "current_amount": (0, limits.LARGEST_SUM),
    "revaluation": (-0.5, 0.5),
    "loan_rate": (-0.5, 0.5),
    "proportion_married": (0, 1),
    **{f"multiplier_{life}": (0.01, 100) for life in "xyz"},
    "premium": (0, limits.LARGEST_SUM),
    "duration": (0, LONGEST_TERM),
    "state_duration": (0, LONGEST_TERM),
    "indexation": (-0.5, 0.5),
    "premium_indexation": (-0.5, 0.5),
    **dict.fromkeys(("survivor_premium", "lapse_rate", "surrender_share"), (0, 1)),
}
_PERIODS = {"yearly": "1", "annual": "1", "half-yearly": "2", "quarterly": "4", "monthly": "12"}
_WORDS = {
    "term": {"life": "", "whole life": ""},
    "premium_term": {"single": "1", "life": str(LONGEST_TERM)},
    "frequency": _PERIODS,
    "premium_frequency": _PERIODS,
}
STANDARD: dict[str, Kind] = {
    **dict.fromkeys(("policy_id", "member_id"), "text"),
    **dict.fromkeys((*_YEARS, *_AGES, *_REALS), "number"),
    **{f"sex_{life}": SEX for life in "xyz"},
    **{f"{event}_{life}": "date" for event in ("birth", "death") for life in "xyz"},
    **dict.fromkeys(("issue_date", *TIMES), "date"),
    "timing": Labels(("advance", "arrears", "continuous")),
    "claims": Labels(("period_end", "immediate")),
}
# Columns that release 1 passed over, so that files written for it may hold others like them.
SINCE_RELEASE_1 = (
    *TIMES,
    *("current_amount", "revaluation", "opening_state", "loan_rate", "member_id"),
    *("spouse_share", "proportion_married"),
    *(f"{name}_{life}" for name in ("mortality", "multiplier") for life in "xyz"),
)
# Names that validation and the warehouse give to columns of their own.
RESERVED = (
    *("product", "state", "status", "file", "line", "lives", "policy_no", "issue_year", "text"),
    *("held", "undated", "by_birth", "opening_state", *TIMES.values()),
    *("assumed", "weight", "owner", "rolled", "tranche", "fate", "years_widowed"),
)


@dataclass(frozen=True)
class Offer:
    """What the products and models allow, in the terms that reading a portfolio needs."""

    products: tuple[str, ...]
    states: tuple[str, ...]
    sum_columns: tuple[str, ...]
    term_columns: tuple[str, ...]
    share_columns: tuple[str, ...]
    segments: tuple[str, ...]
    group_columns: tuple[str, ...]
    exact_ages: bool
    # Given the columns present: what they imply, and what the models ask of the result.
    complete: Callable[[pl.DataFrame], pl.DataFrame]
    rules: Callable[[Sequence[str]], list[Rule]]

    @property
    def layout(self) -> Layout:
        named = (*self.sum_columns, *self.term_columns, *self.share_columns)
        kinds: dict[str, Kind] = {
            **STANDARD,
            **{f"mortality_{life}": Labels(self.segments) for life in "xyz"},
            **dict.fromkeys(named, "number"),
            **dict.fromkeys(("state", "opening_state"), Labels(self.states)),
            "product": Labels(self.products),
        }
        groups = [name for name in self.group_columns if key(name) not in map(key, kinds)]
        amounts = ("amount", "current_amount", *self.sum_columns)
        needed = (("policy_id",), ("product",), amounts, ("age_x", "birth_x", "age_y", "birth_y"))
        kinds |= dict.fromkeys(groups, "text")
        return Layout(
            kinds,
            (*needed, *((name,) for name in groups)),
            words=_WORDS,
            newer=SINCE_RELEASE_1,
            is_streamed=True,
        )

    def with_groups(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A group may also be one of jointlife's own columns, of which it then gets a copy."""
        known = {key(name): name for name in self.layout.kinds if name in frame}
        return frame.with_columns(
            (pl.col(known[key(name)]) if key(name) in known else pl.lit(None))
            .cast(pl.String)
            .alias(name)
            for name in self.group_columns
            if name not in frame
        )

    @property
    def whole_numbers(self) -> dict[str, tuple[int, int]]:
        named = dict.fromkeys(self.term_columns, (0, LONGEST_TERM))
        return named | _YEARS | ({} if self.exact_ages else _AGES)


def _as_given(offer: Offer) -> list[Rule]:
    """Rules on single cells, and on dates against each other."""
    years = offer.whole_numbers
    reals = _REALS | _AGES | dict.fromkeys(offer.share_columns, (0, 1))
    reals |= dict.fromkeys(offer.sum_columns, (0, limits.LARGEST_SUM))
    issue = pl.col("issue_date")
    rules = [required("policy_id"), required("product")]
    rules += [within(name, *ends) for name, ends in (years | reals).items()]
    rules += [whole(name) for name in years if name not in _AGES]
    exact = 'round it, or set basis.age = "exact"'
    rules += [replace(whole(name), remedy=exact) for name in years if name in _AGES]
    for life in "xyz":
        birth, death = f"birth_{life}", f"death_{life}"
        rules += [
            Rule(
                death, pl.col(death) >= pl.col(birth), f"is before {birth}", "correct one of them"
            ),
            Rule(birth, pl.col(birth) <= issue, "is after issue_date", "correct one of them"),
            Rule(
                death, pl.col(death) >= issue, "is a death before issue", "correct one of the dates"
            ),
        ]
    return rules


_TERMS = [
    Rule(
        "premium_term",
        pl.col("premium_term") <= pl.col("term"),
        "is beyond the term",
        "shorten premium_term, or lengthen term",
    ),
    Rule(
        "deferral",
        pl.col("deferral") < pl.col("term"),
        "is not less than the term",
        "count both from issue, with the term the longer",
    ),
    Rule(
        "state_duration",
        (pl.col("state_duration") <= pl.col("duration") + 1e-6) | pl.col("held"),
        "is longer than the policy has run",
        "correct it",
    ),
]


def _without(frame: pl.DataFrame, faults: pl.DataFrame) -> pl.DataFrame:
    if faults.is_empty():
        return frame
    return frame.filter(~pl.col("line").is_in(faults["line"].unique().implode()))


class Portfolio:
    """Reads policies in batches of bounded size, each with the faults of the rows left out."""

    def __init__(self, data: Input, source: Source, offer: Offer, findings: Findings) -> None:
        self._read = lambda: read_typed(data, source, offer.layout, findings)
        self.offer, self._across = offer, AcrossRows()

    def batches(self) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """Rows that clash with others are faults only in a pass that follows `has_clashes`."""
        self._across.begin()
        for frame, unread in self._read():
            self._across.note(frame)
            faults = first_by_cell(
                unread, validate(frame, _as_given(self.offer) + self._across.rules)
            )
            # The other rules reason from these cells, so they see only rows whose cells are sound.
            sound = self.offer.with_groups(self.offer.complete(_without(frame, faults)))
            later = first_by_cell(validate(sound, _TERMS + self.offer.rules(sound.columns)))
            faults = pl.concat([faults, later])
            ids = frame.select("line", "policy_id").clear() if faults.is_empty() else frame
            years = [name for name in self.offer.whole_numbers if name in sound.columns]
            kept = _without(sound, later).with_columns(pl.col(set(years)).cast(pl.Int16))
            yield kept, faults.join(ids.select("line", "policy_id"), on="line")

    def has_clashes(self) -> bool:
        """After a full pass: whether an id came twice, or a member's tranches differ in lives."""
        return self._across.find(lambda: (frame for frame, _ in self._read()))
