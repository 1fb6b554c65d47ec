"""Couples' lifetimes, and those of larger families."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import polars as pl
from jointlife.engine.core.limits import LONGEST_TERM
from jointlife.engine.core.names import key
from jointlife.engine.estimation.distortions import repeats_beyond_chance
from jointlife.engine.estimation.observed import DAYS_A_YEAR
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.experience import in_force
from jointlife.warehouse.inputs.portfolio.schema import STANDARD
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
from jointlife.warehouse.reading.values.parser import (
    SEX,
    YES_NO,
    Input,
    Kind,
    Labels,
    Layout,
    read_whole,
)

_EACH: dict[str, Kind] = {
    "age": "band",
    "entry_age": "number",
    "dead": YES_NO,
    "birth": "moment",
    "death": "moment",
}
# What an in-force file adds, all of which release 1 passed over.
_IN_FORCE: dict[str, Kind] = {
    **dict.fromkeys(("sex_x", "sex_y"), SEX),
    **dict.fromkeys(("issue_date", "start_date", "end_date", "exit_date"), "date"),
    **dict.fromkeys(("term", "duration", "amount", "current_amount"), "number"),
    **dict.fromkeys(("multiplier_x", "multiplier_y"), "number"),
    **dict.fromkeys(("member_id", "product", "state", "mortality_x", "mortality_y"), "text"),
}
IN_FORCE_COLUMNS = tuple(_IN_FORCE)
_ALIASES = {
    spelling.format(event, unit, life): f"{event}_{life}"
    for spelling in ("{0}_{1}_{2}", "{1}_of_{0}_{2}", "{0}_{2}_{1}")
    for event in ("birth", "death")
    for unit in ("year", "date")
    for life in "xy"
} | {"lapse_date": "exit_date"}
# What a fit reads of each life, so that rows which agree in it are repeats.
_SEEN = [f"{name}_{life}" for name in ("age", "upper", "entry_age", "dead", "sex") for life in "xy"]
_KEPT = [f"{name}_{life}" for name in ("birth", "mortality", "multiplier") for life in "xy"]


@dataclass(frozen=True)
class Lifetimes:
    rows: pl.DataFrame
    faults: pl.DataFrame  # of the impossible rows, with their couples' count
    left_out: pl.DataFrame  # rows merged into another or never observed, with `kind` and `reason`


def _layout(segments: Sequence[str], groups: Sequence[str]) -> Layout:
    kinds: dict[str, Kind] = {
        "count": "number",
        **{f"{name}_{life}": kind for name, kind in _EACH.items() for life in "xy"},
        **_IN_FORCE,
        **dict.fromkeys(("mortality_x", "mortality_y"), Labels(tuple(segments))),
    }
    own = [name for name in groups if key(name) not in map(key, kinds)]
    return Layout(
        kinds | dict.fromkeys(own, "text"),
        (("age_x", "birth_x"), ("age_y", "birth_y"), ("age_x", "death_x"), ("age_y", "death_y")),
        _ALIASES,
        words={"term": {"life": "", "whole life": ""}},
        never_blank=("count", "dead_x", "dead_y"),
        extras=(*_IN_FORCE, *own),
    )


def _for_lifetimes(source: Source, layout: Layout, settings: Assumptions) -> Source:
    """The portfolio's mapping may be given as it is, with columns that lifetimes do not use."""
    named = [column for product in settings.all_products.values() for column in product.columns]
    unused = set(map(key, (*STANDARD, *named, "opening_state", "mortality_z"))) - set(
        map(key, layout.kinds)
    )
    kept = {
        option: {
            name: own for name, own in getattr(source, option).items() if key(name) not in unused
        }
        for option in ("columns", "values")
    }
    return source.model_copy(update=kept)


def _between(start: str, end: pl.Expr, end_year: pl.Expr | None = None) -> pl.Expr:
    """Years between two dates, or the difference of the years where either is only a year."""
    years = pl.coalesce(end_year, end.dt.year()) - pl.coalesce(
        f"{start}_year", pl.col(start).dt.year()
    )
    return pl.coalesce((end - pl.col(start)).dt.total_days() / DAYS_A_YEAR, years)


def _ages(life: str) -> list[pl.Expr]:
    """From the row's dates, and its window from `enters` to `leaves`."""
    birth, death, year = f"birth_{life}", pl.col(f"death_{life}"), pl.col(f"death_{life}_year")
    leaves, age = pl.col("leaves"), pl.col(f"age_{life}")
    # A death after the window was not seen in it.
    later = pl.col("is_limited") & pl.coalesce(death > leaves, year > leaves.dt.year(), False)
    no_death = (death.is_null() & year.is_null()) | later
    last_age = (
        pl.when(no_death).then(_between(birth, leaves)).otherwise(_between(birth, death, year))
    )
    dead = (pl.col(f"dead_{life}") == "1").fill_null(age.is_not_null() | ~no_death)
    return [
        age.fill_null(last_age),
        pl.max_horizontal(f"entry_age_{life}", _between(birth, pl.col("enters")).clip(0)),
        (dead & ~(later & age.is_null())).alias(f"dead_{life}"),
        (age.is_null() & no_death).alias(f"unseen_{life}"),
        pl.col(f"entry_age_{life}").alias(f"given_entry_{life}"),
    ]


def _possible(life: str) -> list[Rule]:
    name, oldest = f"age_{life}", limits.OLDEST_LIFETIME
    age, entry, unseen = pl.col(name), pl.col(f"given_entry_{life}"), pl.col(f"unseen_{life}")
    other = pl.col("age_y" if life == "x" else "age_x")
    # An in-force file has single lives, and dependants whose member's details are gone.
    is_single = pl.col("enters").is_not_null() & other.is_not_null()
    is_single &= pl.col("death_y").is_null() | (life == "x")
    return [
        Rule(name, age.is_not_null() | is_single, "is blank", f"give {name}, or birth_{life}"),
        Rule(name, age >= 0, "is a death before birth", "correct the age or the dates"),
        Rule(
            name,
            (age < oldest + 1) | ~unseen,
            "is too old to be still alive",
            f"give death_{life}, or set observed_until to when the records were taken",
        ),
        Rule(name, age < oldest + 1, f"is older than anyone has lived ({oldest})", "correct it"),
        Rule(
            name, pl.col(f"upper_{life}") >= age, "begins a band that runs backwards", "correct it"
        ),
        Rule(
            f"dead_{life}", ~(unseen & pl.col(f"dead_{life}")), "has no death", f"give death_{life}"
        ),
        Rule(
            f"entry_{name}",
            entry.is_between(0, pl.coalesce(pl.col(f"upper_{life}") + 1, age)),
            f"is negative, or later than {name}",
            "correct it",
        ),
    ]


def _completed(frame: pl.DataFrame, source: Source) -> pl.DataFrame:
    """With the usual sexes, the births that the period implies, and a single life as x."""
    began = pl.lit(source.observed_from, pl.Date)
    for life, sex in zip("xy", "MF", strict=True):
        given, year = pl.col(f"birth_{life}"), pl.col(f"birth_{life}_year").cast(pl.Int32)
        implied = began - pl.duration(days=(pl.col(f"entry_age_{life}") * DAYS_A_YEAR).round())
        is_there = pl.col(f"age_{life}").is_not_null()
        frame = frame.with_columns(
            pl.coalesce(given, pl.date(year, 7, 1), implied),
            pl.when(is_there).then(pl.col(f"sex_{life}").cast(pl.String).fill_null(sex)),
            pl.when(is_there).then(f"dead_{life}"),
            pl.col(f"mortality_{life}").cast(pl.String),
        )
    dependant, of_x = pl.col("age_x").is_null(), (name for name in _SEEN + _KEPT if name[-1] == "x")
    return frame.with_columns(
        column
        for name in of_x
        for partner in [name[:-1] + "y"]
        for column in (
            pl.when(dependant).then(partner).otherwise(name).alias(name),
            pl.when(~dependant).then(partner).alias(partner),
        )
    )


def _without_repeats(
    rows: pl.DataFrame, source: Source, findings: Findings
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows kept, and those merged into them."""
    is_couple, merged = pl.col("age_y").is_not_null(), rows.clear()
    if source.duplicates == "merge":
        same = pl.struct(*_SEEN, "birth_x", "birth_y", "count")
        total = pl.col("amount").sum().over(same)
        rows = rows.with_columns(
            is_repeat=is_couple & ~same.is_first_distinct(),
            amount=pl.when(is_couple & pl.col("amount").is_not_null())
            .then(total)
            .otherwise("amount"),
        )
        rows, merged = rows.filter(~pl.col("is_repeat")), rows.filter("is_repeat")
        findings.note(
            f"{source.path}: {merged.height:,} repeated rows are merged into the first of each"
        )
    couples = rows.filter(is_couple)
    if source.duplicates != "keep" and (couples["age_x"] % 1 > 0).any():
        is_dated = not couples["born_x"].has_nulls()
        first, other = ("born_x", "born_y") if is_dated else ("age_x", "age_y")
        same_lives = ["born_x", "born_y", "death_x", "death_y"] if is_dated else _SEEN
        gap = (pl.col(first).to_physical() - pl.col(other).to_physical()).cast(pl.Float64).round(6)
        if repeats := repeats_beyond_chance(couples, same_lives, pl.col(first), gap):
            findings.warnings.append(
                f"{source.path}: {repeats:,} rows repeat another's couple, so their deaths count "
                'again and the errors come out too small; set duplicates = "merge" for identical '
                'rows, give a couple\'s policies one member_id, or set duplicates = "keep"'
            )
    return rows, merged


def _listed(rows: pl.DataFrame, kind: str, reason: str) -> pl.DataFrame:
    return rows.select("file", "line", "count").with_columns(
        kind=pl.lit(kind), reason=pl.lit(reason)
    )


def read_lifetimes(
    data: Input,
    source: Source,
    settings: Assumptions,
    today: date,
    most_rejected: float,
    findings: Findings,
) -> Lifetimes:
    groups = settings.results.group_columns
    layout = _layout(tuple(settings.mortality), groups)
    frame, unread = read_whole(data, _for_lifetimes(source, layout, settings), layout, findings)
    cells = [whole("count"), within("count", 0, limits.MOST_COUPLES_A_ROW)]
    cells += [within(name, 0, LONGEST_TERM) for name in ("term", "duration")]
    cells += [within(name, 0, limits.LARGEST_SUM) for name in ("amount", "current_amount")]
    cells += [within(f"multiplier_{life}", 0.01, 100) for life in "xy"]
    findings.add(first_by_cell(unread, validate(frame, cells)))
    findings.raise_faults()
    known = {key(name): name for name in layout.kinds}
    frame = frame.with_columns(
        *(pl.col(known[key(name)]).cast(pl.String).alias(name) for name in groups),
        count=pl.col("count").fill_null(1).cast(pl.Int64),
        amount=pl.coalesce("current_amount", "amount"),
    )
    total = int(frame["count"].sum())
    frame = in_force.with_window(frame, source, today, findings)
    unobserved = frame.filter(in_force.UNOBSERVED)
    frame, tranches = in_force.one_row_a_member(frame.filter(~in_force.UNOBSERVED))
    frame = frame.with_columns(
        *_ages("x"),
        *_ages("y"),
        age_gap=_between("birth_x", pl.col("birth_y"), pl.col("birth_y_year")),
        since_issue=(pl.col("enters") - pl.col("issue_date")).dt.total_days() / DAYS_A_YEAR,
        born_x="birth_x",
        born_y="birth_y",
    )
    faults = first_by_cell(
        validate(frame, [*_possible("x"), *_possible("y"), *in_force.rules(frame)])
    )
    faults = faults.join(frame.select("file", "line", "count"), on=["file", "line"])
    good = frame.join(faults, on=["file", "line"], how="anti", maintain_order="left")
    findings.add(faults)
    if (rejected := int(frame["count"].sum()) - int(good["count"].sum())) > most_rejected * total:
        findings.raise_faults(
            f"{rejected:,} of {total:,} couples are impossible, more than the {most_rejected:.1%} "
            "that validation.max_rejected_share allows; correct them, or raise it"
        )
    living = good.select((pl.col("unseen_x") | pl.col("unseen_y")).dot("count")).item()
    if living and source.observed_until is None:
        findings.warnings.append(
            f"{source.path}: {living:,} couples have a life with no death, taken as alive on the "
            f"valuation date, {today}; set observed_until to when the records were taken"
        )
    rows = _completed(good.filter(pl.col("count") > 0), source)
    rows, repeats = _without_repeats(rows, source, findings)
    last = (
        pl.coalesce(pl.col(f"upper_{n}") + 1, f"age_{n}") - pl.col(f"entry_age_{n}") for n in "xy"
    )
    if (idle := rows.filter(pl.max_horizontal(last) <= 0)).height + unobserved.height:
        first = (
            pl.concat([own.select("file", "line") for own in (idle, unobserved)])
            .sort(pl.all())
            .row(0)
        )
        findings.warnings.append(
            f"{source.path}: {idle.height + unobserved.height:,} rows have no exposure, such as "
            f"{first[0]} line {first[1]}: they end before any time is observed; check their ages "
            "or dates, and observed_from and observed_until"
        )
    if tranches.height:
        findings.note(
            f"{source.path}: {tranches.height:,} tranches are merged into their member's first"
        )
    left_out = [
        _listed(
            unobserved, "unobserved", "nobody in it was alive and in force in the period observed"
        ),
        _listed(tranches, "merged", "it is a further tranche of its member"),
        _listed(repeats, "merged", "it repeats an earlier row"),
    ]
    held = [name for name in groups if rows[name].is_not_null().any()]
    columns = ("file", "line", *_SEEN, *_KEPT, "count", "age_gap", "since_issue", "amount", *held)
    return Lifetimes(rows.select(columns), faults, pl.concat(left_out))


def read_families(
    data: Input, source: Source, lives: list[str], findings: Findings
) -> pl.DataFrame:
    """Ages at death, a column for each life, named for it."""
    columns = [f"age_{life}" for life in lives]
    layout = Layout(dict.fromkeys(columns, "number"), tuple((name,) for name in columns))
    frame, unread = read_whole(data, source, layout, findings)
    rules = [r for c in columns for r in (required(c), within(c, 0, limits.OLDEST_LIFETIME + 1))]
    findings.add(first_by_cell(unread, validate(frame, rules)))
    findings.raise_faults()
    if frame.height > limits.MOST_FAMILIES:
        raise InputError(f"{source.path}: over {limits.MOST_FAMILIES:,} families; use a sample")
    return frame.select(columns).rename(dict(zip(columns, lives, strict=True)))
