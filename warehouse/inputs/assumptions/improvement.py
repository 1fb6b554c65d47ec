"""Improvement scales: yearly falls in q by sex and age, and by calendar year where they vary."""

import pandera.polars as pa
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.assumptions.ages import AGE, age_rules, sex_column
from jointlife.warehouse.inputs.assumptions.life_table import for_sex, parsed
from jointlife.warehouse.inputs.options import warn_if_set, warn_of_unused
from jointlife.warehouse.reading import life_tables
from jointlife.warehouse.reading.faults import NO_FAULTS, Findings
from jointlife.warehouse.reading.formats.headers import Names
from jointlife.warehouse.reading.formats.tables import has_header
from jointlife.warehouse.reading.life_tables.cells import SCALE, Table
from jointlife.warehouse.reading.life_tables.choice import chosen
from jointlife.warehouse.reading.schema import PER_CENT, optional, required, rule, whole, within
from jointlife.warehouse.reading.validation import require_valid
from jointlife.warehouse.reading.values.parser import read_whole

_HAS_YEAR, _SEX = pl.col("year").is_not_null(), pl.col("sex")
SCHEMA = pa.DataFrameSchema(
    {
        "sex": sex_column("Without it, the scale serves both"),
        "age": AGE,
        "year": optional(
            pl.Float64,
            "The calendar year; without it, the rates hold in every year",
            *(whole(), within(1800, 2300, "give calendar years")),
        ),
        "rate": required(
            pl.Float64,
            "The fall in q from the year before",
            within(-0.2, 0.2, PER_CENT),
            is_rate=True,
        ),
    },
    [
        *age_rules("sex", "year", gaps=True),
        rule("year.given", _HAS_YEAR | ~_HAS_YEAR.any().over("sex"), "is blank; fill it in"),
        rule(
            "sex.both",
            (_SEX.n_unique() > 1) | pl.col("named_for_sex") | ~_SEX.is_first_distinct(),
            "is the only sex; add the other, or drop `sex`",
            ordered_by="sex",
        ),
    ],
    coerce=True,
    name="improvement",
    metadata={"aliases": {"improvement": "rate"}},
)
Read = tuple[pl.DataFrame, pl.DataFrame]  # rows, and the faults of the cells left unread


def _require_scale(table: Table) -> None:
    if table.content not in (None, SCALE) or table.measure:
        raise InputError(
            f"{table.name} is {'a table of ' * (table.content in (None, 'mortality'))}"
            f"{table.content or 'mortality'}, not an improvement scale; use the scale's file"
        )
    if unusable := table.unusable or (table.selection and "its rates are by duration"):
        raise InputError(f"{table.name}: {unusable}; use a scale by age, or by age and year")


def _published(table: Table, source: Source, findings: Findings) -> Read:
    _require_scale(table)
    if str(source.year) not in (table.period or ""):
        warn_if_set(source, findings, "every year of a scale is read", "year")
    if source.columns.keys() - {"age"}:
        warn_if_set(source, findings, "the scale is read by its published layout", "columns")
    frame, unread = parsed(table, source, "rate", findings)
    frame = frame.with_columns(title=pl.lit(table.title))
    if source.sign is None and (frame["rate"] <= 0).all() and (frame["rate"] < 0).any():
        raise InputError(
            f"{table.name} can be read in two ways, as none of its rates is above zero. Set "
            "sign = -1 if a negative rate means that mortality falls, or sign = 1 if it rises"
        )
    if "trend" in table.title.lower():
        findings.warn(
            f"{table.name} holds trends, which its publisher may apply by a formula of its own; "
            "here q falls by that share each year, for ever"
        )
    return frame, unread


def _one_file(file: File, source: Source, findings: Findings) -> list[Read]:
    if not has_header(file, source, Names.of(SCHEMA)):
        plain = source.model_copy(
            update={"columns": {"age": age} if (age := source.columns.get("age")) else {}}
        )
        if every := life_tables.tables_in(file, plain, findings, SCALE):
            if every[0].content and not every[0].is_spare:
                _require_scale(every[0])
            tables = chosen(file.name, every, source, findings)[-1]
            return [_published(table, source, findings) for table in tables]
    warn_if_set(source, findings, "the file lists one scale", "table", "year")
    frame, unread = read_whole([file], source, SCHEMA, findings)
    return [(frame.cast({"sex": pl.String}).with_columns(title=pl.lit("")), unread)]


def _describe(rows: pl.DataFrame, sex: str, table_year: int, findings: Findings) -> None:
    name, (first, last) = rows["file"][0], rows["age"].sort().gather([0, -1])
    reading, latest = f"improvement for {sex}, ages {first} to {last}", rows
    if rows["year"].is_not_null().any():
        begins, ends = rows["year"].sort().gather([0, -1])
        reading, latest = f"{reading}, years {begins} to {ends}", rows.filter(year=ends)
        if begins > table_year + 1:
            findings.warn(
                f"{name} begins in {begins}, so nothing improves from the table's year, "
                f"{table_year}, until then; check table_year, or add the years between"
            )
    if (at_65 := latest.filter(age=65)).height:
        reading += f"; {at_65['rate'][0]:.2%} at 65" + " in its last year" * (latest is not rows)
    findings.understood(name, rows["title"][0], reading, sex=sex, first_age=first, last_age=last)


def read_improvement(
    parts: list[tuple[str | None, Source, list[File]]], table_year: int, findings: Findings
) -> pl.DataFrame:
    """`parts` holds the scale's source and files, or those of each sex."""
    frames, unread = [], [NO_FAULTS]
    for sex, source, files in parts:
        warn_of_unused("an improvement scale", files, source, findings)
        tables = [table for file in files for table in _one_file(file, source, findings)]
        unread += [faults for _, faults in tables]
        frame = pl.concat((rows for rows, _ in tables), how="diagonal")
        frame = frame.with_columns(pl.col("rate") * (source.sign or 1))
        # A published scale for one sex may serve both; a sex that is missing from a list is a gap.
        for_both = frame["sex"].is_null().all() or (
            frame["title"][0] and frame["sex"].n_unique() == 1
        )
        wanted = [sex] if sex else SEXES if for_both else []
        frames += [for_sex(frame, each, findings) for each in wanted] or [frame]
    frame = pl.concat(frames, how="diagonal").sort("sex", "age", maintain_order=True)
    frame = frame.with_columns(named_for_sex=bool(parts[0][0]))
    require_valid(SCHEMA, frame, findings, pl.concat(unread))
    frame = frame.with_columns(pl.col("age", "year").cast(pl.Int64))
    for sex in SEXES:
        if (rows := frame.filter(sex=sex)).height:
            _describe(rows, sex, table_year, findings)
        else:
            findings.warn(f"improvement has no file for {sex}, so those rates do not improve")
    return frame.select("sex", "age", "year", "rate")
