"""The gate, the report and the published warehouse."""

from typing import Any

import polars as pl

from assets.step import Check, Held, step
from assets.work.highlights import Highlights
from assets.work.run import Finding, Outcome, Run
from warehouse.history import write_history
from warehouse.store import Store

_PARAMETERS = """
    SELECT 'copula' AS fit, family || ' (' || orientation || ')' AS family,
           unnest(['theta', 'tau']) AS parameter, unnest([theta, tau]) AS estimate,
           unnest([std_error, NULL]) AS std_error
    FROM copula_fits WHERE selected
    UNION ALL SELECT 'markov', NULL, parameter, estimate, std_error FROM markov_fits
"""


def summarise(store: Store) -> dict[str, list[dict[str, Any]]]:
    """What a run's record keeps of its results."""
    amounts = pl.col("policies", "single_premium", "annual_premium", "reserve")
    totals = store.read("totals").group_by("model", maintain_order=True)
    return {
        "parameters": store.query(_PARAMETERS).to_dicts(),
        "totals": totals.agg(pl.when(amounts.count() > 0).then(amounts.sum())).to_dicts(),
    }


def _drift(run: Run, before: list[dict[str, Any]]) -> Finding:
    gate, old = run.settings.gate, {entry["parameter"]: entry["estimate"] for entry in before}
    lines, passed = list[str](), True
    for entry in run.record.parameters:
        name, value = entry["parameter"], entry["estimate"]
        # Families put θ on different scales; tau is common to all.
        if name != "theta" and name in old:
            limit = gate.max_tau_drift if name == "tau" else gate.max_alpha_drift
            over = limit is not None and abs(value - old[name]) > limit
            passed &= not over
            line = f"{name} moved from {old[name]:.4f} to {value:.4f}"
            lines.insert(
                0 if over else len(lines), line + (f", past the limit of {limit:g}" if over else "")
            )
    return Finding(passed, "\n".join(lines) or "No fitted parameter is in both runs")


def _reserve_move(run: Run, before: list[dict[str, Any]]) -> Finding:
    limit, lines, passed = run.settings.gate.max_reserve_change, list[str](), True
    old, new = ({e["model"]: e["reserve"] or 0.0 for e in t} for t in (before, run.record.totals))
    # A model that is still configured but now values nothing has lost its whole reserve.
    for name in (name for name in old if name in run.settings.all_models):
        move = new.get(name, 0.0) - old[name]
        over = limit is not None and abs(move) > limit * abs(old[name]) + 0.005
        passed &= not over
        share = f" ({move / abs(old[name]):+.2%})" if abs(old[name]) > 0.005 else ""
        line = f"The total reserve under {name} moved by {move:+,.0f}{share}"
        lines.insert(
            0 if over else len(lines), line + (f", past the limit of {limit:.2%}" if over else "")
        )
    return Finding(passed, "\n".join(lines) or "No model has a reserve in both runs")


@step(
    "publishing",
    ("premium_rates", "comparison", "risk", "scenarios", "analysis_of_change"),
    checks={
        "parameter_drift": Check("Fitted parameters have not moved past the gate's limits"),
        "reserve_change": Check("The total reserve has not moved past the gate's limit"),
    },
)
def gate(run: Run) -> Outcome:
    """This run's parameters and totals against the published run's."""
    vars(run.record).update(summarise(run.store))
    if (previous := run.previous) is None:
        return Outcome({"compared with": "nothing: this is the first run"})
    checks = {
        "parameter_drift": _drift(run, previous.parameters),
        "reserve_change": _reserve_move(run, previous.totals),
    }
    return Outcome({"compared with": previous.run_id}, checks)


def _reasons_to_hold(store: Store) -> str | None:
    failed = store.read("checks").filter("blocking", ~pl.col("passed")).select("name", "detail")
    return (
        "\n".join(f"{name}: {detail.splitlines()[0]}" for name, detail in failed.iter_rows())
        or None
    )


def _render(run: Run) -> dict[str, bytes]:
    record, store = run.record, run.store
    record.reason, record.inputs = _reasons_to_hold(store), store.read("input_files").to_dicts()
    shown = record.model_copy(update={"status": "held" if record.reason else "published"})
    write_history(store, [*run.archive.records()[:-1], shown], None)
    html, pictures = run.render(store, shown)
    (run.archive.work / "report.html").write_text(html, "utf-8")
    return pictures


@step("publishing", ("gate",), doing="writing the report")
def report(run: Run) -> Outcome:
    """One HTML file that an auditor can read offline; its key plots are shown here."""
    return Outcome({"file": f"runs/{run.record.run_id}.html", **_render(run)})


@step("publishing", ("report",))
def published(run: Run) -> Outcome:
    """`warehouse.duckdb`, swapped to this run unless a blocking check holds it."""
    record, archive, page = run.record, run.archive, run.archive.work / "report.html"
    vars(record).update(summarise(run.store))
    if not page.exists():
        _render(run)
    run.highlights = Highlights.of(run.store)
    page.replace(archive.report_of(record))
    archive.finish(
        record, run.store, run.draft, record.reason is None, run.settings.history.keep_runs
    )
    if record.reason:
        raise Held(f"Held. {record.reason}\nTo release it: jointlife publish {record.run_id}")
    return Outcome({"run_id": record.run_id, "bytes": archive.file_of(record).stat().st_size})
