"""Faults that only show between rows of a portfolio. A pass keeps hashes alone, to bound memory."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import polars as pl
from jointlife.engine.core.names import column_or_blank
from jointlife.warehouse.reading.schema import rule

# What the tranches of one member must agree on.
_LIVES = [
    f"{name}_{life}"
    for name in ("sex", "birth", "death", "mortality", "multiplier")
    for life in "xyz"
]
_LIVES += ["state", "proportion_married"]
RULES = [
    rule(
        "policy_id.unique",
        pl.col("policy_id clashes").is_null(),
        "is a duplicate, on {}; give each policy its own id",
        pl.col("policy_id clashes"),
    ),
    rule(
        "member_id.same_lives",
        pl.col("member_id clashes").is_null(),
        "has tranches on different lives, on {}; "
        "give each tranche the same births, sexes, deaths, mortality and partner",
        pl.col("member_id clashes"),
    ),
]


def _lives_of(frame: pl.DataFrame) -> pl.Expr:
    """Tranches issued at other times may have other ages at issue, but the same lives."""
    given = partial(column_or_blank, frame.columns)
    undated = given("issue_date").is_null() & given("duration").is_null()
    ages = [
        pl.when(undated).then(age).otherwise(age * 0) for age in (given(f"age_{n}") for n in "xyz")
    ]
    texts = (value.cast(pl.String).fill_null("") for value in (*map(given, _LIVES), *ages))
    return pl.concat_str(texts, separator="|").hash().alias("lives")


def _staying(frame: pl.DataFrame) -> pl.DataFrame:
    """A member who has left may share an id with the dependant who follows."""
    return frame.filter(pl.col("exit_reason").is_null()) if "exit_reason" in frame else frame


def _repeated(hashes: list[pl.Series]) -> pl.Series:
    ordered = np.sort(np.concatenate([np.zeros(0, np.uint64), *hashes]))
    return pl.Series(ordered[1:][ordered[1:] == ordered[:-1]]).unique()


class AcrossRows:
    def __init__(self) -> None:
        self._clashes: dict[str, pl.DataFrame] = {}  # by column: each id, and its `places`
        self.begin()

    def begin(self) -> None:
        self._ids: list[pl.Series] = []
        self._members: list[pl.DataFrame] = []

    def marked(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Notes the frame's ids, and adds the places of any clashes that are known by now."""
        self._ids.append(frame["policy_id"].drop_nulls().hash())
        if "member_id" in frame:
            members = _staying(frame).drop_nulls("member_id")
            self._members.append(members.select(pl.col("member_id").hash(), _lives_of(members)))
        return frame.with_columns(
            pl.col(column)
            .replace_strict(ids[column], ids["places"], default=None)
            .alias(f"{column} clashes")
            for column, ids in self._clashes.items()
            if column in frame
        )

    def _keep_clashes(self, column: str, rows: pl.DataFrame) -> None:
        if (repeats := rows.filter(pl.col(column).is_duplicated())).height:
            places = pl.col("places").head(3).str.join(" and ")
            self._clashes[column] = repeats.group_by(column).agg(places)

    def find(self, read: Callable[[], Iterator[pl.DataFrame]]) -> bool:
        """Finds the clashes for the next pass, reading again only if some hashes clash."""
        place = pl.format("{} line {}", pl.col("file").cast(pl.String), "line").alias("places")

        def suspects(column: str, hashes: pl.Series) -> pl.DataFrame:
            return pl.concat(
                frame.filter(pl.col(column).hash().is_in(hashes.implode())).select(
                    column, place, _lives_of(frame)
                )
                for frame in (map(_staying, read()) if column == "member_id" else read())
                if column in frame
            ).drop_nulls()

        if len(ids := _repeated(self._ids)):
            self._keep_clashes("policy_id", suspects("policy_id", ids))
        kinds = [pl.concat(self._members).unique()["member_id"]] if self._members else []
        if len(members := _repeated(kinds)):
            rows = suspects("member_id", members).unique(
                ["member_id", "lives"], keep="first", maintain_order=True
            )
            self._keep_clashes("member_id", rows)
        return bool(self._clashes)
