"""What a Dagster run amounts to: a recalibration, a revaluation, or chosen steps."""

import dagster as dg
from jointlife.pipelines.naming import Names
from jointlife.pipelines.project_assets import STEP_OF, STEPS
from jointlife.warehouse.archive.history import CHOSEN_STEPS, RECALIBRATION, REVALUATION

# The steps that follow these do their work if need be, so a choice is whole without them.
_ALWAYS_DONE = {"mortality", "sealed"}


def planned_steps(instance: dg.DagsterInstance, run: dg.DagsterRun, names: Names) -> set[str]:
    """This project's steps in the run. A team's job may have any of them, or none."""
    plan = instance.get_execution_plan_snapshot(str(run.execution_plan_snapshot_id))
    return {step for step in STEPS if names.of(step) in plan.step_keys_to_execute}


def _computed(instance: dg.DagsterInstance, run: dg.DagsterRun, names: Names) -> set[str]:
    """Without the steps that are there for their checks alone, or that store no result."""
    steps = planned_steps(instance, run, names) - _ALWAYS_DONE
    if run.asset_selection or run.asset_check_selection:
        keys = run.asset_selection or ()
        steps &= {step for name, step in STEP_OF.items() if names.key(name) in keys}
    return steps


def what_is_run(
    instance: dg.DagsterInstance, run: dg.DagsterRun, names: Names, unused: set[str]
) -> tuple[str, str | None]:
    """The job for the run's record; and the earlier run, if it goes on from the middle of one."""
    steps, whole = _computed(instance, run, names), STEPS.keys() - unused - _ALWAYS_DONE
    if steps == whole and run.job_name != names.of(REVALUATION):
        return RECALIBRATION, None
    parent = instance.get_run_by_id(run.parent_run_id) if run.parent_run_id else None
    if parent and _computed(instance, parent, names) != steps:
        return CHOSEN_STEPS, parent.run_id
    revalued = {step for step in whole if not STEPS[step].calibrates}
    return REVALUATION if steps == revalued else CHOSEN_STEPS, None
