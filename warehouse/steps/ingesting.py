"""Keeps each input's files under their hashes, and stores the rows that are read from them."""

from collections.abc import Callable

import polars as pl
from jointlife.engine.basis.basis import BASIS_TABLES, MODEL_TABLES
from jointlife.warehouse.checks.finding import Finding
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.files import sha256
from jointlife.warehouse.inputs.policy_loader import Loader
from jointlife.warehouse.inputs.reader import Frames, input_of
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.steps.run import Run


def _files(run: Run, name: str) -> list[tuple[str, File]]:
    """An input's files as they are now, each with the setting that names it."""
    settings = (setting for setting in run.settings.sources() if input_of(setting) == name)
    files = [(setting, file) for setting in settings for file in run.find(setting)]
    for _, file in files:
        try:
            file.path.open("rb").close()
        except OSError as error:
            raise InputError(f"{file.name} cannot be read: {error.strerror}") from None
    return files


def keep_files(run: Run, name: str) -> pl.DataFrame:
    """Later steps read the kept copies, so the bytes validated are the bytes recorded."""
    archive, rows = run.archive, []
    for setting, file in _files(run, name):
        digest = archive.kept_inputs.keep(file.path, archive.work)
        rows.append((name, setting, file.name, (archive.inputs / digest).stat().st_size, digest))
    kept = pl.DataFrame(rows, run.store.read("input_files").schema, orient="row")
    run.store.append("input_files", kept)
    return kept


def changed_file(run: Run, name: str) -> str | None:
    """The first of an input's files that was added, removed or edited since they were kept."""
    files = _files(run, name)
    for path in {file.path for _, file in files} - run.file_hashes.keys():
        run.file_hashes[path] = sha256(path)
    now = {(file.name, setting, run.file_hashes[file.path]) for setting, file in files}
    kept = run.store.read("input_files").filter(input=name).select("file", "setting", "sha256")
    return min((file for file, _, _ in now ^ set(kept.rows())), default=None)


def _checks(findings: Findings, rows: int, set_aside: str) -> dict[str, Finding]:
    concerns = [f"{set_aside}\n{findings.summary()}"] * bool(findings.count) + findings.warnings
    return {
        "valid": Finding(True, "\n".join([f"{rows:,} rows are valid", *findings.notes])),
        "nothing_assumed": Finding.unless("\n".join(concerns), "Nothing was set aside or assumed"),
    }


def validate(
    run: Run, name: str, read: Callable[[Findings], Frames]
) -> tuple[Frames, dict[str, Finding]]:
    """The input's tables, with its rows of `rejects` and `input_readings`, and its checks."""
    findings = Findings()
    frames = read(findings)
    rejects = frames.pop("rejects", pl.DataFrame(schema={"count": pl.Int64, "kind": pl.String}))
    impossible = rejects.filter(kind="impossible")["count"].sum()
    set_aside = f"{impossible:,} impossible couples are set aside in `rejects`" * bool(impossible)
    readings = pl.DataFrame(findings.readings, infer_schema_length=None)
    for table, rows in (("rejects", rejects), ("input_readings", readings)):
        if rows.height:
            run.store.append(table, rows.with_columns(input=pl.lit(name)))
    return frames, _checks(findings, sum(frame.height for frame in frames.values()), set_aside)


def load_portfolio(run: Run) -> tuple[dict[str, int], dict[str, Finding]]:
    """Stores the policies batch by batch. Gives their count by status, and the checks."""
    store, findings, loader = run.store, Findings(), Loader(run.store, run.settings, run.say)
    basis = run.reader.basis({table: store.read(table) for table in (*BASIS_TABLES, *MODEL_TABLES)})
    if run.settings.inputs.portfolio:
        run.reader.portfolio(basis, findings, loader.start, loader.keep)
    loader.finish()
    for warning in findings.warnings:
        if "GB" in warning:
            run.say(warning)
    if not (counts := loader.counts):
        products = Finding(True, "The products suit the models; there is no portfolio")
        return {}, {"valid": products, "nothing_assumed": Finding.not_run("there is no portfolio")}
    by_status = pl.DataFrame({"status": list(counts), "policies": counts.values()})
    store.append("policy_counts", by_status)
    set_aside = f"{counts['quarantined']:,} policies are quarantined in `rejects` and not valued"
    return counts, _checks(findings, store.count("policy_rows"), set_aside)
