"""The gate, the report and the published warehouse."""

import re
import shlex

from jointlife.assets.node import Check, Figures, Markdown
from jointlife.assets.step import Held, Outcome, step
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RunRecord, summarise, write_history
from jointlife.warehouse.checks.checks import Finding
from jointlife.warehouse.checks.gate import parameter_drift, reasons_to_hold, reserve_change
from jointlife.warehouse.presentation.highlights import Highlights
from jointlife.warehouse.steps.run import Run


@step(
    "publishing",
    after=(
        "premium_rates",
        "comparison",
        "risk",
        "scenarios",
        "analysis_of_change",
        "model_ranking",
        "experience",
    ),
    checks={
        "parameter_drift": Check("Fitted parameters have not moved past the gate's limits"),
        "reserve_change": Check("The total reserve has not moved past the gate's limit"),
        "gate_can_compare": Check(
            "Where the gate has limits, the published run is there to compare"
        ),
    },
)
def gate(run: Run) -> Outcome:
    """This run's parameters and totals against the published run's."""
    record, previous, settings = run.record, run.previous, run.settings
    vars(record).update(summarise(run.store))
    if settings.gate.has_limits and isinstance(run.before, str):
        detail = f"The gate cannot compare, as {run.before}"
        return Outcome({"compared with": "nothing"}, {"gate_can_compare": Finding(False, detail)})
    if previous is None:
        return Outcome({"compared with": "nothing: no earlier run is published"})
    checks = {
        "parameter_drift": parameter_drift(record, previous, settings),
        "reserve_change": reserve_change(record, previous, settings),
    }
    return Outcome({"compared with": previous.run_id}, checks)


def _as_markdown(text: str) -> str:
    return re.sub(r"([][\\`*_<>!#|])", r"\\\1", text)


def _render(run: Run) -> dict[str, bytes]:
    record, store = run.record, run.store
    record.reason, record.inputs = reasons_to_hold(store), store.read("input_files").to_dicts()
    shown = record.model_copy(update={"status": "held" if record.reason else "published"})
    write_history(store, [*run.archive.records()[:-1], shown], None)
    html, pictures = run.render(store, shown)
    (run.archive.work / "report.html").write_text(html, "utf-8")
    return pictures


@step("publishing", after=("gate",), doing="writing the report")
def report(run: Run) -> Outcome:
    """One HTML file that an auditor can read offline; its key plots are shown here."""
    return Outcome({"file": f"runs/{run.record.run_id}.html", **_render(run)})


def key_figures(archive: Archive, record: RunRecord, highlights: Highlights) -> Figures:
    """Dagster plots each number across the runs."""
    fitted = {own["parameter"]: own["estimate"] for own in record.parameters}
    return {
        "summary": Markdown(
            "\n\n".join(map(_as_markdown, [*highlights.headline, *highlights.basis]))
        ),
        "report": archive.report_of(record),
        **{f"liability, {name}": round(total, 2) for name, total in highlights.reserves.items()},
        **{name: value for name, value in fitted.items() if value is not None},
        "valuation date": str(record.valuation_date),
        "run_id": record.run_id,
        "seal": record.seal,
    }


@step("publishing", after=("report",))
def published(run: Run) -> Outcome:
    """`warehouse.duckdb`, swapped to this run unless a blocking check holds it."""
    record, archive, page = run.record, run.archive, run.archive.work / "report.html"
    vars(record).update(summarise(run.store))
    if not page.exists():
        _render(run)
    run.highlights = highlights = Highlights.of(run.store, run.settings)
    run.resources.close()
    run.publisher.finish(record, run.store, run.draft, page, run.settings.history.keep_runs)
    if record.reason:
        raise Held(
            f"This run is held, and the published results are unchanged.\n{record.reason}\n"
            f"To release it: jointlife publish {record.run_id[:8]} "
            f"--project {shlex.quote(str(archive.root))}"
        )
    return Outcome(key_figures(archive, record, highlights))
