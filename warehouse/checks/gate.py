"""Whether a run may be published: its checks, and its moves since the published run."""

import polars as pl
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.checks.finding import Finding
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.store.store import Store


def parameter_drift(record: RunRecord, previous: RunRecord, settings: Settings) -> Finding:
    gate, old = (
        settings.gate,
        {entry["parameter"]: entry["estimate"] for entry in previous.parameters},
    )
    lines, passed, is_limited = list[str](), True, False
    for entry in record.parameters:
        name, value = entry["parameter"], entry["estimate"]
        # Families put θ on different scales; tau is common to all.
        # The data know initial and decay too loosely for a limit, and the reserve has its own.
        if (
            not name.startswith(("theta", "bereavement_initial", "bereavement_decay"))
            and name in old
        ):
            limit = gate.max_tau_drift if name == "tau" else gate.max_alpha_drift
            over = limit is not None and abs(value - old[name]) > limit
            passed, is_limited = passed and not over, is_limited or limit is not None
            line = f"{name} moved from {old[name]:.4f} to {value:.4f}"
            lines.insert(
                0 if over else len(lines), line + (f", past the limit of {limit:g}" if over else "")
            )
    fitted = [{entry["fit"] for entry in run.parameters} for run in (previous, record)]
    for limit, fits in (
        (gate.max_tau_drift, {"copula"}),
        (gate.max_alpha_drift, {"markov", "bereavement"}),
    ):
        if limit is not None and (gone := fitted[0] & fits) and not gone & fitted[1]:
            passed, is_limited = False, True
            lines.insert(
                0, f"The published run has a {min(gone)} fit, and this one has none to compare"
            )
    if not lines:
        return Finding.not_run("no fitted parameter is in both runs")
    if not is_limited:
        return Finding.not_run("[gate] sets no limit on these parameters. " + "; ".join(lines))
    return Finding(passed, "\n".join(lines))


def reserve_change(record: RunRecord, previous: RunRecord, settings: Settings) -> Finding:
    limit, lines, passed = settings.gate.max_reserve_change, list[str](), True
    old, new = (
        {e["model"]: e["reserve"] or 0.0 for e in t} for t in (previous.totals, record.totals)
    )
    # A model that is still configured but now values nothing has lost its whole reserve.
    for name in (name for name in old if name in settings.all_models):
        move = new.get(name, 0.0) - old[name]
        over = limit is not None and abs(move) > limit * abs(old[name]) + 0.005
        passed &= not over
        share = f" ({move / abs(old[name]):+.2%})" if abs(old[name]) > 0.005 else ""
        line = f"The total reserve under {name} moved by {move:+,.0f}{share}"
        lines.insert(
            0 if over else len(lines), line + (f", past the limit of {limit:.2%}" if over else "")
        )
    if old and not lines and limit is not None:
        return Finding(
            False,
            f"The published run's models ({', '.join(old)}) are all gone, so no reserve "
            "can be compared",
        )
    if not lines:
        return Finding.not_run("no model has a reserve in both runs")
    if limit is None:
        return Finding.not_run("[gate] sets no max_reserve_change. " + "; ".join(lines))
    return Finding(passed, "\n".join(lines))


def compare_with_published(
    record: RunRecord, previous: RunRecord | None, unusable: str | None, settings: Settings
) -> dict[str, Finding]:
    """`unusable` says why the published run cannot be trusted, if it cannot."""
    if unusable or previous is None:
        nothing = Finding.not_run("there is no published run to compare")
        can_compare = Finding(False, f"The gate cannot compare, as {unusable}")
        return {
            "parameter_drift": nothing,
            "reserve_change": nothing,
            "gate_can_compare": can_compare if unusable else nothing,
        }
    return {
        "parameter_drift": parameter_drift(record, previous, settings),
        "reserve_change": reserve_change(record, previous, settings),
        "gate_can_compare": Finding(True, f"Run {previous.run_id[:8]} is as it was sealed")
        if settings.gate.has_limits
        else Finding.not_run("[gate] sets no limit"),
    }


def reasons_to_hold(store: Store) -> str | None:
    failed = store.read("checks").filter("blocking", ~pl.col("passed")).select("name", "detail")
    return (
        "\n".join(f"{name}: {detail.splitlines()[0]}" for name, detail in failed.iter_rows())
        or None
    )
