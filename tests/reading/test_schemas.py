"""Every declared rule can fail, and a fault is told once, in the file's own words."""

import json
import os
import re
import subprocess
import sys

import pandera.polars as pa
import polars as pl
import pytest
from jointlife.warehouse.inputs.portfolio import pension_columns
from jointlife.warehouse.inputs.reader import Reader, rejects_of
from jointlife.warehouse.inputs.schemas import SCHEMAS, describe
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.schema import required, rule
from jointlife.warehouse.reading.validation import validate
from pandera.config import config_context, get_config_context, get_config_global
from pandera.errors import SchemaError, SchemaErrors

import jointlife
from jointlife import InputError
from tests.reading.support import faults_of, reader_of
from tests.support import TABLE, policies

MODELS = """
[models.independent]
kind = "independent"
[models.family]
kind = "hierarchical"
family = "clayton"
tree = { theta = 0.2, lives = ["y", { theta = 0.5, lives = ["x", "z"] }] }
[models.sickness]
kind = "multistate"
states = ["well", "ill", "dead"]
[models.sickness.intensities]
"well->ill" = 0.01
"well->dead" = 0.01
"ill->well" = { constant = 1, by_duration = [[1, 0.1]] }
[models.service]
kind = "decrement"
table = "service.csv"
given = "probabilities"
[models.yearly]
kind = "multistate"
states = ["in", "out"]
probabilities = { "in->out" = 0.1 }
[products.income]
annuity = { ill = 1 }
[products.in_service]
on_transition = { "active->death" = "lump_sum" }
[products.while_in]
annuity = { in = 1 }
[mortality.men]
life_table = "men.csv"
[mortality.adults]
life_table = "adults.csv"
[mortality.retired]
life_table = "adults.csv"
before_retirement = "all"
[mortality.all]
[validation]
bad_policies = "quarantine"
"""


def mapped(book):
    """The columns that are read only if they are mapped."""
    names = (f"{name} = '{name}'" for name in pension_columns.MAPPED if name in book)
    return "\n".join(
        ["[inputs.portfolio]", "path = 'in.csv'", "[inputs.portfolio.columns]", *names]
    )


BORN, ISSUED = {"birth_x": "1960-01-01", "age_x": None}, {"issue_date": "2020-01-01"}
SINGLE = {"age_y": None}
DEPENDANT = {"product": "pension", "age_x": None}
FAMILY = {"product": "family_pension", "age_z": 22}
INCOME = SINGLE | {"product": "income", "term": 10}
SERVICE = SINGLE | {"product": "in_service", "lump_sum": 1, "age_x": 40, "term": 10}
WIDOW = {"product": "pension", "spouse_share": 0.5, "state": "only_y", "duration": 7}
COMMUTES = {"commutation": 0.2, "deferral": 5}
GUARANTEED = WIDOW | {"deferral": 5, "guarantee": 5}


def of_life(life):
    age, birth, death = f"age_{life}", f"birth_{life}", f"death_{life}"
    lives = FAMILY if life == "z" else {}
    born = lives | {age: None, birth: "1990-01-01"}
    return {
        f"{birth}.before_issue": born | {"issue_date": "1980-01-01"},
        f"{death}.after_birth": born | {death: "1980-01-01"},
        f"{death}.after_issue": lives | ISSUED | {death: "2019-01-01"},
        f"{birth}.in_the_past": born | {birth: "2050-01-01", "duration": 0},
        f"{age}.agrees_with_dates": born | ISSUED | {age: 45},
        f"{death}.gives_a_time": lives | {death: "2020-01-01"},
        f"{death}.within_duration": lives | {death: "2010-01-01", "duration": 5},
        f"sex_{life}.in_table": lives | {f"sex_{life}": "F", f"mortality_{life}": "men"},
        f"{age}.old_enough_for_table": lives | {age: 10, f"mortality_{life}": "adults"},
        f"{death}.within_life": lives | {death: "1900-01-01", "premium_term": 0},
        f"{age}.in_table_at_issue": lives | {age: 105},
        f"{age}.in_table_now": lives | {age: 95, "duration": 10},
        f"mortality_{life}.is_used": SERVICE | {f"mortality_{life}": "men"},
        f"multiplier_{life}.is_used": SERVICE | {f"multiplier_{life}": 2},
    }


# For each rule, what turns a sound couple's annuity into a row that breaks it alone.
BROKEN = {
    **of_life("x"),
    **of_life("y"),
    **of_life("z"),
    "birth_y.gives_an_age": {"age_y": None, "birth_y": "1960-01-01", "premium_term": 5},
    "birth_z.gives_an_age": {"birth_z": "2000-01-01", "premium_term": 5},
    "death_y.of_a_life": SINGLE | ISSUED | {"death_y": "2022-01-01"},
    "death_z.of_a_life": ISSUED | {"death_z": "2022-01-01"},
    "state.agrees_with_dates": ISSUED | {"death_x": "2022-01-01", "state": "only_x"},
    "death_year.agrees_with_dates": ISSUED | {"death_x": "2022-06-01", "death_year": 1},
    "duration.agrees_with_dates": ISSUED | {"duration": 3},
    "age_x.given": SINGLE | {"age_x": None},
    "age_z.is_the_third_life": SINGLE | {"age_z": 22},
    "death_year.within_duration": WIDOW | {"death_year": 9},
    "state_duration.within_duration": WIDOW | {"state_duration": 9},
    "start_date.after_birth": BORN | {"start_date": "1959-12-31"},
    "end_date.after_birth": {"end_date": "1900-01-01"},
    "guarantee_end.after_birth": {"guarantee_end": "1900-01-01"},
    "next_increase.after_birth": BORN | {"next_increase": "1900-01-01"},
    "start_date.near_today": {"start_date": "2200-01-01"},
    "end_date.near_today": {"end_date": "2200-01-01"},
    "guarantee_end.near_today": {"guarantee_end": "2200-01-01"},
    "next_increase.near_today": {"next_increase": "2200-01-01"},
    "premium_term.within_term": {"premium_term": 11, "term": 10},
    "deferral.within_term": {"deferral": 10, "term": 10},
    "start_date.agrees_with_deferral": {"start_date": "2030-01-01", "deferral": 5},
    "end_date.agrees_with_term": {"end_date": "2030-01-01", "term": 5},
    "guarantee_end.without_years": {"guarantee_end": "2030-01-01", "guarantee": 5},
    "start_date.after_issue": ISSUED | {"start_date": "2010-01-01"},
    "start_date.before_end": {"start_date": "2040-01-01", "term": 5},
    "end_date.after_start": {"end_date": "2030-01-01", "deferral": 5},
    "end_date.after_issue": ISSUED | {"end_date": "2019-01-01"},
    "guarantee_end.before_end": {"guarantee_end": "2040-01-01", "term": 5},
    "guarantee_end.after_start": {"guarantee_end": "2030-01-01", "start_date": "2031-01-01"},
    "revaluation.has_start_date": {"revaluation": 0.02, "deferral": 5},
    "premium_term.has_issue_date": BORN | {"premium_term": 5},
    "premium.is_due": {"premium_term": 0, "premium": 5},
    "current_amount.without_amount": {"current_amount": 5},
    "product.has_a_model": {"product": "income"},
    "state.of_the_models": {"state": "ill", "duration": 5},
    "state.first_at_issue": {"state": "only_x"},
    "death_year.follows_a_death": {"death_year": 1, "duration": 5},
    "term.given": {"product": "endowment"},
    "product.runs_for_life": {"product": "whole_life", "term": 5},
    "amount.given": {"amount": None},
    "guarantee.has_an_annuity": {"product": "first_death", "guarantee": 5},
    "guarantee.within_term": {"guarantee": 10, "term": 5},
    "guarantee.without_lapses": {"guarantee": 5, "lapse_rate": 0.1},
    "death_year.given_for_guarantee": GUARANTEED,
    "opening_state.given": GUARANTEED | {"death_year": 2, "state": "none"},
    "opening_state.leads_to_state": GUARANTEED | {"opening_state": "only_x"},
    "lapse_rate.suits_the_models": INCOME | {"lapse_rate": 0.1},
    "survivor_premium.of_a_couple": INCOME | {"survivor_premium": 0},
    "frequency.suits_the_models": INCOME | {"product": "while_in", "frequency": 12},
    "state_duration.given": INCOME | {"state": "ill", "duration": 2},
    "loan_rate.has_claims": {"loan_rate": 0.03, "term": 5},
    "loan_rate.has_a_term": {"product": "first_death", "loan_rate": 0.03},
    "end_date.within_rates_of_x": SERVICE | {"term": None, "end_date": "2070-01-01"},
    "term.within_rates_of_x": SERVICE | {"term": 40},
    "age_x.given_for_model": INCOME | {"age_x": None, "age_y": 50, "state": "well"},
    "age_x.given_for_product": {"age_x": None},
    "state.has_x": DEPENDANT | {"state": "both"},
    "state.has_y": SINGLE | WIDOW,
    "death_x.before_dependant": DEPENDANT | {"death_x": "2030-01-01"},
    "premium_term.not_of_dependant": DEPENDANT | {"premium_term": 5, "duration": 1},
    "proportion_married.of_a_couple": FAMILY | {"proportion_married": 0.5},
    "proportion_married.without_y": {"proportion_married": 0.5},
    "proportion_married.while_x_lives": SINGLE
    | {"proportion_married": 0.5, "state": "none", "duration": 1},
    "lump_sum.given": SERVICE | {"lump_sum": None},
    "spouse_share.given_for_partner": {"product": "pension"},
    "commutation.of_a_pension": COMMUTES | {"product": "first_death", "commutation_factor": 9},
    "commutation_factor.given": COMMUTES,
    "spouse_from.of_a_couple": INCOME | {"spouse_from": "death", "deferral": 2},
    "spouse_amount.has_an_amount": {"amount": 0, "spouse_amount": 5},
    "marital_status.agrees_with_partner": {"marital_status": "single"},
    "start_date.within_tables": {"mortality_x": "retired", "age_x": 10, "deferral": 5},
    "policy_id.unique": {"policy_id": "twice"},
    "member_id.same_lives": {"member_id": "M"},
}


@pytest.fixture
def failed(monkeypatch):
    """The names of the checks that pandera has seen fail."""
    names, run = set(), pa.DataFrameSchema.validate

    def watched(*arguments, **options):
        try:
            return run(*arguments, **options)
        except SchemaErrors as errors:
            names.update(getattr(error.check, "name", None) for error in errors.schema_errors)
            raise

    monkeypatch.setattr(pa.DataFrameSchema, "validate", watched)
    return names


def quarantined(project):
    reader, parts = reader_of(project), []
    basis = reader.basis(reader.life_table(Findings()) | reader.assumptions(Findings()))
    reader.portfolio(basis, Findings(), parts.clear, lambda _, faults: parts.append(faults))
    return pl.concat(parts)


def test_each_rule_of_the_portfolio_refuses_its_row_and_nothing_else_does(project, failed):
    others = [{}, {"policy_id": "twice"}, {"member_id": "M", "age_x": 61}]
    project.write("men.csv", TABLE.filter(sex="M"))
    project.write("adults.csv", TABLE.filter(pl.col("age") >= 20))
    project.write("service.csv", pl.DataFrame({"age": range(20, 65), "death": 0.01}))
    project.write("in.csv", book := policies(*BROKEN.values(), *others))
    project.configure(MODELS + mapped(book))
    faults = quarantined(project).filter(pl.col("line") <= len(BROKEN) + 2).sort("line")
    names = list(BROKEN)
    told = [(names[line - 2], column) for line, column in faults.select("line", "column").rows()]
    assert told == [(name, name.partition(".")[0]) for name in names]
    rules = {check.name: check.error for check in SCHEMAS["portfolio"].checks}
    for name, problem, remedy in zip(names, faults["problem"], faults["remedy"], strict=True):
        pattern = re.escape(rules.get(name, rules["child_term.given"])).replace(r"\{\}", ".+")
        assert re.fullmatch(pattern, f"{problem}; {remedy}"), name
    assert set(names) <= failed
    # The rest are the same rules for another life or another product's column.
    families = {re.sub(r"_[xyz]\b", "", name) for name in rules.keys() - set(names)}
    assert families - {re.sub(r"_[xyz]\b", "", name) for name in names} == {
        "child_term.given",
        "start_date.without_select_rates",  # in test_status_tables.py
    }


def test_every_numeric_column_of_the_portfolio_has_a_range(project):
    numbers = [c.name for c in describe(SCHEMAS["portfolio"]).columns if c.type == "number"]
    rows = [{name: value} for name in numbers for value in (-1.0, 1e16)]
    project.write("in.csv", book := policies(*rows, {}))
    project.configure("[validation]\nbad_policies = 'quarantine'\n" + mapped(book))
    faults = quarantined(project).sort("line")
    assert faults["column"].to_list() == [name for row in rows for name in row] and len(rows) > 40
    assert faults["problem"].str.starts_with("is outside").all()


def test_an_age_below_an_improved_table_is_refused_without_a_premium_term_column():
    adults = TABLE.filter(pl.col("age") >= 20)
    with pytest.raises(InputError, match="'10' is beyond the table, which covers ages 20 to 100"):
        jointlife.value(policies(age_x=10), adults, 0.03, improvement=0.01, table_year=2020)


def test_every_column_and_rule_is_described():
    for schema in SCHEMAS.values():
        columns, rules = describe(schema)
        assert columns and all(column.description for column in schema.columns.values())
        assert len(rules) == len(schema.checks) and not re.search(r"[<{]", "".join(rules.values()))
    columns, rules = describe(SCHEMAS["portfolio"])
    assert ("term", "number", "Years from issue, deferral included", "1 to 130, whole") in [
        column[:4] for column in columns
    ]
    assert rules["birth_x.before_issue"] == "Refuses a row whose birth_x is after issue_date"


def members(*rows, header="Ref,Plan,Pension,Date of birth,Married", **columns):
    usual = {"policy_id": "Ref", "product": "Plan", "amount": "Pension"}
    usual |= {"birth_x": "Date of birth", "proportion_married": "Married"}
    mapped = "".join(f"{ours} = '{theirs}'\n" for ours, theirs in (usual | columns).items())
    text = "\n".join([header, *(f"A{i},pension,{row}" for i, row in enumerate(rows)), ""])
    return "[inputs.portfolio]\npath = 'in.csv'\n[inputs.portfolio.columns]\n" + mapped, text


def input_named(name, text):
    return f"[inputs.{name}]\npath = 'in.csv'", text


def decrements(given, text):
    return f"[models.m]\nkind = 'decrement'\ngiven = '{given}'\ntable = 'in.csv'", text


def life_table(text):
    return "[mortality.m]\nlife_table = 'in.csv'", text


def improvement(text):
    return "[mortality.m]\ntable_year = 2020\nimprovement = 'in.csv'", text


def curve(text):
    return "[basis.interest]\npath = 'in.csv'", text


def lifetimes(text):
    return input_named("lifetimes", text)


def census(text):
    header = "Gender,Age band,Marital status,Deaths,Exposure,Population start,Divorces\n"
    return input_named("census", header + text)


RATES = "[models.m]\nkind = 'multistate'\nstates = ['a', 'b']\nintensities.'a->b'.file = 'in.csv'"
WITH_SHARE = {"header": "Ref,Plan,Pension,Date of birth,Married,Spouse share"}
WITH_ISSUE = {
    "header": "Ref,Plan,Pension,Date of birth,Married,Spouse born,Began",
    "birth_y": "Spouse born",
    "issue_date": "Began",
}
DATED = "Birth X,Death X,Birth Y,Death Y"
# A file with one thing wrong, and how its one fault begins.
ONE_CAUSE = [
    (
        members("1,2050-01-01,0.8,0.5", **WITH_SHARE),
        "2, column Date of birth (policy 'A0'): '2050-01-01' is after the valuation date",
    ),
    (
        members("1,1900-01-01,0.8,0.5", **WITH_SHARE),
        "2, column Date of birth (policy 'A0'): "
        "'1900-01-01' gives x's age as 127, and that is beyond the table",
    ),
    (
        members("1,0000-01-01,"),
        "2, column Date of birth (policy 'A0'): '0000-01-01' gives x's age as 2027",
    ),
    (members("1,1960-01-01,", "1,,"), "3, column Date of birth (policy 'A1'): is blank"),
    (members("1,31/02/1960,"), "2, column Date of birth (policy 'A0'): '31/02/1960' is not a date"),
    (members("-1,1960-01-01,"), "2, column Pension (policy 'A0'): '-1' is outside 0 to"),
    (
        members("1,1960-01-01,0.8"),
        "2, column spouse_share (not in the file; policy 'A0'): is blank or absent",
    ),
    (
        members("1,1960-01-01,,1961-01-01,1900-01-01", **WITH_ISSUE),
        "2, column Date of birth (policy 'A0'): '1960-01-01' is after \"Began\"",
    ),
    (
        lifetimes(f"{DATED}\n1950,1940,1950,2010"),
        "2, column Death X: '1940' gives x's age as -10, and that is a death before birth",
    ),
    (
        lifetimes(f"{DATED}\n1950,2010,1850-01-01,"),
        "2, column Birth Y: '1850-01-01' gives y's age as 176.99, "
        'and that is too old to be still alive; give "Death Y"',
    ),
    (
        lifetimes(f"{DATED}\n1950,2010,1850,2010"),
        "2, column Death Y: '2010' gives y's age as 160, and that is older than anyone",
    ),
    (lifetimes(f"{DATED}\n1950,2010,1950,2010\n,2010,1950,2010"), "3, column Birth X: is blank"),
    (lifetimes(f"{DATED},Dead X\n1950,,1950,2010,1"), "2, column Dead X: 'true' has no death"),
    (
        lifetimes(f"{DATED},Issue date\n1950-01-01,1990-01-01,1950,,2000-01-01"),
        "2, column Death X: '1990-01-01' is a death before issue",
    ),
    (
        lifetimes(f"{DATED},Issue date,State\n1950,,1950,,2000-01-01,only_y"),
        "2, column Death X: is blank, but the state says that x has died",
    ),
    (
        lifetimes(f"{DATED},Issue date\n1950,,1950,,2000-01-01\n1950,,1950,,"),
        "3, column Issue date: is blank, so it is not known since when",
    ),
    *(
        (
            lifetimes(f"{DATED},{heading}\n1950-01-01,,1950,,1900-01-01"),
            f"2, column {heading}: '1900-01-01' is before \"Birth X\"",
        )
        for heading in ("Issue date", "Start date")
    ),
    (
        lifetimes("Age X,Age Y,Entry age X\n-5,70,60"),
        "2, column Age X: '-5' is a death before birth",
    ),
    (
        lifetimes("Age X,Age Y,Entry age X\n55,70,60"),
        "2, column Entry age X: '60' is negative, or later than \"Age X\"",
    ),
    (lifetimes("Age X,Age Y\n55-51,70"), "2, column Age X: '55' begins a band that runs backwards"),
    (lifetimes("Age X,Age Y,Count\n55,70,"), "2, column Count: is blank"),
    (
        input_named("families", "Age X,Age Y,Age Z\n70,70,200"),
        "2, column Age Z: '200' is outside 0 to 123",
    ),
    (census("M,60,married,1,,lots,0"), "2, column Population start: 'lots' is not a finite number"),
    (census("M,60,married,1,,,"), '2, column Exposure: is blank; give it, or "Population start"'),
    (census("M,60,married,1,,9,"), "2, column population_end (not in the file): is blank"),
    (census("M,60,married,1,,9,50"), "2, column Population start: '9' rolls forward to below zero"),
    (census("M,60,married,1,0,,"), "2, column Deaths: '1' has nobody exposed"),
    (census("M,64-60,married,1,9,,"), "2, column Age band: '64' begins a band that runs backwards"),
    (
        census("M,60-64,married,1,9,,\nM,62,married,1,9,,"),
        "3, column Age band: '62' repeats or overlaps",
    ),
    (
        life_table("Alter,Males,Females\n60,0.01,0.01\n61,0.01,7\n"),
        "3, column Females: '7' is outside 0 to 1",
    ),
    (
        life_table("Alter,Males,Females\n60,0.01,0.01\n62,0.01,0.01\n"),
        "3, column Alter: '62' follows a gap: there is no age 61",
    ),
    (life_table("Alter,Males\n60,0.01\n60,0.01\n"), "3, column Alter: '60' is there twice"),
    (life_table("Alter,Males\n60-64,0.01\n"), "2, column Alter: '60' begins a band of ages"),
    (
        life_table("Age,Males\n60,900\n61,800\n62,7oo\n63,600\n"),
        "4, column Males: '7oo' is not a finite number",
    ),
    (
        life_table("sex,age,LX\nM,60,900\nM,61,950\n"),
        "3, column LX: '950' is more than at the age before",
    ),
    (
        life_table("Table Name:,Male\nRow\\Column,1,3\n60,.1,.1\n\nRow\\Column,1\n60,.1\n"),
        "3, column duration: '3' follows a gap or a repeat",
    ),
    (improvement("Age,Improvement\n60,1.5"), "2, column Improvement: '1.5' is outside -0.2 to 0.2"),
    (improvement("Age,Year,Rate\n60,2020,0.01\n61,,0.01"), "3, column Year: is blank"),
    (improvement("Sex,Age,Rate\nM,60,0.01\nM,61,0.01"), "2, column Sex: 'M' is the only sex"),
    (
        improvement("Men,,\nAge,2020,2021\n60,0.01,1\n"),
        "3, column 2021: '1' is outside -0.2 to 0.2",
    ),
    (curve("Maturity,Spot\n1,0.03\n2,3"), "3, column Spot: '3' is outside -0.2 to 0.5"),
    (curve("Maturity,Spot\n1,0.03\n1,0.03"), "3, column Maturity: '1' is there twice"),
    (curve("Years,Euro\n1,0.03\n2,3\n3,0.03"), "3, column Euro: '3' is outside -0.2 to 0.5"),
    ((RATES, "X,Rate\n60,0.1\n6l,0.1\n62,0.1"), "3, column X: '6l' is not a finite number"),
    (
        decrements("counts", "X,LX,Death\n60,100,10\n61,95,10\n62,80,10"),
        "3, column LX: '95' is not the age before's \"LX\" less its exits",
    ),
    (
        decrements("counts", "X,LX,Death\n60,100,110\n61,90,10"),
        "2, column LX: '100' is less than the exits",
    ),
    (
        decrements("probabilities", "X,Death,Ill health\n60,0.1,7"),
        "2, column Ill health: '7' is outside 0 to 1",
    ),
    (
        decrements("probabilities", "X,Death,Ill health\n60,0.6,0.6"),
        "2, column X: '60' has probabilities that sum to 1.2",
    ),
]


def configured(project, settings, text):
    project.write("in.csv", text)
    interest = "" if "basis.interest" in settings else "interest = 0.03"
    return project.configure(settings, basis=interest)


def test_one_cause_is_one_fault_under_the_files_own_heading(project, failed, monkeypatch):
    table = reader_of(project.configure()).life_table(Findings())
    monkeypatch.setattr(Reader, "life_table", lambda *_: table)
    for given, begins in ONE_CAUSE:
        faults = faults_of(configured(project, *given))
        assert len(faults) == 1 and faults[0].startswith(f"in.csv, line {begins}"), faults
    declared = {check.name for n in SCHEMAS.keys() - {"portfolio"} for check in SCHEMAS[n].checks}
    for_either_life = re.compile(r"_[xy]\.")
    assert {for_either_life.sub(".", name) for name in declared} <= {
        for_either_life.sub(".", name) for name in failed if name
    }


def test_separate_causes_in_one_row_are_all_told(project):
    header = "Ref,Plan,Pension,Date of birth,Married,Spouse born"
    given = members(",2050-01-01,,1880-01-01", header=header, birth_y="Spouse born")
    columns = [re.search(r"column (.*?) \(", f)[1] for f in faults_of(configured(project, *given))]
    assert columns == ["Date of birth", "Pension", "Spouse born", "spouse_share"]
    table = life_table("Age,Males,Females\n60,5,7\n")
    assert len(faults_of(configured(project, *table))) == 2


def test_rejects_keep_jointlifes_names_for_programs(project):
    rows = "1,1960-01-01,,,", "1,1900-01-01,,,", "1,1960-01-01,,,1950-01-01"
    settings, text = members(*rows, **WITH_ISSUE)
    configured(project, settings + "[validation]\nbad_policies = 'quarantine'", text)
    rejects = rejects_of(quarantined(project), "quarantined").sort("line")
    assert rejects.select("column", "value", "reason").rows() == [
        ("age_x", "127", "age_x '127' is beyond the table, which covers ages 0 to 100"),
        ("birth_x", "1960-01-01", "birth_x '1960-01-01' is after issue_date"),
    ]


def test_a_broken_check_or_a_wrong_type_is_never_taken_for_a_sound_file():
    frame = pl.DataFrame({"file": "f", "line": 1, "a": "text"})
    for schema in (
        pa.DataFrameSchema({"a": required(pl.Float64, "A number")}),
        pa.DataFrameSchema(checks=[rule("a.positive", pl.col("a") > 0, "is not; mend it")]),
    ):
        with pytest.raises(SchemaError):
            validate(schema, frame)


@pytest.mark.parametrize(
    "settings",
    [
        {"validation_enabled": False},
        {"validation_depth": "SCHEMA_ONLY"},
        {"validation_depth": "DATA_ONLY"},
    ],
)
def test_a_users_own_pandera_settings_neither_apply_nor_change(settings, monkeypatch):
    with config_context(**settings):
        for name in settings:
            monkeypatch.setattr(get_config_global(), name, getattr(get_config_context(), name))
        before = repr((get_config_context(), get_config_global()))
        # The table is validated on this thread, and the policies on another.
        with pytest.raises(InputError, match="column qx: '-1' is outside"):
            jointlife.read_life_table(TABLE.with_columns(qx=-1))
        with pytest.raises(InputError, match=r"column amount .*'-1' is outside"):
            jointlife.value(policies(amount=-1), TABLE, 0.03)
        with pytest.raises(SchemaError):
            validate(SCHEMAS["yield_curve"], pl.DataFrame({"term": [1], "rate": [0.03]}))
        assert repr((get_config_context(), get_config_global())) == before


CHECK = """
import json, sys
from jointlife.cli import main
from pandera.config import get_config_context
status = main(["check", sys.argv[1]])
print(json.dumps([status, get_config_context().validation_enabled]))
"""


@pytest.mark.parametrize(
    ("variables", "messages"),
    [
        (
            {
                "PANDERA_VALIDATION_ENABLED": "False",
                "PANDERA_VALIDATION_DEPTH": "SCHEMA_ONLY",
                "PANDERA_CACHE_DATAFRAME": "True",
                "PANDERA_KEEP_CACHED_DATAFRAME": "True",
            },
            ["'-1' is outside", "amount (policy 'P2'): is blank", "age_z: is blank"],
        ),
        (
            {"PANDERA_VALIDATION_ENABLED": "False", "PANDERA_USE_NARWHALS_BACKEND": "True"},
            ["unset PANDERA_USE_NARWHALS_BACKEND"],
        ),
    ],
)
def test_no_environment_variable_switches_validation_off(project, variables, messages):
    book = policies({"amount": -1}, {"amount": None})
    project.configure(portfolio=book, families="age_x,age_y,age_z\n70,70,\n")
    command = [sys.executable, "-c", CHECK, project.root]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert all(message in done.stderr for message in messages), done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == [2, False]
