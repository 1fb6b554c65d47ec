"""The recalibration schedule, and the sensors for changed inputs and for killed runs."""

import json
import time
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import dagster as dg
from jointlife.pipelines import outcomes, recovery, watching
from jointlife.pipelines.naming import Names
from jointlife.pipelines.shape import Shape
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.config.settings import Automation
from jointlife.warehouse.errors import StorageError

MONTHLY = "0 2 1 * *"


def _day_of_tick(context: dg.ScheduleEvaluationContext, options: Automation) -> date:
    """A tick that is only tried out may have no time, for which Dagster raises no public type."""
    with suppress(Exception):
        return context.scheduled_execution_time.astimezone(ZoneInfo(options.timezone)).date()
    return options.today


def schedule(job: Any, root: Path, shape: Shape) -> dg.ScheduleDefinition:
    options, calendar, status = shape.automation, shape.calendar, dg.DefaultScheduleStatus

    @dg.schedule(
        name=f"{job.name}_schedule",
        job=job,
        cron_schedule=options.schedule or MONTHLY,
        execution_timezone=options.timezone,
        default_status=status.RUNNING if options.schedule else status.STOPPED,
        description="Recalibrates and revalues at the times of automation.schedule.",
    )
    def date_that_is_due(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        if calendar is None:
            return dg.RunRequest()
        today = _day_of_tick(context, options)
        if (due := calendar.due(today)) is None:
            return dg.SkipReason(f"The calendar starts on {calendar.start}")
        last = calendar.has_ended(today) and Archive(root).standing_at(due, calendar)
        if last and last.valuation_date == due:
            return dg.SkipReason(f"The calendar ended on {due}, which is published")
        return dg.RunRequest(partition_key=str(due))

    return date_that_is_due


def _instance(context: dg.SensorEvaluationContext) -> dg.DagsterInstance | None:
    """A team's own tests may evaluate a sensor without one."""
    with suppress(dg.DagsterInvariantViolationError):
        return context.instance
    return None


def _taken_up(context: dg.SensorEvaluationContext, root: Path, names: Names) -> list[dg.RunRequest]:
    # A damaged record is for the look at the inputs, or for the next run, to tell of.
    with suppress(StorageError):
        if instance := _instance(context):
            return recovery.take_up(instance, names, Archive(root))
    return []


def _is_busy(context: dg.SensorEvaluationContext, root: Path, names: Names) -> bool:
    with suppress(StorageError):
        if instance := _instance(context):
            return bool(recovery.unfinished(instance, names, Archive(root)))
    return False


def _tell_if_stuck(root: Path, look: watching.Look, state: watching.State, patience: float) -> None:
    """Once for each cause, and not for a file that is only being replaced."""
    if look.stuck_on is None:
        state.pop("stuck", None)
        return
    if state.get("stuck", {}).get("on") != look.stuck_on:
        state["stuck"] = {"on": look.stuck_on, "since": time.time(), "told": False}
    if not state["stuck"]["told"] and time.time() - state["stuck"]["since"] >= patience:
        state["stuck"]["told"] = True
        outcomes.stuck(root, look.day, look.stuck_on, look.is_missing)


def sensors(job: Any, root: Path, shape: Shape, names: Names) -> list[dg.SensorDefinition]:
    options, status = shape.automation, dg.DefaultSensorStatus

    @dg.sensor(
        name=names.of("inputs_changed"),
        job=job,
        minimum_interval_seconds=options.sensor_seconds,
        default_status=status.RUNNING if options.sensor else status.STOPPED,
        description="Recalibrates once when the input files' content has changed and settled.",
    )
    def inputs_changed(context: dg.SensorEvaluationContext) -> Any:
        if requests := _taken_up(context, root, names):
            return requests
        if shape.calendar and _is_busy(context, root, names):
            return dg.SkipReason("A run is at work, and the dates go one at a time")
        state = json.loads(context.cursor or "{}")
        look = watching.look(root, state, time.time())
        _tell_if_stuck(root, look, state, options.settle_seconds)
        request: dg.RunRequest | dg.SkipReason = dg.SkipReason(look.why)
        if look.is_ready:
            partitions, key = shape.partitions(), str(look.day)
            if partitions and key not in partitions.get_partition_keys():
                # The cursor stays, so that the date is found again.
                return dg.SkipReason(f"{key} is new to the calendar; reload the definitions")
            request = dg.RunRequest(look.why, partition_key=key if partitions else None)
        context.update_cursor(json.dumps(state))
        return request

    @dg.sensor(
        name=names.of("killed_runs"),
        job=job,
        minimum_interval_seconds=options.sensor_seconds,
        default_status=status.RUNNING,
        description="Ends a run whose process was killed, and asks once more for its work.",
    )
    def killed_runs(context: dg.SensorEvaluationContext) -> Any:
        return _taken_up(context, root, names) or dg.SkipReason("No run was killed")

    needs_its_own = (options.schedule or shape.calendar) and not options.sensor
    return [inputs_changed, killed_runs] if needs_its_own else [inputs_changed]
