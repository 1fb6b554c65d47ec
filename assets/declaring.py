"""How an asset declares its stage, its tables and its checks."""

from collections.abc import Iterator
from typing import Any, TypedDict

import dagster as dg
from jointlife.warehouse.steps.run import Run
from jointlife.warehouse.store import catalogue

# The keys of the two resources in `pipelines/resources.py`.
RUN, DRAFT = "run", "draft"
ThisRun = dg.ResourceParam[Run]
Result = dg.MaterializeResult[Any]
Results = Iterator[Result | dg.AssetCheckResult]
CALIBRATION = "calibration"  # the tag of the assets that a revaluation keeps
WARNING = "is a warning"


def _columns(table: str) -> dg.TableSchema:
    columns = catalogue.TABLES.get(table) or catalogue.view_columns(table)
    return dg.TableSchema([dg.TableColumn(name, c.type, c.comment) for name, c in columns.items()])


def describing(*tables: str) -> dict[str, Any]:
    """An asset's metadata: the tables and views that it fills, and their columns."""
    if not tables:
        return {}
    first, *others = tables
    return {
        "dagster/table_name": first,
        "dagster/column_schema": _columns(first),
        **{f"columns of {table}": _columns(table) for table in others},
        "tables": ", ".join(table for table in tables if table in catalogue.TABLES),
    }


def tables_of(spec: dg.AssetSpec) -> tuple[str, ...]:
    return tuple(filter(None, spec.metadata.get("tables", "").split(", ")))


class Arguments(TypedDict):
    io_manager_key: str
    tags: dict[str, str]
    metadata: dict[str, Any]


def stage(name: str, *tables: str, calibrates: bool = False) -> Arguments:
    """For an asset at this stage of the pipeline, which fills these tables."""
    tags = {"stage": name} | ({CALIBRATION: ""} if calibrates else {})
    return {"io_manager_key": DRAFT, "tags": tags, "metadata": describing(*tables)}


def out(name: str, arguments: Arguments) -> dict[str, dg.AssetOut]:
    """For an asset with checks. Only a `multi_asset` that can subset may leave a check unrun."""
    return {name: dg.AssetOut(is_required=False, **arguments)}


def _check_specs(
    asset: str, checks: dict[str, str], failure: str, blocking: bool = False
) -> list[dg.AssetCheckSpec]:
    return [
        dg.AssetCheckSpec(
            name,
            asset=asset,
            description=f"{description}. A failure {failure}.",
            blocking=blocking,
            metadata={"a failure": failure},
        )
        for name, description in checks.items()
    ]


def warns(asset: str, **checks: str) -> list[dg.AssetCheckSpec]:
    return _check_specs(asset, checks, WARNING)


def holds(asset: str, **checks: str) -> list[dg.AssetCheckSpec]:
    """To Dagster these do not block, so that the held run gets its results and its report."""
    return _check_specs(asset, checks, "holds the run, through the blocking check on `sealed`")


def stops(asset: str, **checks: str) -> list[dg.AssetCheckSpec]:
    return _check_specs(asset, checks, "stops the steps that follow", blocking=True)
