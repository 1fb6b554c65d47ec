"""What a Dagster run amounts to: a recalibration, a revaluation, or chosen steps."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import dagster as dg
from jointlife.pipelines.naming import Names
from jointlife.pipelines.project_assets import STEP_OF, STEPS
from jointlife.pipelines.shape import Shape
from jointlife.warehouse.archive.history import CHOSEN_STEPS, RECALIBRATION, REVALUATION

# The steps that follow these do their work if need be, so a choice is whole without them.
_ALWAYS_DONE = {"mortality", "sealed"}
PARTITION = "dagster/partition"


@dataclass(frozen=True)
class Launch:
    run_id: str
    job: str  # for the run's record
    continues: str | None  # the earlier run, if it goes on from the middle of one
    day: date | None
    trial: list[str]
    refusal: str | None


def planned_steps(instance: dg.DagsterInstance, run: dg.DagsterRun, names: Names) -> set[str]:
    """This project's steps in the run. A team's job may have any of them, or none."""
    if run.execution_plan_snapshot_id is None:
        return set()
    plan = instance.get_execution_plan_snapshot(run.execution_plan_snapshot_id)
    return {step for step in STEPS if names.of(step) in plan.step_keys_to_execute}


def _computed(instance: dg.DagsterInstance, run: dg.DagsterRun, names: Names) -> set[str]:
    """Without the steps that are there for their checks alone, or that store no result."""
    steps = planned_steps(instance, run, names) - _ALWAYS_DONE
    if run.asset_selection or run.asset_check_selection:
        keys = run.asset_selection or ()
        steps &= {step for name, step in STEP_OF.items() if names.key(name) in keys}
    return steps


def _job(
    instance: dg.DagsterInstance, run: dg.DagsterRun, names: Names, unused: set[str]
) -> tuple[str, str | None]:
    steps, whole = _computed(instance, run, names), STEPS.keys() - unused - _ALWAYS_DONE
    if steps == whole and run.job_name != names.of(REVALUATION):
        return RECALIBRATION, None
    parent = instance.get_run_by_id(run.parent_run_id) if run.parent_run_id else None
    if parent and _computed(instance, parent, names) != steps:
        return CHOSEN_STEPS, parent.run_id
    revalued = {step for step in whole if not STEPS[step].calibrates}
    return REVALUATION if steps == revalued else CHOSEN_STEPS, None


def day_of(run: dg.DagsterRun) -> date | None:
    """A team's job may have partitions that are no dates."""
    with suppress(ValueError):
        return date.fromisoformat(run.tags.get(PARTITION, ""))
    return None


def _refusal(run: dg.DagsterRun, names: Names) -> str | None:
    """Dagster accepts any settings for a step that has none, and they would be ignored."""
    given: Any = run.run_config.get("ops") or {}
    for step in (step for step in STEPS if (given.get(names.of(step)) or {}).get("config")):
        return (
            f"the step {step} has no settings; for a trial, give valuation_date, interest or set "
            f"under resources, {names.of('run')}, config"
        )
    if "dagster/asset_partition_range_start" in run.tags:
        return "one run values one date; launch a backfill with a run for each"
    return None


def launch_of(
    instance: dg.DagsterInstance, run: dg.DagsterRun, names: Names, shape: Shape, trial: list[str]
) -> Launch:
    job, continues = _job(instance, run, names, shape.unused)
    day = day_of(run) if shape.calendar else None
    return Launch(run.run_id, job, continues, day, trial, _refusal(run, names))
