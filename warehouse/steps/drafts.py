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


def _start_of(archive: Archive, record: RunRecord, continues: str | None) -> RunRecord | None:
    """A recalibration starts empty, and a revaluation from what is published at its date.

    Chosen steps start from the run that they continue, or else from whatever was computed last.
    """
    if record.job == RECALIBRATION:
        return None
    assert record.valuation_date is not None
    published = archive.standing_at(record.valuation_date, record.calendar)
    if record.job == REVALUATION:
        if published:
            return published
        by_then = f" by {record.valuation_date}" * bool(record.calendar)
        why = archive.lost_publication() or f"nothing is published{by_then}"
        raise InputError(
            f"a revaluation needs a published calibration, but {why}; run `jointlife run` first"
        )

    def suits(run: RunRecord) -> bool:
        """Fits outlive a change of settings, so a trial's must not reach another run."""
        same_date = not record.calendar or run.valuation_date == record.valuation_date
        return same_date and run.trial in ([], record.trial)

    if continues is None:
        latest = filter(None, [archive.unfinished_run(), archive.awaiting_release()])
        return next(filter(suits, latest), published)
    for run in (archive.unfinished_run(), *(run for run in archive.records() if run.file)):
        if run and run.run_id == continues and suits(run):
            return run
    raise InputError(f"run {continues[:8]} has left no results to go on from; run the whole job")


def first_draft(
    archive: Archive,
    record: RunRecord,
    continues: str | None,
    base: tuple[Archive, RunRecord] | None = None,
) -> Store:
    """A `base` is a run of another project to start from."""
    source, start = base or (archive, _start_of(archive, record, continues))
    if start:
        path = source.file_of(start) if start.file else source.unfinished
        source.copy_sealed(start, path, archive.draft)
    return Store.for_writing(archive.draft)


def resume(archive: Archive, record: RunRecord) -> Store:
    """The draft that the same run's last process left."""
    store = first_draft(archive, record.model_copy(update={"job": CHOSEN_STEPS}), record.run_id)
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
