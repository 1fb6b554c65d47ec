"""The Dagster code location. JOINTLIFE_PROJECT names the project's folder."""

import os

import dagster as dg

from jointlife.deployment import dagster_definitions

# The executor is for Materialize, which would otherwise start a process for each step.
defs = dg.Definitions.merge(
    dagster_definitions(os.environ.get("JOINTLIFE_PROJECT", ".")),
    dg.Definitions(executor=dg.in_process_executor),
)
