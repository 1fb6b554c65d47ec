"""A project's definitions: for the UI, the daemon, the command line and a team's deployment."""

from pathlib import Path

import dagster as dg
from jointlife.pipelines import automation, config
from jointlife.pipelines.jobs import release_job, valuation_jobs
from jointlife.pipelines.naming import Names
from jointlife.pipelines.opening import Caller
from jointlife.pipelines.project_assets import assets_of
from jointlife.pipelines.resources import resources
from jointlife.pipelines.shape import Shape

# The command line prints its own progress, and Dagster's events go to its log alone.
SILENT = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def _valuation(root: Path, caller: Caller, names: Names, shape: Shape) -> dg.Definitions:
    assets = assets_of(shape, names)
    return dg.Definitions(
        assets, jobs=valuation_jobs(assets, names), resources=resources(root, caller, names, shape)
    )


def build_defs(root: Path, caller: Caller, prefix: str = "") -> dg.Definitions:
    """They name no executor, so that a team's own stays as it is."""
    names, shape = Names(prefix), Shape.as_the_ui_shows(root)
    valuation = _valuation(root, caller, names, shape)
    jobs = list(valuation.jobs or ())
    others = dg.Definitions(
        jobs=[release_job(root, caller.render, names)],
        schedules=[automation.schedule(jobs[0], root, shape)],
        sensors=automation.sensors(jobs[0], root, shape, names),
    )
    return dg.Definitions.merge(valuation, others)


def execute(
    project: config.Project, caller: Caller, job: str, instance: dg.DagsterInstance | None = None
) -> dg.ExecuteInProcessResult:
    """A job in this process. Without an instance, Dagster keeps no record of it."""
    caller.project, shape = project, Shape.of(project.settings)
    if project.trial:
        shape.calendar = None  # it fills no date's partition, and may be at any date
    definitions = _valuation(project.root, caller, Names(), shape)
    return definitions.resolve_job_def(job).execute_in_process(
        SILENT | {"resources": {"run": {"config": {"set": list(project.trial)}}}},
        instance=instance,
        raise_on_error=False,
        partition_key=str(project.today) if shape.calendar else None,
        tags={"jointlife/from": "command line"},
    )
