"""The draft that a run begins with, and what is kept of it when the run does not finish."""

from contextlib import suppress

import duckdb
from jointlife.warehouse.archive import seal
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import (
    CHOSEN_STEPS,
    RECALIBRATION,
    REVALUATION,
    RunRecord,
    now,
)
from jointlife.warehouse.archive.housekeeping import forget
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.files import move
from jointlife.warehouse.steps.run import Run
from jointlife.warehouse.store.store import Store


def _start_of(archive: Archive, job: str, continues: str | None) -> RunRecord | None:
    """A recalibration starts empty, and a revaluation from what is published.

    Chosen steps start from the run that they continue, or else from whatever was computed last.
    """
    if job == RECALIBRATION:
        return None
    if job == REVALUATION:
        if current := archive.current():
            return current
        why = archive.lost_publication() or "nothing is published"
        raise InputError(
            f"a revaluation needs a published calibration, but {why}; run `jointlife run` first"
        )
    if continues is None:
        return archive.unfinished_run() or archive.awaiting_release() or archive.current()
    for run in (archive.unfinished_run(), *(run for run in archive.records() if run.file)):
        if run and run.run_id == continues:
            return run
    raise InputError(f"run {continues[:8]} has left no results to go on from; run the whole job")


def first_draft(
    archive: Archive, job: str, continues: str | None, base: tuple[Archive, RunRecord] | None = None
) -> Store:
    """A `base` is a run of another project to start from."""
    source, start = base or (archive, _start_of(archive, job, continues))
    if start:
        path = source.file_of(start) if start.file else source.unfinished
        source.copy_sealed(start, path, archive.draft)
    return Store.for_writing(archive.draft)


def resume(archive: Archive, record: RunRecord) -> Store:
    """The draft that the same run's last process left."""
    store = first_draft(archive, CHOSEN_STEPS, record.run_id)
    archive.unfinished.unlink(missing_ok=True)
    return store


def keep_unfinished(run: Run) -> None:
    """Keeps the draft for a later run of chosen steps, unless storage or jointlife has failed."""
    record, archive = run.record, run.archive
    if record.file and archive.find(record.run_id).status == "held":
        return  # it is whole, and only the link could not be swapped
    problems = list(dict.fromkeys(run.bad_input + run.failures))
    record.status, record.reason = "failed" if problems else "partial", "\n".join(problems) or None
    record.finished_at, record.file, record.seal = now(), None, None
    with suppress(duckdb.Error, OSError):
        record.inputs = run.store.read("input_files").to_dicts()
        if not run.failures:
            sealed = seal.seal(run.store, record)
            run.store.close()
            move(archive.draft, archive.unfinished)
            record.seal = sealed
    with suppress(OSError):
        forget(archive, record)
