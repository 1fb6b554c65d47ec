"""What Dagster is given: the graph, its metadata, and a project inside a team's deployment."""

import re
from pathlib import Path

import dagster as dg
import sqlalchemy as sa
from jointlife.assets.reporting import nodes_of
from jointlife.assets.step import STEPS
from jointlife.pipelines.sqlite_files import files_kept_open

import jointlife
from tests.support import amount, cli, policies


def test_a_project_joins_a_teams_definitions_under_its_prefix(pending):
    @dg.asset(deps=[["pensions", "published"]])
    def portfolio():
        """The team's own, with the name of one of ours."""

    own = jointlife.dagster_definitions(pending.root, prefix="pensions")
    team = dg.Definitions.merge(own, dg.Definitions(assets=[portfolio]))
    dg.Definitions.validate_loadable(team)
    specs = {spec.key.path[-1]: spec for spec in own.resolve_all_asset_specs()}
    assert "portfolio" in specs and not {"copula_fits", "census", "risk"} & specs.keys()
    columns = specs["reserves"].metadata["dagster/column_schema"].columns
    assert [column.name for column in columns] == pending.sql("FROM reserves").columns

    result = team.resolve_job_def("pensions_recalibration").execute_in_process()
    (published,) = result.asset_materializations_for_node("pensions_published")
    assert amount(pending) == 2 and published.metadata["liability, independent"].value == 0
    assert published.metadata["report"].value.endswith(f"{result.run_id}.html")


def test_a_held_run_says_why_and_its_release_is_shown(pending):
    book = policies(premium_term=0)
    _, result = pending.configure("[gate]\nmax_reserve_change = 0.05", portfolio=book).in_dagster()
    (failure,) = result.get_step_failure_events()
    said = failure.step_failure_data.user_failure_data.description
    assert "past the limit of 5.00%" in said and f"jointlife publish {result.run_id[:8]}" in said

    assert pending.in_the_ui() == {} and cli("publish", result.run_id, pending.root)[0] == 0
    with dg.DagsterInstance.from_config(str(pending.archive.private / "dagster")) as instance:
        event = instance.get_latest_materialization_event(dg.AssetKey("published"))
    assert event.asset_materialization.metadata["run_id"].value == result.run_id


def test_the_graph_keeps_every_dependency_with_or_without_the_fits():
    def reached(name, parents):
        direct = [own for own in parents[name] if own in parents]
        return {*direct, *(older for own in direct for older in reached(own, parents))}

    for with_fits in (True, False):
        nodes = [node for node in nodes_of(None) if with_fits or not node.calibrates]
        drawn, needed = (
            {n.name: n.after for n in nodes},
            {n.name: STEPS[n.name].after for n in nodes},
        )
        for place, name in enumerate(drawn):
            assert reached(name, needed) == reached(name, drawn) <= set(list(drawn)[:place]), name


def test_no_private_module_of_dagsters_is_used():
    root, parts = Path(__file__).parents[2], ("assets", "jointlife", "pipelines")
    files = [f for part in parts for f in (root / part).rglob("*") if f.suffix in (".py", ".yaml")]
    assert len(files) > 30
    assert not [f for f in files if re.search(r"\b(dagster|dg)\._", f.read_text("utf-8"))]


def test_a_sqlite_log_is_merged_once_at_the_end_and_loses_nothing(tmp_path):
    file, log = tmp_path / "events.db", tmp_path / "events.db-wal"
    engine = sa.create_engine(sa.URL.create("sqlite", database=str(file)), poolclass=sa.NullPool)

    def execute(statement):
        """On a connection of its own, as Dagster stores an event."""
        with engine.begin() as connection:
            result = connection.exec_driver_sql(statement)
            return result.scalars().all() if result.returns_rows else None

    with files_kept_open():
        execute("PRAGMA journal_mode = WAL")
        execute("CREATE TABLE events (id INTEGER)")
        execute("INSERT INTO events VALUES (1)")
        assert log.exists() and execute("SELECT id FROM events") == [1]
    assert not log.exists()

    execute("INSERT INTO events VALUES (2)")
    assert not log.exists() and execute("SELECT id FROM events ORDER BY id") == [1, 2]
