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
from jointlife.warehouse.reading import curves, units
from jointlife.warehouse.reading.curves import days, tenors
from jointlife.warehouse.reading.curves.curve import Curve, as_quoted
from jointlife.warehouse.reading.curves.layouts import before_first_term
from jointlife.warehouse.reading.doubts import Doubt, Tally, is_written, written
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.headers import Names
from jointlife.warehouse.reading.formats.sheets import matching
from jointlife.warehouse.reading.formats.tables import Cells, has_header, read_cells
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.formats.workbook.cells import require_calculated
from jointlife.warehouse.reading.life_tables.words import is_number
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
            is_rate=True,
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
_NOT_NOMINAL = re.compile(r"(?i)\breal\b|inflation")
_NOT_INFLATION = re.compile(r"(?i)^(?!.*inflation).*\b(real|nominal|ois)\b")
# How publishers mark a term that has no rate.
_NO_RATE = r"(?i)^\s*([-\u2013\u2014.:]+|n[./]?[ad]\.?)\s*$"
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
        wanted = source.currency or ""
        if len(places := curves.of_currency(known, wanted) or matching(known, wanted or 0)) != 1:
            raise InputError(f"{name}: set `currency` to one of {', '.join(known)}")
        rows = rows.filter(currency=known[places[0]])
    if "date" in rows and (source.date or rows.select("term").is_duplicated().any()):
        dated = pl.Series(
            days.dates_in(rows["date"].to_list(), source, parts[0].day_zero), dtype=pl.Date
        )
        if not dated.has_nulls():
            day = days.choose_day(name, dated.to_list(), source, today)
            rows = rows.filter(dated == day)
    # A row of units, or a publisher's parameters, may stand between the header and the first term.
    first = next((at for at, term in enumerate(rows["term"]) if tenors.could_be_term(term)), 0)
    before = rows[:first].select("term", pl.col("rate").cast(pl.String).fill_null("")).rows()
    in_words = [text for term, rate in before if not is_number(rate) for text in (term, rate)]
    titles = (*parts[-1].titles, *in_words)
    if first > 1 or units.stated(in_words):
        findings.note(before_first_term(name, rows["term"][:first]))
        rows = rows[first:]
    headings = parts[0].headings | {"term": tenors.unit_heading(parts[0].headings["term"], titles)}
    title, cells = source.columns.get("rate", ""), rows.select("line", "term", "rate")
    return Curve(
        name, title, cells, parts[0].point_is_decimal, day=day, headings=headings, titles=titles
    )


def _curve(file: File, source: Source, today: date, findings: Findings) -> Curve:
    is_listed = has_header(file, source, _NAMES) and not source.table
    if is_listed or (curve := curves.published_curve(file, source, today, findings)) is None:
        curve = _listed(file, source, today, findings)
    curve = as_quoted(curve)
    if not (source.compounding or curve.compounding or curve.may_be_annual):
        raise InputError(
            f"{curve.name} does not say how its rates are quoted; set compounding to "
            '"annual", "semiannual" or "continuous", and par = true if they are par yields'
        )
    for option, said in (("compounding", curve.compounding), ("par", curve.par or None)):
        if said and getattr(source, option) not in (None, said):
            rates = "par yields" if option == "par" else f"rates with {said} compounding"
            findings.warn(
                f"{curve.name} holds {rates}, but `{option}` says otherwise and is followed; "
                "remove it, unless the file is wrong"
            )
    return replace(
        curve,
        compounding=source.compounding or curve.compounding or "annual",
        par=curve.par if source.par is None else source.par,
    )


def _rates(curve: Curve, source: Source, findings: Findings) -> tuple[pl.DataFrame, pl.DataFrame]:
    rows, heading = curve.cells, curve.headings["term"]
    written_rates = rows["rate"].cast(pl.String)
    require_calculated(curve.name, [*rows["term"], *written_rates])
    for note in curve.passed_over:
        findings.note(note)
    is_missing = written_rates.str.contains(_NO_RATE).fill_null(False)
    if is_missing.any() and not is_missing.all():
        missing = ", ".join(rows["term"].filter(is_missing).str.strip_prefix(NUMERIC))
        findings.note(f"{curve.name}: the terms that have no rate are passed over: {missing}")
        rows = rows.filter(~is_missing)
    numbers = [tenors.as_number(term, tenors.per_year(heading)) for term in rows["term"]]
    rows = rows.with_columns(term=pl.Series(numbers, dtype=pl.String))
    parser = Parser(SCHEMA.columns, source, findings)
    frame, unread = parser.parse(
        Cells(curve.name, rows, curve.headings, curve.point_is_decimal, titles=curve.titles)
    )
    if (frame["term"] == 0).any() and frame.height > 1:
        findings.note(
            f"{curve.name}: the term of 0 is passed over, as nothing is discounted for it"
        )
        frame = frame.filter(pl.col("term").ne_missing(0))
    return frame.cast({"file": pl.String}).with_columns(
        per=pl.lit(source.per, pl.Float64), unit_is_known="rate" in parser.scaling.per
    ), unread


def read_yield_curve(
    files: list[File], source: Source, today: date, findings: Findings, of_inflation: bool = False
) -> pl.DataFrame:
    warn_of_unused("a yield curve", files, source, findings)
    curve, *others = (_curve(file, source, today, findings) for file in files)
    frames, unread = zip(
        *(_rates(each, source, findings) for each in (curve, *others)), strict=True
    )
    frame = pl.concat(frames, how="diagonal").sort("term")
    require_valid(SCHEMA, frame, findings, pl.concat(unread))
    kind = "inflation" if of_inflation else "yield"
    tally = Tally(
        findings, (f"rate of the {kind} curve is", f"rates of the {kind} curve are"), set()
    )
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
    other, wanted = (
        (_NOT_INFLATION, "an inflation") if of_inflation else (_NOT_NOMINAL, "a nominal")
    )
    if other.search(curve.title):
        findings.warn(f"{curve.name} is not {wanted} curve ({curve.title}); check that it is meant")
    return pl.DataFrame({"term": terms, "rate": rates})
