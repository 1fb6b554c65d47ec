"""Tables that a model refers to: intensities and decrements."""

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.inputs.assumptions.ages import AGE, age_rules, sex_column
from jointlife.warehouse.inputs.options import warn_of_unused
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.headers import Names
from jointlife.warehouse.reading.formats.tables import read_header
from jointlife.warehouse.reading.schema import SUM, optional, required, rule, within
from jointlife.warehouse.reading.units import without_unit
from jointlife.warehouse.reading.validation import require_valid
from jointlife.warehouse.reading.values.labels import OFFICIAL_SEX
from jointlife.warehouse.reading.values.parser import read_whole

_BY_AGE = {"sex": sex_column("Without it, the table serves both"), "age": AGE}
_ALIASES = {"x": "age"}


def rates_schema(column: str) -> pa.DataFrameSchema:
    meaning = "The intensity or yearly probability; `column` may name another heading"
    return pa.DataFrameSchema(
        _BY_AGE | {column: required(pl.Float64, meaning, within(0, 1000), is_rate=True)},
        age_rules("sex"),
        name="transition_rates",
        metadata={"aliases": _ALIASES},
    )


def decrements_schema(given: str, causes: tuple[str, ...]) -> pa.DataFrameSchema:
    total, lx = pl.sum_horizontal(causes or [0]), pl.col("lx")
    remedy = 'correct it; for numbers of lives set given = "counts", for rates per thousand `per`'
    limits, rules = within(0, 20 if given == "central_rates" else 1, remedy), age_rules("sex")
    lives = optional(pl.Float64, "Only used with counts")
    if given == "counts":
        limits, lives = SUM, required(pl.Float64, "The lives at that age", SUM)
        fits = total <= lx * (1 + 1e-9)
        # Printed counts are rounded, each by up to half a life.
        slack = pl.min_horizontal(len(causes) / 2 + 1, 0.01 * lx + 1e-9)
        follows = ((lx - total).shift().over("sex") - lx).abs() <= slack
        # One wrong count also puts the next age out.
        after_fault = ~(fits & follows).fill_null(True).shift(fill_value=True)
        rules += [
            rule("lx.covers_exits", fits, "is less than the exits of its row; correct the row"),
            rule(
                "lx.follows_exits",
                follows | after_fault,
                "is not the age before's <lx> less its exits; correct it, or list every cause",
                ordered_by="age",
            ),
        ]
    elif given == "probabilities":
        message = "has probabilities that sum to {}, above 1; lower them"
        rules.append(rule("age.sums_to_one", total <= 1 + 1e-9, message, total.round(6)))
    exits = required(
        pl.Float64,
        f"A column for each cause, with its {given.replace('_', ' ')}",
        limits,
        is_rate=given != "counts",
    )
    return pa.DataFrameSchema(
        _BY_AGE | {"lx": lives} | dict.fromkeys(causes, exits),
        rules,
        name="decrements",
        metadata={"aliases": _ALIASES, "one_of": [("a column for each cause",)] * (not causes)},
    )


def _for_each_sex(frame: pl.DataFrame) -> pl.DataFrame:
    """A table with no sexes serves both."""
    if frame["sex"].is_null().all():
        sexes = (pl.lit(sex, frame["sex"].dtype) for sex in OFFICIAL_SEX.values)
        frame = pl.concat(frame.with_columns(sex=sex) for sex in sexes)
    return frame.sort(pl.col("sex").cast(pl.String), "age", maintain_order=True)


def read_rates(files: list[File], source: Source, column: str, findings: Findings) -> pl.DataFrame:
    """One transition's intensity or probability by age, and by sex if the file has it."""
    return read_by_age(files, source, rates_schema(column), column, findings)


def read_by_age(
    files: list[File], source: Source, schema: pa.DataFrameSchema, column: str, findings: Findings
) -> pl.DataFrame:
    """`sex`, `age`, and the column as `rate`."""
    warn_of_unused("a table of rates", files, source, findings)
    frame, unread = read_whole(files, source, schema, findings)
    # Other transitions often share the file, so its other columns are no cause for a note.
    unused = tuple(f"{name}: columns not used" for name in frame["file"].unique())
    findings.notes[:] = [note for note in findings.notes if not note.startswith(unused)]
    frame = _for_each_sex(frame)
    require_valid(schema, frame, findings, unread)
    return frame.select(pl.col("sex").cast(pl.String), pl.col("age").cast(pl.Int64), rate=column)


def read_decrements(
    files: list[File],
    source: Source,
    given: str,
    causes: tuple[str, ...] | None,
    findings: Findings,
) -> pl.DataFrame:
    """`sex`, `age` and a column for each cause; counts are divided by `lx`.

    Unless they are named, the causes are all the other columns.
    """
    warn_of_unused(
        f"a table of {'counts' if given == 'counts' else 'rates'}", files, source, findings
    )
    if causes is None:
        fixed = Names.of(decrements_schema(given, ()))
        taken = fixed.lookup(source).keys() | {key(name) for name in source.ignore}
        cells = read_header(files[0], source, fixed)
        causes = tuple(
            "_".join(c.lower().split())
            for c in cells
            if key(c) and taken.isdisjoint(map(key, (c, without_unit(c))))
        )
    schema = decrements_schema(given, causes)
    frame, unread = read_whole(files, source, schema, findings)
    frame = _for_each_sex(frame)
    require_valid(schema, frame, findings, unread)
    if given == "counts":
        frame = frame.filter(pl.col("lx") > 0).with_columns(pl.col(causes) / pl.col("lx"))
    return frame.select(pl.col("sex").cast(pl.String), pl.col("age").cast(pl.Int64), *causes)
