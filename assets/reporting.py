"""The project's steps as nodes of Dagster's graph, and how each one ended as its result."""

import traceback
from collections.abc import Sequence
from dataclasses import dataclass

import duckdb
from jointlife.assets import estimation, ingest, modelling, publishing, valuation  # noqa: F401
from jointlife.assets.node import VALID, Node, Result
from jointlife.assets.step import STEPS, Held, Step, steps_of
from jointlife.engine.core.errors import ModelError
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.errors import InputError, StorageError
from jointlife.warehouse.steps.run import Run
from jointlife.warehouse.store import catalogue
from polars.exceptions import PanicException


def _parents(step: Step, steps: Sequence[Step]) -> set[str]:
    """Past the steps that the project does not have."""
    return {
        name
        for direct in step.after
        for name in ([direct] if STEPS[direct] in steps else _parents(STEPS[direct], steps))
    }


def _nearest_parents(step: Step, steps: Sequence[Step]) -> list[str]:
    """Without those that another implies, even in a revaluation, which leaves out the fits."""
    parents = _parents(step, steps)
    return sorted(
        name
        for name in parents
        if not any(
            name in STEPS[other].ancestors()
            and (step.calibrates or STEPS[name].calibrates or other in _revalued_after(name))
            for other in parents
        )
    )


def _revalued_after(name: str) -> set[str]:
    direct = [own.name for own in STEPS.values() if name in own.after and not own.calibrates]
    return {*direct, *(later for own in direct for later in _revalued_after(own))}


def _tables(step: Step) -> list[str]:
    return sorted((*step.views, *step.tables), key=lambda name: name != step.name)


def _columns(table: str) -> list[tuple[str, str, str]]:
    own = catalogue.TABLES[table] if table in catalogue.TABLES else catalogue.view_columns(table)
    return [(name, column.type, column.comment) for name, column in own.items()]


def nodes_of(settings: Settings | None) -> list[Node]:
    """The project's own steps, in the order in which they run. Without settings, all of them."""
    steps = steps_of(settings)
    return [
        Node(
            step.name,
            step.group,
            _nearest_parents(step, steps),
            dict(filter(None, (step.earlier_asset, (step.name, step.work.__doc__ or "")))),
            step.checks,
            {table: _columns(table) for table in _tables(step)},
            step.calibrates,
        )
        for step in steps
    ]


def _cause(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, OSError | StorageError | duckdb.OperationalError | duckdb.FatalException):
        return str(error)
    return f"a fault in jointlife\n{traceback.format_exc()}"


@dataclass(frozen=True)
class Computed:
    """Performs each step that it is asked for, and notes in the run why any failed."""

    run: Run

    def of(self, step: str, checks_only: bool = False) -> Result:
        if checks_only:
            return self._last_found(step)
        run = self.run
        try:
            outcome = STEPS[step].perform(run)
        except Held as held:
            return Result({"report": run.archive.report_of(run.record)}, failure=str(held))
        except (InputError, ModelError) as error:
            run.bad_input.append(str(error))
            return Result(found={VALID: (False, str(error))}, failure=str(error))
        except (Exception, PanicException) as error:
            run.failures.append(f"could not complete {step}: {_cause(error)}")
            return Result(failure=run.failures[-1])
        except BaseException:
            run.failures.append(f"the run was stopped during {step}")
            raise
        found = {name: (bool(own.passed), own.detail) for name, own in outcome.checks.items()}
        return Result(outcome.figures, found)

    def _last_found(self, step: str) -> Result:
        if step not in self.run.store.read("steps")["step"]:
            return Result(failure=f"{step} has no current result to check; materialise it")
        checks = self.run.store.read("checks").filter(asset=step).select("name", "passed", "detail")
        return Result(found={name: (passed, detail) for name, passed, detail in checks.rows()})
