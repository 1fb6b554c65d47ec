"""What the steps of one run share: its settings, its draft warehouse and its outcome."""

import hashlib
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import polars as pl
from jointlife.engine.basis.basis import TABLES, ValuationBasis
from jointlife.engine.estimation.sample import Mapper
from jointlife.warehouse.archive import seal
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.archive.publisher import Renderer
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.config.sources import File, find_files
from jointlife.warehouse.errors import StorageError
from jointlife.warehouse.inputs.reader import Reader
from jointlife.warehouse.presentation.highlights import Highlights
from jointlife.warehouse.progress import Progress, Say, in_lines
from jointlife.warehouse.store.policy_batches import Batches
from jointlife.warehouse.store.store import Store

Result = TypeVar("Result")


def basis_in(store: Store, settings: Settings, today: date) -> ValuationBasis:
    return ValuationBasis(settings, {table: store.read(table) for table in TABLES}, today)


def basis_of(store: Store, record: RunRecord) -> ValuationBasis:
    """The basis on which a finished run valued its policies."""
    assert record.valuation_date is not None
    return basis_in(store, record.settings(), record.valuation_date)


@dataclass(frozen=True)
class Step:
    """What Dagster's definition of an asset says of it."""

    parents: frozenset[str]
    tables: tuple[str, ...]
    checks: dict[str, bool]  # whether each one's failure stops or holds the run
    calibrates: bool  # whether a revaluation keeps its result


@dataclass
class Run:
    settings: Settings
    today: date
    record: RunRecord
    archive: Archive
    store: Store
    previous: RunRecord | None  # the published run that this one is compared with
    steps: Mapping[str, Step]  # every asset, whether or not this project uses it
    render: Renderer
    spread: Mapper = map
    spread_long: Mapper = map  # slower to start, and faster once it has
    say: Say = lambda text: None
    recorded_files: Callable[[str], list[File]] | None = None  # when a run is repeated
    progress: Progress | None = None  # instead of lines through `say`
    keeps_fits: bool = False  # whatever has become of their files, as a revaluation does
    step: str = ""  # the one at work
    highlights: Highlights | None = None  # once the run is sealed
    bad_input: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    checks_not_run: list[tuple[str, str, str]] = field(default_factory=list)  # step, check and why
    resources: ExitStack = field(default_factory=ExitStack)  # closed when the run ends
    file_hashes: dict[Path, str] = field(default_factory=dict)  # so that each is read once
    _basis: ValuationBasis | None = None

    @cached_property
    def settings_hash(self) -> str:
        """Of everything that can change a number."""
        others = {"gate", "history", "report", "automation", "calendar", "notify", "compute"}
        text = self.settings.model_dump_json(exclude=others)
        text += str(self.settings.compute.reserves_by_year)
        return hashlib.sha256(f"{self.today}{text}".encode()).hexdigest()[:16]

    @cached_property
    def before(self) -> Store | str | None:
        """The previous run's file; or why it cannot be trusted; or None if there never was one."""
        # With a calendar, the loss of the latest date's file says nothing of the date before.
        matters = not self.record.calendar or self.archive.unrecorded()
        if matters and (lost := self.archive.lost_publication()):
            return lost
        if self.previous is None:
            return None
        try:
            path = self.archive.file_of(self.previous)
            store = self.resources.enter_context(self.archive.snapshot(path, self.archive.work))
        except StorageError as error:
            return str(error).removesuffix("; run again")
        why = seal.broken(store, self.previous)
        return f"in the published run, {self.previous.run_id[:8]}, {why}" if why else store

    def find(self, setting: str) -> list[File]:
        if self.recorded_files:
            return self.recorded_files(setting)
        return find_files(self.settings.sources()[setting], self.archive.root, setting)

    def ingested(self, setting: str) -> list[File]:
        """The kept copies of a setting's files."""
        rows = self.store.read("input_files").filter(setting=setting).select("file", "sha256")
        return [File(name, self.archive.inputs / digest) for name, digest in rows.iter_rows()]

    @property
    def reader(self) -> Reader:
        return Reader(self.settings, self.today, self.ingested)

    @property
    def basis(self) -> ValuationBasis:
        """Kept while its tables stand, as its models remember what they have solved."""
        self._basis = self._basis or basis_in(self.store, self.settings, self.today)
        return self._basis

    def note_changed(self, tables: Collection[str]) -> None:
        if set(tables) & set(TABLES):
            self._basis = None

    def batches(self, size: int | None = None, condition: str = "true") -> Batches:
        """A `size` is for work on each policy apart, which needs smaller batches."""
        usual = self.settings.compute.batch_size
        return Batches(
            self.store,
            min(usual, size or usual),
            condition,
            one_by_one=size is not None,
            by_member=self.settings.charges_members,
        )

    def over_policies(
        self,
        label: str,
        work: Callable[[Any], Result],
        batches: Batches | None = None,
        prepare: Callable[[pl.DataFrame], Any] | None = None,
    ) -> Iterator[Result]:
        """The work's result for each batch of the policies in force, in order.

        `prepare` runs here first, where it can read the warehouse.
        """
        batches, sizes = batches or self.batches(), deque[int]()

        def counted() -> Iterator[Any]:
            for batch in batches:
                sizes.append(batch.height)
                yield prepare(batch) if prepare else batch

        spread = self.spread_long if batches.take_long else self.spread
        with (self.progress or partial(in_lines, self.say))(label, batches.policies) as advance:
            for result in spread(work, counted()):
                yield result
                advance(sizes.popleft())
