"""Unpacking an earlier release's projects, and comparing today's results with theirs."""

import functools
import json
import shutil
import tarfile
import tempfile
from pathlib import Path

import duckdb
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

from tests.support import Project, cli

# The results that every release has.
RESULTS = (
    "policies",
    "premiums",
    "valuation",
    "reserves",
    "policy_risk",
    "totals",
    "cashflows",
    "scenarios",
    "joint_life_table",
    "models",
)
# Under a couple model, releases 1 and 2 left out the policies that it cannot value.
RISK_OF_OTHER_MODELS = "portfolio_risk WHERE model NOT IN ('independent', 'copula', 'markov')"
# A likelihood is flat at its peak, so another processor's rounding moves θ in its seventh digit.
REFITTED = 1e-5
# An enumeration may gain labels.
_COLUMNS = (
    "SELECT table_name, column_name, split_part(data_type, '(', 1) "
    "FROM duckdb_columns() WHERE NOT internal"
)
_JSON = cs.matches("^(parameters|estimates)$") & cs.string()


def unpack(name, folder):
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@functools.cache
def _opened(path):
    return duckdb.connect(shutil.copy(path, tempfile.mkdtemp(dir=path.parents[2])), read_only=True)


class StoredRun:
    """A run's file as its release left it, read without jointlife."""

    def __init__(self, root, run_id):
        self.root, self.id = root, run_id
        self.path = next(root.glob(f"runs/{run_id}*.duckdb"))

    def sql(self, query):
        return _opened(self.path).sql(query).pl()

    @property
    def relations(self):
        """The names of its tables and views."""
        return sorted(set(self.sql(_COLUMNS)["table_name"]))

    def copy_of_project(self, folder):
        project = Project(folder)
        shutil.copytree(self.root, folder, symlinks=True, dirs_exist_ok=True)
        return project

    def copy_of_project_before(self, later, folder):
        """The project with this run still published, and the `later` run's inputs waiting."""
        project = self.copy_of_project(folder)
        for path in [*folder.glob(f"runs/{later.id}*"), folder / "warehouse.duckdb"]:
            path.unlink()
        (folder / "warehouse.duckdb").symlink_to(self.path.relative_to(self.root))
        return project


def assert_stands(now, before, within=1e-7):
    """The same rows in the same order. Columns may have been added."""
    assert before.height
    now = now.select(before.columns)
    for name in before.select(_JSON).columns:
        for new, old in zip(now[name], before[name], strict=True):
            assert json.loads(new) == _approximately(json.loads(old), within)
    now, before = now.drop(_JSON), before.drop(_JSON)
    assert_frame_equal(now, before, rel_tol=within, abs_tol=within, categorical_as_str=True)


def _approximately(value, within):
    if isinstance(value, dict):
        return {key: _approximately(item, within) for key, item in value.items()}
    if isinstance(value, list):
        return [_approximately(item, within) for item in value]
    return pytest.approx(value, rel=within, abs=1e-12) if isinstance(value, float) else value


def _in_order(frame):
    """By the labels and whole numbers first, as rounding must not change the order."""
    frame = frame.with_columns(cs.enum().cast(pl.String), cs.categorical().cast(pl.String))
    return frame.sort(~(cs.float() | cs.nested()), cs.float())


def assert_rows_stand(project, run, relation, within=1e-7):
    """`relation` is anything that can follow FROM."""
    before = run.sql(f"FROM {relation}")
    now = project.sql(f"FROM {relation}").select(before.columns)
    try:
        assert_stands(_in_order(now), _in_order(before), within)
    except AssertionError as error:
        error.add_note(f"in {relation}")
        raise


def assert_results_stand(project, run, relations, within=1e-7):
    """These relations have the stored run's values, and no column has lost its name or type."""
    for relation in relations:
        assert_rows_stand(project, run, relation, within)
    assert set(run.sql(_COLUMNS).rows()) <= set(project.sql(_COLUMNS).rows())


def assert_risk_is_the_whole_books(project, run):
    """Each policy's stored moments count under the model, or else under the first that has any."""
    for model in project.sql("SELECT DISTINCT model FROM liability")["model"]:
        expected = run.sql(
            f"""SELECT count(*), sum(mean), sqrt(sum(std_dev ^ 2)) FROM (
                    FROM policy_risk JOIN models USING (model) QUALIFY 1 = row_number()
                    OVER (PARTITION BY policy_id ORDER BY model <> '{model}', model_no)
                )"""
        )
        risk = project.sql(
            f"SELECT policies, mean, std_dev FROM portfolio_risk WHERE model = '{model}'"
        )
        assert risk.row(0) == pytest.approx(expected.row(0), rel=REFITTED), model


def assert_recalibrated_with_no_change(project, run):
    """No step's result is the stored run's, and only the new fits' rounding moves a reserve."""
    assert not project.sql("FROM steps")["run_id"].str.starts_with(run.id).any()
    moves = project.sql("FROM analysis_of_change")
    reserves = dict(project.sql("SELECT model, sum(reserve) FROM totals GROUP BY 1").rows())
    assert set(moves["model"]) == set(reserves)
    for model, step, change in moves.select("model", "step", "change").rows():
        limit = REFITTED * abs(reserves[model]) if step == "dependence" else 1e-4
        assert abs(change) < limit, (model, step)


def assert_can_be_queried(run, folder):
    """`jointlife sql` finds all the rows of every table and view, and `runs` lists the run."""
    names, output = run.relations, folder / "counts.parquet"
    counts = " UNION ALL ".join(f"SELECT '{name}' AS name, count(*) FROM {name}" for name in names)
    assert cli("sql", counts, "--project", run.root, "--run", run.id, "--output", output)[0] == 0
    assert len(names) > 50
    assert sorted(pl.read_parquet(output).rows()) == sorted(run.sql(counts).rows())
    assert run.id in cli("runs", run.root)[1]
