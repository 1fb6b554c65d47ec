"""From a call's arguments to the settings and validated inputs that a run would have."""

import warnings
from collections.abc import Mapping
from datetime import date
from functools import lru_cache
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import polars as pl

from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.copulas import Copula
from jointlife.engine.models.bereavement import Bereavement
from jointlife.engine.models.markov import Alphas as Markov
from jointlife.engine.settings.models import as_keys
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.parsing import checked, settings_from
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.config.sources import find_files
from jointlife.warehouse.inputs.assumptions import life_table as life_table_input
from jointlife.warehouse.inputs.reader import Reader
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.values.parser import Input

Data = pl.DataFrame | str | PathLike[str]
# Also a table of `path` and reading options, or any of these for M and for F.
LifeTable = Data | Mapping[str, Any]
# A copula, the four alphas, a fading bereavement, or a [models.NAME] table.
Dependence = Copula | Markov | Bereavement | Mapping[str, Any]


def as_input(name: str, data: Data) -> tuple[Input, Source]:
    if isinstance(data, pl.DataFrame):
        return data, Source(path=name)
    source = checked(Source, {"path": fspath(data)}, name)
    return find_files(source, Path(), name), source


def as_settings(**tables: Any) -> Settings:
    usual = {"inputs": {"life_table": "life_table"}, "basis": {"interest": 0.0}}
    return settings_from(usual | tables, name="arguments")


def as_model(model: Dependence) -> Mapping[str, Any]:
    match model:
        case Copula(family="independence"):
            return {"kind": "independent"}
        case Copula():
            return {"kind": "copula", **as_keys(model)}
        case Markov():
            return {"kind": "markov", **as_keys(model)}
        case Bereavement():
            return {"kind": "bereavement", **as_keys(model)}
    return model


def life_tables(life_table: LifeTable, today: date | None = None) -> dict[str, pl.DataFrame]:
    year = (today or date.today()).year
    if isinstance(life_table, pl.DataFrame) and not any(t.is_object() for t in life_table.dtypes):
        tables, findings = _from_frame(life_table.write_ipc(None).getvalue(), year)
    else:
        tables, findings = _validated(life_table, year)
    warn(findings, stacklevel=5)
    return {name: frame.clone() for name, frame in tables.items()}


@lru_cache(4)
def _from_frame(content: bytes, year: int) -> tuple[dict[str, pl.DataFrame], Findings]:
    """Validating the table is half of a small call, and a notebook passes the same one again."""
    return _validated(pl.read_ipc(content), year)


def _validated(life_table: LifeTable, year: int) -> tuple[dict[str, pl.DataFrame], Findings]:
    findings, parts = Findings(), list[tuple[str | None, Source, Input]]()
    given: Mapping[Any, Any] = {None: life_table}
    if isinstance(life_table, Mapping) and life_table and life_table.keys() <= set(SEXES):
        given = life_table
    for sex, table in given.items():
        options = dict(table) if isinstance(table, Mapping) else {"path": table}
        data, source = as_input("life_table", options.pop("path", ""))
        parts.append((sex, checked(Source, {"path": source.path} | options, "life_table"), data))
    return life_table_input.read_life_table(parts, findings, date(year, 1, 1)).frames, findings


def reader_of(settings: Settings) -> Reader:
    """Files that the options name are read relative to the current folder."""
    today = settings.basis.valuation_date or date.today()
    return Reader(settings, today, lambda at: find_files(settings.sources()[at], Path(), at))


def reader_and_basis(
    settings: Settings, life_table: LifeTable, **given: pl.DataFrame
) -> tuple[Reader, ValuationBasis]:
    reader, findings = reader_of(settings), Findings()
    tables = life_tables(life_table, reader.today) | reader.assumptions(findings) | given
    warn(findings, stacklevel=5)
    return reader, ValuationBasis(settings, tables, reader.today)


def warn(findings: Findings, stacklevel: int = 3) -> None:
    for message in [
        *findings.warnings,
        *([f"left out:\n{findings.summary()}"] if findings.count else []),
    ]:
        warnings.warn(message, stacklevel=stacklevel)
