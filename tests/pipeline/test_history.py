"""The gate, history, partial runs and the analysis of change."""

import json
import shutil
from datetime import date

import polars as pl
import pytest
from jointlife.pipelines.automation import watch
from jointlife.warehouse.archive.history import REVALUATION

import jointlife
from tests.support import EXAMPLE, TABLE, Project, cli, policies

BOOK = policies(
    {"term": 20},
    {"product": "second_death", "premium_term": 10},
    {"term": 7, "frequency": 12},
    issue_date="2020-06-30",
    amount=1000,
)
COUPLES = pl.read_csv(EXAMPLE / "couples.csv")
ONE_FAMILY = "[fit.copula]\nfamilies = ['frank']\norientations = ['distribution']\n"
BASIS = "interest = 0.03\nvaluation_date = 2026-12-31"
STRONGER = COUPLES.with_columns(pl.col("count") + 6 * (pl.col("age_x") == pl.col("age_y")))


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("first"))
    return project.configure(ONE_FAMILY, BASIS, portfolio=BOOK, lifetimes=COUPLES).run()


@pytest.fixture
def project(first_run, tmp_path):
    """A published project in another folder, so every test here also moves one."""
    return Project(shutil.copytree(first_run.root, tmp_path / "moved", symlinks=True))


def query(project, sql, *options):
    status, output = cli("sql", sql, "--project", project.root, "--format", "json", *options)
    assert status == 0, output
    return [tuple(row.values()) for row in json.loads(output)]


def test_the_gate_holds_a_run_until_it_is_released_and_an_old_one_can_be_restored(project):
    first, total = project.archive.current().run_id, "SELECT sum(reserve) FROM valuation"
    before = query(project, total)
    gate = "[gate]\nmax_reserve_change = 0.05\nmax_tau_drift = 0.05\n[history]\nkeep_runs = 1"
    project.configure(
        ONE_FAMILY + gate, BASIS.replace("0.03", "0.0"), portfolio=BOOK, lifetimes=STRONGER
    )
    held = project.attempt()
    assert held.job == "recalibration"
    assert (
        held.status == "held"
        and "reserve_change" in held.reason
        and "parameter_drift" in held.reason
    )
    assert query(project, total) == before != query(project, total, "--run", held.run_id[:8])
    assert query(project, "SELECT status, is_current FROM runs") == [
        ("published", True),
        ("held", False),
    ]

    assert cli("publish", held.run_id, "--project", project.root)[0] == 0
    assert project.value(total) > before[0][0]
    assert (
        project.value(
            "SELECT count(DISTINCT estimate) FROM run_parameters WHERE parameter = 'theta'"
        )
        == 2
    )
    assert cli("publish", first, project.root)[0] == 0
    assert project.value(total) == pytest.approx(before[0][0])
    assert project.value("SELECT run_id FROM runs WHERE is_current") == first


def test_retention_removes_old_files_but_not_their_history(project):
    first = project.archive.current().run_id
    project.configure(
        ONE_FAMILY + "[history]\nkeep_runs = 1", BASIS, portfolio=BOOK.head(1), lifetimes=COUPLES
    ).run()
    assert project.sql("SELECT retained FROM runs").rows() == [(False,), (True,)]
    assert project.value("SELECT count(DISTINCT run_id) FROM run_totals") == 2
    assert (
        len(list(project.archive.runs.glob("*.duckdb"))) == 1
        and len(list(project.archive.inputs.iterdir())) == 3
    )
    status, output = cli("sql", "SELECT 1", "--project", project.root, "--run", first)
    assert status == 2 and "keep_runs" in output


def test_the_analysis_of_change_names_each_cause_and_adds_up(project):
    book = pl.concat([BOOK, BOOK.head(1).with_columns(policy_id=pl.lit("new"))])
    basis = "interest = 0.02\nvaluation_date = 2027-12-31\nmortality_multiplier = 0.9"
    product = "[products.joint_annuity]\nannuity = { both = 1.1 }"
    project.configure(ONE_FAMILY + product, basis, portfolio=book, lifetimes=STRONGER).run()
    old, new = project.sql(
        "SELECT estimate FROM run_parameters WHERE parameter = 'theta'"
    ).to_series()

    def total(frame, year=2027, theta=old, interest=0.03, **options):
        models = {"copula": jointlife.Copula("frank", theta)}
        return jointlife.value(
            frame, TABLE, interest, models, valuation_date=date(year, 12, 31), **options
        )["reserve"].sum()

    running, lighter = book.filter(pl.col("policy_id") != "P3"), {"mortality_multiplier": 0.9}
    totals = [total(BOOK, 2026), total(BOOK.head(2)), total(running), total(running, **lighter)]
    totals += [
        total(running, theta=new, **lighter),
        total(running, theta=new, interest=0.02, **lighter),
    ]
    totals.append(project.value("SELECT sum(reserve) FROM valuation WHERE model = 'copula'"))
    steps = project.sql("FROM analysis_of_change WHERE model = 'copula' ORDER BY position")
    assert steps["step"].to_list() == [
        "time",
        "portfolio",
        "mortality",
        "dependence",
        "interest",
        "other",
    ]
    assert steps["change"].to_list() == pytest.approx(pl.Series(totals).diff()[1:].to_list())
    assert steps["change"].abs().min() > 1
    parts = project.sql("FROM analysis_of_change_parts WHERE model = 'copula' ORDER BY position")
    by_step = parts.group_by("step", maintain_order=True).agg(pl.sum("change"))
    assert by_step["change"].to_list() == pytest.approx(steps["change"].to_list())
    assert parts.filter(part="new_business")["change"].item() == pytest.approx(steps["change"][1])


def test_a_revaluation_keeps_the_fits_and_repeats_from_its_records(project):
    theta, reserve = (
        "SELECT theta FROM copula_fits WHERE selected",
        "SELECT sum(reserve) FROM valuation",
    )
    first, before = project.archive.current().run_id, (project.value(theta), project.value(reserve))
    project.configure(ONE_FAMILY, BASIS, portfolio=BOOK.head(1), lifetimes=STRONGER)
    assert project.in_dagster(REVALUATION)[1].success
    assert project.value(theta) == before[0] and project.value(reserve) != before[1]
    assert project.value("SELECT run_id FROM steps WHERE step = 'copula_fits'") == first
    assert project.archive.current().job == "revaluation"
    for name in ("portfolio.csv", "lifetimes.csv", "jointlife.toml"):
        (project.root / name).unlink()
    status, output = cli("repeat", "--project", project.root)
    assert status == 0 and "repeats" in output, output


def test_bad_input_fails_the_run_and_leaves_the_published_one(project):
    project.write("portfolio.csv", BOOK.with_columns(amount=-1))
    project.write("lifetimes.csv", "age_x,age_y\n130,70\n")
    failed = project.attempt()
    assert (
        failed.status == "failed"
        and "portfolio.csv, line 4" in failed.reason
        and "lifetimes.csv, line 2" in failed.reason
    )
    assert project.value("SELECT count(*) FROM valuation") == 6


def test_a_wrong_result_is_held_by_its_check(project, monkeypatch):
    from jointlife.engine.by_year import commutation as shared_years

    right = shared_years.probabilities
    monkeypatch.setattr(shared_years, "probabilities", lambda *a: [abs(right(*a)[0]) ** 1.001])
    held = project.attempt()
    assert held.status == "held" and "zero_at_issue" in held.reason


def test_independence_cannot_win_because_every_family_hit_its_boundary(project):
    strong = COUPLES.with_columns(pl.col("count") + 60 * (pl.col("age_x") == pl.col("age_y")))
    held = project.configure("[fit.copula]\nfamilies = ['amh']", BASIS, lifetimes=strong).attempt()
    assert held.status == "held" and "upper limit" in held.reason


def test_the_sensor_fires_once_when_content_has_changed_and_settled(project):
    state, clock = {}, iter(range(0, 1000, 15))

    def looks(count):
        return [watch(project.root, state, next(clock))[0] for _ in range(count)]

    assert not any(looks(4))
    project.write("portfolio.csv", BOOK)
    assert not any(looks(4))
    for rows in (1, 2):
        project.write("portfolio.csv", BOOK.head(rows))
        assert not any(looks(2))
    assert looks(3) == [True, False, False]
    project.write("portfolio.csv", BOOK)
    assert sum(looks(5)) == 1


def test_a_damaged_published_file_does_not_stop_the_next_run(project):
    (project.root / "warehouse.duckdb").write_bytes(b"not a database")
    status, output = cli("sql", "SELECT 1", "--project", project.root)
    assert status == 1 and "cannot be opened" in output
    failed = project.run().sql("SELECT name FROM checks WHERE NOT passed")
    assert failed.rows() == [("previous_run_readable",)]
