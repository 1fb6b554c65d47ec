"""Census counts by sex, age and marital status."""

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.limits import OLDEST_AGE
from jointlife.engine.estimation.exposures import closing_count
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.options import warn_if_set, warn_of_unused
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.schema import SUM, optional, required, rule, whole, within
from jointlife.warehouse.reading.validation import require_valid
from jointlife.warehouse.reading.values.labels import OFFICIAL_SEX, Labels
from jointlife.warehouse.reading.values.parser import Input, read_whole

_SINGLE = ("unmarried", "nevermarried", "bachelor", "spinster")
STATUS = Labels(
    ("married", "widowed", "single", "divorced", "separated", "other"),
    dict.fromkeys(("widow", "widower", "widows", "widowers"), "widowed")
    | dict.fromkeys(_SINGLE, "single")
    | {"unknown": "other"},
)
_EVENTS, _GROUP = ("marriages", "divorces", "bereavements"), ["file", "sex", "marital_status"]
_AGE, _EXPOSED = pl.col("age"), pl.col("exposure").is_not_null()
_UPPER = pl.col("upper").fill_null(_AGE)
_LIVES = pl.coalesce("exposure", pl.col("population_start") + closing_count())

SCHEMA = pa.DataFrameSchema(
    {
        "sex": required(OFFICIAL_SEX, "The sex; 1 is M and 2 is F", totals=True),
        "age": required(
            pl.Float64,
            "An age, or a band such as `60-64`",
            *(whole(), within(0, OLDEST_AGE)),
            band=True,
            totals=True,
        ),
        "marital_status": required(STATUS, "The status, in any usual spelling", totals=True),
        "deaths": required(pl.Float64, "Deaths in the period", SUM),
        "exposure": optional(pl.Float64, "Years lived in the period", SUM),
        **dict.fromkeys(
            ("population_start", "population_end"),
            optional(pl.Float64, "Instead of `exposure`: the count at each end of the year", SUM),
        ),
        **dict.fromkeys(
            _EVENTS,
            optional(pl.Float64, "Where `population_end` is blank, these roll it forward", SUM),
        ),
    },
    [
        rule(
            "age.band_runs_forward", _UPPER >= _AGE, "begins a band that runs backwards; correct it"
        ),
        rule(
            "age.once",
            _AGE.gt(_UPPER.shift().over(_GROUP)),
            "repeats or overlaps another row of this sex and status; "
            "give each age once in a file; put other years or regions in files of their own",
            ordered_by="age",
        ),
        rule(
            "exposure.given",
            _EXPOSED | pl.col("population_start").is_not_null(),
            "is blank; give it, or <population_start>",
        ),
        rule(
            "population_end.given",
            _EXPOSED | pl.coalesce("population_end", *_EVENTS).is_not_null(),
            "is blank; give it, or <marriages>, <divorces> and <bereavements> to roll the count "
            "forward",
        ),
        rule(
            "population_start.rolls_forward",
            closing_count() >= 0,
            "rolls forward to below zero; check the events",
        ),
        rule(
            "deaths.of_the_exposed",
            (pl.col("deaths") == 0) | (_LIVES > 0),
            "has nobody exposed; correct the row",
        ),
    ],
    name="census",
    metadata={
        "one_of": (("exposure", "population_start"),),
        "aliases": {"gender": "sex", "age_band": "age", "age_group": "age"},
    },
)


def read_census(data: Input, source: Source, findings: Findings) -> pl.DataFrame:
    warn_of_unused("a census", data, source, findings)
    if isinstance(source.year, str):
        warn_if_set(source, findings, "a census takes one year, without quotes", "year")
    elif source.year:
        warn_if_set(source, findings, "`year` dates the census", "observed_from", "observed_until")
    frame, unread = read_whole(data, source, SCHEMA, findings)
    if frame.is_empty():
        raise InputError(f"{source.path} has only totals; give rows by sex, age and marital status")
    frame = frame.sort(*_GROUP, "age", maintain_order=True)
    require_valid(SCHEMA, frame, findings, unread)
    return frame.cast(
        {"sex": pl.String, "marital_status": pl.String, "age": pl.Int64, "upper": pl.Int64}
    )
