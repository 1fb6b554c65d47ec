"""The assets that a project has, under its own names."""

import inspect
from typing import Any

import dagster as dg
from jointlife.assets import estimation, ingest, modelling, publishing, valuation
from jointlife.assets.declaring import CALIBRATION, DRAFT, RUN, WARNING, Results, tables_of
from jointlife.pipelines.naming import Names
from jointlife.pipelines.shape import Shape
from jointlife.warehouse.steps.run import Step

_MODULES = (ingest, estimation, modelling, valuation, publishing)
GROUP = "jointlife"  # one group, as Dagster draws each of several as a closed box
ASSETS = [
    asset
    for asset in dg.load_assets_from_modules(_MODULES, group_name=GROUP)
    if isinstance(asset, dg.AssetsDefinition)
]
_PARENTS = {
    spec.key.path[-1]: {dep.asset_key.path[-1] for dep in spec.deps}
    for asset in ASSETS
    for spec in asset.specs
}
# `premiums` and `reserves` are one step, named after its op.
STEP_OF = {key.path[-1]: asset.op.name for asset in ASSETS for key in asset.keys}
STEPS = {
    asset.op.name: Step(
        frozenset(STEP_OF[key.path[-1]] for key in asset.dependency_keys) - {asset.op.name},
        tuple(table for spec in asset.specs for table in tables_of(spec)),
        {spec.name: spec.metadata["a failure"] != WARNING for spec in asset.check_specs},
        any(CALIBRATION in spec.tags for spec in asset.specs),
    )
    for asset in ASSETS
}


def _used_parents(name: str, unused: set[str]) -> set[str]:
    """An unused step's own parents take its place."""
    parents = _PARENTS[name]
    return (parents - unused).union(*(_used_parents(step, unused) for step in parents & unused))


def _in_project(asset: dg.AssetsDefinition, shape: Shape, names: Names) -> dg.AssetsDefinition:
    """The asset itself, unless the project has a prefix or a calendar, or lacks one of its parents.

    Dagster cannot rename an asset's op or its resources, which two projects must not share, so the
    function is then declared again.
    """
    unused, partitions = shape.unused, shape.partitions()
    if not (names.prefix or partitions or unused & {key.path[-1] for key in asset.dependency_keys}):
        return asset
    work = inspect.unwrap(asset.op, stop=inspect.isfunction)
    frames = [name for name in inspect.signature(work).parameters if name != RUN]

    @dg.multi_asset(
        name=names.of(asset.op.name),
        specs=[
            spec.replace_attributes(
                key=names.key(spec.key.path[-1]),
                deps=map(names.key, sorted(_used_parents(spec.key.path[-1], unused))),
                group_name=names.prefix or GROUP,
                freshness_policy=shape.freshness() if asset.op.name == "published" else None,
            ).with_io_manager_key(names.of(DRAFT))
            for spec in asset.specs
        ],
        partitions_def=partitions,
        ins={name: dg.AssetIn(names.key(name)) for name in frames},
        check_specs=[
            dg.AssetCheckSpec(
                check.name,
                asset=names.key(check.asset_key.path[-1]),
                description=check.description,
                blocking=check.blocking,
                metadata=check.metadata,
            )
            for check in asset.check_specs
        ],
        required_resource_keys={names.of(RUN)},
        can_subset=asset.can_subset,
        op_tags=asset.op.tags,
    )
    def declared_again(context: dg.AssetExecutionContext, **inputs: Any) -> Results:
        results = work(run=getattr(context.resources, names.of(RUN)), **inputs)
        yield from [results] if isinstance(results, dg.MaterializeResult) else results

    return declared_again


def assets_of(shape: Shape, names: Names) -> list[dg.AssetsDefinition]:
    used = (asset for asset in ASSETS if asset.op.name not in shape.unused)
    return [_in_project(asset, shape, names) for asset in used]
