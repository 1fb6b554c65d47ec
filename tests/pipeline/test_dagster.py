"""What Dagster is given: the graph, its metadata, and a project inside a team's deployment."""

import functools
import re
from pathlib import Path

import dagster as dg
import pytest
from jointlife.pipelines.definitions import SILENT, build_defs
from jointlife.pipelines.naming import Names
from jointlife.pipelines.opening import Caller
from jointlife.pipelines.project_assets import assets_of
from jointlife.pipelines.shape import Shape
from jointlife.warehouse.config.parsing import settings_from

import jointlife
from tests.pipeline.projects import NO_ANALYSIS, pensions
from tests.support import amount, in_memory, one

ROOT = Path(__file__).parents[2]
FORKED = {
    "multiprocess": {
        "start_method": {"forkserver": {"preload_modules": ["tests.pipeline.preloaded"]}}
    }
}


@pytest.fixture(scope="module")
def joined(one_policy, tmp_path_factory):
    """Two projects, the first one's definitions, and those of a team that has both."""

    @dg.asset(deps=[["pensions", "published"]])
    def portfolio():
        """The team's own, with the name of one of ours."""

    project, other = (one_policy.copy(tmp_path_factory.mktemp("team") / "project") for _ in "ab")
    project.configure(NO_ANALYSIS, portfolio=pensions(2))
    ours = jointlife.dagster_definitions(project.root, prefix="pensions")
    theirs = dg.Definitions(
        [portfolio],
        jobs=[dg.define_asset_job("nightly", [portfolio])],
        executor=dg.multiprocess_executor,
    )
    team = dg.Definitions.merge(ours, jointlife.dagster_definitions(other.root, "life"), theirs)
    return project, other, ours, team


def test_two_projects_join_a_teams_definitions_and_leave_its_executor(joined, revalued):
    (_, other, ours, team), (project, result) = joined, revalued
    dg.Definitions.validate_loadable(team)
    assert team.resolve_job_def("nightly").executor_def is dg.multiprocess_executor
    assert jointlife.dagster_definitions(other.root).executor is None

    specs = {spec.key.path[-1]: spec for spec in ours.resolve_all_asset_specs()}
    assert "portfolio" in specs and not {"copula_fits", "census", "risk"} & specs.keys()
    columns = specs["reserves"].metadata["dagster/column_schema"].columns
    assert [column.name for column in columns] == project.sql("FROM reserves").columns

    columns = specs["raw_portfolio"].metadata["dagster/column_schema"].columns
    assert {"policy_id", "birth_x", "indexation"} <= {column.name for column in columns}

    (published,) = result.asset_materializations_for_node("pensions_published")
    liability = one(amount=2, premium_term=0)["reserve"]
    assert published.metadata["liability, independent"].value == round(liability, 2) > 20
    assert published.metadata["report"].value.endswith(f"{result.run_id}.html")
    assert (amount(project), amount(other)) == (2, 1)


@pytest.mark.parametrize("absent", ["lifetimes", "census", "families", "portfolio"])
def test_a_projects_graph_keeps_the_order_of_the_whole(absent):
    def ancestors(unused):
        specs = [spec for asset in assets_of(Shape(unused=unused), Names()) for spec in asset.specs]
        parents = {s.key.path[0]: {dep.asset_key.path[0] for dep in s.deps} for s in specs}
        reach = functools.cache(lambda name: parents[name].union(*map(reach, parents[name])))
        return {name: reach(name) for name in parents}

    inputs = dict.fromkeys({"life_table", "lifetimes", "census", "families", "portfolio"}, "a.csv")
    del inputs[absent]
    unused = settings_from({"inputs": inputs, "basis": {"interest": 0.03}}).unused_steps
    whole = ancestors(set())
    assert absent in unused or f"raw_{absent}" in unused
    assert ancestors(unused) == {name: whole[name] - unused for name in whole.keys() - unused}


def teams_job(root, *names):
    """With a process for each step, as Materialize has in a team's code location."""

    @dg.asset(key=["pensions", "theirs"], deps=[["pensions", "published"]])
    def theirs():
        pass

    job = dg.define_asset_job("teams", [dg.AssetKey(["pensions", name]) for name in names])
    ours = build_defs(Path(root), Caller(lambda *_: ("", {})), "pensions")
    return dg.Definitions.merge(ours, dg.Definitions([theirs], jobs=[job])).resolve_job_def("teams")


def test_steps_in_processes_of_their_own_make_one_run(pending, tmp_path):
    before = ["raw_portfolio", "portfolio", "premiums", "reserves", "analysis_of_change"]
    assert pending.in_dagster(selection=[*before, "gate", "report"])[0].status == "partial"
    arguments = (str(pending.root), "sealed", "published", "theirs")
    job = dg.build_reconstructable_job(__name__, "teams_job", arguments, None, str(ROOT))
    with dg.instance_for_test(temp_dir=str(tmp_path)) as instance:
        result = dg.execute_job(job, instance, SILENT | {"execution": {"config": FORKED}})
    assert len({event.pid for event in result.get_step_success_events()}) == 3
    record = pending.archive.current()
    assert (record.run_id, record.status, amount(pending)) == (result.run_id, "published", 2)
    assert pending.archive.faults(record) == []


def test_a_teams_own_asset_starts_no_run_of_ours(pending):
    assert teams_job(pending.root, "theirs").execute_in_process(SILENT, in_memory()).success
    assert len(pending.archive.records()) == 1


@pytest.fixture(scope="module")
def revalued(joined):
    """As the UI launches a job: with every one of its assets selected."""
    project, _, ours, team = joined
    return project, team.resolve_job_def("pensions_revaluation").execute_in_process(
        SILENT, in_memory(), asset_selection=ours.resolve_all_asset_keys()
    )


def test_a_revaluation_from_the_ui_is_recorded_as_one(revalued):
    project, result = revalued
    record = project.archive.current()
    assert (record.run_id, record.job) == (result.run_id, "revaluation")


def test_a_check_with_nothing_to_check_is_not_run_and_is_no_pass(revalued):
    project, result = revalued
    checks = project.sql("SELECT name, applies, passed FROM checks")
    not_run, ran = checks.filter(applies=False), checks.filter(applies=True)
    assert {"zero_at_issue", "thiele_agrees", "reserve_change"} <= set(not_run["name"])
    assert not_run["passed"].is_null().all() and ran["passed"].all()
    page = project.archive.report_of(project.archive.current()).read_text("utf-8")
    assert f"Another {not_run.height} had nothing to check" in page
    shown = [check.check_name for check in result.get_asset_check_evaluations()]
    assert sorted(shown) == sorted([*ran["name"], "may_be_published"])


@pytest.mark.parametrize(
    ("setting", "message"),
    [("intrest = 0.03", "did you mean interest?"), ("interest = 'a.csv'", "a.csv: no such file")],
)
def test_a_fault_in_the_configuration_is_a_message(pending, setting, message):
    definitions = jointlife.dagster_definitions(pending.root)
    pending.configure(basis=setting)
    result = definitions.resolve_job_def("recalibration").execute_in_process(
        SILENT, in_memory(), raise_on_error=False
    )
    failures = [event.step_failure_data for event in result.get_step_failure_events()]
    assert failures and all(message in each.user_failure_data.description for each in failures)
    assert message in pending.archive.records()[-1].reason and amount(pending) == 1


def test_no_private_module_of_dagsters_is_used():
    parts = ("assets", "jointlife", "pipelines")
    files = [f for part in parts for f in (ROOT / part).rglob("*") if f.suffix in (".py", ".yaml")]
    assert len(files) > 30
    assert not [f for f in files if re.search(r"\b(dagster|dg)\._", f.read_text("utf-8"))]
