"""Tables, scales and curves as their publishers lay them out, and the right reading of each."""

import re
from datetime import date

import numpy as np
import polars as pl
import pytest
from jointlife.warehouse.reading.faults import Findings

import jointlife
from jointlife import InputError, ModelError, read_life_table
from tests.reading.support import reader_of
from tests.support import EXPECTED, TABLE, cli, policies, published_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FILES, TODAY = EXPECTED / "files", date(2027, 1, 1)
EIOPA, Q65 = "EIOPA_RFR_20171231_Term_Structures.xlsx", {"M": 0.016105, "F": 0.008053}


def path_of(name):
    return FILES / name if re.match(r"[rs]\d_", name) else published_data(f"layouts/{name}")


def covers(table, *contracts, interest=0.0, **basis):
    """Term insurance of 1 on a man, for each age and term."""
    rows = ({"age_x": age, "term": term} for age, term in contracts)
    book = policies(*rows, product="first_death").drop("age_y")
    basis = {"valuation_date": TODAY} | basis
    return jointlife.value(book, table, interest, **basis)["single_premium"].to_list()


def discounts(curve, *terms, **basis):
    """From pure endowments on a man who does not die."""
    immortal = pl.DataFrame({"sex": "M", "age": range(101), "qx": 0.0})
    book = policies(*({"term": term} for term in terms), product="pure_endowment").drop("age_y")
    return jointlife.value(book, immortal, curve, **basis)["single_premium"].to_numpy()


@pytest.mark.parametrize(
    ("name", "options", "rates"),
    [
        ("s1_qx_qy.csv", {}, Q65),
        ("s1_qx_qy.csv", {"sex": "F"}, {"F": 0.008053}),
        ("s1_qx_qy.csv", {"sex": "F", "columns": {"qx": "qy"}}, {"F": 0.008053}),
        ("s4_several_tables.csv", {"table": "annuitant"}, Q65),
        ("r1_two_tables.xml", {"table": 1}, {"M": 0.008053}),
        ("r1_two_tables.xml", {"table": "Healthy"}, {"M": 0.016105}),
        ("r3_generational.xml", {"year": 2021}, {"M": 0.015944}),
        ("r3_lx_leading_zeros.csv", {"sex": "M"}, {"M": 2 / 90}),
        ("r4_age_intervals.csv", {"sex": "M"}, {"M": 0.016105}),
        ("r4_blank_age_heading.csv", {}, Q65),
        ("r4_german.csv", {}, Q65),
        ("r4_spanish.csv", {"columns": {"age": "Edad"}}, Q65),
        ("Germany_Endowments_DAV1994T.csv", {}, {"M": 0.024455, "F": 0.011674}),
        ("t3123.xml", {"table": "Healthy Annuitant"}, {"M": 0.011013}),
        ("t1578.xml", {"year": 1960}, {"M": 0.004382}),
        ("freTGH05.csv", {"year": 1960, "sex": "M"}, {"M": 0.004382}),
        ("Table01.xlsx", {"sex": "M"}, {"M": 0.012621}),
        ("LifeTablesAUS.csv", {}, {"M": 0.01106, "F": 0.00653}),
        ("Sterbetafel2022-2024.csv", {}, {"M": 0.01543007, "F": 0.00829459}),
    ],
)
def test_q_at_65(name, options, rates):
    table = read_life_table(path_of(name), **options)
    assert dict(table.filter(age=65).drop("age").rows()) == pytest.approx(rates, abs=5e-7)
    assert name[0] not in "rs" or table["age"].min() == 60


def test_an_ods_workbook_gives_the_rates_that_it_shows():
    path = published_data("layouts/Geglaettete_Sterbetafeln_2016_2022.ods")
    infants = read_life_table(path, year=2021).filter(age=0)
    assert infants["qx"].to_list() == pytest.approx([0.00276, 0.00278], abs=5e-6)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("s3_improvement_scale.xml", "an improvement scale, not a table of mortality"),
        ("r2_scale_grid.csv", "an improvement scale"),
        ("t2583.xml", "an improvement scale"),
        ("s3_lapse_by_duration.xml", "Termination Voluntary"),
        ("s4_several_tables.csv", r"1: Males Annuitant, Females Annuitant .*\n.*2: Male, Female"),
        ("r1_two_tables.xml", r"1: Employee .*\n.*2: Healthy annuitant"),
        ("r3_generational.xml", "by age and year; set `year`"),
    ],
)
def test_what_is_no_single_life_table_is_refused_for_its_reason(name, message):
    with pytest.raises(InputError, match=message):
        read_life_table(path_of(name))


def test_of_several_tables_a_later_one_replaces_an_earlier_at_their_common_ages():
    table = read_life_table(FILES / "r1_two_tables.xml", table=["annuitant", "employee"])
    assert table.filter(pl.col("age").is_in([80, 81]))["qx"].to_list() == [0.033638, 0.074002]


@pytest.mark.parametrize(
    ("name", "contracts", "expected"),
    [
        ("s2_select_by_attained_age.xml", [(60, 2)], [0.013756]),
        ("r7_select_below_ultimate.xml", [(60, 2), (61, 1)], [0.013756, 0.0055]),
        ("s5_select_age_groups.xml", [(60, 1), (63, 1), (65, 1)], [0.00605, 0.00605, 0.009744]),
        ("t2360.xml", [(40, 1), (40, 2)], [0.000788, 1 - (1 - 0.000788) * (1 - 0.000962)]),
    ],
)
def test_select_rates_follow_a_life_from_issue(name, contracts, expected):
    assert covers(path_of(name), *contracts) == pytest.approx(expected, abs=1e-9)
    with pytest.warns(UserWarning, match="has select rates, which are left out"):
        read_life_table(path_of(name))


def test_a_select_table_that_could_be_either_is_asked_about(tmp_path):
    text = (FILES / "s2_select_by_attained_age.xml").read_text()
    (path := tmp_path / "bare.xml").write_text(text.replace("q[x-t]+t", "q"))
    with pytest.raises(InputError, match=r"two ways.*select_by"):
        covers(path, (60, 2))
    for by, cover in (("attained_age", 0.013756), ("issue_age", 0.01296)):
        assert covers({"path": path, "select_by": by}, (60, 2)) == pytest.approx([cover])


def test_a_row_held_as_it_stands_has_no_rate_below_the_ultimate_table():
    held = policies(premium_term=0).drop("age_y")
    with pytest.raises(InputError, match="covers ages 62 to 100"):
        jointlife.value(held, FILES / "r7_select_below_ultimate.xml", 0.03)


def test_a_generational_table_gives_each_life_its_own_years():
    path, in_2020 = FILES / "r3_generational.xml", {"valuation_date": date(2020, 1, 1)}
    along_diagonal = 1 - (1 - 0.01) * (1 - 0.01089) * (1 - 0.011859) * (1 - 0.013045)
    assert covers(path, (60, 4), **in_2020) == pytest.approx([along_diagonal])
    born_2021 = covers({"path": path, "year_is": "birth"}, (60, 2), valuation_date=date(2081, 1, 1))
    assert born_2021 == pytest.approx([1 - (1 - 0.0099) * (1 - 0.01089)])
    with pytest.raises(ModelError, match="count twice"):
        covers(path, (60, 1), improvement=0.01, table_year=2020)


@pytest.mark.parametrize("name", ["t1578.xml", "freTGH05.csv"])
def test_the_french_generations(name):
    in_2025 = covers({"M": path_of(name)}, (65, 1), valuation_date=date(2025, 1, 1))
    assert in_2025 == pytest.approx([0.004382], abs=5e-7)


def test_years_that_could_be_births_or_the_calendars_are_asked_about(tmp_path):
    (path := tmp_path / "table.csv").write_text(
        "Men,,\nage,1950,1951\n70,0.02,0.01\n71,0.03,0.02\n"
    )
    with pytest.raises(InputError, match="year_is"):
        covers(path, (70, 1))


@pytest.mark.parametrize(
    ("change", "oddity"),
    [
        (pl.col("qx") / 100, "q at 65 is"),
        (pl.lit(0.02), "hardly rises"),
        (pl.when(age=70).then(0.3).otherwise("qx"), "jumps from"),
        (pl.when(age=70).then(0).otherwise("qx"), "nobody dies at age 70"),
        (pl.when(age=70).then(1).otherwise("qx"), "lower rates after it"),
        (pl.col("qx").reverse().over("age"), "women die faster"),
    ],
)
def test_what_no_real_table_looks_like_is_warned_of(change, oddity):
    with pytest.warns(UserWarning, match=oddity):
        covers(TABLE.with_columns(qx=change), (60, 1))


@pytest.mark.parametrize(
    ("name", "year", "factors"),
    [
        ("s3_improvement_scale.xml", 2026, {65: 0.985, 81: 0.995}),
        ("r2_scale_by_year.xml", 2019, {65: 0.964426 * 0.986**5}),
        ("r2_scale_grid.csv", 2019, {40: 0.964426 * 0.986**5}),
        ("r2_scale_grid.csv", 2025, {65: 0.986**2}),
        ("t2583.xml", 2026, {65: 0.985}),
    ],
)
def test_improvement_scales(name, year, factors):
    contracts = [(age, 1) for age in factors]
    plain = covers(TABLE, *contracts)
    for scale in (path_of(name), {"M": path_of(name)}):
        improved = covers(TABLE, *contracts, improvement=scale, table_year=year)
        ratios = np.divide(improved, plain)
        assert ratios == pytest.approx(list(factors.values()), abs=1e-6)


def test_a_published_grid_of_improvements_gives_its_own_cells():
    path = path_of("USA_PensionPlans_MP2014_Male.csv")
    row = next(line for line in path.read_text().splitlines() if line.startswith("65,")).split(",")
    expected = np.prod([1 - float(row[year - 1950]) for year in range(2015, 2028)])
    improved = covers(TABLE, (65, 1), improvement=path, table_year=2014)
    assert improved[0] / covers(TABLE, (65, 1))[0] == pytest.approx(expected)


def test_a_scale_of_negative_rates_is_asked_about_and_a_life_table_is_no_scale(tmp_path):
    text = (FILES / "s3_improvement_scale.xml").read_text().replace(">0.0", ">-0.0")
    (path := tmp_path / "scale.xml").write_text(text)
    with pytest.raises(InputError, match="sign = -1"):
        covers(TABLE, (65, 1), improvement=path, table_year=2026)
    improved = covers(TABLE, (65, 1), improvement={"path": path, "sign": -1}, table_year=2026)
    assert improved[0] / covers(TABLE, (65, 1))[0] == pytest.approx(0.985)
    with pytest.raises(InputError, match="not an improvement scale"):
        covers(TABLE, (65, 1), improvement=FILES / "r1_two_tables.xml", table_year=2026)


@pytest.mark.parametrize(
    ("name", "options", "rates"),
    [
        ("r5_curve_eiopa_layout.csv", {"columns": {"term": "Menu", "rate": "Euro"}}, [0.021, 0.03]),
        ("r5_curve_eiopa_layout.csv", {"currency": "SEK"}, [0.026, 0.035]),
        ("r5_curve_term_zero.csv", {}, [0.01, 0.02]),
        ("r5_curve_tenors.csv", {}, [0.012, 0.02]),
        ("r5_curve_tenors.csv", {"compounding": "continuous"}, np.expm1([0.012, 0.02])),
        (EIOPA, {"sheet": "RFR_spot_no_VA", "currency": "EUR"}, [-0.00358, 0.00802]),
    ],
)
def test_spot_rates_at_one_and_ten_years(name, options, rates):
    found = discounts({"path": path_of(name), **options}, 1, 10)
    assert found == pytest.approx(np.add(rates, 1) ** [-1.0, -10.0])


def test_the_bank_of_englands_curve_is_continuous_and_a_holiday_takes_the_day_before():
    found = discounts(path_of("boe_nominal_daily.xlsx"), 1, 2, valuation_date=date(2026, 5, 4))
    assert found == pytest.approx(np.exp([-0.042437709297428, -2 * 0.04294894546448157]))


def test_bonds_that_pay_the_treasurys_par_yields_are_worth_their_face(project):
    curve = f"interest = {{ path = '{path_of('daily-treasury-rates.csv')}', date = 2023-12-20 }}"
    tables = reader_of(project.configure(basis=curve)).assumptions(Findings())
    spot = tables["yield_curve"].filter(pl.col("term") >= 0.5)
    factors = ((1 + spot["rate"]) ** -spot["term"]).to_numpy()
    for years, coupon in ((1, 0.0488), (10, 0.0386), (30, 0.0398)):
        assert coupon / 2 * factors[: 2 * years].sum() + factors[2 * years - 1] == pytest.approx(1)


def test_a_curve_that_could_be_several_is_asked_about(tmp_path):
    (path := tmp_path / "curves.csv").write_text(
        "Day,1Y,5Y,10Y\n2026-06-30,2%,2%,2%\n2026-12-31,3%,3%,3%\n"
    )
    for curve, message in (
        (FILES / "r5_curve_eiopa_layout.csv", r"1: Euro\n.*2: Sweden"),
        (path, "set compounding"),
        ({"path": path, "date": date(2026, 9, 1)}, "from 2026-06-30 to 2026-12-31"),
    ):
        with pytest.raises(InputError, match=message):
            discounts(curve, 1, valuation_date=TODAY)
    level_par = {"path": path, "compounding": "annual", "par": True}
    assert discounts(level_par, 7, valuation_date=TODAY) == pytest.approx([1.03**-7])


def test_a_rate_may_be_typed_in_per_cent():
    assert discounts("2.9%", 1) == pytest.approx([1 / 1.029])
    with pytest.raises(InputError, match=r"write 0\.029 without"):
        discounts("0.029", 1)


def test_a_censuss_totals_are_passed_over():
    fits = jointlife.fit_markov(
        FILES / "r6_census_totals.csv", TABLE, reference="census", ages=(65, 69)
    )
    assert fits["estimate"].to_list() == pytest.approx(
        [0.047619, 0.130435, 0.304348, 0.428571], abs=1e-6
    )


def test_day_numbers_that_look_like_years_are_days(project):
    project.configure(lifetimes=FILES / "s6_excel_day_numbers.csv")
    births = reader_of(project).lifetimes(Findings())["lifetimes"].sort("line")["birth_x"]
    assert len(births) == 60 and births[:2].to_list() == [date(1904, 2, 8), date(1905, 3, 14)]
    output = cli("check", project.root)[1]
    assert "so 1900 is read as one too" in output and "q at 65 is" in output


def test_a_scheme_on_rp_2014_with_mp_2020_and_an_eiopa_curve(project):
    table, scale, curve = (path_of(name) for name in ("t3123.xml", "t3610.xml", EIOPA))
    project.configure(
        basis=f"interest = {{ path = '{curve}', sheet = 'RFR_spot_no_VA', currency = 'EUR' }}\n"
        f"improvement = {{ M = '{scale}' }}\ntable_year = 2014\nvaluation_date = 2018-01-01",
        life_table={"path": table, "table": ["Employee", "Healthy Annuitant"]},
        portfolio="policy_id,product,amount,birth_x\nA,pension,1,1953-01-01\n",
    )
    reader, findings = reader_of(project), Findings()
    tables = reader.life_table(findings) | reader.assumptions(findings)
    notes = "\n".join(findings.notes)
    assert "q at 65 is 0.011013" in notes and "-0.358% at 1 and 0.802% at 10 years" in notes
    assert [row["q65"] for row in findings.readings if "Annuitant" in row["title"]] == [0.011013]

    def cells(text):
        return {int(t): float(value) for t, value in re.findall(r'<Y t="(\d+)">([^<]+)<', text)}

    q = cells(table.read_text("utf-8").split("<Table>")[2])
    by_age = dict(re.findall(r'<Axis t="(\d+)">(.*?)</Axis>', scale.read_text("utf-8"), re.S))
    spot, alive, expected = tables["yield_curve"]["rate"], 1.0, 0.0
    for k, age in enumerate(range(65, 121)):
        expected += alive * (1 + spot[k - 1]) ** -k
        falls = cells(by_age[str(age)])
        alive *= 1 - q[age] * np.prod(
            [1 - falls[min(year, 2036)] for year in range(2015, 2019 + k)]
        )
    values = jointlife.value(
        project.root / "portfolio.csv",
        {"path": table, "table": ["Employee", "Healthy Annuitant"]},
        {"path": curve, "sheet": "RFR_spot_no_VA", "currency": "EUR"},
        improvement={"M": scale},
        table_year=2014,
        valuation_date=date(2018, 1, 1),
    )
    assert values["reserve"].item() == pytest.approx(expected)
