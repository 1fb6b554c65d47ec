"""A pension scheme from its extract to its liability, with the commands that read the result."""

import shutil

import numpy as np
import openpyxl
import polars as pl
import pytest
from jointlife.warehouse.config import settings

from tests import paths
from tests.support import EXPECTED, QUICK, QX, Project, alive, cli, policies

VALUES = pl.read_csv(EXPECTED / "scheme" / "values.csv")


@pytest.fixture(scope="module")
def scheme(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("scheme"))
    shutil.copytree(EXPECTED / "scheme", project.root, dirs_exist_ok=True)
    text = (project.root / "jointlife.toml").read_text()
    text = text.replace('"scheme"', '"scheme", "policy_id"')
    project.write("jointlife.toml", text + (project.root / "fading.toml").read_text() + QUICK)
    output = project.summarised()
    assert "Warning" not in output, output
    assert f"{VALUES.filter(model='markov')['reserve'].sum():,.0f}" in output.split("Liability")[1]
    return project


def test_the_reference_scheme(scheme):
    joined = VALUES.join(
        scheme.sql(
            """FROM liability LEFT JOIN (
                   SELECT model, policy_id, benefits FROM liability_cashflows WHERE period = 0
               ) USING (model, policy_id)"""
        ),
        on=["model", "policy_id"],
    )
    assert joined.height == VALUES.height
    np.testing.assert_allclose(joined["reserve_right"], joined["reserve"], rtol=2e-6)
    if_independent = joined["reserve_right"] - joined["dependence_effect"]
    np.testing.assert_allclose(if_independent, joined["reserve_if_independent"], rtol=2e-6)
    plain = pl.col("reserve").filter(pl.col("model") == "independent").first().over("policy_id")
    np.testing.assert_allclose(
        if_independent - joined["level_effect"], joined.select(plain)[:, 0], rtol=1e-6
    )
    np.testing.assert_allclose(joined["duration_right"], joined["duration"], atol=1e-4)
    np.testing.assert_allclose(joined["pv01_right"], joined["pv01"], rtol=1e-5)
    np.testing.assert_allclose(joined["benefits"].fill_null(0), joined["first_year"], 1e-6, 1e-3)
    assert scheme.sql("SELECT scheme, count(*) FROM policies GROUP BY 1 ORDER BY 1").rows() == [
        ("A", 4),
        ("B", 4),
    ]


def test_reserves_by_year_begin_at_todays(scheme):
    rows = scheme.sql("FROM valuation v JOIN reserves USING (policy_id, model, duration, state)")
    assert rows.height == VALUES.height
    np.testing.assert_allclose(rows["reserve_1"], rows["reserve"], rtol=1e-9)


def test_an_auditor_can_redo_a_reserve_from_the_workbooks_formulas(scheme, tmp_path):
    assert (
        cli("explain", "guaranteed", "--project", scheme.root, "--output", tmp_path / "a.xlsx")[0]
        == 0
    )
    book, totals = openpyxl.load_workbook(tmp_path / "a.xlsx"), {}
    for row in book["Working"].iter_rows(min_row=2):
        cells = {}
        for cell in row:
            is_formula = cell.data_type == "f"
            cells[cell.coordinate] = (
                eval(cell.value[1:].replace("^", "**"), {}, cells)
                if is_formula
                else cell.value or 0
            )
        assert row[-1].data_type == "f"
        totals[row[0].value] = totals.get(row[0].value, 0) + cells[row[-1].coordinate]
    assert totals == pytest.approx(
        dict(VALUES.filter(policy_id="guaranteed").select("model", "reserve").rows()), rel=1e-6
    )
    assert book["Summary"]["B5"].value.startswith("=SUM(Working!")


def test_explain_prints_each_models_reserve_and_names_an_unknown_id(scheme):
    status, output = cli("explain", "widow", "--project", scheme.root)
    assert (
        status == 0
        and "Under copula, the reserve is 87,709.80" in output
        and "more dates" in output
    )
    status, output = cli("explain", "o'brien", "--project", scheme.root)
    assert status == 2 and "no policy has that id" in output


def test_a_quote_by_birth_dates_and_a_rate_card(scheme, tmp_path):
    terms = ("--spouse-share", "50%", "--frequency", 12, "--project", scheme.root)
    status, output = cli("quote", "1944-02-17", "1949-07-23", "--price", 84712.7323, *terms)
    assert status == 0 and "yearly" not in output
    assert "9,000.00" in next(line for line in output.splitlines() if "markov" in line)

    assert cli("quote", "60-70:5", "60-61", *terms, "--output", tmp_path / "card.xlsx")[0] == 0
    book = openpyxl.load_workbook(tmp_path / "card.xlsx")
    quotes, card = list(book["Quotes"].values), list(book["1 pension"].values)
    listed = next(row[3] for row in quotes if row[2] == "independent" and row[-2:] == (65, 61))
    assert (
        len(quotes) == 25 and card[5][1:] == ("y 60", "y 61") and card[7][::2] == ("x 65", listed)
    )


MAPPING = """
[inputs]
life_table = "life_table.csv"
[inputs.portfolio]
path = "extract.csv"
day_first = true
[inputs.portfolio.values]
product = { PENSIONER = "pension", DEFERRED = "pension", DEPENDANT = "pension" }
sex_x = { 1 = "M", 2 = "F" }
sex_y = { 1 = "M", 2 = "F" }
[inputs.portfolio.columns]
policy_id = "Benefit ref"
member_id = "Member no"
product = "Category"
amount = "Pension p.a."
sex_x = "Gender"
birth_x = "DOB"
death_x = "Date of death"
sex_y = "Spouse gender"
birth_y = "Spouse DOB"
spouse_share = "Spouse %"
proportion_married = "Prob married"
start_date = "Retirement date"
revaluation = "Reval"
indexation = "Escalation"
next_increase = "Next PI date"
guarantee_end = "Gtee expiry"
frequency = "Paid"
mortality_x = "Class"
multiplier_x = "Rating"
[basis]
interest = 0.04
valuation_date = 2027-01-01
age = "exact"
age_gap = 3
[mortality.works]
mortality_multiplier = 1.25
[results]
group_by = ["Section"]
cashflow_step = "month"
"""


def extract(size, rng):
    """Synthetic members, with every date as whole months from the valuation date."""
    for number in range(size):
        kind = str(rng.choice(["PENSIONER", "DEFERRED", "DEPENDANT"], p=[0.6, 0.3, 0.1]))
        sex, age = (
            int(rng.integers(1, 3)),
            int(rng.integers(*(420, 740) if kind == "DEFERRED" else (730, 1080))),
        )
        member = {
            "no": f"{number:06}",
            "kind": kind,
            "sex": sex,
            "age": age,
            "section": str(rng.choice(["Main", "Exec"])),
        }
        partner = "known" if kind == "DEPENDANT" else rng.choice(["known", "assumed", "none"])
        member |= {"partner_age": age + int(rng.integers(-90, 60))} if partner == "known" else {}
        member |= {"married": 0.8} if partner == "assumed" else {}
        member |= {"works": rng.random() < 0.4, "rating": round(rng.uniform(0.8, 1.5), 2)}
        if kind == "DEPENDANT":
            member |= {"died": -int(rng.integers(1, 100))} if rng.random() < 0.5 else {"gone": True}
        else:
            member["start"] = 780 - age if kind == "DEFERRED" else min(730 - age, 0)
            member |= {"guarantee": member["start"] + 60} if kind == "PENSIONER" else {}
        for tranche in range(rng.integers(1, 3)):
            yield member | {
                "ref": f"{number:06}/{tranche}",
                "amount": round(rng.lognormal(8.5, 0.7), 2),
                "growth": [0.03, 0.0][tranche],
            }


def as_exported(row):
    def day(name, sign=1):
        return paths.day(sign * row[name]).strftime("%d/%m/%Y") if name in row else ""

    known, has_x = "partner_age" in row, "gone" not in row
    return {
        "Benefit ref": row["ref"],
        "Member no": row["no"],
        "Section": row["section"],
        "Category": row["kind"],
        "Gender": str(row["sex"]) * has_x,
        "DOB": day("age", -1) * has_x,
        "Date of death": day("died"),
        "Spouse gender": str(3 - row["sex"]) * known,
        "Spouse DOB": day("partner_age", -1),
        "Spouse %": "50%" * has_x,
        "Prob married": "80%" * ("married" in row),
        "Pension p.a.": f"£{row['amount']:,.2f}",
        "Retirement date": day("start"),
        "Reval": "2.5%" * (row["kind"] == "DEFERRED"),
        "Escalation": f"{row['growth']:.1%}",
        "Next PI date": "01/04/2027",
        "Gtee expiry": day("guarantee"),
        "Paid": "Monthly",
        "Class": "Works" * bool(row["works"] and has_x),
        "Rating": str(row["rating"]) * has_x,
        "Extracted": "31/12/2026",
    }


def plain_value(row):
    month, start = np.arange(1000), row.get("start", 0)
    sex_x, sex_y = ("M", "F")[:: 1 if row["sex"] == 1 else -1]
    rates = np.append(
        np.minimum(QX[sex_x][:-1] * row["rating"] * (1.25 if row["works"] else 1), 1 - 1e-6), 1
    )
    x = alive(sex_x, row["age"] / 12, month / 12, rates) * (row["kind"] != "DEPENDANT")
    y = alive(
        sex_y, row.get("partner_age", row["age"] + (36 if sex_x == "F" else -36)) / 12, month / 12
    )
    share = 1 if "gone" in row else 0.5 * row.get("married", "partner_age" in row)
    paid = np.where(month < row.get("guarantee", 0), 1, x + share * (1 - x) * y) * (month >= start)
    increases = np.cumsum((month % 12 == 3) & (month > start))
    return (
        row["amount"]
        / 12
        * 1.025 ** (max(start, 0) / 12)
        * (paid * (1 + row["growth"]) ** increases)
        @ 1.04 ** (-month / 12)
    )


@pytest.fixture(scope="module")
def large_scheme(tmp_path_factory):
    """Its 200 members count as too many for reserves by year."""
    project = Project(tmp_path_factory.mktemp("extract"))
    rows = list(extract(200, np.random.default_rng(12)))
    project.write("extract.csv", pl.DataFrame(map(as_exported, rows)))
    project.write("jointlife.toml", MAPPING + QUICK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(settings, "MOST_INDIVIDUAL_YEARS", 200)
        return project.run(), rows


def test_a_large_scheme_keeps_no_reserves_by_year_unless_asked_and_says_so(large_scheme):
    project, rows = large_scheme
    assert project.value("SELECT count(*) FROM reserves") == 0
    assert f"`reserves` leaves out {len(rows):,} policies" in project.value(
        "SELECT detail FROM checks WHERE asset = 'portfolio' AND NOT passed"
    )


def test_an_extract_of_200_members_needs_only_a_mapping(large_scheme):
    project, rows = large_scheme
    reserves = project.sql("FROM valuation ORDER BY policy_id")["reserve"]
    np.testing.assert_allclose(reserves, expected := list(map(plain_value, rows)), rtol=1e-9)
    assert project.sql("SELECT sum(policies), sum(members), count(*) FROM liability").row(0) == (
        len(rows),
        200,
        2,
    )
    main = sum(value for value, row in zip(expected, rows, strict=True) if row["section"] == "Main")
    assert project.value("SELECT reserve FROM liability WHERE section = 'Main'") == pytest.approx(
        main
    )
    discounted = "SELECT sum(benefits / 1.04 ^ (period / 12)) FROM liability_cashflows"
    assert project.value(discounted) == pytest.approx(sum(expected))


def test_a_group_that_the_file_lacks_is_refused(project):
    status, output = cli(
        "check", project.configure("[results]\ngroup_by = ['scheme']", portfolio=policies()).root
    )
    assert status == 2 and "no column scheme among" in output
