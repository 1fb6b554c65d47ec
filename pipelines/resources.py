"""The two resources: one run of a project, and the I/O manager over its draft warehouse."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dagster as dg
import duckdb
import polars as pl
from jointlife.assets.declaring import DRAFT, RUN
from jointlife.assets.recording import explaining_failure, row_counts
from jointlife.pipelines import outcomes, run_status
from jointlife.pipelines.launched import launch_of, planned_steps
from jointlife.pipelines.naming import Names
from jointlife.pipelines.opening import Caller, has_ended, open_run
from jointlife.pipelines.shape import Shape
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import REVALUATION
from jointlife.warehouse.errors import InputError, StorageError
from jointlife.warehouse.steps.lineage import Lineage
from jointlife.warehouse.steps.run import Run
from jointlife.warehouse.stopping import if_stopped
from pydantic import Field


class ProjectRun(dg.ConfigurableResource[Run]):
    """The project's lock, settings and draft warehouse, for one run.

    Any setting here makes the run a trial, which is kept and reported, and never published.
    """

    valuation_date: str | None = Field(
        default=None, description='For a trial: a date, such as "2027-03-15"'
    )
    interest: float | None = Field(
        default=None, description="For a trial: a flat rate, such as 0.03"
    )
    set: list[str] = Field(default=[], description="For a trial: any keys, such as basis.age_gap=3")
    root: dg.ResourceDependency[Path]
    caller: dg.ResourceDependency[Caller]
    names: dg.ResourceDependency[Names]
    shape: dg.ResourceDependency[Shape]

    @property
    def trial(self) -> list[str]:
        typed = {"valuation_date": self.valuation_date, "interest": self.interest}
        return [*(f"basis.{k}={v}" for k, v in typed.items() if v is not None), *self.set]

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator[Any]:
        instance, dagster_run, log = context.instance, context.run, context.log
        assert instance is not None and dagster_run is not None and log is not None
        caller, names, run_id = self.caller, self.names, dagster_run.run_id
        say = caller.say or log.info
        if not planned_steps(instance, dagster_run, names) or has_ended(self.root, run_id):
            # Dagster also starts this resource for a team's asset that depends on one of ours.
            yield InputError("no run is open; read the results from warehouse.duckdb")
            return
        launch = launch_of(instance, dagster_run, names, self.shape, self.trial)
        with ExitStack() as stack:
            # Entered first, so that a stop ends the run's record before it tells Dagster.
            stack.enter_context(
                if_stopped(lambda: run_status.fail_killed_runs(instance, names, Archive(self.root)))
            )
            run: Run | Exception
            try:
                run = stack.enter_context(open_run(self.root, caller, launch, say))
                is_its_job = dagster_run.job_name == names.of(REVALUATION)
                run.keeps_fits = launch.job == REVALUATION or is_its_job
                run_status.fail_killed_runs(instance, names, run.archive)
            except (InputError, StorageError, OSError, duckdb.Error) as error:
                # Raised here it would be a stack trace. The first step gives it as a message.
                run = error
            caller.run = run
            yield run
        if isinstance(run, Run):
            run_status.note_outcome(instance, names, run)
        else:
            run_status.tag(instance, names, run_id, "failed")
        if not caller.recorded_files:
            outcomes.announce(self.root, launch, run, is_unattended=caller.say is None)


class Draft(dg.IOManager):
    """An asset's value is the frame for its table, or several frames by table."""

    def __init__(self, run: Run, names: Names) -> None:
        self.run, self.names = run, names

    def handle_output(self, context: dg.OutputContext, obj: Any) -> None:
        run, name = self.run, context.asset_key.path[-1]
        if name == "mortality":
            return  # it is built from tables that are already stored
        with explaining_failure(run, name), run.store.transaction():
            for table, rows in ({name: obj} if isinstance(obj, pl.DataFrame) else obj).items():
                run.store.append(table, rows)
            context.add_output_metadata(row_counts(run, run.steps[name].tables))

    def load_input(self, context: dg.InputContext) -> Any:
        run, name = self.run, context.asset_key.path[-1]
        with explaining_failure(run, step := self.names.step(context.op_def.name)):
            if name not in ("mortality", "models"):
                return run.store.read(name)
            # These two are objects of the engine's, which only current tables can build.
            Lineage(run).require_ancestors(step)
            return run.basis.mortality if name == "mortality" else run.basis


def resources(root: Path, caller: Caller, names: Names, shape: Shape) -> dict[str, Any]:
    # With the run as a field instead, Dagster would open it twice, and it would wait for itself.
    @dg.io_manager(required_resource_keys={names.of(RUN)}, description=Draft.__doc__)
    def draft(context: dg.InitResourceContext) -> Draft:
        return Draft(getattr(context.resources, names.of(RUN)), names)

    run = ProjectRun(root=root, caller=caller, names=names, shape=shape)
    return {names.of(RUN): run, names.of(DRAFT): draft}
