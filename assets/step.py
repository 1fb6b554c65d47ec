"""A step of a run: a function with its checks, and the rules for what it may build on.

The function's parameters name what it reads: a table of the warehouse, or a part of the run such as
`settings` or `basis`.
"""

import inspect
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import polars as pl
from jointlife.assets.node import RECALIBRATION, Check
from jointlife.warehouse.checks.checks import Finding
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.steps.run import Run
from jointlife.warehouse.store import catalogue

PUBLISHED = "published"
_STAGES = ("raw", "validated", "grouped", "fits", "models", "valuation", "pricing", "publishing")
STEPS: dict[str, "Step"] = {}


@dataclass
class Outcome:
    """A step's key figures, checks and new rows; a declared check that is missing did not apply."""

    figures: dict[str, Any] = field(default_factory=dict)
    checks: dict[str, Finding] = field(default_factory=dict)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    groups: dict[str, list[str]] = field(default_factory=dict)  # by table: the user's own columns


Work = Callable[..., Outcome]


class Held(Exception):
    """The run is complete and kept, but not published."""


@dataclass(frozen=True, eq=False)
class Step:
    name: str
    group: str
    after: tuple[str, ...]
    tables: tuple[str, ...]
    work: Work
    checks: dict[str, Check] = field(default_factory=dict)
    needs: Callable[[Settings], bool] = lambda settings: True  # whether the project has it
    calibrates: bool = False  # a revaluation keeps its result
    doing: str = ""  # said when a step that can be long begins
    views: tuple[str, ...] = ()  # over its tables
    earlier_asset: tuple[str, str] | None = None  # another asset that the same pass computes

    def dependants(self) -> set[str]:
        """The steps whose results this one outdates. New tables alone do not outdate a fit."""
        direct = [
            other
            for other in STEPS.values()
            if self.name in other.after and (self.calibrates or not other.calibrates)
        ]
        return {name for other in direct for name in (other.name, *other.dependants())}

    def ancestors(self) -> set[str]:
        return {name for direct in self.after for name in (direct, *STEPS[direct].ancestors())}

    def _outdated(self, run: Run) -> list["Step"]:
        """The ancestors that never ran, were overtaken, or used other settings; earliest first."""
        done = dict(run.store.connection.execute("SELECT step, settings FROM steps").fetchall())
        ancestors = sorted((STEPS[name] for name in self.ancestors()), key=_depth)
        return [
            other
            for other in ancestors
            if other.name not in done
            or not (other.calibrates or done[other.name] == run.settings_hash)
        ]

    def _prepare(self, run: Run) -> None:
        """A step that the project does not have is not in its graph, and is only noted as done."""
        outdated = self._outdated(run)
        if missing := [other.name for other in outdated if other.needs(run.settings)]:
            raise InputError(
                f"{self.name} needs steps that are missing or out of date: {', '.join(missing)}. "
                "Materialise them and what follows them, or run the whole job. If the graph lacks "
                "them, reload its definitions"
            )
        for other in outdated:
            other._begin(run, [other.name])
            other._note_done(run, 0.0)

    def _inputs(self, run: Run) -> Iterator[Any]:
        for name in inspect.signature(self.work).parameters:
            if name in catalogue.TABLES:
                yield run.store.read(name)
            else:
                yield run if name == "run" else getattr(run, name)

    def _begin(self, run: Run, outdated: list[str]) -> None:
        """Clears its earlier results, of which a recalibration has none."""
        if run.record.job == RECALIBRATION:
            return
        run.note_changed(self.tables)
        store = run.store
        store.empty(self.tables)
        store.delete("checks", asset=self.name)
        store.execute("DELETE FROM steps WHERE list_contains(?, step)", [outdated])
        if self.group in ("raw", "validated"):
            for table in ("input_files",) if self.group == "raw" else ("rejects", "input_readings"):
                store.delete(table, input=self.name.removeprefix("raw_"))

    def _note_done(self, run: Run, seconds: float) -> None:
        done = [self.name, run.record.run_id, run.settings_hash, seconds]
        run.store.execute("INSERT INTO steps VALUES (?, ?, ?, ?)", done)

    def perform(self, run: Run) -> Outcome:
        started, store = time.perf_counter(), run.store
        with store.transaction():
            self._prepare(run)
            self._begin(run, [self.name, *self.dependants()])
        if self.name == PUBLISHED:
            return self.work(*self._inputs(run))
        # One commit for all of a step's writing, as each makes DuckDB wait for the disk.
        with store.transaction():
            return self._compute(run, started)

    def _compute(self, run: Run, started: float) -> Outcome:
        outcome, store = Outcome({"skipped": "nothing is configured"}), run.store
        if self.needs(run.settings):
            if self.doing:
                run.say(self.doing)
            outcome = self.work(*self._inputs(run))
        for table, rows in outcome.tables.items():
            if groups := outcome.groups.get(table):
                store.clear([table], groups=groups)
            store.append(table, rows)
        run.note_changed(self.tables)
        outcome.figures = {f"{t} rows": store.count(t) for t in self.tables} | outcome.figures
        checks = [
            (self.name, name, found.passed, self.checks[name].blocking, found.detail)
            for name, found in outcome.checks.items()
        ]
        columns = ["asset", "name", "passed", "blocking", "detail"]
        store.append("checks", pl.DataFrame(checks, columns, orient="row"))
        self._note_done(run, time.perf_counter() - started)
        return outcome


def _depth(own: Step) -> int:
    return len(own.ancestors())


def steps_of(settings: Settings | None) -> list[Step]:
    """Those that the project has, each after its ancestors. Without settings, all of them."""
    own = (step for step in STEPS.values() if settings is None or step.needs(settings))
    return sorted(own, key=lambda step: (_STAGES.index(step.group), _depth(step)))


def step(
    group: str, *, after: tuple[str, ...], writes: tuple[str, ...] = (), **options: Any
) -> Callable[[Work], Work]:
    """Register a function as the step of its name. Its docstring describes the asset."""

    def register(work: Work) -> Work:
        STEPS[work.__name__] = Step(work.__name__, group, after, writes, work, **options)
        return work

    return register
