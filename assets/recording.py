"""Enters each asset in the run's audit trail: its time, its checks, and why it failed."""

import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

import dagster as dg
import duckdb
import polars as pl
from jointlife.assets.declaring import WARNING, Result, Results
from jointlife.engine.core.errors import ModelError
from jointlife.warehouse.checks.finding import Finding
from jointlife.warehouse.errors import InputError, StorageError
from jointlife.warehouse.steps.lineage import Lineage
from jointlife.warehouse.steps.run import Run
from polars.exceptions import PanicException

STOPPED_DURING = "the run was stopped during"


def check_result(spec: dg.AssetCheckSpec, passed: bool, detail: str) -> dg.AssetCheckResult:
    is_warning = spec.metadata["a failure"] == WARNING
    return dg.AssetCheckResult(
        asset_key=spec.asset_key,
        check_name=spec.name,
        passed=passed,
        severity=dg.AssetCheckSeverity.WARN if is_warning else dg.AssetCheckSeverity.ERROR,
        description=detail.split("\n", maxsplit=1)[0][:200],
        metadata={"detail": detail},
    )


def _stored_checks(run: Run, step: str) -> Iterator[dg.AssetCheckResult]:
    """Those that were asked for. Dagster gets no result for one that does not apply."""
    context = dg.AssetExecutionContext.get()
    stored = run.store.rows("SELECT name, passed, detail FROM checks WHERE asset = ?", [step])
    specs = {spec.name: spec for spec in context.assets_def.check_specs}
    for name, passed, detail in (row for row in stored if row[0] in specs):
        if passed is None:
            context.log.info(f"{name}: {detail}")
            run.checks_not_run.append((step, name, detail))
        else:
            yield check_result(specs[name], passed, detail)


def checked(run: Run, **findings: Finding) -> list[dg.AssetCheckResult]:
    """Stores every finding in `checks`, so a check that is not selected can still hold the run."""
    rows = [
        (run.step, name, findings[name].passed, blocking, findings[name].detail)
        for name, blocking in run.steps[run.step].checks.items()
    ]
    table = pl.DataFrame(rows, ["asset", "name", "passed", "blocking", "detail"], orient="row")
    run.store.append("checks", table.with_columns(applies=pl.col("passed").is_not_null()))
    return list(_stored_checks(run, run.step))


def _cause(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, OSError | StorageError | duckdb.OperationalError | duckdb.FatalException):
        return str(error)
    return f"a fault in jointlife\n{traceback.format_exc()}"


@contextmanager
def explaining_failure(run: Run | Exception, step: str) -> Iterator[None]:
    """Gives Dagster a message in place of a stack trace, and notes it for the run's record."""
    if isinstance(run, Exception):
        raise dg.Failure(str(run), allow_retries=False)
    try:
        yield
    except (InputError, ModelError) as error:
        run.bad_input.append(str(error))
        run.say(f"{step} failed")
        raise dg.Failure(str(error), allow_retries=False) from None
    except (Exception, PanicException) as error:
        run.failures.append(f"could not complete {step}: {_cause(error)}")
        run.say(f"{step} failed")
        raise dg.Failure(run.failures[-1], allow_retries=False) from None
    except BaseException:
        run.failures.append(f"{STOPPED_DURING} {step}")
        raise


def row_counts(run: Run, tables: Sequence[str]) -> dict[str, int]:
    """Dagster shows the first table's count on the graph."""
    counts = {f"{table} rows": run.store.count(table) for table in tables}
    return counts | {"dagster/row_count": counts[f"{tables[0]} rows"]}


def recorded(work: Callable[..., Result | Results]) -> Callable[..., Results]:
    """Runs an asset only on current results, in place of its last, and enters it in `steps`."""
    step = work.__name__

    def compute(run: Run, inputs: dict[str, Any]) -> list[Result | dg.AssetCheckResult]:
        if step in run.settings.unused_steps:
            keys = sorted(dg.AssetExecutionContext.get().selected_asset_keys)
            return [dg.MaterializeResult(key, {"skipped": "nothing is configured"}) for key in keys]
        results = work(run=run, **inputs)
        return [results] if isinstance(results, dg.MaterializeResult) else list(results)

    @wraps(work)
    def asset(run: Run, **inputs: Any) -> Results:
        started, lineage = time.perf_counter(), Lineage(run)
        context = dg.AssetExecutionContext.get()
        if not context.selected_asset_keys:
            # A result's checks are made with it, so checks alone give what was found then.
            with explaining_failure(run, step):
                lineage.require_current(step)
            yield from _stored_checks(run, step)
            return
        with explaining_failure(run, step), run.store.transaction():
            lineage.require_ancestors(step)
            run.step, earlier_stamp = step, lineage.begin(step)
        try:
            # One commit for all of a step's writing, as each makes DuckDB wait for the disk.
            with explaining_failure(run, step), run.store.transaction():
                results = compute(run, inputs)
        except dg.Failure as failure:
            for spec in context.assets_def.check_specs:
                if spec.name == "valid" and failure.description in run.bad_input:
                    yield check_result(spec, False, str(failure.description))
            raise
        yield from results  # Dagster now has the I/O manager store their frames
        with explaining_failure(run, step), run.store.transaction():
            lineage.finish(step, time.perf_counter() - started, earlier_stamp)

    return asset
