"""The gate, history, partial runs and the analysis of change."""

import json
from datetime import date

import polars as pl
import pytest
from jointlife.pipelines.watching import look

import jointlife
from tests.pipeline.projects import BASIS, BOOK, COUPLES, ONE_FAMILY, pensions
from tests.support import TABLE, cli

STRONGER = COUPLES.with_columns(pl.col("count") + 6 * (pl.col("age_x") == pl.col("age_y")))
LARGER = pl.concat([BOOK, BOOK.head(1).with_columns(policy_id=pl.lit("new"))])


@pytest.fixture(scope="module")
def a_year_on(with_a_fit, tmp_path_factory):
    """Everything has changed, and the gate holds the run. Gives the project and that run."""
    basis = "interest = 0.02\nvaluation_date = 2027-12-31\nmortality_multiplier = 0.9"
    settings = "[products.joint_annuity]\nannuity = { both = 1.1 }\n[history]\nkeep_runs = 1\n"
    settings += "[gate]\nmax_reserve_change = 0.05\nmax_tau_drift = 0.05"
    project = with_a_fit.copy(tmp_path_factory.mktemp("later") / "project")
    project.configure(ONE_FAMILY + settings, basis, portfolio=LARGER, lifetimes=STRONGER)
    return project, project.held()


def query(project, sql, *options):
    status, output = cli("sql", sql, "--project", project.root, "--format", "json", *options)
    assert status == 0, output
    return [tuple(row.values()) for row in json.loads(output)]


def test_the_gate_holds_a_run_until_it_is_released_and_an_old_one_can_be_restored(
    with_a_fit, a_year_on, tmp_path
):
    first, total = with_a_fit.archive.current().run_id, "SELECT sum(reserve) FROM valuation"
    before, (later, held) = query(with_a_fit, total), a_year_on
    project = later.copy(tmp_path / "project")
    assert held.job == "recalibration"
    assert "reserve_change" in held.reason and "parameter_drift" in held.reason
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


def test_the_analysis_of_change_names_each_cause_and_adds_up(a_year_on):
    project, held = a_year_on
    with project.archive.opened(held) as store:
        old, new = store.query("FROM run_parameters WHERE parameter = 'theta'")["estimate"]
        closing = store.value("SELECT sum(reserve) FROM valuation WHERE model = 'copula'")
        steps, parts = (
            store.query(f"FROM {table} WHERE model = 'copula' ORDER BY position")
            for table in ("analysis_of_change", "analysis_of_change_parts")
        )
        words = dict(store.rows("SELECT step, what_changed FROM last_movement"))
    assert words["interest"] == "interest fell from 3% to 2%."
    assert words["mortality"] == "mortality_multiplier went from 1 to 0.9."
    assert f"theta went from {old:.4g} to {new:.4g}" in words["dependence"]

    def total(frame, year=2027, theta=old, interest=0.03, **options):
        models = {"copula": jointlife.Copula("frank", theta)}
        return jointlife.value(
            frame, TABLE, interest, models, valuation_date=date(year, 12, 31), **options
        )["reserve"].sum()

    running, lighter = LARGER.filter(pl.col("policy_id") != "P3"), {"mortality_multiplier": 0.9}
    totals = [total(BOOK, 2026), total(BOOK.head(2)), total(running), total(running, **lighter)]
    totals += [
        total(running, theta=new, **lighter),
        total(running, theta=new, interest=0.02, **lighter),
        closing,
    ]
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
    by_step = parts.group_by("step", maintain_order=True).agg(pl.sum("change"))
    assert by_step["change"].to_list() == pytest.approx(steps["change"].to_list())
    assert parts.filter(part="new_business")["change"].item() == pytest.approx(steps["change"][1])


def test_bad_input_fails_the_run_and_leaves_the_published_one(fitted):
    fitted.write("portfolio.csv", BOOK.with_columns(amount=-1))
    fitted.write("lifetimes.csv", "age_x,age_y\n130,70\n")
    failed = fitted.attempt()
    assert (
        failed.status == "failed"
        and "portfolio.csv, line 4" in failed.reason
        and "lifetimes.csv, line 2" in failed.reason
    )
    assert fitted.value("SELECT count(*) FROM valuation") == 6


def test_a_wrong_result_and_independence_winning_by_default_each_hold_a_run(project, monkeypatch):
    from jointlife.engine.by_year import commutation as shared_years

    right = shared_years.probabilities
    monkeypatch.setattr(shared_years, "probabilities", lambda *a: [abs(right(*a)[0]) ** 1.001])
    # So strong that the one family hits its boundary.
    strong = COUPLES.with_columns(pl.col("count") + 60 * (pl.col("age_x") == pl.col("age_y")))
    project.configure("[fit.copula]\nfamilies = ['amh']", BASIS, portfolio=BOOK, lifetimes=strong)
    reason = project.held().reason
    assert "zero_at_issue" in reason and "upper limit" in reason


def test_the_sensor_fires_once_when_content_has_changed_and_settled(fitted):
    state, clock = {}, iter(range(0, 1000, 15))

    def looks(count):
        return [look(fitted.root, state, next(clock)).is_ready for _ in range(count)]

    assert not any(looks(4))
    fitted.write("portfolio.csv", BOOK)
    assert not any(looks(4))
    for rows in (1, 2):
        fitted.write("portfolio.csv", BOOK.head(rows))
        assert not any(looks(2))
    assert looks(3) == [True, False, False]
    fitted.write("portfolio.csv", BOOK)
    assert sum(looks(5)) == 1


def test_a_damaged_published_file_does_not_stop_the_next_run(pending):
    pending.configure(basis=BASIS, portfolio=pensions(2))
    (pending.root / "warehouse.duckdb").write_bytes(b"not a database")
    status, output = cli("sql", "SELECT 1", "--project", pending.root)
    assert status == 1 and "cannot be opened" in output
    failed = pending.run().sql("SELECT name FROM checks WHERE NOT passed")
    assert failed.rows() == [("previous_run_readable",)]
