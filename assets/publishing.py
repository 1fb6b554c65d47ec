"""The gate, the report, the seal and the published warehouse."""

import base64
import re
import shlex
from collections.abc import Iterator
from typing import Any

import dagster as dg
from jointlife.assets.declaring import Result, Results, ThisRun, holds, out, stage, stops
from jointlife.assets.recording import check_result, checked, explaining_failure, recorded
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.archive.report_links import report_url
from jointlife.warehouse.checks.gate import compare_with_published
from jointlife.warehouse.checks.totals import totals_agree
from jointlife.warehouse.presentation.highlights import Highlights
from jointlife.warehouse.steps import finishing
from jointlife.warehouse.steps.earlier_totals import published_before
from jointlife.warehouse.steps.lineage import Lineage
from jointlife.warehouse.steps.run import Run


def _links(archive: Archive, record: RunRecord) -> dict[str, Any]:
    return {
        "report": dg.MetadataValue.url(report_url(archive, record)),
        "report file": dg.MetadataValue.path(archive.report_of(record)),
    }


def key_figures(archive: Archive, record: RunRecord, highlights: Highlights) -> dict[str, Any]:
    """Dagster plots each number across the runs."""
    text = "\n\n".join([*highlights.headline, *highlights.basis])
    fitted = {entry["parameter"]: entry["estimate"] for entry in record.parameters}
    return {
        "summary": dg.MetadataValue.md(re.sub(r"([][\\`*_<>!#|])", r"\\\1", text)),
        **_links(archive, record),
        **{f"liability, {name}": round(total, 2) for name, total in highlights.reserves.items()},
        **{name: value for name, value in fitted.items() if value is not None},
        "valuation date": str(record.valuation_date),
        "run_id": record.run_id,
        "seal": record.seal,
    }


def _held(run: Run) -> dg.Failure:
    record, root = run.record, shlex.quote(str(run.archive.root))
    return dg.Failure(
        f"This run is held, and the published results are unchanged.\n{record.reason}\n"
        f"To release it, launch the job `release`, or run: jointlife publish {record.run_id[:8]} "
        f"--project {root}",
        _links(run.archive, record),
        allow_retries=False,
    )


@dg.multi_asset(
    outs=out("gate", stage("publishing")),
    deps=[
        *("risk", "scenarios", "analysis_of_change"),
        *("premium_rates", "comparison", "model_ranking", "experience"),
    ],
    check_specs=holds(
        "gate",
        totals_agree="Cash flows, scenarios and the movement cover the liability's book",
        parameter_drift="Fitted parameters have not moved past the gate's limits",
        reserve_change="The total reserve has not moved past the gate's limit",
        gate_can_compare="Where the gate has limits, the published run is there to compare",
    ),
    can_subset=True,
)
@recorded
def gate(run: ThisRun) -> Result:
    """This run's parameters and totals against the published run's."""
    finishing.complete_record(run)
    # Only limits make it worth reading the published run's file, to check its seal.
    unusable = run.before if run.settings.gate.has_limits and isinstance(run.before, str) else None
    findings = compare_with_published(run.record, published_before(run), unusable, run.settings)
    return dg.MaterializeResult(
        metadata={"compared with": run.previous.run_id if run.previous else "nothing"},
        check_results=checked(run, totals_agree=totals_agree(run.store), **findings),
    )


@dg.asset(deps=[gate], **stage("publishing", "report_page"))
@recorded
def report(run: ThisRun) -> Result:
    """One HTML file that an auditor can read offline; its key plots are shown here."""
    run.say("writing the report")
    plots = {
        title: dg.MetadataValue.md(
            f"![plot](data:image/svg+xml;base64,{base64.b64encode(svg).decode()})"
        )
        for title, svg in finishing.write_report(run).items()
    }
    return dg.MaterializeResult(metadata=_links(run.archive, run.record) | plots)


@dg.asset(
    deps=[report],
    check_specs=stops("sealed", may_be_published="No check holds the run"),
    **stage("publishing"),
)
def sealed(run: ThisRun) -> Results:
    """The run's results under one hash, after which nothing changes them."""
    with explaining_failure(run, "sealed"):
        Lineage(run).require_ancestors("sealed")
        finishing.seal_run(run)
    reason, (spec,) = run.record.reason, dg.AssetExecutionContext.get().assets_def.check_specs
    yield dg.MaterializeResult(metadata={"seal": run.record.seal})
    is_held = run.record.is_held
    yield check_result(spec, not is_held, reason or "No check holds the run")
    if is_held:
        raise _held(run)


@dg.asset(deps=[report, sealed], output_required=False, **stage("publishing"))
def published(run: ThisRun) -> Iterator[Result]:
    """The run as its date's, and in `warehouse.duckdb` if that is the latest date."""
    with explaining_failure(run, "published"):
        # A choice of assets may leave `sealed` out, and must not get past its check by that.
        if run.highlights is None:
            Lineage(run).require_ancestors("published")
            finishing.seal_run(run)
        if not run.record.is_held:
            moves = run.store.rows("SELECT model, sum(change) FROM analysis_of_change GROUP BY 1")
            finishing.archive_run(run)
    if run.record.is_held:
        raise _held(run)
    assert run.highlights is not None
    if not run.record.trial:
        figures = key_figures(run.archive, run.record, run.highlights)
        figures |= {f"movement, {model}": round(move, 2) for model, move in sorted(moves)}
        yield dg.MaterializeResult(metadata=figures)
