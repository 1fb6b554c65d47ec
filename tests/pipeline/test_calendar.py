"""Valuation dates, their history, and trials."""

import tomllib
from datetime import UTC, date, datetime

import dagster as dg
import numpy as np
import pytest
from jointlife.pipelines import backfill, config, watching
from jointlife.pipelines.definitions import SILENT, build_defs
from jointlife.pipelines.opening import Caller
from jointlife.warehouse.archive.history import RECALIBRATION, REVALUATION
from jointlife.warehouse.config.calendar import Calendar
from jointlife.warehouse.config.cron import never_fires
from jointlife.warehouse.config.trials import with_changes
from jointlife.warehouse.errors import InputError

import jointlife
from tests.pipeline.months import FEBRUARY, JANUARY, MARCH, extract, monthly
from tests.support import Project, cli, forgetful, survival

YEARS = np.arange(41)
BOTH_ALIVE = survival("M", 60, YEARS) * survival("F", 57, YEARS)
ANNUITY = BOTH_ALIVE @ 1.03**-YEARS
MOVES = """SELECT valuation_date, since, round(sum(change), 6), bool_or(out_of_date)
           FROM change_history GROUP BY ALL ORDER BY 1"""


def launched(project, day, job=RECALIBRATION, **run_config):
    """As the UI runs a partition."""
    job = build_defs(project.root, Caller(lambda *_: ("", {}))).resolve_job_def(job)
    result = job.execute_in_process(
        SILENT | run_config, forgetful(), partition_key=day and str(day), raise_on_error=False
    )
    return project.archive.records()[-1], result


@pytest.fixture(scope="module")
def three_months(tmp_path_factory):
    """The amount is 1, 2 and 3. March is valued before February."""
    project = monthly(Project(tmp_path_factory.mktemp("months")), "[history]\nkeep_runs = 1")
    for day, amount in ((JANUARY, 1), (MARCH, 3), (FEBRUARY, 2)):
        extract(project, day, amount)
        assert launched(project, day)[0].status == "published"
    return project


@pytest.fixture
def months(three_months, tmp_path):
    return three_months.copy(tmp_path / "months")


def test_an_earlier_date_leaves_the_latest_published_and_outdates_its_movement(three_months):
    project = three_months
    assert project.value("SELECT valuation_date FROM runs WHERE is_current") == MARCH
    history = project.sql("SELECT valuation_date, reserve FROM liability_history")
    assert history["valuation_date"].to_list() == [JANUARY, FEBRUARY, MARCH]
    assert history["reserve"].to_list() == pytest.approx([ANNUITY, 2 * ANNUITY, 3 * ANNUITY])
    assert project.sql(MOVES).rows() == [
        (FEBRUARY, JANUARY, round(ANNUITY, 6), False),
        (MARCH, JANUARY, round(2 * ANNUITY, 6), True),
    ]
    assert all(record.file for record in project.archive.records()), "keep_runs spares each date"
    assert not project.archive.faults(project.archive.current())
    query = ("sql", "SELECT amount FROM policies", "--project", project.root, "--format", "csv")
    assert cli(*query, "--date", FEBRUARY) == (0, "amount\n2.0\n")
    status, output = cli(*query, "--date", "2025-02-14")
    assert status == 2 and "the nearest is 2025-01-31 or 2025-02-28" in output


def test_a_backfill_values_only_what_is_out_of_date_and_stops_at_a_fault(months):
    status, output = cli("run", months.root, "--from", "2025-01-01", "--to", "2025-05-31")
    assert status == 2 and "members_2025-04.csv: no such file" in output
    assert output.count("is published already") == 2 and "Stopped at 2025-04-30" in output
    assert months.sql(MOVES).rows()[1] == (MARCH, FEBRUARY, round(ANNUITY, 6), False)
    kept = [(r.valuation_date.month, bool(r.file)) for r in months.archive.records()]
    assert kept == [(1, True), (3, False), (2, True), (3, True), (4, False)]
    assert (
        'alt="The liability by date"'
        in months.archive.report_of(months.archive.current()).read_text()
    )
    assert backfill.is_done(config.load(months.root, JANUARY), RECALIBRATION)
    extract(months, JANUARY, 5)
    assert not backfill.is_done(config.load(months.root, JANUARY), RECALIBRATION)


def test_the_gate_compares_with_the_date_before_and_a_release_restates_its_date(months):
    monthly(months, "[gate]\nmax_reserve_change = 0.5")
    extract(months, FEBRUARY, 2.1)  # close to February's and to March's, but not to January's
    held, _ = launched(months, FEBRUARY, REVALUATION)
    assert held.status == "held" and "(+110.00%)" in held.reason
    status, output = cli("publish", held.run_id, "--project", months.root)
    assert status == 0 and "jointlife run --from 2025-03-31 --to 2025-03-31" in output
    assert months.archive.current().valuation_date == MARCH
    february = "SELECT reserve FROM liability_history WHERE valuation_date = '2025-02-28'"
    assert months.value(february) == pytest.approx(2.1 * ANNUITY)


def test_a_trial_is_kept_beside_its_dates_run_and_is_never_published(months):
    before = months.archive.linked()
    trial, result = launched(months, FEBRUARY, resources={"run": {"config": {"interest": 0.05}}})
    assert result.is_node_success("published")
    assert not result.asset_materializations_for_node("published")
    assert (trial.status, trial.compared_with) == ("trial", months.archive.at_date(FEBRUARY).run_id)
    assert trial.totals[0]["reserve"] == pytest.approx(2 * BOTH_ALIVE @ 1.05**-YEARS)
    assert months.archive.linked() == before and not months.archive.faults(trial)
    status, output = cli("publish", trial.run_id, "--project", months.root)
    assert status == 2 and "is a trial, which is never published" in output
    assert months.archive.faults(trial.model_copy(update={"trial": []})), "the seal covers it"


def test_a_trial_may_be_off_the_calendar_and_a_valuation_may_not(months):
    status, output = cli("run", months.root, "--date", "2025-02-14")
    assert status == 2 and "give 2025-01-31 or 2025-02-28" in output
    status, output = cli("run", months.root, "--set", "basis.valuation_date=2025-02-14")
    assert status == 0 and "Beside the published run at 2025-01-31" in output
    trial = months.archive.records()[-1]
    assert trial.valuation_date == date(2025, 2, 14) and "Warning" not in output
    assert "A trial: these results are not" in months.archive.report_of(trial).read_text()


def test_settings_for_a_step_are_refused(gated):
    record, _ = launched(gated, None, ops={"sealed": {"config": {"interest": 0.05}}})
    assert record.status == "failed" and "the step sealed has no settings" in record.reason


def test_the_sensor_asks_for_the_dates_whose_own_files_changed_oldest_first(months):
    monthly(months, "[automation]\nsettle_seconds = 5")
    state = {}

    def ready(clock):
        looks = [watching.look(months.root, state, clock + 10 * i) for i in range(12)]
        return [look.day.month for look in looks if look.is_ready], looks[-1].stuck_on

    assert ready(0) == ([], "members_2025-04.csv")
    extract(months, date(2025, 4, 30), 4)
    extract(months, FEBRUARY, 2.5)
    assert ready(1000) == ([2, 4], "members_2025-05.csv")
    months.write("life_table.csv", (months.root / "life_table.csv").read_text() + "\n")
    assert 1 not in (again := ready(2000)[0]) and 3 in again, "a shared file restates no old date"


def asked_for(project, when):
    definitions = jointlife.dagster_definitions(project.root)
    schedule = definitions.resolve_schedule_def("recalibration_schedule")
    tick = dg.build_schedule_context(
        scheduled_execution_time=when, repository_def=definitions.get_repository_def()
    )
    assert schedule.default_status == dg.DefaultScheduleStatus.RUNNING
    return [request.partition_key for request in schedule.evaluate_tick(tick).run_requests]


def test_the_schedule_values_the_date_that_is_due_and_outlives_a_typo(project):
    quarters = "[calendar]\nstart = 2025-03-31\nevery = 'quarter'\n"
    monthly(project, "[automation]\nschedule = '0 2 * * *'", quarters)
    assert asked_for(project, datetime(2025, 3, 30, 2, tzinfo=UTC)) == []
    assert asked_for(project, datetime(2025, 6, 30, 2, tzinfo=UTC)) == ["2025-06-30"]
    project.write("jointlife.toml", "[calendar")
    assert asked_for(project, datetime(2025, 9, 29, 2, tzinfo=UTC)) == ["2025-06-30"]
    graph = jointlife.dagster_definitions(project.root).resolve_asset_graph()
    policy = graph.get(dg.AssetKey("published")).freshness_policy
    assert policy.deadline_cron == "0 0 11 1,4,7,10 *"


@pytest.mark.parametrize(
    ("start", "every", "following"),
    [
        ("2023-12-31", "month", ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"]),
        ("2023-02-28", "year", ["2024-02-29", "2025-02-28"]),
        ("2024-02-28", "quarter", ["2024-05-28", "2024-08-28"]),
        ("2024-11-01", "month", ["2024-12-01", "2025-01-01"]),
    ],
)
def test_a_calendars_dates_are_dagsters_time_windows(project, start, every, following):
    wanted, last = [start, *following], datetime.fromisoformat(following[-1])
    assert [str(day) for day in Calendar(start=start, every=every).dates(last.date())] == wanted
    monthly(project, calendar=f"[calendar]\nstart = {start}\nevery = '{every}'\n")
    job = jointlife.dagster_definitions(project.root).resolve_job_def(REVALUATION)
    assert job.partitions_def.get_partition_keys(last.replace(hour=1)) == wanted


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("[calendar]\nstart = 2025-01-30", "a day that some months lack"),
        ("[calendar]\nstart = 2025-01-31\nend = 2024-01-31", "before start"),
        (
            "[automation]\nschedule = '0 2 31 4 *'",
            "line 6, automation.schedule: '0 2 31 4 *' never",
        ),
        ("[notify]\nurl_variable = 'slack://secret'", "give the name of an environment variable"),
    ],
)
def test_check_refuses(project, settings, message):
    status, output = cli("check", project.configure(settings).root)
    assert status == 2 and message in output and "slack" not in output


def test_a_cron_that_fires_only_now_and_then_is_accepted():
    assert not any(map(never_fires, ("0 2 29 2 *", "0 2 31 4 1", "0 2 31 2-3 *", "@daily", None)))
    assert all(map(never_fires, ("0 2 30,31 feb *", "0 2 31 4,6,9 *", "0 2 31 4-6/2 *")))


def test_a_trials_text_has_its_changes_and_keeps_its_comments():
    text = "fit.copula.seed = 1\n[basis]\ninterest = 0.03  # agreed\n"
    changes = ["basis.interest=4%", "fit.markov.ages=[60, 90]", 'models."a b".kind = "markov"']
    assert tomllib.loads(with_changes(text, changes)) == {
        "fit": {"copula": {"seed": 1}, "markov": {"ages": [60, 90]}},
        "basis": {"interest": "4%"},
        "models": {"a b": {"kind": "markov"}},
    }
    assert with_changes(text, ["basis.interest=0.04"]) == text.replace("0.03", "0.04")
    for change, why in (("basis.interest", "KEY=VALUE"), ("basis.interest.margin=0", "one value")):
        with pytest.raises(InputError, match=why):
            with_changes(text, [change])
