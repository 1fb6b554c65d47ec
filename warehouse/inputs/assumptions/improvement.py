"""Improvement scales: yearly falls in q by sex and age, and by calendar year where they vary."""

import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.assumptions.life_table import age_rules, for_sex, parsed
from jointlife.warehouse.reading import life_tables
from jointlife.warehouse.reading.faults import (
    PER_CENT,
    Findings,
    Rule,
    first_by_cell,
    required,
    validate,
    whole,
    within,
)
from jointlife.warehouse.reading.formats.tables import has_header
from jointlife.warehouse.reading.life_tables.cells import SCALE, Table
from jointlife.warehouse.reading.values.parser import OFFICIAL_SEX, Layout, read_whole

_PLAIN = Layout(
    {"sex": OFFICIAL_SEX, "age": "number", "year": "number", "rate": "number"},
    (("age",), ("rate",)),
    {"improvement": "rate"},
)
_COLUMNS = ("file", "line", "sex", "age", "year", "rate", "title")


def _require_scale(table: Table) -> None:
    if table.content not in (None, SCALE) or table.measure:
        raise InputError(
            f"{table.name} is {'a table of ' * (table.content in (None, 'mortality'))}"
            f"{table.content or 'mortality'}, not an improvement scale; use the scale's file"
        )
    if table.unusable:
        raise InputError(f"{table.name}: {table.unusable}; use a scale by age, or by age and year")


def _published(table: Table, source: Source, findings: Findings) -> pl.DataFrame:
    _require_scale(table)
    frame, unread = parsed(table, source, "rate", findings)
    findings.add(unread)
    frame = frame.with_columns(
        pl.col("rate") / (table.per if table.per and source.per == 1 else 1),
        title=pl.lit(table.title),
    )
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
    return frame.select(_COLUMNS)


def _one_file(file: File, source: Source, findings: Findings) -> pl.DataFrame:
    if not has_header(file, source, _PLAIN.names):
        plain = source.model_copy(
            update={"columns": {"age": own} if (own := source.columns.get("age")) else {}}
        )
        if every := life_tables.tables_in(file, plain, findings):
            if every[0].content:
                _require_scale(every[0])
            tables = life_tables.chosen(file.name, every, source, findings)[-1]
            return pl.concat(_published(table, source, findings) for table in tables)
    frame, unread = read_whole([file], source, _PLAIN, findings)
    findings.add(unread)
    return frame.cast({"sex": pl.String}).with_columns(title=pl.lit("")).select(_COLUMNS)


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
    frames = []
    for sex, source, files in parts:
        frame = pl.concat(_one_file(file, source, findings) for file in files)
        frame = frame.with_columns(pl.col("rate") / source.per * (source.sign or 1))
        # A published scale for one sex may serve both; a sex that is missing from a list is a gap.
        for_both = frame["sex"].is_null().all() or (
            frame["title"][0] and frame["sex"].n_unique() == 1
        )
        wanted = [sex] if sex else SEXES if for_both else []
        frames += [for_sex(frame, own, findings) for own in wanted] or [frame]
    frame = pl.concat(frames).sort("sex", "age", maintain_order=True)
    has_years = pl.col("year").is_not_null()
    rules = [
        *(required(name) for name in ("sex", "rate")),
        *age_rules(["sex", "year"])[:4],
        Rule("year", has_years | ~has_years.any().over("sex"), "is blank", "fill it in"),
        whole("year"),
        within("year", 1800, 2300, "give calendar years"),
        within("rate", -0.2, 0.2, PER_CENT),
        Rule(
            "sex",
            (pl.col("sex").n_unique() > 1) | bool(parts[0][0]),
            "is the only sex",
            "add the other, or drop `sex`",
        ),
    ]
    if not findings.count:
        findings.add(first_by_cell(validate(frame, rules)))
    findings.raise_faults()
    frame = frame.with_columns(pl.col("age", "year").cast(pl.Int64))
    for sex in SEXES:
        if (own := frame.filter(sex=sex)).height:
            _describe(own, sex, table_year, findings)
        else:
            findings.warn(f"improvement has no file for {sex}, so those rates do not improve")
    return frame.select("sex", "age", "year", "rate")
