"""The Dagster code location. JOINTLIFE_PROJECT names the project's folder."""

import os
from pathlib import Path

from jointlife.report import render
from pipelines.definitions import build_defs
from pipelines.session import Session

defs = build_defs(Session(Path(os.environ.get("JOINTLIFE_PROJECT", ".")).resolve(), render))
