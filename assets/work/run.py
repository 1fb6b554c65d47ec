"""What the steps of one run share: its settings, its draft warehouse and its outcome."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from assets.settings import Settings
from assets.work.highlights import Highlights
from assets.work.inputs import Reader
from assets.work.recipe import TABLES, Recipe
from engine.estimation.sample import Mapper
from warehouse.archive import Archive
from warehouse.history import RunRecord
from warehouse.policy_batches import Batches
from warehouse.sources import File, find_files
from warehouse.store import Store

Result = TypeVar("Result")
# From a run's warehouse and record: its HTML, and SVG pictures by title.
Renderer = Callable[[Store, RunRecord], tuple[str, dict[str, bytes]]]


@dataclass(frozen=True)
class Finding:
    """A check's outcome."""

    passed: bool
    detail: str


@dataclass
class Outcome:
    """A step's key figures and checks; a declared check that is missing did not apply."""

    figures: dict[str, Any] = field(default_factory=dict)
    checks: dict[str, Finding] = field(default_factory=dict)


def recipe_in(store: Store, settings: Settings, today: date) -> Recipe:
    return Recipe(settings, {table: store.read(table) for table in TABLES}, today)


@dataclass
class Run:
    settings: Settings
    today: date
    record: RunRecord
    archive: Archive
    store: Store
    draft: Path
    previous: RunRecord | None  # the run published when this one began
    parse: Callable[[str], Settings]  # reads another run's configuration
    render: Renderer
    spread: Mapper = map
    say: Callable[[str], None] = lambda text: None
    recorded_files: Callable[[str], list[File]] | None = None  # when a run is repeated
    highlights: Highlights | None = None
    bad_input: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    _recipe: Recipe | None = None

    @cached_property
    def settings_hash(self) -> str:
        """Of everything that can change a number."""
        text = self.settings.model_dump_json(exclude={"gate", "history", "automation", "compute"})
        return hashlib.sha256(f"{self.today}{text}".encode()).hexdigest()[:16]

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

    def recipe(self) -> Recipe:
        """Kept while its tables stand, as its models remember what they have solved."""
        fresh, kept = recipe_in(self.store, self.settings, self.today), self._recipe
        if kept is None or not all(kept.tables[name].equals(fresh.tables[name]) for name in TABLES):
            self._recipe = kept = fresh
        return kept

    def batches(self) -> Batches:
        size, shared = self.settings.compute.batch_size, self.recipe().mortality.is_period
        return Batches(self.store, size, one_gap=not shared)

    def over_policies(
        self, label: str, work: Callable[..., Result], *arguments: Any
    ) -> Iterator[Result]:
        """`work(*arguments, batch)` for each batch of the policies in force, in order."""
        batches = self.batches()
        total = len(batches)
        for done, result in enumerate(self.spread(partial(work, *arguments), iter(batches)), 1):
            if total > 1:
                self.say(f"{label}: batch {done} of {total}")
            yield result
