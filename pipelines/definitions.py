"""The definitions for the UI, the daemon and a team's deployment, where Dagster starts each run."""

from collections.abc import Iterator
from contextlib import suppress

import dagster as dg
from jointlife.assets.graph import Graph
from jointlife.assets.node import CHOSEN_STEPS, RECALIBRATION, REVALUATION
from jointlife.assets.reporting import Computed, nodes_of
from jointlife.pipelines import automation, config
from jointlife.pipelines.jobs import fail_killed_runs, jobs_of
from jointlife.pipelines.session import Session, killed_runs, open_run
from jointlife.warehouse.config.settings import Automation
from jointlife.warehouse.errors import InputError


def _job_of(run: dg.DagsterRun, graph: Graph) -> str:
    """What a run amounts to; a job re-run from a failure is only some of its steps."""
    if run.step_keys_to_execute is not None and run.parent_run_id:
        return CHOSEN_STEPS
    if not (run.asset_selection or run.asset_check_selection):
        return REVALUATION if run.job_name == graph.named(REVALUATION) else RECALIBRATION
    selected = run.asset_selection or ()
    chosen = [node for node in graph.nodes if graph.key(node.name) in selected]
    if len(chosen) == len(graph.nodes):
        return RECALIBRATION
    revalued = [node for node in graph.nodes if not node.calibrates]
    return REVALUATION if chosen == revalued else CHOSEN_STEPS


def build_defs(session: Session, prefix: str = "") -> dg.Definitions:
    settings = None
    # The UI must load even while the configuration is being mended; a run will say what is wrong.
    with suppress(InputError):
        settings = config.load(session.root).settings
    graph = Graph(nodes_of(settings), prefix)

    @dg.resource(description="The project's lock, settings and draft warehouse for one run.")
    def run(context: dg.InitResourceContext) -> Iterator[Computed]:
        assert context.run is not None and context.instance is not None and context.log is not None
        job = _job_of(context.run, graph)
        with open_run(session, context.run.run_id, job, context.log.info) as opened:
            fail_killed_runs(context.instance, killed_runs(opened))
            yield Computed(opened)

    jobs, options = jobs_of(graph, run), settings.automation if settings else Automation()
    recalibration = next(job for job in jobs.jobs or () if job.name == graph.named(RECALIBRATION))
    sensor = automation.sensor(recalibration, session.root, options, graph.named("inputs_changed"))
    started = dg.Definitions(
        schedules=[automation.schedule(recalibration, options)], sensors=[sensor]
    )
    return dg.Definitions.merge(jobs, started)
