"""Raw files, kept under their hashes, and the validated inputs read from them."""

from collections.abc import Callable

import polars as pl
from jointlife.assets.node import VALID, Check
from jointlife.assets.step import STEPS, Outcome, Step, step
from jointlife.engine.basis.basis import BASIS_TABLES, MODEL_TABLES, SEGMENT_TABLES
from jointlife.warehouse.checks.checks import Finding
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.policy_loader import Loader
from jointlife.warehouse.inputs.reader import Frames, Reader, input_of
from jointlife.warehouse.progress import Say
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.steps.run import Run
from jointlife.warehouse.store.store import Store

_INPUT_CHECKS = {
    VALID: Check("Every row meets the input's pandera schema, or is set aside as configured"),
    "nothing_assumed": Check("No row was set aside, and reading assumed nothing", blocking=False),
}
_CALIBRATION_INPUTS = ("lifetimes", "census", "families")


def has(name: str) -> Callable[[Settings], bool]:
    return lambda settings: any(input_of(setting) == name for setting in settings.sources())


def _raw(name: str) -> None:
    def ingest(run: Run) -> Outcome:
        rows = []
        for setting in (s for s in run.settings.sources() if input_of(s) == name):
            for file in run.find(setting):
                try:
                    file.path.open("rb").close()
                except OSError as error:
                    raise InputError(f"{file.name} cannot be read: {error.strerror}") from None
                digest = run.archive.kept_inputs.keep(file.path, run.archive.work)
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


def _validate(name: str, read: Callable[[Findings], Frames]) -> Outcome:
    findings = Findings()
    frames = read(findings)
    rejects = frames.pop("rejects", pl.DataFrame(schema={"count": pl.Int64, "kind": pl.String}))
    impossible = rejects.filter(kind="impossible")["count"].sum()
    set_aside = f"{impossible:,} impossible couples are set aside in `rejects`" * bool(impossible)
    outcome = _outcome(findings, sum(frame.height for frame in frames.values()), set_aside)
    shared = {
        "rejects": rejects,
        "input_readings": pl.DataFrame(findings.readings, infer_schema_length=None),
    }
    outcome.tables = frames | {
        t: rows.with_columns(input=pl.lit(name)) for t, rows in shared.items() if rows.height
    }
    return outcome


def _validated(name: str, *tables: str) -> Callable[..., object]:
    calibrates = name in _CALIBRATION_INPUTS
    return step(
        "validated",
        after=(f"raw_{name}",),
        writes=tables,
        checks=_INPUT_CHECKS,
        needs=has(name),
        calibrates=calibrates,
    )


@_validated("life_table", "life_table", "select_rates", "generation_rates")
def life_table(reader: Reader) -> Outcome:
    """Death rates by sex and age."""
    return _validate("life_table", reader.life_table)


@_validated(
    "assumptions", "yield_curve", "improvement_rates", *SEGMENT_TABLES.values(), *MODEL_TABLES
)
def assumptions(reader: Reader) -> Outcome:
    """Yield curve, improvement rates, segments' tables, decrement tables and transition rates."""
    return _validate("assumptions", reader.assumptions)


@_validated("lifetimes", "lifetimes")
def lifetimes(reader: Reader) -> Outcome:
    """Couples' lifetimes; impossible ones go to `rejects`."""
    outcome = _validate("lifetimes", reader.lifetimes)
    rows = outcome.tables["lifetimes"]
    outcome.figures["couples"] = int(rows.drop_nulls("age_y")["count"].sum())
    outcome.groups["lifetimes"] = [name for name in rows.columns if name.startswith("_")]
    return outcome


@_validated("census", "census")
def census(reader: Reader) -> Outcome:
    """Deaths and exposure by sex, age and marital status."""
    return _validate("census", reader.census)


@_validated("families", "families")
def families(reader: Reader) -> Outcome:
    """The ages at death of three or more relatives."""
    return _validate("families", reader.families)


@step(
    "validated",
    after=("raw_portfolio", "life_table", "assumptions"),
    writes=("policy_rows", "policy_counts"),
    checks=_INPUT_CHECKS,
    doing="validating the products and the portfolio",
)
def portfolio(reader: Reader, store: Store, settings: Settings, say: Say) -> Outcome:
    """The policies, checked against the products and the models' tables."""
    findings, loader = Findings(), Loader(store, settings, say)
    basis = reader.basis({table: store.read(table) for table in (*BASIS_TABLES, *MODEL_TABLES)})
    if settings.inputs.portfolio:
        reader.portfolio(basis, findings, loader.start, loader.keep)
    loader.finish()
    for warning in findings.warnings:
        if "GB" in warning:
            say(warning)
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
