"""Census counts by sex, age and marital status."""

import polars as pl
from jointlife.engine.core.limits import OLDEST_AGE
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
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
    OFFICIAL_SEX,
    Input,
    Labels,
    Layout,
    read_whole,
)

_SINGLE = ("unmarried", "nevermarried", "bachelor", "spinster")
STATUS = Labels(
    ("married", "widowed", "single", "divorced", "separated", "other"),
    dict.fromkeys(("widow", "widower", "widows", "widowers"), "widowed")
    | dict.fromkeys(_SINGLE, "single")
    | {"unknown": "other"},
)
EVENTS = ("marriages", "divorces", "bereavements")
COUNTS = ("deaths", "exposure", "population_start", "population_end", *EVENTS)
LAYOUT = Layout(
    {
        "sex": OFFICIAL_SEX,
        "age": "band",
        "marital_status": STATUS,
        **dict.fromkeys(COUNTS, "number"),
    },
    (("sex",), ("age",), ("marital_status",), ("deaths",), ("exposure", "population_start")),
    {"gender": "sex", "age_band": "age", "age_group": "age"},
    totals=("sex", "age", "marital_status"),
)


def read_census(data: Input, source: Source, closing: pl.Expr, findings: Findings) -> pl.DataFrame:
    """`closing` is the count at the year's end, given or rolled forward."""
    frame, unread = read_whole(data, source, LAYOUT, findings)
    if frame.is_empty():
        raise InputError(f"{source.path} has only totals; give rows by sex, age and marital status")
    exposed, counted = pl.col("exposure").is_not_null(), pl.col("population_start").is_not_null()
    can_roll = pl.any_horizontal(pl.col("population_end", *EVENTS).is_not_null())
    lives = pl.coalesce("exposure", pl.col("population_start") + closing)
    upper, group = pl.col("upper").fill_null(pl.col("age")), ["file", "sex", "marital_status"]
    rules = [
        *(required(name) for name in ("sex", "age", "marital_status", "deaths")),
        whole("age"),
        within("age", 0, OLDEST_AGE),
        Rule("age", upper >= pl.col("age"), "begins a band that runs backwards", "correct it"),
        Rule(
            "age",
            pl.col("age") > upper.shift().over(group),
            "repeats or overlaps another row of this sex and status",
            "give each age once in a file; put other years or regions in files of their own",
        ),
        *(within(name, 0, limits.LARGEST_SUM) for name in COUNTS),
        Rule("exposure", exposed | counted, "is blank", "give it, or population_start"),
        Rule(
            "population_end",
            exposed | can_roll,
            "is blank",
            "give it, or marriages, divorces and bereavements to roll the count forward",
        ),
        Rule("population_start", closing >= 0, "rolls forward to below zero", "check the events"),
        Rule(
            "deaths", (pl.col("deaths") == 0) | (lives > 0), "has nobody exposed", "correct the row"
        ),
    ]
    frame = frame.sort(*group, "age", maintain_order=True)
    findings.add(first_by_cell(unread, validate(frame, rules)))
    findings.raise_faults()
    return frame.cast(
        {"sex": pl.String, "marital_status": pl.String, "age": pl.Int64, "upper": pl.Int64}
    )
