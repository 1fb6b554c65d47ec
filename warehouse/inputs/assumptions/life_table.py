"""The life table: death rates by sex and age, with any select rates or generations."""

from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import pandera.polars as pa
import polars as pl
from jointlife.engine.assumptions.mortality import period_of
from jointlife.engine.core.limits import OLDEST_AGE, OPEN
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.assumptions import table_axes, table_review
from jointlife.warehouse.inputs.assumptions.ages import AGE, age_rules, sex_column
from jointlife.warehouse.inputs.options import warn_if_set, warn_of_unused
from jointlife.warehouse.reading import life_tables
from jointlife.warehouse.reading.faults import Findings, heading_column
from jointlife.warehouse.reading.formats.tables import Cells
from jointlife.warehouse.reading.formats.workbook.cells import require_calculated
from jointlife.warehouse.reading.life_tables.cells import MORTALITY, SCALE, Table
from jointlife.warehouse.reading.life_tables.choice import chosen, in_chosen_year
from jointlife.warehouse.reading.schema import SUM, optional, rule, whole, within
from jointlife.warehouse.reading.validation import require_valid
from jointlife.warehouse.reading.values.parser import Input, Parser, with_every_column

_COLUMN = ["sex", "year"]  # what one column of a printed table shares
_AGE, _UPPER, _DURATION = pl.col("age"), pl.col("upper"), pl.col("duration")
_AXES = {
    "sex": sex_column("The sex; 1 is M and 2 is F"),
    "age": optional(pl.Float64, "Checked in the second stage", band=True),
    "year": optional(
        pl.Float64, "The year of birth, or of the calendar", whole(), within(1600, 2300)
    ),
    "duration": optional(pl.Float64, "In a select table: years since selection"),
}
# The second stage, once any ages above the oldest are left out. Select ages may be years apart.
AGES = pa.DataFrameSchema(
    {"age": AGE},
    [
        *age_rules(*_COLUMN, "duration", gaps=_DURATION.is_not_null()),
        rule(
            "duration.unbroken",
            _DURATION.diff().over("sex", "age") == 1,
            "follows a gap or a repeat; give each duration once",
            ordered_by="age",
        ),
    ],
    coerce=True,
    name="life_table",
)


def rates_schema(per: float) -> pa.DataFrameSchema:
    scale = "if the rates are per thousand, set per = 1000" if per == 1 else "check `per`"
    blank = "fill it in; the table needs a rate at every age"
    measure = partial(optional, pl.Float64, nullable=False, if_blank=blank)
    return pa.DataFrameSchema(
        _AXES
        | {
            "qx": measure(
                "The chance of dying within the year", within(0, 1, f"correct it; {scale}")
            ),
            "lx": measure("Instead of `qx`: the survivors", SUM),
            "mx": measure(
                "Instead of either: the central rate", within(0, 10, f"correct it; {scale}")
            ),
        },
        [
            rule(
                "age.single_year",
                (_UPPER == OPEN) & _AGE.eq(_AGE.max().over(_COLUMN)) | _UPPER.is_null(),
                "begins a band of ages; give single years of age; only the last may be open, such "
                "as 110+",
            ),
            rule(
                "lx.falls",
                pl.col("lx").diff().over(_COLUMN) <= 0,
                "is more than at the age before; correct it; survivors cannot rise",
                ordered_by="age",
            ),
        ],
        coerce=True,
        name="life_table",
    )


@dataclass(frozen=True)
class LifeTable:
    rates: pl.DataFrame  # sex, age, qx; of a generational table, today's
    select: pl.DataFrame  # sex, issue_age, duration (from 0), qx
    generations: pl.DataFrame  # sex, age, year (in which that age is reached), qx

    @property
    def frames(self) -> dict[str, pl.DataFrame]:
        names = ("life_table", "select_rates", "generation_rates")
        return dict(zip(names, vars(self).values(), strict=True))


def parsed(
    table: Table, source: Source, rate: str, findings: Findings, is_scaled: bool = True
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The table's cells as numbers, its rates under this name, and the cells that are none.

    The rates are fractions, and the column `per` says what they were divided by.
    """
    if table.cells.is_empty():
        raise InputError(f"{table.name} is empty: it has a header but no rows; add them")
    require_calculated(
        table.name, (text for row in table.cells.drop("line").rows() for text in row)
    )
    # Only a scale's rates can be negative.
    bounds = within(-1 if rate == "rate" else 0, 1)
    columns = _AXES | {
        rate: optional(pl.Float64, "Any of the table's rates", bounds, is_rate=is_scaled)
    }
    cells = table.cells.rename({"rate": rate, heading_column("rate"): heading_column(rate)})
    headings = table.headings | {rate: table.headings.get("rate", "") * is_scaled}
    parser = Parser(columns, source, findings)
    frame, unread = parser.parse(
        Cells(table.name, cells, headings, table.point_is_decimal, titles=table.titles * is_scaled)
    )
    frame = with_every_column(frame, columns).cast({"sex": pl.String})
    return frame.with_columns(per=pl.lit(parser.scaling.per.get(rate, 1), pl.Float64)), unread


def for_sex(frame: pl.DataFrame, sex: str, findings: Findings) -> pl.DataFrame:
    """The rows of a file that is named for one sex."""
    if sex in (present := set(frame["sex"].drop_nulls())):
        return frame.filter(pl.col("sex").fill_null(sex) == sex).with_columns(sex=pl.lit(sex))
    if present:
        findings.warn(f"{frame['file'][0]} is a table for {present.pop()}, used for {sex}")
    return frame.with_columns(sex=pl.lit(sex))


def _holds_survivors(frame: pl.DataFrame) -> bool:
    """Where nothing says so, survivors show themselves by falling from 1 or more."""
    alive = frame.filter(pl.col("qx") > 0).sort("age")
    falls = alive.select((pl.col("qx").diff().over(_COLUMN) <= 0).mean()).item()
    return (falls or 0) > 0.9 and alive["qx"].to_numpy().max() >= 1


def _numbers(
    table: Table, source: Source, findings: Findings
) -> tuple[str, pl.DataFrame, pl.DataFrame]:
    """Its measure, and its cells as `parsed` gives them."""
    measure = table.measure or "qx"
    if measure == "lx":
        return measure, *parsed(table, source, measure, findings, is_scaled=False)
    if table.titles or not table.measure:
        written, _ = parsed(table, source, measure, Findings(), is_scaled=False)
        if not table.measure and source.per == 1 and _holds_survivors(written):
            return "lx", *parsed(table, source, "lx", findings, is_scaled=False)
        # Rates in per cent pass 1 before the age of 80, so the title's unit is another column's.
        if (written[measure] <= 1).all() and (written["age"] >= 80).any():
            table = replace(table, titles=())
    return measure, *parsed(table, source, measure, findings)


def _rates(table: Table, source: Source, sex: str | None, findings: Findings) -> pl.DataFrame:
    measure, frame, unread = _numbers(table, source, findings)
    per = frame["per"][0]
    if sex and (sex in frame["sex"] or unread.filter(column="sex").is_empty()):
        frame = for_sex(frame, sex, findings)
    elif frame["sex"].is_null().all() and unread.filter(column="sex").is_empty():
        raise InputError(
            f"{table.name} does not say which sex it is for; add a sex column, or write "
            'life_table = { M = "...", F = "..." }'
        )
    # Blank cells before a table's first rate or after its last are not part of it.
    value, age = pl.col(measure), _AGE
    is_given = value != 0 if measure == "lx" else value.is_not_null()
    given = age.filter(is_given | pl.col("line").is_in(unread["line"].implode()))
    inside = age.is_between(given.min().over(_COLUMN), given.max().over(_COLUMN))
    frame = frame.filter(inside.fill_null(is_given))
    frame = frame.filter(pl.col("duration").is_null() | value.is_not_null()).sort(*_COLUMN, "age")
    require_valid(rates_schema(per), frame, findings, unread)
    qx = {
        "qx": value,
        "mx": (value / (1 + value / 2)).clip(upper_bound=1),
        "lx": 1 - value.shift(-1).over(_COLUMN).fill_null(0) / value,
    }[measure]
    frame = frame.select("file", "line", "sex", "age", "duration", "year", qx=qx)
    if {OLDEST_AGE, OLDEST_AGE + 1} <= set(frame["age"]):
        findings.note(f"{table.name}: ages above {OLDEST_AGE} are left out")
        frame = frame.filter(age <= OLDEST_AGE)
    return frame.with_columns(measure=pl.lit(measure if per == 1 else f"{measure} per {per:,.10g}"))


def _require_mortality(table: Table) -> None:
    if table.content not in (None, MORTALITY):
        remedy = "give it as basis.improvement" if table.content == SCALE else "use a life table"
        raise InputError(f"{table.name} is {table.content}, not a table of mortality; {remedy}")
    if table.unusable:
        raise InputError(f"{table.name}: {table.unusable}; use a table with a rate for each age")


def _one_file(
    data: Input, source: Source, sex: str | None, year: int, findings: Findings, for_life: bool
) -> pl.DataFrame:
    """Rates by issue age and duration, or by age and any calendar year."""
    warn_of_unused("a life table", data, source, findings)
    layers: dict[int, list[pl.DataFrame]] = {}
    is_dated = False
    for file in [data] if isinstance(data, pl.DataFrame) else data:
        name = source.path if isinstance(file, pl.DataFrame) else file.name
        every = life_tables.tables_in(file, source, findings)
        if all(table.unusable or table.content not in (None, MORTALITY) for table in every):
            _require_mortality(every[0])
        for layer, tables in enumerate(chosen(name, every, source, findings, sex)):
            for table in [t for t in tables if sex in t.sexes] or tables:
                _require_mortality(table)
                table = in_chosen_year(table, source)
                is_dated |= bool(table.period)
                rows = _rates(table, source, sex, findings).sort(*_COLUMN, "age", "duration")
                require_valid(AGES, rows, findings)
                rows = rows.with_columns(pl.col("age", "duration", "year").cast(pl.Int64))
                if rows["duration"].is_not_null().all():
                    rates = "ultimate rates" if rows.height else "rates"
                    raise InputError(f"{name} holds no {rates}; use a table that has them")
                rows, how = table_axes.settled(rows, table, source, findings)
                table_review.review(rows, table, how, year, findings, for_life)
                layers.setdefault(layer, []).append(rows)
    rows, *later = (pl.concat(frames) for frames in layers.values())
    for newer in later:
        rows = pl.concat([rows.join(newer, on=["sex", "age"], how="anti"), newer])
    for option, why, is_unused in (
        ("year", "the file names no year", not is_dated),
        ("year_is", "the rates read are not by year", rows["year"].is_null().all()),
        ("select_by", "the table has no select rates", rows["duration"].is_null().all()),
        ("per", "the table holds survivors", (rows["measure"].str.head(2) == "lx").all()),
    ):
        if is_unused:
            warn_if_set(source, findings, why, option)
    return rows


def read_life_table(
    parts: list[tuple[str | None, Source, Input]],
    findings: Findings,
    today: date | None = None,
    for_life: bool = True,
) -> LifeTable:
    """`parts` holds the table's source and data, or one of each for a sex.

    A table that is not `for_life`, such as one for children, may end at any age.
    """
    year = (today or date.today()).year
    rows = pl.concat(
        _one_file(data, source, sex, year, findings, for_life) for sex, source, data in parts
    )
    rows = rows.sort(*_COLUMN, "age", "duration", maintain_order=True)
    generations, select = (rows.drop_nulls(name) for name in ("year", "duration"))
    rates = rows.filter(pl.col("year").is_null(), pl.col("duration").is_null())
    rates = pl.concat([rates, period_of(generations, year)]).sort("sex", "age")
    # Files and tables that are sound alone may still overlap, or leave a gap.
    require_valid(AGES, rates.with_columns(year=0), findings)
    return LifeTable(
        rates.select("sex", "age", "qx"),
        select.select("sex", pl.col("age").alias("issue_age"), "duration", "qx"),
        generations.select("sex", "age", "year", "qx"),
    )
