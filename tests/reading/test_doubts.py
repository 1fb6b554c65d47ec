"""What is valid but probably not meant raises a warning, and sound data raises none."""

import re
import tomllib
from datetime import date
from functools import partial

import polars as pl
import pytest
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config import parsing
from jointlife.warehouse.inputs import options
from jointlife.warehouse.inputs.portfolio import advice, pension_columns
from jointlife.warehouse.inputs.portfolio.schema import Choices, as_written
from jointlife.warehouse.reading.doubts import Tally
from jointlife.warehouse.reading.faults import Findings

import jointlife
from tests.reading.support import faults_of, reader_of
from tests.support import TABLE, cli, policies

BASIS = "interest = 0.03\nvaluation_date = 2026-12-31\nage = 'exact'\nextrapolate = true\n"
MEMBER = {"product": "pension", "age_x": None, "age_y": None, "birth_x": "1955-06-01", "sex_x": "M"}
WIFE = {"birth_y": "1957-01-01", "sex_y": "F", "spouse_share": 0.5}
WIDOW = WIFE | {"birth_x": None, "sex_x": None, "spouse_share": None}
DEFERRED = {"birth_x": "1980-01-01", "start_date": "2045-01-01"}
COVER = {"product": "term_insurance", "issue_date": "2020-01-01", "term": 20, "premium_term": 20}
SAVINGS = COVER | {"product": "pure_endowment"}
PAID = COVER | {"premium_term": 1}
# What a pensioner's row adds, and a part of the one warning that it then gets.
DOUBTED = [
    ({"birth_x": "1912-01-01"}, "x alive and aged over 110"),
    ({"birth_x": "2025-06-01"}, "an annuitant under 18"),
    (WIFE | {"birth_y": "2025-06-01"}, "a partner under 18"),
    ({"start_date": "1956-06-01"}, "<start_date> before the age of 18"),
    ({"start_date": "2060-01-01"}, "<start_date> after the age of 90"),
    ({"next_increase": "2099-12-31", "indexation": 0.02}, "over 20 years away"),
    ({"next_increase": "2026-04-01", "indexation": 0.02}, "before the valuation date"),
    ({"guarantee_end": "2099-12-31"}, "over 30 years away"),
    ({"sex_x": "N/A"}, "a blank <sex_x>"),
    (WIFE | {"sex_x": "F", "sex_y": None}, "her partner is taken to be a woman"),
    (WIFE | {"sex_y": None}, "a blank <sex_y>"),
    ({"spouse_share": 0.5}, "<spouse_share> but no partner"),
    ({"sex_y": "F"}, "<sex_y> but no partner's age"),
    ({"product": "reversionary_annuity"}, "pays only a survivor"),
    (WIFE | {"birth_x": None}, "the member is taken to have died"),
    (WIDOW | {"start_date": "2030-01-01"}, "the member is taken to have died"),
    ({"guarantee": 5}, "a guarantee in years and no <start_date>"),
    ({"product": "guaranteed"}, "a guarantee in years and no <start_date>"),
    (DEFERRED | {"guarantee_end": "2050-01-01"}, "dies before retiring; give its years as"),
    ({"multiplier_x": 85}, "<multiplier_x> over 10"),
    ({"indexation": 0.5}, "<indexation> over 0.15"),
    (DEFERRED | {"revaluation": 0.25}, "<revaluation> over 0.15"),
    (COVER | {"premium_indexation": 0.5}, "<premium_indexation> over 0.15"),
    (COVER | {"loan_rate": 0.5}, "<loan_rate> over 0.3"),
    (COVER | {"lapse_rate": 1}, "<lapse_rate> over 0.49"),
    ({"revaluation": 0.02}, "<revaluation> that is ignored"),
    ({"next_increase": "2027-04-01"}, "<next_increase> that is ignored"),
    (COVER | {"timing": "arrears"}, "<timing> that is ignored"),
    (SAVINGS | {"premium_term": 1, "frequency": 12}, "<frequency> that is ignored"),
    ({"timing": "continuous", "frequency": 12}, "<frequency> that is ignored"),
    ({"claims": "immediate"}, "<claims> that is ignored"),
    (COVER | {"claims": "period_end", "timing": "continuous"}, "<claims> that is ignored"),
    (SAVINGS | {"deferral": 5}, "<deferral> that is ignored"),
    (PAID | {"premium_frequency": 12}, "<premium_frequency> that is ignored"),
    (COVER | {"premium_frequency": 12, "timing": "continuous"}, "premiums continuously"),
    (PAID | {"premium_indexation": 0.02}, "<premium_indexation> that is ignored"),
    (COVER | {"survivor_premium": 0.5}, "<survivor_premium> that is ignored"),
    (COVER | {"surrender_share": 0.9}, "<surrender_share> that is ignored"),
    (WIFE | {"state": "only_y", "opening_state": "only_y"}, "<opening_state> that is ignored"),
    ({"multiplier_y": 1.5}, "<multiplier_y> that is ignored"),
    (WIDOW | {"mortality_x": "heavy"}, "<mortality_x> that is ignored"),
    ({"child_term": 5}, "<child_term> that the product does not use"),
]
SOUND = [
    {},
    WIFE,
    WIDOW,
    WIFE | {"birth_x": None, "state": "only_y"},
    WIFE | {"birth_x": None, "death_x": "2020-01-01"},
    WIFE | {"birth_x": "1905-01-01", "death_x": "1990-01-01"},
    {"spouse_share": 0.5, "proportion_married": 0, "sex_y": "F", "multiplier_y": 1.2},
    {"spouse_share": 0},
    {"birth_x": "2015-01-01", "end_date": "2033-01-01"},
    {"start_date": "2020-06-01", "revaluation": 0.02, "guarantee": 10},
    {"guarantee_end": "2030-01-01", "revaluation": 0},
    {"product": "guaranteed", "guarantee": 0},
    {"product": "guaranteed", "issue_date": "2026-12-31", "premium_term": 0},
    {"product": "inherits"},
    DEFERRED | {"guarantee": 5, "revaluation": 0.085},
    {"indexation": 0, "next_increase": "2027-04-01", "multiplier_x": 4},
    {"timing": "advance", "claims": "period_end", "premium_frequency": 1},
    COVER | {"frequency": 12, "lapse_rate": 0.1, "surrender_share": 0.9, "timing": "advance"},
    SAVINGS | {"frequency": 12, "premium_indexation": 0.03},
]
PRODUCTS = """
[products.guaranteed]
extends = "pension"
guarantee = 5
[products.inherits]
extends = "pension"
claims = "immediate"
premium_frequency = 12
[mortality.heavy]
mortality_multiplier = 1.3
"""


def warnings_of(project):
    by_input, problems = reader_of(project).check()
    assert not problems, problems
    return [text for findings in by_input.values() for text in findings.warnings]


def rows_of(project):
    reader, parts, findings = reader_of(project), [], Findings()
    reader.portfolio(None, findings, parts.clear, lambda rows, _: parts.append(rows))
    return pl.concat(parts), findings.warnings


def test_each_doubtful_row_gets_its_one_warning_and_a_sound_row_none(project, monkeypatch):
    rows, marked, count = [*(row for row, _ in DOUBTED), *SOUND], {}, Tally._count

    def watched(tally, doubt, cells, rows):
        for place in rows.arg_true():
            marked.setdefault(place, []).append(doubt.message)
        count(tally, doubt, cells, rows)

    monkeypatch.setattr(Tally, "_count", watched)
    warnings_of(project.configure(PRODUCTS, BASIS, portfolio=policies(*rows, **MEMBER)))
    for place, (row, part) in enumerate(DOUBTED):
        told = marked.pop(place, [])
        assert len(told) == 1 and part in told[0], (row, told)
    assert not marked


def test_a_warning_gives_the_count_the_heading_an_example_and_the_remedy(project):
    text = "Ref,product,amount,Born,Gender\nA,pension,1,1950-01-01,F\n"
    project.write("a.csv", text + "B,pension,1,1950-01-01,N/A\n")
    project.write("b.csv", text.replace("A,", "C,").replace(",F", ","))
    mapping = "columns = { policy_id = 'Ref', birth_x = 'Born', sex_x = 'Gender' }"
    project.configure(f"[inputs.portfolio]\npath = '?.csv'\n{mapping}", BASIS)
    status, output = cli("check", project.root)
    assert status == 0 and output.count("Warning") == 1
    assert (
        'Warning: 2 policies with a blank "Gender": each such life is taken to be male; fill it '
        "in. The first is a.csv, line 3, column Gender (policy 'B'): blank\n"
    ) in output


def test_partner_sex_fills_a_blank_and_leaves_a_stated_sex(recwarn):
    def reserves(*rows, **basis):
        book = policies(*rows, product="reversionary_annuity", premium_term=0, sex_x="F")
        return jointlife.value(book, TABLE, 0.03, extrapolate=True, **basis)["reserve"].to_list()

    rows = {}, {"sex_y": "M"}, {"sex_y": "F"}, {"sex_x": "M"}, {"sex_x": "M", "sex_y": "F"}
    blank, man, woman, his_blank, his_wife = reserves(*rows, partner_sex="other")
    assert blank == man < woman and his_blank == his_wife and not recwarn
    quote = partial(jointlife.quote, 60, 57, TABLE, 0.03, product="joint_annuity", sex_x="F")
    assert quote(partner_sex="other").equals(quote(sex_y="M"))
    with pytest.warns(UserWarning, match="1 policy with a woman as x.*basis.partner_sex"):
        assert reserves({}) == pytest.approx([woman])


def test_the_lifetimes_share_the_rules_on_sexes_and_centuries(project):
    text = "sex_x,birth_x,death_x,birth_y,death_y\nF,01/02/30,01/02/10,01/02/28,01/02/99\n"
    given = {"path": text, "date_format": "%d/%m/%y"}
    (warning,) = warnings_of(project.configure("", BASIS, lifetimes=given))
    assert warning.startswith("1 row of lifetimes with a woman as x")
    project.configure("", BASIS + "partner_sex = 'other'", lifetimes=given)
    rows = reader_of(project).lifetimes(findings := Findings())["lifetimes"]
    assert rows.select("sex_y", pl.col("age_x", "age_y").round()).row(0) == ("M", 80, 71)
    assert not findings.warnings


def test_two_digit_years_follow_the_members_age(project):
    cases = [
        ("01/03/54", "start_date", "01/03/19", 1954, 2019),
        ("01/03/05", "start_date", "01/03/70", 2005, 2070),
        ("01/03/05", "end_date", "01/03/85", 2005, 2085),
        ("01/03/26", "issue_date", "01/03/86", 1926, 1986),
        ("01/03/24", "death_x", "01/03/99", 1924, 1999),
        ("01/03/27", "next_increase", "01/04/27", 1927, 2027),
        ("01/03/40", "start_date", "2005-03-01", 1940, 2005),
        ("1925-03-01", "start_date", "01/03/90", 1925, 1990),
        ("01/03/25", "start_date", "01/03/90", 1925, 1990),
        ("01/03/20", "end_date", "01/03/38", 2020, 2038),
    ]
    book = policies(*({"birth_x": born, name: day} for born, name, day, *_ in cases), **MEMBER)
    given = {"path": book, "date_format": "%d/%m/%y"}
    rows, warnings = rows_of(project.configure("", BASIS, portfolio=given))
    for row, (_, name, _, born, year) in zip(rows.iter_rows(named=True), cases, strict=True):
        assert (row["birth_x"].year, row[name].year) == (born, year)
    (warning,) = warnings
    assert "2 policies with a two-digit year in birth_x that fits two centuries" in warning


def test_a_date_that_cannot_be_is_told_so_and_a_child_is_not_sent_to_extrapolate(project):
    days = "31/02/1944", "1944-02-30", "31 Feb 1944", "45/13/1944", "2020-01-01", "01/02/44"
    book = policies(*({"birth_x": day} for day in days), **MEMBER)
    adults = TABLE.filter(pl.col("age") >= 20)
    faults = sorted(faults_of(project.configure("", BASIS, portfolio=book, life_table=adults)))
    assert [fault.endswith("no such day; correct it") for fault in faults] == [1, 1, 1, 1, 0, 0]
    assert "a younger age" in faults[4] and "extrapolate" not in faults[4]
    assert "set date_format" in faults[5]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("[basis]\ninterest = 0.35", 'line 2, basis.interest: 0.35 means 35%; write "0.35%"'),
        ("basis.mortality_multiplier = 85", "85 means 8500%"),
        ("mortality.a.mortality_multiplier = { M = 85, F = '85%' }", "mortality_multiplier.M: 85"),
        ("products.a = { extends = 'pension', indexation = 0.5 }", "indexation: 0.5 means 50%"),
        ("expenses.acquisition = 2", "acquisition: 2 means 200%"),
        ("scenarios.a.mortality = 80", "mortality: 80"),
        ("gate.max_reserve_change = 5", "max_reserve_change: 5"),
        ("basis.table_year = 2012", "table_year: is ignored"),
        ("basis = { interest = '35%', mortality_multiplier = 3 }", None),
        ("basis.table_year = 2012\nmortality.a.improvement = 0.02", None),
    ],
)
def test_a_doubtful_setting_is_warned_of(text, told):
    given = tomllib.loads(text) | {"inputs": {"life_table": "table.csv"}}
    given["basis"] = {"interest": 0.03} | given.get("basis", {})
    warnings = parsing.settings_from(given, text).warnings
    assert [told in warning for warning in warnings] == [True] * bool(told)


def test_a_doubtful_setting_reaches_check_and_the_api_without_a_portfolio(project):
    status, output = cli("check", project.configure(basis="interest = 0.35").root)
    assert status == 0 and "Warning: jointlife.toml, line 4, basis.interest: 0.35" in output
    with pytest.warns(UserWarning, match="mortality_multiplier: 85 means 8500%"):
        jointlife.joint_life_table(TABLE, mortality_multiplier=85)


@pytest.mark.parametrize(
    ("rates", "option", "told"),
    [
        (
            "0.035 0.35 0.035",
            "",
            "1 rate of the yield curve is over 15%.*line 3, column Spot: 0.35",
        ),
        ("0.012 0.12 0.012", "", "1 rate .* far from the rates beside it.*line 3"),
        ("0.012 0.012 0.12", "", "1 rate .* far from the rates beside it.*line 4"),
        ("3% 3% 3%", "per = 100", "3 rates .* scaled twice"),
        ("0.03 0.03 0.03", "date = 2026-12-31", "`date` is ignored"),
        ("0.03 0.03 0.03", "currency = 'EUR'", "`currency` is ignored"),
        ("0.3 0.35 0.4", "per = 1", None),
        ("30% 35% 40%", "", None),
        ("0.003 0.03 0.04", "", None),
    ],
)
def test_a_doubtful_curve_is_warned_of(project, rates, option, told):
    project.write("c.csv", pl.DataFrame({"Term": [1, 5, 10], "Spot": rates.split()}))
    project.configure(f"[basis.interest]\npath = 'c.csv'\n{option}", "")
    reader_of(project).assumptions(findings := Findings())
    assert len(findings.warnings) == bool(told)
    assert not told or re.search(told, findings.warnings[0])


def test_an_option_that_its_input_ignores_is_warned_of(project):
    project.write("exits.csv", "age,lx,death\n60,100,10\n61,90,10")
    project.write("rates.csv", "age,rate\n60,0.01")
    settings = """
        [models.exits]
        kind = "decrement"
        table = { path = "exits.csv", per = 1000 }
        [models.moves]
        kind = "multistate"
        states = ["a", "b"]
        intensities."a->b".file = { path = "rates.csv", per = 10, sign = -1 }
        [models.independent]
        kind = "independent"
        [mortality.unused]
        table_year = 2020
        improvement = { path = "rates.csv", year = 2020, values = { sex = { 1 = "M" } } }
    """
    census = "sex,age,marital_status,deaths,exposure\nM,60,married,1,9"
    project.configure(
        settings,
        life_table={"path": TABLE, "year": 2012, "select_by": "issue_age", "currency": "EUR"},
        portfolio={"path": policies(premium_term=0), "per": 100, "sheet": 1, "delimiter": ","},
        lifetimes={"path": "age_x,age_y\n70,70", "observed_from": date(2000, 1, 1), "year": 2000},
        census={"path": census, "per": 1000, "year": 2000},
        families={"path": "age_x,age_y,age_z\n70,70,70", "duplicates": "merge"},
    )
    *warnings, segment = sorted(warnings_of(project), key=lambda text: "used by no policy" in text)
    told = [
        re.match(r"(\w+)\.csv.*?`(\w+)`.* is ignored", text).expand(r"\1 \2") for text in warnings
    ]
    assert "[mortality.unused]" in segment and sorted(told) == [
        *("census per", "exits per", "families duplicates"),
        *("life_table currency", "life_table select_by", "life_table year"),
        *("lifetimes observed_from", "lifetimes year", "portfolio per", "portfolio sheet"),
        *("rates sign", "rates values", "rates year"),
    ]
    used = set().union(*options.USED.values(), options._OF_ANY_INPUT, options._OF_FORMAT)
    assert used == set(Source.model_fields)


def test_check_refuses_more_groups_than_a_run_allows(project, monkeypatch):
    monkeypatch.setattr(advice, "MOST_GROUPS", 2)
    project.configure("[results]\ngroup_by = ['policy_id']", portfolio=policies({}, {}, {}))
    status, output = cli("check", project.root)
    assert status == 2 and "makes 3 groups, and the limit is 2" in output


def test_the_terms_that_only_a_row_can_give_are_columns():
    named = Choices(terms=("child_term",), shares=("spouse_share",))
    assert (
        set(parsing.ROW_TERMS) - pension_columns.MAPPED.keys() <= as_written(named).columns.keys()
    )
