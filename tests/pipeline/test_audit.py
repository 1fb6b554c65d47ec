"""Runs that are edited, damaged or mislaid, and what notices it."""

import hashlib
import json
import shutil
import subprocess
import sys
import zipfile

import duckdb
import polars as pl
import pytest
from jointlife.warehouse.archive import seal
from jointlife.warehouse.archive.history import REVALUATION
from jointlife.warehouse.errors import StorageError

from tests.support import EXAMPLE, Project, amount, cli, policies

FIT = "[fit.copula]\nfamilies = ['frank']\norientations = ['distribution']\n"
GATE = "[gate]\nmax_reserve_change = 0.05\n"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("sealed"))
    couples = pl.read_csv(EXAMPLE / "couples.csv")
    return project.configure(FIT + GATE, portfolio=policies(duration=1), lifetimes=couples).run()


@pytest.fixture
def project(fitted, tmp_path):
    return Project(shutil.copytree(fitted.root, tmp_path / "copy", symlinks=True))


def edit(project, sql):
    with duckdb.connect(project.archive.link) as connection:
        connection.execute(sql).fetchall()


def verify(project, *run):
    return cli("verify", *run, "--project", project.root)


def record_of(project):
    return project.archive.runs / f"{project.archive.current().run_id}.json"


def test_opening_a_run_or_adding_a_table_is_no_tampering(project, monkeypatch):
    sealed = verify(project)
    assert sealed[0] == 0 and project.value("SELECT seal FROM runs") in sealed[1]
    edit(
        project, "CREATE TABLE mine AS FROM valuation; CREATE VIEW my_view AS FROM mine; CHECKPOINT"
    )
    monkeypatch.setattr(seal, "_ROWS_AT_ONCE", 777)
    assert verify(project) == sealed


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("UPDATE copula_fits SET theta = 5", "copula_fits"),
        ("UPDATE totals SET reserve = 2 * reserve", "totals"),
        ("UPDATE policy_rows SET policy_id = 'P2'", "policy_rows"),
        ("UPDATE unit_values SET cumulative = list_reverse(cumulative)", "unit_values"),
        ("UPDATE policy_values SET reserve = NULL", "policy_values"),
        ("DELETE FROM checks WHERE name = 'valid'", "checks"),
        ("UPDATE run_totals SET reserve = 0", "run_totals"),
        ("DROP TABLE cashflows", "cashflows"),
        ("DELETE FROM seal", "the seal"),
        ("CREATE OR REPLACE VIEW reserves AS FROM reserve_parts", "reserves"),
        ("CREATE MACRO pow(a, b) AS 1", "the function pow"),
    ],
)
def test_an_edit_is_named(project, change, named):
    edit(project, change)
    status, output = verify(project)
    assert status == 1 and f"{named} changed after the run" in output


def test_an_edited_record_input_or_report_is_named(project):
    record = json.loads((path := record_of(project)).read_text())
    path.write_text(json.dumps(record | {"configuration": record["configuration"] + "#"}))
    (project.archive.inputs / record["inputs"][0]["sha256"]).write_text("other")
    path.with_suffix(".html").write_text("other")
    output = verify(project)[1]
    assert all(text in output for text in ("the record changed", "kept copy of", "its report"))
    path.write_text(json.dumps(record | {"seal": None, "version": "0.1.0"}))
    assert "the seal changed" in verify(project)[1]


def test_nothing_is_built_on_an_edited_run(project):
    edit(project, "UPDATE copula_fits SET theta = 5")
    run = project.archive.current().run_id
    with pytest.raises(StorageError, match="copula_fits changed"):
        project.run(REVALUATION)
    for command in (
        ["repeat", run],
        ["publish", run],
        ["quote", 60],
        ["explain", "P1"],
        ["bundle"],
    ):
        status, output = cli(*command, "--project", project.root)
        assert status == 1 and "copula_fits changed" in output, command
    assert "gate_can_compare" in project.held().reason


def test_a_damaged_block_is_not_released(project):
    content = bytearray((path := project.archive.link.resolve()).read_bytes())
    with duckdb.connect(path, read_only=True) as connection:
        block = "SELECT max(block_id) FROM pragma_storage_info('joint_life_table')"
        content[3 * 4096 + connection.sql(block).fetchall()[0][0] * 2**18 + 100] ^= 255
    path.write_bytes(content)
    status, output = cli("publish", project.archive.current().run_id, project.root)
    assert status == 1 and "damaged" in output and project.archive.link.resolve() == path


@pytest.mark.parametrize("lost", ["file", "record"])
def test_a_gate_that_cannot_compare_holds_the_run_and_nothing_of_the_old_one_is_lost(project, lost):
    inputs = {path: path.stat().st_mtime_ns for path in project.archive.inputs.iterdir()}
    path = record_of(project) if lost == "record" else project.archive.link.resolve()
    aside = shutil.move(path, project.root)
    project.write("portfolio.csv", policies(duration=1, amount=15))
    held = project.held()
    assert f"the published run's {lost}" in held.reason
    shutil.move(aside, path)
    assert verify(project)[0] == 0 and amount(project) == 1
    assert {path: path.stat().st_mtime_ns for path in inputs} == inputs
    if lost == "record":
        assert cli("publish", held.run_id, project.root)[0] == 0
        assert verify(project)[0] == 0 and amount(project) == 15


def test_renaming_every_model_does_not_pass_the_gate(project):
    project.configure(GATE + "[models.other]\nkind = 'independent'", portfolio=policies(duration=1))
    assert "no reserve can be compared" in project.held().reason


def test_a_clients_log_beside_the_link_stays_with_its_own_run(project):
    code = "import duckdb, os, sys; c = duckdb.connect(sys.argv[1]); "
    code += "c.execute('UPDATE totals SET reserve = -1').fetchall(); os._exit(0)"
    subprocess.run([sys.executable, "-c", code, project.archive.link], check=True)
    # Where DuckDB 1.x leaves it.
    next(project.archive.runs.glob("*.wal")).rename(log := project.root / "warehouse.duckdb.wal")
    old = project.archive.current().run_id
    assert "totals changed" in verify(project)[1]
    project.configure(portfolio=policies(amount=2)).run()
    assert not log.exists() and verify(project)[0] == 0 and verify(project, old)[0] == 1


def test_users_files_and_tables_outlive_later_runs(project):
    runs, old = project.archive.runs, project.archive.link.resolve()
    own = [shutil.copy(old, runs / name) for name in (f"{old.name}.bak", f"{old.stem}.2.duckdb")]
    edit(project, "CREATE TABLE in_run AS SELECT 1")
    project.archive.link.unlink()
    shutil.copy(old, project.archive.link)
    edit(project, "CREATE TABLE in_copy AS SELECT 1")
    project.configure("[history]\nkeep_runs = 1", portfolio=policies(amount=2)).run()
    assert all(path.exists() for path in own) and not old.exists() and amount(project) == 2
    for pattern, table in (("before-*.duckdb", "in_copy"), ("yours-*.duckdb", "in_run")):
        with duckdb.connect(next(runs.glob(pattern)), read_only=True) as connection:
            assert connection.sql(f"FROM {table}").fetchall() == [(1,)]


def test_a_bundle_is_verified_and_repeated_without_its_project_or_scheduler(
    project, tmp_path, monkeypatch
):
    from jointlife.pipelines import cluster

    text = (project.root / "jointlife.toml").read_text()
    project.write("jointlife.toml", text + "[compute]\nscheduler = 'tcp://127.0.0.1:1'")
    with monkeypatch.context() as patch:
        here = cluster.spreading
        patch.setattr(cluster, "spreading", lambda own, work: here(type(own)(), work))
        project.run()
    bundle = tmp_path / "run.zip"
    assert cli("bundle", "--project", project.root, "--output", bundle)[0] == 0
    sealed = verify(project)
    shutil.rmtree(project.root)
    assert cli("verify", bundle) == sealed
    assert "agree to 9 digits" in cli("repeat", bundle)[1]
    with zipfile.ZipFile(bundle) as archive:
        archive.extractall(tmp_path / "unpacked")
    assert cli("verify", tmp_path / "unpacked") == sealed
    bundle.write_bytes(bundle.read_bytes()[:-100])
    assert "cut off or damaged" in cli("verify", bundle)[1]


def test_the_seal_covers_the_report(project):
    report, path = project.archive.report_of(project.archive.current()), record_of(project)
    sealed, page = verify(project), report.read_bytes()
    report.write_bytes(forged := page + b"The liability is 1")
    hashed = {"report_sha256": hashlib.sha256(forged).hexdigest()}
    path.write_text(json.dumps(json.loads(path.read_text()) | hashed))
    assert verify(project)[0] == 1 and "its report, is altered" in verify(project)[1]
    report.unlink()
    assert verify(project)[0] == 1 and "its report, is missing" in verify(project)[1]
    assert cli("report", project.root)[0] == 0 and verify(project) == sealed
    assert report.read_bytes() == page and "So is its report" in sealed[1]
    edit(project, "UPDATE report_page SET html = html || 'The liability is 1'")
    report.write_bytes(forged)
    assert "report_page changed" in verify(project)[1]


@pytest.mark.parametrize("named", ["../{}", "{}", "input"])
def test_a_record_cannot_name_a_file_outside_its_bundle(project, tmp_path, named):
    record = project.archive.current()
    outside = shutil.copy(project.archive.file_of(record), tmp_path)
    changed = json.loads(record.model_dump_json())
    if named == "input":
        changed["inputs"][0]["sha256"] = outside
    else:
        changed["file"] = named.format(outside)
    with zipfile.ZipFile(tmp_path / "run.zip", "w") as bundle:
        bundle.writestr(f"runs/{record.run_id}.json", json.dumps(changed))
    status, output = cli("verify", tmp_path / "run.zip")
    assert status == 1 and "is damaged" in output and "Traceback" not in output


def test_a_runs_views_cannot_read_other_files_but_a_query_can(project):
    project.write("elsewhere.csv", "part,content\na,b\n")
    elsewhere = f"FROM read_csv('{project.root / 'elsewhere.csv'}')"
    assert cli("sql", elsewhere, "--project", project.root)[0] == 0
    edit(project, f"DROP TABLE seal; CREATE VIEW seal AS {elsewhere}")
    assert "disabled by configuration" in verify(project)[1]
