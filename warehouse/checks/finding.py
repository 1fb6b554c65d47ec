"""A check's outcome."""

from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Finding:
    passed: bool | None  # None where the check does not apply, which is not a pass
    detail: str

    @property
    def concern(self) -> str | None:
        return None if self.passed or self.passed is None else self.detail

    @classmethod
    def not_run(cls, why: str) -> Self:
        return cls(None, f"Not run, as {why}")

    @classmethod
    def unless(cls, concern: str | None, otherwise: str) -> Self:
        """A pass, unless there is a concern."""
        return cls(not concern, concern or otherwise)

    @classmethod
    def within(cls, gap: float, what: str, limit: float) -> Self:
        return cls(bool(gap <= limit), f"The largest {what} is {gap:.1e}; the limit is {limit:.0e}")
