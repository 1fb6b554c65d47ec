"""Each input file once, under its hash, so that the bytes validated are the bytes recorded."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.files import copy_settled, flush, move, sha256


@dataclass(frozen=True)
class KeptInputs:
    folder: Path
    private: Path

    @property
    def _added(self) -> Path:
        """Lists what was kept since the last sweep, as a killed run leaves no record of it."""
        return self.private / "added inputs"

    def _holds(self, digest: str) -> bool:
        return (self.folder / digest).is_file() and sha256(self.folder / digest) == digest

    def keep(self, path: Path, work: Path) -> str:
        """A copy that is already kept stays untouched, unless it is no longer whole."""
        sizes = {copy.stat().st_size for copy in self.folder.iterdir() if copy.is_file()}
        if path.stat().st_size in sizes and self._holds(digest := sha256(path)):
            return digest
        copy_settled(path, copy := work / "input")
        digest = sha256(copy)
        if not (self.folder / digest).exists():
            with self._added.open("a") as journal:
                journal.write(f"{digest}\n")
        move(copy, self.folder / digest)
        return digest

    def flush(self, record: RunRecord) -> None:
        for path in (self.folder / digest for digest in record.hashes):
            # One that somebody has made read-only is on the disk already.
            with suppress(PermissionError, FileNotFoundError):
                flush(path)
        flush(self.folder)

    def faults(self, record: RunRecord) -> list[str]:
        return [
            f"the kept copy of {entry['file']} is missing or altered: runs/inputs/{entry['sha256']}"
            for entry in record.inputs
            if not self._holds(entry["sha256"])
        ]

    def sweep(self, needed: Iterable[RunRecord], others: Iterable[RunRecord]) -> None:
        """Only what is known to have come with the other runs is removed."""
        spare = {digest for record in others for digest in record.hashes}
        spare |= set(self._added.read_text().split()) if self._added.exists() else set()
        spare -= {digest for record in needed for digest in record.hashes}
        for path in (path for path in self.folder.iterdir() if path.name in spare):
            with suppress(PermissionError):
                path.unlink()
        self._added.unlink(missing_ok=True)
