"""Couples' lifetimes: each life's age at entry and at exit, and whether it died."""

from dataclasses import dataclass
from datetime import date

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.estimation.distortions import repeats_beyond_chance
from jointlife.engine.estimation.observed import DAYS_A_YEAR
from jointlife.engine.policies.partners import partners_sex
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.source import Source
from jointlife.warehouse.inputs import centuries
from jointlife.warehouse.inputs.experience import in_force, lifetimes_schema
from jointlife.warehouse.inputs.options import warn_if_set, warn_of_unused
from jointlife.warehouse.inputs.portfolio.rules.doubts import OF_LIVES
from jointlife.warehouse.inputs.portfolio.schema import STANDARD
from jointlife.warehouse.reading.doubts import Tally
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.validation import validate
from jointlife.warehouse.reading.values.parser import Input, read_typed, with_every_column

# What a fit reads of each life, so that rows which agree in it are repeats.
_SEEN = [f"{name}_{life}" for name in ("age", "upper", "entry_age", "dead", "sex") for life in "xy"]
_KEPT = [f"{name}_{life}" for name in ("birth", "mortality", "multiplier") for life in "xy"]


@dataclass(frozen=True)
class Lifetimes:
    rows: pl.DataFrame
    faults: pl.DataFrame  # of the impossible rows, with their couples' count
    left_out: pl.DataFrame  # rows merged into another or never observed, with `kind` and `reason`


def _for_lifetimes(source: Source, schema: pa.DataFrameSchema, settings: Assumptions) -> Source:
    """The portfolio's mapping may be given as it is, with columns that lifetimes do not use."""
    named = [column for product in settings.all_products.values() for column in product.columns]
    unused = set(map(key, (*STANDARD, *named))) - set(map(key, schema.columns))
    kept = {
        option: {
            name: to for name, to in getattr(source, option).items() if key(name) not in unused
        }
        for option in ("columns", "values")
    }
    return source.model_copy(update=kept)


def _cells(
    data: Input, source: Source, settings: Assumptions, today: date, findings: Findings
) -> pl.DataFrame:
    """Each file is validated alone, as it may lack a column that it may not leave blank."""
    groups, frames = settings.results.group_columns, []
    schema = lifetimes_schema.as_written(tuple(settings.mortality), groups)
    tally = Tally(findings, ("row of lifetimes", "rows of lifetimes"), settings.basis.stated)
    for typed, unread in read_typed(
        data, _for_lifetimes(source, schema, settings), schema, findings
    ):
        frame = centuries.with_centuries(typed, source.observed_until or today)
        findings.add(validate(schema, frame, unread))
        tally.look_at([*centuries.DOUBTS, *OF_LIVES], frame)
        frames.append(with_every_column(frame, schema.columns))
    findings.raise_faults()
    tally.warn()
    known = {key(name): name for name in schema.columns}
    return pl.concat(frames, how="diagonal").with_columns(
        *(pl.col(known[key(name)]).cast(pl.String).alias(name) for name in groups),
        count=pl.col("count").fill_null(1).cast(pl.Int64),
        amount=pl.coalesce("current_amount", "amount"),
    )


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
        (dead & ~(later & age.is_null())).alias(f"dead_{life}"),
        (age.is_null() & no_death).alias(f"unseen_{life}"),
    ]


def _impossible(frame: pl.DataFrame, cells: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """The faults of rows whose ages cannot be, with their couples' count."""
    in_files = {name for headings in findings.headings.values() for name in headings}
    written = frame.select("row").join(cells, on="row", maintain_order="left")
    for life in "xy":
        # An age at issue stands for a birth, and a death after the window gives no age.
        age, death = f"age_{life}", pl.when(~frame[f"unseen_{life}"]).then(f"death_{life}")
        is_used = death.is_null() | (frame[age] == written[age])
        written = written.with_columns(pl.when(is_used).then(age), death)
    faults = validate(lifetimes_schema.AS_COMPLETED, frame, written=written.select(in_files))
    return faults.join(frame.select("file", "line", "count"), on=["file", "line"])


def _completed(frame: pl.DataFrame, source: Source, partner_sex: str) -> pl.DataFrame:
    """With entry ages, the usual sexes, the births that are implied, and a single life as x."""
    began = pl.lit(source.observed_from, pl.Date)
    usual = {"x": pl.lit("M"), "y": partners_sex(pl.col("stated_sex_x"), partner_sex)}
    frame = frame.with_columns(stated_sex_x="sex_x")
    for life, sex in usual.items():
        entry = _between(f"birth_{life}", pl.col("enters")).clip(0)
        frame = frame.with_columns(pl.max_horizontal(f"entry_age_{life}", entry))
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
    warn_of_unused("a file of lifetimes", data, source, findings)
    cells = _cells(data, source, settings, today, findings).with_row_index("row")
    dated = pl.col("^(birth|entry_age)_.*$", "issue_date", "duration")
    if not cells.select(pl.any_horizontal(dated.is_not_null()).any()).item():
        why = "the rows have no births, issue dates or entry ages"
        warn_if_set(source, findings, why, "observed_from", "observed_until")
    total = int(cells["count"].sum())
    frame = in_force.with_window(cells, source, today, findings)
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
    faults = _impossible(frame, cells, findings)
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
    rows = _completed(good.filter(pl.col("count") > 0), source, settings.basis.partner_sex)
    rows, repeats = _without_repeats(rows, source, findings)
    last = (
        pl.coalesce(pl.col(f"upper_{n}") + 1, f"age_{n}") - pl.col(f"entry_age_{n}") for n in "xy"
    )
    if (idle := rows.filter(pl.max_horizontal(last) <= 0)).height + unobserved.height:
        first = (
            pl.concat([part.select("file", "line") for part in (idle, unobserved)])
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
    groups = [name for name in settings.results.group_columns if rows[name].is_not_null().any()]
    columns = ("file", "line", *_SEEN, *_KEPT, "count", "age_gap", "since_issue", "amount", *groups)
    return Lifetimes(rows.select(columns), faults, pl.concat(left_out))
