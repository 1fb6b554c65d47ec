"""The end of a run: its report, its seal, and its place in the archive."""

from jointlife.warehouse.archive import publisher, seal
from jointlife.warehouse.archive.dated_history import write_histories
from jointlife.warehouse.archive.history import now, summarise
from jointlife.warehouse.checks.gate import reasons_to_hold
from jointlife.warehouse.presentation.highlights import Highlights
from jointlife.warehouse.steps.run import Run


def complete_record(run: Run) -> None:
    record, store = run.record, run.store
    summary = summarise(store)
    record.parameters, record.totals = summary["parameters"], summary["totals"]
    record.inputs = store.read("input_files").to_dicts()


def write_report(run: Run) -> dict[str, bytes]:
    """Gives the report's key plots, by title."""
    complete_record(run)
    reason = reasons_to_hold(run.store)
    shown = run.record.model_copy(update={"status": run.record.outcome(reason), "reason": reason})
    write_histories(run.archive, run.store, shown, run.archive.history_with(shown), None, run.say)
    html, plots = run.render(run.store, shown)
    run.store.empty(["report_page"])
    run.store.execute("INSERT INTO report_page VALUES (?, ?)", [run.record.run_id, html])
    return plots


def seal_run(run: Run) -> None:
    """No result changes after this. A run that a check holds is put in the archive at once."""
    if run.store.value("SELECT run_id FROM report_page") != run.record.run_id:
        write_report(run)
    complete_record(run)
    run.highlights = Highlights.of(run.store, run.settings)
    run.record.reason = reasons_to_hold(run.store)
    run.record.finished_at, run.record.seal = now(), seal.seal(run.store, run.record)
    if run.record.is_held:
        archive_run(run)


def archive_run(run: Run) -> None:
    """Publishes a sealed run, unless it is held or is a trial."""
    run.resources.close()
    publisher.draft_report(run.archive, run.record, run.store, run.render)
    publisher.finish(run.archive, run.record, run.store, run.settings.history.keep_runs, run.say)
