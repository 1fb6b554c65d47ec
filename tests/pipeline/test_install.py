"""The wheel, used from a folder whose own modules have the names of jointlife's parts."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import Project, blocks, cli, start

CHECKOUT = Path(__file__).parents[2]
PARTS = ("assets", "engine", "pipelines", "warehouse")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    # From a copy, as setuptools leaves its work beside the source.
    source, folder = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("installed")
    for part in ("jointlife", *PARTS):
        shutil.copytree(CHECKOUT / part, source / part, ignore=shutil.ignore_patterns("__*e__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(build, check=True, capture_output=True)
    shutil.unpack_archive(next(source.glob("dist/*.whl")), folder, "zip")
    return folder


@pytest.fixture
def as_user(installed, tmp_path):
    (tmp_path / "assets").mkdir()
    (tmp_path / "pipelines").mkdir()
    for name in ("assets/__init__.py", "pipelines/__init__.py", "engine.py", "warehouse.py"):
        (tmp_path / name).write_text("owner = 'the user'\n")
    path = os.pathsep.join([str(tmp_path), str(installed)])
    usual = {name: value for name, value in os.environ.items() if name != "POLARS_ENGINE_AFFINITY"}
    return {"cwd": tmp_path, "env": usual | {"PYTHONPATH": path}}


def files_in(folder):
    found = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder) for path in found if path.is_file()}


def test_the_wheel_holds_every_file_under_one_name(installed):
    assert [path.name for path in installed.iterdir() if "-info" not in path.name] == ["jointlife"]
    parts = {part / path for part in PARTS for path in files_in(CHECKOUT / part)}
    assert files_in(installed / "jointlife") == files_in(CHECKOUT / "jointlife") | parts


def test_the_wheels_parts_and_the_users_own_modules_import_side_by_side(installed, as_user):
    code = """
import jointlife.engine.core.errors, jointlife.warehouse.errors
import assets, engine, pipelines, warehouse
assert {module.owner for module in (assets, engine, pipelines, warehouse)} == {"the user"}
print(jointlife.engine.__file__)
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True, **as_user)
    assert output.startswith(str(installed))


def test_the_wheel_runs_the_example_that_the_docs_show(as_user):
    process = start("run", **as_user)
    output = process.communicate()[0]
    assert process.returncode == 0 and "Copula: joe, survival" in output, output
    example = Project(as_user["cwd"] / "example")
    assert example.value("SELECT count(DISTINCT policy_id) FROM valuation") == 10_000
    assert example.value("SELECT count(DISTINCT model) FROM valuation") == 3
    assert [*example.in_the_ui().values()] == ["SUCCESS"] and "telemetry" not in output.lower()
    assert example.value("SELECT bool_and(passed) FROM checks")
    report = example.archive.report_of(example.archive.current())
    page = report.read_text("utf-8")
    assert page.count("<img") == 4 and "The movement" not in page
    # The README's first screen is this run's own words.
    for line in blocks("text", (CHECKOUT / "README.md").read_text("utf-8"))[0].splitlines():
        assert line in output
    queries = blocks("sql", (CHECKOUT / "docs" / "results.md").read_text("utf-8"))
    assert len(queries) > 5
    for query in queries:
        status, rows = cli("sql", query, "--project", example.root)
        assert status == 0 and len(rows.splitlines()) > 2, (query, rows)
