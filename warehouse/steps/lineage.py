"""Which steps' results in a draft may still be built on.

A run of chosen steps begins with the results of earlier runs. The table `steps` has a row for each
result, with a stamp: a hash of all that the step used. A result is current while its row is there
and its stamp is today's. A step that ends with a new stamp removes the rows of those that follow.
"""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter

from jointlife.warehouse.errors import InputError
from jointlife.warehouse.steps import ingesting
from jointlife.warehouse.steps.run import Run

# These compare the run with the published one, so they are out of date once another is published.
_COMPARING = ("analysis_of_change", "gate", "report")
# These keep nothing in the draft: whichever step needs them works them out again.
_NOT_STORED = ("mortality", "sealed", "published")


@dataclass(frozen=True)
class Lineage:
    run: Run

    @cached_property
    def _ancestors(self) -> dict[str, set[str]]:
        """Of each step, with parents before their children."""
        ancestors: dict[str, set[str]] = {}
        parents = {name: sorted(step.parents) for name, step in self.run.steps.items()}
        for name in TopologicalSorter(parents).static_order():
            ancestors[name] = set(parents[name]).union(*(ancestors[p] for p in parents[name]))
        return ancestors

    def _followers(self, name: str) -> set[str]:
        """The steps that a new result outdates. A new life table alone does not outdate a fit."""
        children = [
            child
            for child, step in self.run.steps.items()
            if name in step.parents and (self.run.steps[name].calibrates or not step.calibrates)
        ]
        return set(children).union(*map(self._followers, children))

    def _stamp(self, name: str, files: list[tuple[str, ...]]) -> str:
        run, settings, sources = self.run, self.run.settings, {name, *self._ancestors[name]}
        used = [run.record.version, run.settings_hash]
        used += sorted(str(file) for file in files if f"raw_{file[0]}" in sources)
        if name in _COMPARING:
            used += [run.previous.run_id if run.previous else ""]
            used += [settings.model_dump_json(include={"gate": True, "history": True})]
        return hashlib.sha256(json.dumps(used).encode()).hexdigest()[:16]

    def _files(self) -> list[tuple[str, ...]]:
        return self.run.store.rows("SELECT input, setting, file, sha256 FROM input_files")

    def _why_outdated(self, name: str, run_id: str, stamp_matches: bool) -> str | None:
        """Of a result that is in the draft."""
        run, calibrates = self.run, self.run.steps[name].calibrates
        if calibrates and (run.keeps_fits or name in run.settings.unused_steps):
            return None
        is_earlier_reading = name.startswith("raw_") and run_id != run.record.run_id
        if is_earlier_reading and (file := ingesting.changed_file(run, name.removeprefix("raw_"))):
            return f"{file} has changed"
        if stamp_matches or calibrates:
            return None
        if name in _COMPARING:
            return "the settings have changed, or another run has been published"
        return "the settings or the valuation date have changed"

    def require_ancestors(self, name: str) -> None:
        """Refuses to let a step build on results that are missing or out of date."""
        self._require(name, self._ancestors[name] - set(_NOT_STORED))

    def require_current(self, name: str) -> None:
        self._require(f"A check of {name}", {name, *self._ancestors[name]} - set(_NOT_STORED))

    def _require(self, name: str, needed: set[str]) -> None:
        run, outdated, files = self.run, dict[str, str](), self._files()
        done = {
            step: row for step, *row in run.store.rows("SELECT step, run_id, settings FROM steps")
        }
        for ancestor in (step for step in self._ancestors if step in needed):
            cause: str | None = "some steps have not been computed"
            if ancestor in done:
                run_id, stamp = done[ancestor]
                cause = self._why_outdated(ancestor, run_id, stamp == self._stamp(ancestor, files))
            if cause and ancestor in run.settings.unused_steps:
                self.begin(ancestor)
                files = self._files()
                self._note_done(ancestor, 0.0)
            elif cause and ancestor == f"raw_{name}":
                # Dagster's "From failure" begins after the raw file, which the user has mended.
                self.begin(ancestor)
                ingesting.keep_files(run, name)
                files = self._files()
                self.finish(ancestor, 0.0, None)
            elif cause:
                outdated[ancestor] = cause
        if outdated:
            again = set(outdated).union(*map(self._followers, outdated)) & needed
            listed = [step for step in self._ancestors if step in again - run.settings.unused_steps]
            raise InputError(
                f"{name} cannot build on earlier results, as {next(iter(outdated.values()))}. "
                f"Missing or out of date: {', '.join(listed)}. Materialise those and what follows "
                "them, or run the whole job. If the graph lacks them, reload its definitions"
            )

    def begin(self, name: str) -> str | None:
        """Clears the step's earlier result, and gives that result's stamp."""
        store, tables = self.run.store, self.run.steps[name].tables
        stamp: str | None = store.value("SELECT settings FROM steps WHERE step = ?", [name])
        store.empty(tables)
        store.delete("checks", asset=name)
        store.delete("steps", step=name)
        if name.startswith("raw_"):
            store.delete("input_files", input=name.removeprefix("raw_"))
        elif f"raw_{name}" in self.run.steps:
            store.delete("rejects", input=name)
            store.delete("input_readings", input=name)
        self.run.note_changed(tables)
        return stamp

    def _note_done(self, name: str, seconds: float) -> str:
        stamp = self._stamp(name, self._files())
        row = [name, self.run.record.run_id, stamp, seconds]
        self.run.store.execute("INSERT INTO steps VALUES (?, ?, ?, ?)", row)
        return stamp

    def finish(self, name: str, seconds: float, earlier_stamp: str | None) -> None:
        """A step that used just what it used before has the same result, and outdates nothing."""
        self.run.note_changed(self.run.steps[name].tables)
        if name not in _NOT_STORED and self._note_done(name, seconds) != earlier_stamp:
            followers = sorted(self._followers(name))
            self.run.store.execute("DELETE FROM steps WHERE list_contains(?, step)", [followers])
