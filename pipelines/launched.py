"""What a Dagster run amounts to: a recalibration, a revaluation, or chosen steps."""

import dagster as dg
from jointlife.pipelines.naming import Names
from jointlife.pipelines.project_assets import STEP_OF, STEPS
from jointlife.warehouse.archive.history import CHOSEN_STEPS, RECALIBRATION, REVALUATION


def _steps_in(run: dg.DagsterRun, names: Names, steps: set[str]) -> set[str]:
    """Those of the project's `steps` that Dagster is to execute."""
    if run.job_name == names.of(REVALUATION):
        steps = {step for step in steps if not STEPS[step].calibrates}
    if run.asset_selection or run.asset_check_selection:
        keys = run.asset_selection or ()
        steps = steps & {step for name, step in STEP_OF.items() if names.key(name) in keys}
    if run.step_keys_to_execute is not None:
        steps = {step for step in steps if names.of(step) in run.step_keys_to_execute}
    return steps


def what_is_run(
    instance: dg.DagsterInstance, run: dg.DagsterRun, names: Names, unused: set[str]
) -> tuple[str, str | None]:
    """The job for the run's record; and the earlier run, if it goes on from the middle of one."""
    # No stored result comes from these two, so a choice is whole without them.
    whole = STEPS.keys() - unused - {"mortality", "sealed"}
    steps, revalued = _steps_in(run, names, whole), {s for s in whole if not STEPS[s].calibrates}
    if steps == whole and run.job_name != names.of(REVALUATION):
        return RECALIBRATION, None
    parent = instance.get_run_by_id(run.parent_run_id) if run.parent_run_id else None
    if parent and _steps_in(parent, names, whole) != steps:
        return CHOSEN_STEPS, parent.run_id
    return REVALUATION if steps == revalued else CHOSEN_STEPS, None
