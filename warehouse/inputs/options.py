"""Which reading options each input uses. Any other that is set raises a warning."""

import polars as pl
from jointlife.engine.settings.source import Source
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.tables import format_of
from jointlife.warehouse.reading.values.parser import Input

_OF_ANY_INPUT = {"path", "columns", "values", "ignore", "decimal"}
_OF_FORMAT = {"sheet": "workbook", "encoding": "text file", "delimiter": "text file"}
_DATES, _WINDOW = {"day_first", "date_format"}, {"observed_from", "observed_until"}
USED = {
    "a life table": {"per", "table", "year", "select_by", "year_is"},
    "an improvement scale": {"per", "table", "year", "sign"},
    "a yield curve": {"per", "table", "currency", "date", "compounding", "par", *_DATES},
    "a table of rates": {"per"},
    "a table of counts": set[str](),
    "a census": {"year", *_WINDOW},
    "a file of lifetimes": {"duplicates", *_WINDOW, *_DATES},
    "a file of families": set[str](),
    "a portfolio": {"as_at", *_DATES},
}


def warn_if_set(source: Source, findings: Findings, why: str, *options: str) -> None:
    for option in options:
        if getattr(source, option) != Source.model_fields[option].default:
            remedy = "remove it" + ", and write any rate as 0.03 or 3%" * (option == "per")
            findings.warn(f"{source.path}: the option `{option}` is ignored, as {why}; {remedy}")


def warn_of_unused(kind: str, data: Input, source: Source, findings: Findings) -> None:
    """Of the options that no input of this kind, or none in this format, has a use for."""
    for option in sorted(
        (source.model_fields_set & Source.model_fields.keys()) - _OF_ANY_INPUT - USED[kind]
    ):
        if not (needed := _OF_FORMAT.get(option)):
            warn_if_set(source, findings, f"{kind} has no use for it", option)
        elif isinstance(data, pl.DataFrame) or needed not in map(format_of, data):
            warn_if_set(source, findings, f"this is no {needed}", option)
    pattern = source.date_format or ""
    if "%d" in pattern and source.day_first == (-1 < pattern.find("%m") < pattern.find("%d")):
        findings.warn(
            f"{source.path}: the option `day_first` is ignored, as `date_format` says otherwise; "
            "remove the one that is wrong"
        )
