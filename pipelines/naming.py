"""A project's names in Dagster. A prefix keeps them apart from a team's, and another project's."""

from dataclasses import dataclass

import dagster as dg


@dataclass(frozen=True)
class Names:
    prefix: str = ""

    def of(self, name: str) -> str:
        """For a job, an op, a resource, a schedule or a sensor."""
        return f"{self.prefix}_{name}" if self.prefix else name

    def tag(self, name: str) -> str:
        return f"jointlife/{self.of(name)}"

    def step(self, op_name: str) -> str:
        return op_name.removeprefix(self.of(""))

    def key(self, name: str) -> dg.AssetKey:
        return dg.AssetKey([self.prefix, name] if self.prefix else name)
