"""A project's definitions: for the UI, the daemon, the command line and a team's deployment."""

import hashlib
import multiprocessing
import os
from contextlib import suppress
from pathlib import Path

import dagster as dg
from jointlife.pipelines import automation, config
from jointlife.pipelines.jobs import release_job, valuation_jobs
from jointlife.pipelines.naming import Names
from jointlife.pipelines.opening import Caller
from jointlife.pipelines.project_assets import assets_without
from jointlife.pipelines.resources import resources
from jointlife.warehouse.config.settings import Automation
from jointlife.warehouse.errors import InputError

# The command line prints its own progress, and Dagster's events go to its log alone.
SILENT = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def _as_the_ui_shows(root: Path, unused: set[str]) -> set[str]:
    """A run's process loads the definitions again, and must find the assets that were launched.

    The configuration may have changed meanwhile, so it inherits the graph of the server that
    started it.
    """
    variable = f"JOINTLIFE_GRAPH_{hashlib.sha256(os.fsencode(root)).hexdigest()[:16].upper()}"
    if multiprocessing.parent_process() and variable in os.environ:
        return set(os.environ[variable].split())
    os.environ[variable] = " ".join(unused)
    return unused


def _valuation(root: Path, caller: Caller, names: Names, unused: set[str]) -> dg.Definitions:
    assets = assets_without(unused, names)
    return dg.Definitions(
        assets, jobs=valuation_jobs(assets, names), resources=resources(root, caller, names, unused)
    )


def build_defs(root: Path, caller: Caller, prefix: str = "") -> dg.Definitions:
    """They name no executor, so that a team's own stays as it is."""
    names, unused, options = Names(prefix), set[str](), Automation()
    # The UI must load even while the configuration is being mended; a run will say what is wrong.
    with suppress(InputError):
        settings = config.load(root).settings
        unused, options = settings.unused_steps, settings.automation
    valuation = _valuation(root, caller, names, _as_the_ui_shows(root, unused))
    recalibration, _ = valuation.jobs or ()
    others = dg.Definitions(
        jobs=[release_job(root, caller.render, names)],
        schedules=[automation.schedule(recalibration, options)],
        sensors=[automation.sensor(recalibration, root, options, names.of("inputs_changed"))],
    )
    return dg.Definitions.merge(valuation, others)


def execute(
    project: config.Project, caller: Caller, job: str, instance: dg.DagsterInstance | None = None
) -> dg.ExecuteInProcessResult:
    """A job in this process. Without an instance, Dagster keeps no record of it."""
    definitions = _valuation(project.root, caller, Names(), project.settings.unused_steps)
    return definitions.resolve_job_def(job).execute_in_process(
        SILENT,
        instance=instance,
        raise_on_error=False,
        tags={"jointlife/from": "command line"},
    )
