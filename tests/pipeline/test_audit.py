"""Runs that are edited, damaged or mislaid, and what notices it."""

import hashlib
import json
import re
import shutil
import subprocess
import sys
import zipfile

import duckdb
import polars as pl
import pytest
from jointlife.warehouse.archive import seal
from jointlife.warehouse.archive.history import REVALUATION
from jointlife.warehouse.checks.gate import reserve_change
from jointlife.warehouse.config.parsing import parse
from jointlife.warehouse.errors import StorageError

from tests.pipeline.projects import BASIS, BOOK, COUPLES, GATE, NO_ANALYSIS, ONE_FAMILY, pensions
from tests.support import amount, cli, policies


def edit(project, sql):
    with duckdb.connect(project.archive.link) as connection:
        connection.execute(sql).fetchall()


def verify(project, *run):
    return cli("verify", *run, "--project", project.root)


def record_of(project):
    return project.archive.runs / f"{project.archive.current().run_id}.json"


def test_opening_a_run_or_adding_a_table_is_no_tampering(fitted, monkeypatch):
    sealed = verify(fitted)
    assert sealed[0] == 0 and fitted.value("SELECT seal FROM runs") in sealed[1]
    edit(
        fitted, "CREATE TABLE mine AS FROM valuation; CREATE VIEW my_view AS FROM mine; CHECKPOINT"
    )
    monkeypatch.setattr(seal, "_ROWS_AT_ONCE", 777)
    assert verify(fitted) == sealed


EDITS = {
    "copula_fits": "UPDATE copula_fits SET theta = 5",
    "totals": "UPDATE totals SET reserve = 2 * reserve",
    "policy_rows": "UPDATE policy_rows SET policy_id = 'P2'",
    "unit_values": "UPDATE unit_values SET cumulative = list_reverse(cumulative)",
    "policy_values": "UPDATE policy_values SET reserve = NULL",
    "checks": "DELETE FROM checks WHERE name = 'valid'",
    "run_totals": "UPDATE run_totals SET reserve = 0",
    "cashflows": "DROP TABLE cashflows",
    "reserves": "CREATE OR REPLACE VIEW reserves AS FROM reserve_parts",
    "the function pow": "CREATE MACRO pow(a, b) AS 1",
}


def test_each_edit_is_named(fitted):
    edit(fitted, ";".join(EDITS.values()))
    status, output = verify(fitted)
    named = re.search(r"duckdb: (.*) changed after the run", output)[1]
    assert status == 1 and set(named.split(", ")) == EDITS.keys()
    edit(fitted, "DELETE FROM seal")
    assert "the seal changed after the run" in verify(fitted)[1]


def test_an_edited_record_input_or_report_is_named(gated):
    record = json.loads((path := record_of(gated)).read_text())
    path.write_text(json.dumps(record | {"configuration": record["configuration"] + "#"}))
    (gated.archive.inputs / record["inputs"][0]["sha256"]).write_text("other")
    path.with_suffix(".html").write_text("other")
    output = verify(gated)[1]
    assert all(text in output for text in ("the record changed", "kept copy of", "its report"))
    path.write_text(json.dumps(record | {"seal": None, "version": "0.1.0"}))
    assert "the seal changed" in verify(gated)[1]


def test_nothing_is_built_on_an_edited_run(fitted):
    edit(fitted, "UPDATE copula_fits SET theta = 5")
    run = fitted.archive.current().run_id
    with pytest.raises(StorageError, match="copula_fits changed"):
        fitted.run(REVALUATION)
    for command in (
        ["repeat", run],
        ["publish", run],
        ["quote", 60],
        ["explain", "P1"],
        ["bundle"],
    ):
        status, output = cli(*command, "--project", fitted.root)
        assert status == 1 and "copula_fits changed" in output, command
    assert "gate_can_compare" in fitted.configure(GATE).held().reason


def test_a_damaged_block_is_not_released(fitted):
    content = bytearray((path := fitted.archive.link.resolve()).read_bytes())
    with duckdb.connect(path, read_only=True) as connection:
        block = "SELECT max(block_id) FROM pragma_storage_info('joint_life_table')"
        content[3 * 4096 + connection.sql(block).fetchall()[0][0] * 2**18 + 100] ^= 255
    path.write_bytes(content)
    status, output = cli("publish", fitted.archive.current().run_id, fitted.root)
    assert status == 1 and "damaged" in output and fitted.archive.link.resolve() == path


def test_a_gate_that_cannot_compare_holds_the_run_and_nothing_of_the_old_one_is_lost(gated):
    inputs = {path: path.stat().st_mtime_ns for path in gated.archive.inputs.iterdir()}
    aside = shutil.move(path := gated.archive.link.resolve(), gated.root)
    assert "the published run's file" in gated.archive.lost_publication()
    shutil.move(aside, path)

    aside = shutil.move(path := record_of(gated), gated.root)
    gated.write("portfolio.csv", pensions(15))
    held = gated.held()
    assert "the published run's record" in held.reason
    shutil.move(aside, path)
    assert verify(gated)[0] == 0 and amount(gated) == 1
    assert {path: path.stat().st_mtime_ns for path in inputs} == inputs
    assert cli("publish", held.run_id, gated.root)[0] == 0
    assert verify(gated)[0] == 0 and amount(gated) == 15


def test_renaming_every_model_does_not_pass_the_gate(one_policy):
    old = one_policy.archive.current()
    new = old.model_copy(update={"totals": [total | {"model": "other"} for total in old.totals]})
    finding = reserve_change(
        new, old, parse(old.configuration + "[models.other]\nkind = 'independent'")
    )
    assert finding.passed is False and "no reserve can be compared" in finding.detail


def test_a_clients_log_beside_the_link_stays_with_its_own_run(gated):
    code = "import duckdb, os, sys; c = duckdb.connect(sys.argv[1]); "
    code += "c.execute('UPDATE totals SET reserve = -1').fetchall(); os._exit(0)"
    subprocess.run([sys.executable, "-c", code, gated.archive.link], check=True)
    # Where DuckDB 1.x leaves it.
    next(gated.archive.runs.glob("*.wal")).rename(log := gated.root / "warehouse.duckdb.wal")
    old = gated.archive.current().run_id
    assert "totals changed" in verify(gated)[1]
    gated.configure(NO_ANALYSIS, portfolio=policies(amount=2)).run()
    assert not log.exists() and verify(gated)[0] == 0 and verify(gated, old)[0] == 1


def test_retention_removes_old_files_but_not_their_history_or_what_users_made(gated):
    first = gated.archive.current().run_id
    runs, old = gated.archive.runs, gated.archive.link.resolve()
    own = [shutil.copy(old, runs / name) for name in (f"{old.name}.bak", f"{old.stem}.2.duckdb")]
    edit(gated, "CREATE TABLE in_run AS SELECT 1")
    gated.archive.link.unlink()
    shutil.copy(old, gated.archive.link)
    edit(gated, "CREATE TABLE in_copy AS SELECT 1")
    gated.configure(NO_ANALYSIS + "keep_runs = 1", portfolio=policies(amount=2)).run()
    assert all(path.exists() for path in own) and not old.exists() and amount(gated) == 2
    for pattern, table in (("before-*.duckdb", "in_copy"), ("yours-*.duckdb", "in_run")):
        with duckdb.connect(next(runs.glob(pattern)), read_only=True) as connection:
            assert connection.sql(f"FROM {table}").fetchall() == [(1,)]
    assert gated.sql("SELECT retained FROM runs").rows() == [(False,), (True,)]
    assert gated.value("SELECT count(DISTINCT run_id) FROM run_totals") == 2
    assert len(list(gated.archive.inputs.iterdir())) == 2
    status, output = cli("sql", "SELECT 1", "--project", gated.root, "--run", first)
    assert status == 2 and "keep_runs" in output


def test_a_revaluation_keeps_the_fits_and_its_bundle_repeats_without_project_or_scheduler(
    fitted, tmp_path_factory, monkeypatch
):
    from jointlife.pipelines import cluster

    figures = "SELECT theta, (SELECT sum(reserve) FROM valuation) FROM copula_fits WHERE selected"
    first, (theta, reserve) = fitted.archive.current().run_id, fitted.sql(figures).row(0)
    settings = ONE_FAMILY + NO_ANALYSIS + "[compute]\nscheduler = 'tcp://127.0.0.1:1'"
    others = COUPLES.with_columns(pl.col("count") + 6 * (pl.col("age_x") == pl.col("age_y")))
    fitted.configure(settings, BASIS, portfolio=BOOK.head(1), lifetimes=others)
    with monkeypatch.context() as patch:
        here = cluster.spreading
        patch.setattr(cluster, "spreading", lambda own, work: here(type(own)(), work))
        record, _ = fitted.in_dagster(REVALUATION)
    assert (record.status, record.job) == ("published", "revaluation")
    kept, moved = fitted.sql(figures).row(0)
    assert kept == theta and moved != reserve
    assert fitted.value("SELECT run_id FROM steps WHERE step = 'copula_fits'") == first

    bundle = tmp_path_factory.mktemp("auditor") / "run.zip"
    assert cli("bundle", "--project", fitted.root, "--output", bundle)[0] == 0
    sealed = verify(fitted)
    shutil.rmtree(fitted.root)
    assert cli("verify", bundle) == sealed
    assert "agree to 9 digits" in cli("repeat", bundle)[1]
    with zipfile.ZipFile(bundle) as archive:
        archive.extractall(bundle.parent / "unpacked")
    assert cli("verify", bundle.parent / "unpacked") == sealed
    bundle.write_bytes(bundle.read_bytes()[:-100])
    assert "cut off or damaged" in cli("verify", bundle)[1]


def test_the_seal_covers_the_report(gated):
    report, path = gated.archive.report_of(gated.archive.current()), record_of(gated)
    sealed, page = verify(gated), report.read_bytes()
    report.write_bytes(forged := page + b"The liability is 1")
    hashed = {"report_sha256": hashlib.sha256(forged).hexdigest()}
    path.write_text(json.dumps(json.loads(path.read_text()) | hashed))
    assert verify(gated)[0] == 1 and "its report, is altered" in verify(gated)[1]
    report.unlink()
    assert verify(gated)[0] == 1 and "its report, is missing" in verify(gated)[1]
    assert cli("report", gated.root)[0] == 0 and verify(gated) == sealed
    assert report.read_bytes() == page and "So is its report" in sealed[1]
    edit(gated, "UPDATE report_page SET html = html || 'The liability is 1'")
    report.write_bytes(forged)
    assert "report_page changed" in verify(gated)[1]


@pytest.mark.parametrize("named", ["../{}", "{}", "input"])
def test_a_record_cannot_name_a_file_outside_its_bundle(gated, tmp_path, named):
    record = gated.archive.current()
    outside = shutil.copy(gated.archive.file_of(record), tmp_path)
    changed = json.loads(record.model_dump_json())
    if named == "input":
        changed["inputs"][0]["sha256"] = outside
    else:
        changed["file"] = named.format(outside)
    with zipfile.ZipFile(tmp_path / "run.zip", "w") as bundle:
        bundle.writestr(f"runs/{record.run_id}.json", json.dumps(changed))
    status, output = cli("verify", tmp_path / "run.zip")
    assert status == 1 and "is damaged" in output and "Traceback" not in output


def test_a_runs_views_cannot_read_other_files_but_a_query_can(gated):
    gated.write("elsewhere.csv", "part,content\na,b\n")
    elsewhere = f"FROM read_csv('{gated.root / 'elsewhere.csv'}')"
    assert cli("sql", elsewhere, "--project", gated.root)[0] == 0
    edit(gated, f"DROP TABLE seal; CREATE VIEW seal AS {elsewhere}")
    assert "disabled by configuration" in verify(gated)[1]
