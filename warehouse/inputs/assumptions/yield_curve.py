"""A yield curve, as effective yearly spot rates, however its file quotes them."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import pandera.polars as pa
import polars as pl
from jointlife.engine.assumptions.interest import effective, spot_from_par
from jointlife.engine.core.errors import ModelError
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.doubts import USUAL_GROWTH
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.options import warn_if_set, warn_of_unused
from jointlife.warehouse.reading import curves
from jointlife.warehouse.reading.curves import Curve
from jointlife.warehouse.reading.doubts import Doubt, Tally, is_written, written
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.headers import Names
from jointlife.warehouse.reading.formats.sheets import matching
from jointlife.warehouse.reading.formats.tables import Cells, has_header, read_cells
from jointlife.warehouse.reading.schema import PER_CENT, optional, required, rule, within
from jointlife.warehouse.reading.validation import require_valid
from jointlife.warehouse.reading.values.parser import IN_PER_CENT, Parser

SCHEMA = pa.DataFrameSchema(
    {
        "term": required(
            pl.Float64, "Years, or a tenor such as `6M`", within(0, 200, "use years", above=True)
        ),
        "rate": required(
            pl.Float64,
            "The effective yearly spot rate, unless `compounding` or `par` says otherwise",
            within(-0.2, 0.5, PER_CENT),
            is_ratio=True,
        ),
        "date": optional(pl.Date, "Which curve, where the file has one for each day"),
        "currency": optional(pl.String, "Which curve, where the file has one for each currency"),
    },
    [rule("term.once", pl.col("term").is_first_distinct(), "is there twice; keep one row a term")],
    name="yield_curve",
    metadata={
        "aliases": dict.fromkeys(("maturity", "year", "tenor"), "term")
        | dict.fromkeys(("spot_rate", "spot"), "rate"),
        "extras": ("date", "currency"),
    },
)
_NAMES = Names.of(SCHEMA)
_PERIODS_PER_YEAR = {"annual": 1, "semiannual": 2, "continuous": None}
_STALE_DAYS = 45
_RATE, _HAS_SIGN = written("rate"), is_written("rate" + IN_PER_CENT)
_IS_HIGH = (_RATE.abs() > USUAL_GROWTH) & ~_HAS_SIGN & ~written("unit_is_known")
_RISE, _FALL = _RATE - _RATE.shift(1), _RATE - _RATE.shift(-1)
# A real curve may be steep, so a rate at either end has to stand further out.
_GAP, _IS_TURN = pl.min_horizontal(_RISE.abs(), _FALL.abs()), _RISE * _FALL > 0
_STANDS_OUT = (_IS_TURN & (_GAP > 0.02)) | (pl.min_horizontal(_RISE, _FALL) > 0.05)
_IS_SPIKE = _STANDS_OUT & (2 * _GAP > _RATE)
_DOUBTS = [
    Doubt(
        ("rate",),
        _IS_HIGH,
        f"over {USUAL_GROWTH:.0%}: a per cent may lack its sign; write 0.35% as 0.0035 or 0.35%, "
        "or set per = 100 if all are per cent, or per = 1 to keep them",
    ),
    Doubt(
        ("rate",),
        _IS_SPIKE & ~_IS_HIGH.any(),
        "far from the rates beside it: a decimal point may have slipped; correct it",
    ),
    Doubt(
        ("rate",),
        _HAS_SIGN & (written("per") != 1),
        "written with a % sign, in a file that is also read as per cent: each is scaled "
        "twice; set per = 1",
    ),
]


def _listed(file: File, source: Source, today: date, findings: Findings) -> Curve:
    """From a file with a row for each term, and perhaps for each currency and date."""
    parts = list(read_cells(file, source, _NAMES, findings))
    rows, name, day = pl.concat(part.frame for part in parts), parts[0].name, None
    rows = rows.with_columns(pl.exclude("line", "rate").cast(pl.String).fill_null(""))
    warn_if_set(source, findings, "the file lists its rates in one column", "table")
    if "currency" not in rows:
        warn_if_set(source, findings, "the file has no column of currencies", "currency")
    if "currency" in rows and (source.currency or rows["currency"].n_unique() > 1):
        known = rows["currency"].unique(maintain_order=True).to_list()
        if len(places := matching(known, source.currency or 0)) != 1:
            raise InputError(f"{name}: set `currency` to one of {', '.join(known)}")
        rows = rows.filter(currency=known[places[0]])
    if "date" in rows and (source.date or rows.select("term").is_duplicated().any()):
        days = pl.Series(curves.dates_in(rows["date"].to_list(), source), dtype=pl.Date)
        if not days.has_nulls():
            day = curves.choose_day(name, days.to_list(), source, today)
            rows = rows.filter(days == day)
    # A publisher's parameters may stand between the header and the first term.
    if (first := rows["term"].str.contains(r"\d").arg_max() or 0) > 1:
        findings.note(f"{name}: the {first} rows before the first term are passed over")
        rows = rows[first:]
    title, cells = source.columns.get("rate", ""), rows.select("line", "term", "rate")
    return Curve(name, title, cells, parts[0].point_is_decimal, day=day, headings=parts[0].headings)


def _curve(file: File, source: Source, today: date, findings: Findings) -> Curve:
    is_listed = has_header(file, source, _NAMES)
    if is_listed or (curve := curves.published_curve(file, source, today)) is None:
        curve = _listed(file, source, today, findings)
    if not (compounding := source.compounding or curve.compounding):
        raise InputError(
            f"{curve.name} does not say how its rates are quoted; set compounding to "
            '"annual", "semiannual" or "continuous", and par = true if they are par yields'
        )
    return replace(
        curve,
        compounding=compounding,
        par=curve.par if source.par is None else source.par,
        per=source.per if "per" in source.model_fields_set else curve.per,
    )


def _rates(curve: Curve, source: Source, findings: Findings) -> tuple[pl.DataFrame, pl.DataFrame]:
    terms = pl.Series("term", map(curves.in_years, curve.cells["term"]), pl.String)
    cells = Cells(
        curve.name, curve.cells.with_columns(terms), curve.headings, curve.point_is_decimal
    )
    frame, unread = Parser(SCHEMA.columns, source, findings).parse(cells)
    if (frame["term"] == 0).any() and frame.height > 1:
        findings.note(
            f"{curve.name}: the term of 0 is passed over, as nothing is discounted for it"
        )
        frame = frame.filter(pl.col("term").ne_missing(0))
    return frame.cast({"file": pl.String}).with_columns(
        pl.col("rate") / curve.per,
        per=pl.lit(curve.per, pl.Float64),
        unit_is_known=curve.per != 1 or "per" in source.model_fields_set,
    ), unread


def read_yield_curve(
    files: list[File], source: Source, today: date, findings: Findings
) -> pl.DataFrame:
    warn_of_unused("a yield curve", files, source, findings)
    curve, *others = (_curve(file, source, today, findings) for file in files)
    frames, unread = zip(
        *(_rates(each, source, findings) for each in (curve, *others)), strict=True
    )
    frame = pl.concat(frames, how="diagonal").sort("term")
    require_valid(SCHEMA, frame, findings, pl.concat(unread))
    tally = Tally(findings, ("rate of the yield curve is", "rates of the yield curve are"), set())
    tally.look_at(_DOUBTS, frame)
    tally.warn()
    terms, quoted = frame.select("term", "rate").to_numpy().T
    periods = _PERIODS_PER_YEAR[curve.compounding or "annual"]
    try:
        terms, rates = (
            spot_from_par(terms, quoted, periods)
            if curve.par
            else (terms, effective(quoted, periods))
        )
    except ModelError as error:
        raise InputError(f"{curve.name}: {error}") from None
    shown = [
        f"{rates[place]:.3%} at {terms[place]:g}"
        for place in dict.fromkeys(np.searchsorted(terms, [1, 10]).clip(max=len(terms) - 1))
    ]
    reading = (
        f"{'par yields' if curve.par else 'spot rates'}{f' of {curve.day}' if curve.day else ''}"
    )
    reading += f" with {curve.compounding} compounding, for {terms[0]:.3g} to {terms[-1]:.3g} years"
    findings.understood(
        curve.name,
        curve.title,
        f"{reading}; the effective spot rate is {' and '.join(shown)} years",
    )
    if curve.day and not source.date and abs((today - curve.day).days) > _STALE_DAYS:
        findings.warn(
            f"{curve.name} is the curve of {curve.day}, but the valuation date is {today}"
        )
    if source.date and not (curve.day and abs((source.date - curve.day).days) <= 7):
        warn_if_set(source, findings, f"the file's curve is of {curve.day or 'no date'}", "date")
    if re.search(r"(?i)\breal\b|inflation", curve.title):
        findings.warn(
            f"{curve.name} is not a nominal curve ({curve.title}); check that it is meant"
        )
    return pl.DataFrame({"term": terms, "rate": rates})
