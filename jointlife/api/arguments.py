"""From a call's arguments to the settings and validated inputs that a run would have."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import date
from functools import lru_cache
from os import PathLike, fspath
from pathlib import Path
from tempfile import TemporaryDirectory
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
from jointlife.warehouse.config.sources import File, find_files
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.assumptions import life_table as life_table_input
from jointlife.warehouse.inputs.reader import Reader
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.values.parser import Input

Frame = pl.DataFrame | pl.LazyFrame
# A frame, a path, or a table with either as its `path` beside the reading options.
Data = Frame | str | PathLike[str] | Mapping[str, Any]
LifeTable = Data  # or a table with one of those for M and for F
# A copula, the four alphas, a fading bereavement, or a [models.NAME] table.
Dependence = Copula | Markov | Bereavement | Mapping[str, Any]


def wrong_type(name: str, given: object, wanted: str) -> InputError:
    kind = type(given)
    hint = "; convert it with polars.from_pandas" if kind.__module__.startswith("pandas") else ""
    what = "None" if given is None else f"of the type {kind.__name__}"
    return InputError(f"{name} is {what}, and must be {wanted}{hint}")


def as_frame(name: str, frame: Frame) -> pl.DataFrame:
    if not isinstance(frame, Frame):
        raise wrong_type(name, frame, "a polars frame")
    return frame.collect() if isinstance(frame, pl.LazyFrame) else frame


def as_input(name: str, data: Data, reading: Mapping[str, Any] = {}) -> tuple[Input, Source]:
    """The data's own options outrank those in `reading`."""
    options = {**reading, **(data if isinstance(data, Mapping) else {"path": data})}
    if "path" not in options:
        raise InputError(
            f"{name} is a table with no path; give a polars frame or a file, alone or as "
            '{"path": ...} with its reading options'
        )
    if isinstance(given := options["path"], Frame):
        return as_frame(name, given), checked(Source, options | {"path": name}, name)
    if not isinstance(given, str | PathLike):
        raise wrong_type(name, given, "a polars frame or the path of a file")
    source = checked(Source, options | {"path": fspath(given)}, name)
    return find_files(source, Path(), name), source


def as_settings(**tables: Any) -> Settings:
    usual = {"inputs": {"life_table": "life_table"}, "basis": {"interest": 0.0}}
    return settings_from(usual | tables, name="arguments")


def as_models(models: Mapping[str, Dependence] | None) -> dict[str, Mapping[str, Any]]:
    if not isinstance(models, Mapping | None):
        raise wrong_type("models", models, 'a dictionary by name, such as {"mine": Copula()}')
    return {name: as_model(model) for name, model in (models or {}).items()}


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
        data, source = as_input("life_table", table)
        parts.append((sex, source, data))
    return life_table_input.read_life_table(parts, findings, date(year, 1, 1)).frames, findings


def reader_of(settings: Settings) -> Reader:
    """Files that the options name are read relative to the current folder."""
    today = settings.basis.valuation_date or date.today()
    return Reader(settings, today, lambda at: find_files(settings.sources()[at], Path(), at))


def _naming_frames(setting: Any, place: str, frames: dict[str, pl.DataFrame]) -> Any:
    """The setting with each frame in it moved to `frames`, and named by its place instead."""
    if isinstance(setting, Frame):
        name = place.removesuffix(".path").removeprefix(".")
        frames[name] = as_frame(name, setting)
        return name
    if isinstance(setting, Mapping):
        return {key: _naming_frames(v, f"{place}.{key}", frames) for key, v in setting.items()}
    return setting


def reader_and_basis(life_table: LifeTable, **options: Any) -> tuple[Reader, ValuationBasis]:
    """`options` are the tables of `jointlife.toml`, where a frame may stand for any file."""
    frames, findings = dict[str, pl.DataFrame](), Findings()
    reader = reader_of(as_settings(**_naming_frames(options, "", frames)))

    def files(setting: str) -> list[File]:
        """Curves, scales and shares by age are read only from files."""
        if (name := reader.settings.sources()[setting].path) not in frames:
            return reader.files(setting)
        path = Path(folders.enter_context(TemporaryDirectory())) / "frame.parquet"
        frames[name].write_parquet(path)
        return [File(name, path)]

    tables = life_tables(life_table, reader.today)
    with ExitStack() as folders:
        tables |= replace(reader, files=files).assumptions(findings)
    warn(findings, stacklevel=5)
    return reader, ValuationBasis(reader.settings, tables, reader.today)


def warn(findings: Findings, stacklevel: int = 3) -> None:
    for message in [
        *findings.warnings,
        *([f"left out:\n{findings.summary()}"] if findings.count else []),
    ]:
        warnings.warn(message, stacklevel=stacklevel)
