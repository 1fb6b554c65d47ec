"""The reference scheme of linked pensions, as a whole project."""

import shutil

import openpyxl
import polars as pl
import pytest
from scipy import stats

from tests.support import EXPECTED, QUICK, Project, cli

VALUES = pl.read_csv(EXPECTED / "linked" / "values.csv")
MORE = """
[mortality.survivors]
mortality_multiplier = 1.2
[models.contingent]
kind = "survivor_table"
widowed = "survivors"
[risk]
standard_deviation = true
"""


@pytest.fixture(scope="module")
def scheme(tmp_path_factory):
    project = Project(shutil.copytree(EXPECTED / "linked", tmp_path_factory.mktemp("linked") / "p"))
    shutil.copy(EXPECTED / "scheme" / "life_table.csv", project.root)
    settings = (project.root / "jointlife.toml").read_text("utf-8").replace("../scheme/", "")
    settings = settings.replace('["tranche"]', '["tranche", "policy_id"]')
    project.write("jointlife.toml", settings + MORE + QUICK)
    project.summary, project.page = project.reported()
    return project


def test_each_tranches_reserve_and_ie01(scheme):
    found = VALUES.join(scheme.sql("FROM liability"), on=("policy_id", "model"), suffix="_found")
    assert found.height == VALUES.height and "Warning" not in scheme.summary
    assert found["reserve_found"].to_list() == pytest.approx(found["reserve"], rel=1e-6)
    assert found["ie01_found"].to_list() == pytest.approx(found["ie01"], abs=1e-3)
    assert (found["policy_id"].str.split("/").list.last() == found["tranche"]).all()
    row = "SELECT member_id, tranche, tranche_name, indexation, indexation_rule FROM policies"
    assert scheme.sql(f"{row} WHERE policy_id = 'married/late'").row(0) == (
        "married",
        4,
        "late",
        None,
        "cpi25",
    )


def test_reserves_by_year_and_the_mean_loss_begin_at_the_reserve(scheme):
    rows = scheme.sql(
        """SELECT v.reserve, r.reserve, mean FROM valuation v
           JOIN reserves r USING (policy_id, model, duration, state)
           JOIN policy_risk USING (policy_id, model)"""
    )
    assert rows.height == 4 * 12 and scheme.value("SELECT min(members) FROM portfolio_risk") == 5
    for other in rows.columns[1:]:
        assert rows[other].to_list() == pytest.approx(rows["reserve"], rel=1e-7)


def test_the_summary_and_the_report_show_inflation_and_every_model(scheme):
    ie01 = VALUES.filter(model="independent")["ie01"].sum()
    for text in (" ".join(scheme.summary.split()), scheme.page):
        assert f"{ie01:,.0f}" in text and "Rule rpi5: rpi, at least 0%, at most 5%" in text
        assert "Model contingent (fixed): the widowed follow the segment survivors" in text
    assert "Expected increases" in scheme.page and "In today&#39;s money" in scheme.page


def test_the_workbook_shows_the_cash_and_redoes_each_increase(scheme, tmp_path):
    asked = ("--project", scheme.root, "--output", tmp_path / "working.xlsx")
    assert "name one of cover/middle" in cli("explain", "cover", *asked)[1]
    assert cli("explain", "cover/middle", *asked)[0] == 0
    book = openpyxl.load_workbook(tmp_path / "working.xlsx", read_only=True, data_only=True)
    working, increases = (
        pl.DataFrame(rows[1:], rows[0], orient="row", infer_schema_length=None)
        for rows in (list(book[name].values) for name in ("Working", "Increases"))
    )
    paid = working.filter(pl.col("amount_both") > 0, model="independent")
    first = paid["amount_both"][0]
    assert paid["amount_both_cash"][0] == pytest.approx(12 * first / 0.8 * 0.2 * 15)
    risen = increases.join(paid, on="date")
    assert risen.height > 30
    assert risen["amount_both"].to_list() == pytest.approx(first * risen["index"])

    sheet = openpyxl.load_workbook(tmp_path / "working.xlsx", read_only=True)["Increases"]
    cells = {cell.coordinate: cell.value for cell in sheet[2] if cell.value is not None}
    functions = {
        "NORMSDIST": stats.norm.cdf,
        "NORMDIST": lambda d, *_: stats.norm.pdf(d),
        "FALSE": 0,
    }
    assert eval(cells["H2"][1:], cells | functions) == pytest.approx(increases["increase"][0])


def test_a_changed_assumption_is_no_amendment(scheme, tmp_path):
    project = Project(shutil.copytree(scheme.root, tmp_path / "p", symlinks=True))
    shutil.copy(EXPECTED / "scheme" / "life_table.csv", project.root)
    settings = (
        (project.root / "jointlife.toml")
        .read_text("utf-8")
        .replace("standard_deviation = true", "")
    )
    for old, new in {
        "age_gap = 3": "age_gap = { M = 3, F = 1 }",  # of the member `cash` alone
        'amount = "Level"': 'amount = "Level"\namount_period = "quarter"',
        "margin = -0.008": "margin = -0.005",
    }.items():
        settings = settings.replace(old, new)
    project.write("jointlife.toml", settings + "[compute]\nreserves_by_year = false")
    members = (project.root / "members.csv").read_text("utf-8")
    project.write("members.csv", members.replace(",1200,", ",1500,"))
    rows = project.run().sql(
        "SELECT part, change FROM analysis_of_change_parts WHERE model = 'markov'"
    )
    parts = {part: change for part, change in rows.rows() if abs(change) > 1e-6}
    assert list(parts) == ["amendments", "assumptions", "inflation"]
    level = dict(VALUES.filter(model="markov").select("policy_id", "reserve").rows())
    assert parts["amendments"] == pytest.approx(level["married/level"] / 4)
    quarterly = 3 * (level["single/level"] + 1.25 * level["married/level"])
    assert 0 < parts["assumptions"] - quarterly < 0.02 * level["cash/middle"]
