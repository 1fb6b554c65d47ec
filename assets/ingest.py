"""Raw files, kept under their hashes, and the validated inputs read from them."""

from collections.abc import Callable

import polars as pl

from assets.step import STEPS, VALID, Check, Step, step
from assets.work.inputs import Frames, input_of, rejects_of
from assets.work.recipe import BASIS_TABLES, MODEL_TABLES
from assets.work.run import Finding, Outcome, Run
from warehouse.errors import InputError
from warehouse.faults import Findings
from warehouse.policy_batches import append_policies

_INPUT_CHECKS = {
    VALID: Check("Every row meets the input's pandera schema, or is set aside as configured"),
    "nothing_assumed": Check("No row was set aside, and reading assumed nothing", blocking=False),
}
_CALIBRATION_INPUTS = ("lifetimes", "census", "families")


def has(name: str) -> Callable[[Run], bool]:
    return lambda run: any(input_of(setting) == name for setting in run.settings.sources())


def _raw(name: str) -> None:
    def ingest(run: Run) -> Outcome:
        rows = []
        for setting in (s for s in run.settings.sources() if input_of(s) == name):
            for file in run.find(setting):
                try:
                    file.path.open("rb").close()
                except OSError as error:
                    raise InputError(f"{file.name} cannot be read: {error.strerror}") from None
                digest = run.archive.keep_input(file.path)
                size = (run.archive.inputs / digest).stat().st_size
                rows.append(
                    {"setting": setting, "file": file.name, "bytes": size, "sha256": digest}
                )
        run.store.append("input_files", pl.DataFrame(rows).with_columns(input=pl.lit(name)))
        hashes = {row["file"]: row["sha256"] for row in rows}
        return Outcome(
            {"files": len(rows), "bytes": sum(row["bytes"] for row in rows), "sha256": hashes}
        )

    ingest.__doc__ = f"The files of the {name.replace('_', ' ')}, each kept under its hash."
    calibrates = name in _CALIBRATION_INPUTS
    STEPS[f"raw_{name}"] = Step(f"raw_{name}", "raw", (), (), ingest, {}, has(name), calibrates)


for _name in ("life_table", "assumptions", *_CALIBRATION_INPUTS, "portfolio"):
    _raw(_name)


def _outcome(findings: Findings, rows: int, set_aside: str = "") -> Outcome:
    concerns = [
        *([f"{set_aside}\n{findings.summary()}"] if findings.count else []),
        *findings.warnings,
    ]
    read = "\n".join([f"{rows:,} rows are valid", *findings.notes])
    assumed = Finding(not concerns, "\n".join(concerns) or "Nothing was set aside or assumed")
    return Outcome({}, {VALID: Finding(True, read), "nothing_assumed": assumed})


def _validate(run: Run, name: str) -> Outcome:
    findings = Findings()
    frames: Frames = getattr(run.reader, name)(findings)
    rejects = frames.pop("rejects", pl.DataFrame({"count": []}))
    run.store.append("rejects", rejects.with_columns(input=pl.lit(name)))
    for table, frame in frames.items():
        run.store.append(table, frame)
    set_aside = (
        f"{rejects['count'].sum():,} impossible couples are set aside in `rejects`"
        if rejects.height
        else ""
    )
    return _outcome(findings, sum(frame.height for frame in frames.values()), set_aside)


def _validated(name: str, *tables: str) -> Callable[..., object]:
    calibrates = name in _CALIBRATION_INPUTS
    return step(
        "validated",
        (f"raw_{name}",),
        tables,
        checks=_INPUT_CHECKS,
        needs=has(name),
        calibrates=calibrates,
    )


@_validated("life_table", "life_table", "select_rates")
def life_table(run: Run) -> Outcome:
    """Death rates by sex and age."""
    return _validate(run, "life_table")


@_validated("assumptions", "yield_curve", "improvement_rates", *MODEL_TABLES)
def assumptions(run: Run) -> Outcome:
    """Yield curve, improvement rates, decrement tables and transition rates."""
    return _validate(run, "assumptions")


@_validated("lifetimes", "lifetimes")
def lifetimes(run: Run) -> Outcome:
    """Couples' lifetimes; impossible ones go to `rejects`."""
    outcome = _validate(run, "lifetimes")
    outcome.figures["couples"] = int(
        run.store.value("SELECT coalesce(sum(count), 0) FROM lifetimes")
    )
    return outcome


@_validated("census", "census")
def census(run: Run) -> Outcome:
    """Deaths and exposure by sex, age and marital status."""
    return _validate(run, "census")


@_validated("families", "families")
def families(run: Run) -> Outcome:
    """The ages at death of three or more relatives."""
    return _validate(run, "families")


class _Loader:
    """Stores each batch of the portfolio as it is validated, and counts its rows."""

    def __init__(self, run: Run) -> None:
        self.run, self.counts = run, dict[str, int]()
        products = run.settings.all_products.values()
        self.named = sorted({name for p in products for name in p.sum_columns | p.term_columns})

    def start(self) -> None:
        self.run.store.clear(["policy_rows"])
        self.run.store.delete("rejects", input="portfolio")
        self.counts = dict.fromkeys(("in_force", "expired", "not_issued", "quarantined"), 0)

    def keep(self, policies: pl.DataFrame, faults: pl.DataFrame) -> None:
        store, quarantined = self.run.store, rejects_of(faults, "quarantined")
        append_policies(store, policies, self.named, sum(self.counts.values()))
        status = pl.col("status").cast(pl.String)
        reason = pl.when(status == "expired").then(
            pl.lit("its term ended before the valuation date")
        )
        outside = policies.filter(pl.col("status") != "in_force").select(
            "file",
            "line",
            "policy_id",
            kind=status,
            reason=reason.otherwise(pl.lit("it is issued after the valuation date")),
        )
        for frame in (quarantined, outside):
            store.append("rejects", frame.with_columns(input=pl.lit("portfolio")))
        self.counts["quarantined"] += quarantined.height
        for name, count in policies["status"].value_counts().iter_rows():
            self.counts[name] += count
        if (read := sum(self.counts.values())) > 300_000:
            self.run.say(f"portfolio: {read:,} policies read")


@step(
    "validated",
    ("raw_portfolio", "life_table", "assumptions"),
    ("policy_rows", "policy_counts"),
    checks=_INPUT_CHECKS,
    doing="validating the products and the portfolio",
)
def portfolio(run: Run) -> Outcome:
    """The policies, checked against the products and the models' tables."""
    findings, loader, store = Findings(), _Loader(run), run.store
    recipe = run.reader.recipe(
        {table: store.read(table) for table in (*BASIS_TABLES, *MODEL_TABLES)}
    )
    if has("portfolio")(run):
        run.reader.portfolio(recipe, findings, loader.start, loader.keep)
    store.define_views()
    if not (counts := loader.counts):
        return Outcome({"skipped": "nothing is configured"})
    store.append(
        "policy_counts", pl.DataFrame({"status": list(counts), "policies": counts.values()})
    )
    if outside := counts["expired"] + counts["not_issued"]:
        findings.warnings.append(
            f"{outside:,} policies are not valued: {counts['expired']:,} have expired and "
            f"{counts['not_issued']:,} are not yet issued; `rejects` lists them"
        )
    set_aside = f"{counts['quarantined']:,} policies are quarantined in `rejects` and not valued"
    outcome = _outcome(findings, store.count("policy_rows"), set_aside)
    outcome.figures |= counts
    return outcome
