"""A project as part of a team's own Dagster deployment."""

from os import PathLike
from pathlib import Path

import dagster as dg

from jointlife.pipelines.definitions import build_defs
from jointlife.pipelines.opening import Caller
from jointlife.report import render


def dagster_definitions(project: str | PathLike[str], prefix: str = "") -> dg.Definitions:
    """The assets, checks, jobs, schedule and sensor of the project in that folder.

    A `prefix` goes before each of their names, to keep them apart from the deployment's others.
    """
    return build_defs(Path(project).resolve(), Caller(render), prefix)
