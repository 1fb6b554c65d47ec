"""The starters, a start from one's own extract, and what their reports show."""

import tomllib

import openpyxl
import polars as pl
import pytest

from tests.support import QUICK, Project, cli


def starter(folder, template):
    assert cli("init", "--template", template, folder)[0] == 0
    return Project(folder), (folder / "jointlife.toml").read_text("utf-8")


@pytest.mark.parametrize(("template", "products"), [("protection", 4), ("research", 9)])
def test_a_starter_runs_without_a_warning_and_shows_every_product(tmp_path, template, products):
    project, settings = starter(tmp_path, template)
    book = pl.read_csv(tmp_path / "policies.csv")
    first_of_each = book.unique(
        "Plan" if "Plan" in book else "product", keep="first", maintain_order=True
    )
    project.write("policies.csv", first_of_each)
    project.write("jointlife.toml", settings + QUICK)
    summary, page = project.reported()
    valued = project.sql("SELECT DISTINCT product FROM totals")["product"]
    assert len(valued) == products and all(f">{name}</td>" in page for name in valued)
    assert "Warning" not in summary and "Copula fits" not in page
    if template == "protection":
        assert "Of the liability" in summary
        assert_the_workbook_has_the_summarys_liability(project, summary)


def assert_the_workbook_has_the_summarys_liability(project, summary):
    tables = project.root / "tables.xlsx"
    assert cli("report", project.root, "--output", tables)[0] == 0
    head, first, *_ = openpyxl.load_workbook(tables)["The liability"].iter_rows(4, values_only=True)
    total = project.value("SELECT sum(reserve) FROM liability WHERE model = 'independent'")
    assert first[head.index("Liability")] == pytest.approx(total)
    assert f"{total:,.0f}" in summary.split("\n\n")[0]


def test_an_extract_gets_its_mapping_with_every_guess_marked_and_no_basis(tmp_path):
    scheme, settings = starter(tmp_path / "scheme", "pensions")
    folder = tmp_path / "proposed"
    status, output = cli("init", folder, "--from", scheme.root / "members.csv")
    proposed = (folder / "jointlife.toml").read_text("utf-8")
    wanted, guessed = map(tomllib.loads, (settings, proposed))
    columns = wanted["inputs"]["portfolio"]["columns"]
    assert status == 0 and guessed["inputs"]["portfolio"]["columns"] == columns
    own, proposed_tranches = (
        [(each["amount"], each.get("amount_period")) for each in config["tranches"].values()]
        for config in (wanted, guessed)
    )
    assert own == proposed_tranches and "post_88_gmp" in guessed["tranches"]
    assert output.count("a guess") == proposed.count("# guessed") == len(columns) + len(own)
    assert cli("check", folder)[0] == 2

    for gap, filled in {
        '# life_table = ""': 'life_table = "../scheme/life_table.csv"',
        "# interest": "interest",
        "# spouse_share": "spouse_share",
        "# valuation_date": "valuation_date",
        **{f'# "{c}" = ""': f'"{c}" = "pension"' for c in ("Pensioner", "Deferred", "Dependant")},
    }.items():
        proposed = proposed.replace(gap, filled)
    (folder / "jointlife.toml").write_text(proposed, "utf-8")
    assert cli("check", folder)[0] == 0


def test_the_guesses_take_the_whole_pension_and_the_date_of_retirement(tmp_path):
    headings = "Ref,DOB,Pension Type,Retired,Date Retired,Post97 Pension,Pension at leaving"
    (tmp_path / "a.csv").write_text(
        f"{headings},Total Pension\nA,1950-01-01,Own,Y,2015-01-01,100,200,300\n"
    )
    status, output = cli("init", tmp_path / "scheme", "--from", tmp_path / "a.csv")
    proposed = tomllib.loads((tmp_path / "scheme" / "jointlife.toml").read_text("utf-8"))
    assert status == 0 and proposed["inputs"]["portfolio"]["columns"] == {
        "policy_id": "Ref",
        "birth_x": "DOB",
        "start_date": "Date Retired",
        "amount": "Total Pension",
    }
    assert "'Post97 Pension' is not used: it seems to be only a part" in output
    assert proposed["basis"]["partner_sex"] == "other"


def test_a_reserve_near_zero_gets_no_percentage(project):
    book = "policy_id,product,amount,age_x,age_y,term,premium_term,duration\n"
    book += "A,first_death,100000,40,38,30,30,1\n"
    models = "[models.strong]\nkind = 'copula'\nfamily = 'frank'\ntheta = 3"
    summary = project.configure(models, portfolio=book).summarised()
    assert "Dependence" in summary and "Of the liability" not in summary
