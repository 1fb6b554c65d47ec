"""The recalibration schedule, and the sensor that waits for changed inputs to settle."""

import hashlib
import json
import time
from pathlib import Path
from typing import Any

import dagster as dg
from jointlife.pipelines import config
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.config.settings import Automation
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.files import sha256

MONTHLY = "0 2 1 * *"


def schedule(job: Any, options: Automation) -> dg.ScheduleDefinition:
    status = (
        dg.DefaultScheduleStatus.RUNNING if options.schedule else dg.DefaultScheduleStatus.STOPPED
    )
    return dg.ScheduleDefinition(
        name=f"{job.name}_schedule",
        job=job,
        cron_schedule=options.schedule or MONTHLY,
        execution_timezone=options.timezone,
        default_status=status,
        description="Recalibrates and revalues at the times of automation.schedule.",
    )


def _digest(entries: list[tuple[str, ...]]) -> str:
    return hashlib.sha256(json.dumps(sorted(entries)).encode()).hexdigest()[:16]


def watch(root: Path, state: dict[str, Any], clock: float) -> tuple[bool, str]:
    """Whether to run now, and why. `state` is carried from one look to the next."""
    try:
        project = config.load(root)
        files = [(s, file) for s in project.settings.sources() for file in project.files(s)]
        stats = [(file.name, file.path.stat()) for _, file in files]
        stamp = _digest([(name, str(stat.st_size), str(stat.st_mtime_ns)) for name, stat in stats])
        if stamp != state.get("stamp"):
            state.update(stamp=stamp, since=clock, hashed=False)
        if state["hashed"]:
            return False, "The inputs have not changed"
        if clock - state["since"] < project.settings.automation.settle_seconds:
            return False, "Waiting for the inputs to settle"
        content = _digest([(setting, file.name, sha256(file.path)) for setting, file in files])
    except (InputError, OSError) as error:
        state.pop("stamp", None)
        return False, f"The inputs cannot be read yet: {error}"
    state["hashed"] = True
    last = next((record for record in reversed(Archive(root).records()) if record.inputs), None)
    used = last and _digest([(e["setting"], e["file"], e["sha256"]) for e in last.inputs])
    # A run that has been asked for, but has not yet recorded its inputs, counts as having them.
    awaited = state.get("after") == (last and last.run_id) and "content" in state
    if content == (state["content"] if awaited else used):
        return False, "The inputs' content is that of the last run"
    state.update(content=content, after=last and last.run_id)
    return True, f"{content}-{clock:.0f}"


def sensor(job: Any, root: Path, options: Automation, name: str) -> dg.SensorDefinition:
    @dg.sensor(
        name=name,
        job=job,
        minimum_interval_seconds=options.sensor_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING
        if options.sensor
        else dg.DefaultSensorStatus.STOPPED,
        description="Recalibrates once when the input files' content has changed and settled.",
    )
    def inputs_changed(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        state = json.loads(context.cursor or "{}")
        fire, why = watch(root, state, time.time())
        context.update_cursor(json.dumps(state))
        return dg.RunRequest(run_key=why) if fire else dg.SkipReason(why)

    return inputs_changed
