"""`verify`, `bundle` and `repeat`."""

import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from jointlife.cli import DONE, FAILED
from jointlife.commands import project_folder
from jointlife.commands.results import archive_of, report_of
from jointlife.warehouse.archive import sealed_report
from jointlife.warehouse.archive.archive import Archive, require_sealed
from jointlife.warehouse.archive.bundle import unpacked, write_bundle
from jointlife.warehouse.archive.history import RECALIBRATION, RELEASE_1, REVALUATION, RunRecord
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError, StorageError
from jointlife.warehouse.stopping import scratch

# Another processor or version may end a likelihood's search, or integrate, a little differently.
_FEWEST_DIGITS, _MOST_DIGITS = 6, 9


@contextmanager
def _run_named(arguments: Namespace) -> Iterator[tuple[Archive, RunRecord]]:
    """A project's run, or the one in a bundle, which may be unpacked."""
    with ExitStack() as stack:
        run, folder = arguments.run, project_folder(arguments)
        named = Path(run) if run else None
        if named and named.is_dir() and not arguments.folder:
            run, arguments.folder = None, named
        if named and run and (named.suffix.lower() == ".zip" or named.is_file()):
            run, archive = None, stack.enter_context(unpacked(named))
        else:
            archive = (
                stack.enter_context(unpacked(folder)) if folder.is_file() else archive_of(arguments)
            )
        only = archive.records() if run is None and not archive.link.is_symlink() else []
        yield archive, archive.find(only[0].run_id if len(only) == 1 else run)


def verify(arguments: Namespace) -> int:
    with _run_named(arguments) as (archive, record):
        faults, run = archive.faults(record), f"Run {record.run_id[:8]}"
        if not faults:
            with archive.opened(record) as store:
                seals_report = bool(sealed_report.versions(store, record))
    if faults:
        print("\n  ".join([f"{run} is NOT as it was left:", *faults]))
    elif record.seal:
        print(f"{run} is intact: its results and its kept inputs are as they were sealed.")
        print("So is its report." if seals_report else "Its version did not seal the report.")
        print(f"Seal: {record.seal}")
    else:
        print(f"{run} is unsealed, as version {record.version} made no seals.")
        print(
            "Its file is readable, its totals agree with its record, and its kept inputs are whole."
        )
    return FAILED if faults else DONE


def bundle(arguments: Namespace) -> int:
    with _run_named(arguments) as (archive, record):
        path = arguments.output or Path(f"{record.run_id}.zip")
        if path.suffix.lower() != ".zip":
            raise InputError(f"cannot write {path.name}: end it with .zip")
        report_of(archive, record.run_id)
        write_bundle(archive, archive.find(record.run_id), path)
    print(f"Wrote {path}. Anybody with jointlife can `verify` and `repeat` that file.")
    return DONE


def _recorded_files(archive: Archive, record: RunRecord, setting: str) -> list[File]:
    entries = (entry for entry in record.inputs if entry["setting"] == setting)
    return [File(entry["file"], archive.inputs / entry["sha256"]) for entry in entries]


def _numbers(record: RunRecord) -> dict[str, float]:
    numbers = {entry["parameter"]: entry["estimate"] for entry in record.parameters}
    for entry in record.totals:
        amounts = (key for key in entry if key not in ("model", "whole_book"))
        numbers |= {f"{entry['model']} {key}": entry[key] for key in amounts}
    return {name: value for name, value in numbers.items() if value is not None}


def _as_it_was_read(record: RunRecord) -> Settings:
    """Without cluster, calendar or alerts. Release 1 passed over later columns, and still must."""
    from jointlife.warehouse.inputs.experience.lifetimes_schema import IN_FORCE_COLUMNS
    from jointlife.warehouse.inputs.portfolio.schema import SINCE_RELEASE_1

    settings = record.settings()
    here = settings.compute.model_copy(update={"scheduler": None, "workers": None})
    named = {c for p in settings.products.values() for c in p.columns}
    added = {"portfolio": set(SINCE_RELEASE_1) - named, "lifetimes": IN_FORCE_COLUMNS}
    sources = {
        name: source.model_copy(update={"ignore": (*source.ignore, *added[name])})
        for name, source in settings.inputs
        if source and name in added and record.version == RELEASE_1
    }
    inputs = settings.inputs.model_copy(update=sources)
    alone = {"compute": here, "calendar": None, "notify": None}
    return settings.model_copy(update={"inputs": inputs, **alone})


def repeat(arguments: Namespace) -> int:
    from jointlife.commands.running import executed, failure, say_since
    from jointlife.pipelines import config
    from jointlife.pipelines.opening import Caller
    from jointlife.warehouse.steps.earlier_totals import restated

    with _run_named(arguments) as (archive, record), scratch() as folder:
        with archive.opened(record) as store:
            require_sealed(store, record)
            then = _numbers(restated(record, store))
        if faults := archive.kept_inputs.faults(record):
            raise StorageError(faults[0])
        assert record.valuation_date is not None
        settings = _as_it_was_read(record)
        project = config.Project(folder, record.configuration, settings, record.valuation_date)
        caller = Caller(
            lambda *_: ("", {}),
            partial(say_since, arguments.started),
            project=project,
            recorded_files=partial(_recorded_files, archive, record),
            base=(archive, record) if record.reused_calibration else None,
        )
        job = REVALUATION if record.reused_calibration else RECALIBRATION
        if (status := failure(run := executed(project, caller, job))) is not None:
            return status
    now = _numbers(run.record)
    gaps = {
        name: abs(then[name] - now[name]) / (1 + abs(then[name]))
        if name in then.keys() & now.keys()
        else 1
        for name in then | now
    }
    if differing := [name for name, gap in gaps.items() if not gap <= 10**-_FEWEST_DIGITS]:
        print(
            f"Run {record.run_id[:8]} differs. It used {record.version}, with {record.libraries}."
        )
        print(
            "\n".join(f"{name}: {then.get(name)} then, {now.get(name)} now" for name in differing)
        )
        return FAILED
    digits = int(-math.log10(max([*gaps.values(), 10**-_MOST_DIGITS])))
    print(
        f"Run {record.run_id[:8]} repeats: {len(then)} parameters and totals agree "
        f"to {digits} digits."
    )
    if record.reused_calibration and record.parameters:
        print("It kept an earlier run's fits; repeat that run to check them.", file=sys.stderr)
    return DONE
