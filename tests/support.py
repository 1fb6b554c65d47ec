"""Inputs and helpers that several test modules share."""

import contextlib
import functools
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from datetime import date
from importlib import resources
from pathlib import Path
from unittest import mock

import dagster as dg
import duckdb
import numpy as np
import polars as pl
import pytest
from jointlife.pipelines import config
from jointlife.pipelines.definitions import SILENT, build_defs
from jointlife.pipelines.instance import open_instance
from jointlife.pipelines.opening import Caller
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RECALIBRATION

import jointlife
from jointlife import Copula, Markov, summary
from jointlife.cli import main
from jointlife.commands.running import executed
from jointlife.report import render

EXAMPLE = Path(str(resources.files("jointlife.example") / "files"))
EXPECTED = Path(__file__).parent / "expected"
TABLE = pl.read_csv(EXAMPLE / "life_table.csv")
QX = {sex: np.append(TABLE.filter(sex=sex)["qx"].to_numpy()[:-1], 1.0) for sex in "MF"}
POLAND = Markov(0.0706, 0.1155, -0.0212, 0.2817)
MODELS = {
    "independent": Copula(),
    "clayton": Copula("clayton", 0.37),
    "gumbel": Copula("gumbel", 1.5, "survival"),
    "markov": POLAND,
}
MODELS_TOML = """
[models.independent]
kind = "independent"
[models.clayton]
kind = "copula"
family = "clayton"
theta = 0.37
[models.gumbel]
kind = "copula"
family = "gumbel"
theta = 1.5
orientation = "survival"
[models.markov]
kind = "markov"
alpha01 = 0.0706
alpha02 = 0.1155
alpha13 = -0.0212
alpha23 = 0.2817
"""
# Rate tables and comparisons take most of a small run's time.
QUICK = "\n[rates]\nproducts = []\n[comparison]\nages = []\n"
COMMAND = str(Path(sys.executable).with_name("jointlife"))


def blocks(language, markdown):
    return re.findall(rf"```{language}\n(.*?)```", markdown, re.S)


def published_data(name):
    if not (folder := os.environ.get("JOINTLIFE_TEST_DATA")):
        pytest.skip("JOINTLIFE_TEST_DATA does not name the folder of other publishers' files")
    return Path(folder) / name


def alive(sex, age, times, qx=None):
    """Survival from an exact age."""
    return survival(sex, 0, age + np.asarray(times), qx) / survival(sex, 0, np.array(age), qx)


def policies(*rows, **common):
    """A portfolio from what differs between its policies; the rest is a couple aged 60 and 57."""
    usual = {"product": "joint_annuity", "amount": 1.0, "age_x": 60, "age_y": 57} | common
    listed = [{"policy_id": f"P{i}"} | usual | row for i, row in enumerate(rows or [{}], 1)]
    return pl.DataFrame(listed, infer_schema_length=None)


def one(model=None, interest=0.03, table=TABLE, options=None, **policy):
    """The values of one policy under one model."""
    frame = jointlife.value(
        policies(policy), table, interest, {"m": model or Copula()}, **options or {}
    )
    return frame.row(0, named=True)


def survival(sex, age, times, qx=None):
    """k-year survival by the plain product of 1 - q, with a constant force within each year."""
    rates = (QX[sex] if qx is None else qx)[age:]
    lx = np.append(1, np.cumprod(1 - rates))
    whole = np.minimum(np.floor(times).astype(int), len(rates))
    q, part = np.append(rates, 1)[whole], times - np.floor(times)
    return lx[whole] * np.where(q < 1, (1 - q) ** part, 1 - part)


def cli(*arguments):
    """Exit status and output of a command run in this process."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        status = main([str(argument) for argument in arguments])
    return status, output.getvalue()


def start(*arguments, **options):
    """A command in a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([COMMAND, *map(str, arguments)], **pipes | options)


@functools.lru_cache(2)
def _copy_of(path, changed_at):
    """Opening a warehouse takes far longer than a query, and the file itself must stay free."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return duckdb.connect(shutil.copy(path, folder), read_only=True)


@functools.cache
def in_memory():
    """One instance of Dagster for all the tests, as each takes a tenth of a small run to make."""
    return dg.DagsterInstance.ephemeral()


@functools.cache
def forgetful():
    """For the runs whose events no test reads, as storing those takes a fifth of a small run."""
    instance = dg.DagsterInstance.ephemeral()
    instance.handle_new_event = lambda *_, **__: None
    return instance


class Project:
    """A folder with the example's life table."""

    def __init__(self, root):
        self.root = Path(root)
        self.archive = Archive(self.root)
        self.write("life_table.csv", TABLE)

    def copy(self, folder):
        return Project(shutil.copytree(self.root, folder, symlinks=True))

    def write(self, name, content):
        text = content.write_csv() if isinstance(content, pl.DataFrame) else content
        (self.root / name).write_text(text, "utf-8")

    def configure(self, rest="", basis="interest = 0.03", quick=True, **inputs):
        """Each input is a path, or the content of a file to be named after it, or a dict that has
        either as `path` beside its options."""
        lines = []
        for name, content in ({"life_table": Path("life_table.csv")} | inputs).items():
            options = dict(content) if isinstance(content, dict) else {"path": content}
            if not isinstance(content := options.pop("path"), Path):
                self.write(f"{name}.csv", content)
                content = Path(f"{name}.csv")
            listed = "".join(
                f", {key} = {value if isinstance(value, date) else repr(value)}"
                for key, value in options.items()
            )
            lines.append(
                f"{name} = {{ path = '{content}'{listed} }}" if listed else f"{name} = '{content}'"
            )
        text = "\n".join(["[inputs]", *lines, "[basis]", basis, rest, QUICK * quick])
        self.write("jointlife.toml", text)
        return self

    def _executed(self, job, render=lambda *_: ("", {})):
        """As `jointlife run` does, but without Dagster's record of it."""
        caller = Caller(render, lambda text: None)
        return executed(config.load(self.root), caller, job, forgetful())

    def attempt(self, job=RECALIBRATION):
        return self._executed(job).record

    def run(self, job=RECALIBRATION):
        record = self.attempt(job)
        assert record.status == "published", record.reason
        return self

    def held(self):
        record = self.attempt()
        assert record.status == "held", record.reason
        return record

    def in_dagster(self, job=RECALIBRATION, selection=None, instance=None):
        """As the UI runs it. Gives the run's record, and Dagster's result."""
        definitions = build_defs(self.root, Caller(lambda *_: ("", {})))
        result = definitions.resolve_job_def(job).execute_in_process(
            SILENT,
            instance or in_memory(),
            raise_on_error=False,
            asset_selection=selection and [dg.AssetKey(name) for name in selection],
        )
        return self.archive.records()[-1], result

    def computed(self, *assets):
        """Runs only these assets and what they stand on. Gives a way to query their tables."""
        graph = build_defs(self.root, Caller(render)).resolve_asset_graph()
        needed = dg.AssetSelection.assets(*assets).upstream().resolve(graph)
        record, _ = self.in_dagster(selection=[key.path for key in needed])
        assert record.status == "partial", record.reason
        draft = self.archive.unfinished
        return lambda query: _copy_of(draft, draft.stat().st_mtime_ns).sql(query).pl()

    def summarised(self):
        """A run without its report. Gives its summary."""
        run = self._executed(RECALIBRATION)
        assert run.record.status == "published", run.record.reason
        return summary.describe(run.record, run.highlights, self.root)

    def reported(self):
        """A run with its report. Gives its summary and its page."""
        run = self._executed(RECALIBRATION, render)
        assert run.record.status == "published", run.record.reason
        page = self.archive.report_of(run.record).read_text("utf-8")
        return summary.describe(run.record, run.highlights, self.root), page

    def in_the_ui(self):
        """Each run's status in the project's own Dagster instance, oldest first."""
        with mock.patch.dict(os.environ), open_instance(self.root) as instance:
            return {run.run_id: run.status.value for run in instance.get_runs(ascending=True)}

    def sql(self, query):
        path = self.archive.link
        if not [*self.root.glob("*.wal"), *self.root.glob("runs/*.wal")]:
            return _copy_of(path.resolve(), path.stat().st_mtime_ns).sql(query).pl()
        with duckdb.connect(path, read_only=True) as connection:
            return connection.sql(query).pl()

    def value(self, query):
        return self.sql(query).item()


def amount(project):
    return project.value("SELECT DISTINCT amount FROM policies JOIN valuation USING (policy_id)")


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)
