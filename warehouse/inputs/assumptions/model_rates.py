"""Tables that a model refers to: intensities and decrements."""

import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.inputs.assumptions.life_table import age_rules
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import (
    Findings,
    Rule,
    first_by_cell,
    required,
    validate,
    within,
)
from jointlife.warehouse.reading.formats.tables import read_header
from jointlife.warehouse.reading.values.parser import OFFICIAL_SEX, Kind, Layout, read_whole

_BY_AGE: dict[str, Kind] = {"sex": OFFICIAL_SEX, "age": "number"}


def _checked(
    frame: pl.DataFrame, unread: pl.DataFrame, rules: list[Rule], findings: Findings
) -> None:
    findings.add(first_by_cell(unread, validate(frame, rules)))
    findings.raise_faults()


def _for_each_sex(frame: pl.DataFrame) -> pl.DataFrame:
    """A table with no sexes serves both."""
    if frame["sex"].is_null().all():
        frame = pl.concat(frame.with_columns(sex=pl.lit(sex)) for sex in OFFICIAL_SEX.values)
    return frame.cast({"sex": pl.String}).sort("sex", "age", maintain_order=True)


def read_rates(files: list[File], source: Source, column: str, findings: Findings) -> pl.DataFrame:
    """One transition's intensity or probability by age, and by sex if the file has it."""
    layout = Layout(_BY_AGE | {column: "number"}, (("age",), (column,)), {"x": "age"})
    # Other transitions often share the file, so its other columns are no cause for a note.
    frame, unread = read_whole(files, source, layout, Findings())
    frame = _for_each_sex(frame.with_columns(pl.col(column) / source.per))
    rules = [required("sex"), required(column), *age_rules(["sex"]), within(column, 0, 1000)]
    _checked(frame, unread, rules, findings)
    return frame.select("sex", pl.col("age").cast(pl.Int64), rate=column)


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
    fixed = Layout(_BY_AGE | {"lx": "number"}, (("age",),), {"x": "age"})
    if causes is None:
        taken = fixed.names.lookup(source).keys() | {key(name) for name in source.ignore}
        cells = read_header(files[0], source, fixed.names)
        causes = tuple("_".join(c.lower().split()) for c in cells if key(c) and key(c) not in taken)
    needed = ("age", *causes, *(["lx"] if given == "counts" else []))
    layout = Layout(
        {**fixed.kinds, **dict.fromkeys(causes, "number")},
        tuple((name,) for name in needed) + (() if causes else (("a column for each cause",),)),
        fixed.aliases,
    )
    frame, unread = read_whole(files, source, layout, findings)
    frame = _for_each_sex(frame)
    total, lx = pl.sum_horizontal(causes), pl.col("lx")
    rules = [required("sex"), *age_rules(["sex"]), *(required(name) for name in needed[1:])]
    if given == "counts":
        # Printed counts are rounded, each by up to half a life.
        slack = pl.min_horizontal(len(causes) / 2 + 1, 0.01 * lx + 1e-9)
        rules += [
            *(within(name, 0, limits.LARGEST_SUM) for name in needed[1:]),
            Rule(
                "lx",
                total <= lx * (1 + 1e-9),
                "is less than the exits of its row",
                "correct the row",
            ),
            Rule(
                "lx",
                ((lx - total).shift().over("sex") - lx).abs() <= slack,
                "is not the age before's lx less its exits",
                "correct it, or list every cause",
            ),
        ]
    else:
        frame = frame.with_columns(pl.col(causes) / source.per)
        remedy = (
            'correct it; for numbers of lives set given = "counts", for rates per thousand `per`'
        )
        rules += [within(c, 0, 20 if given == "central_rates" else 1, remedy) for c in causes]
        if given == "probabilities":
            problem = pl.format("has probabilities that sum to {}, above 1", total.round(6))
            rules.append(Rule("age", total <= 1 + 1e-9, problem, "lower them"))
    _checked(frame, unread, rules, findings)
    if given == "counts":
        frame = frame.filter(lx > 0).with_columns(pl.col(causes) / lx)
    return frame.select("sex", pl.col("age").cast(pl.Int64), *causes)
