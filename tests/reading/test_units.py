"""A unit that a file states is used, and one that its numbers contradict is asked about."""

import math

import pytest
from jointlife.warehouse.inputs.experience.census import read_census
from jointlife.warehouse.reading import units
from jointlife.warehouse.reading.faults import Findings

from jointlife import InputError
from tests.reading.readers import Q65, SAMPLES, by_sex, lines, q

BOOK = "policy_id,product,amount,age_x,{}\na,pension,100,65,{}\n"


@pytest.mark.parametrize(
    ("per", "texts"),
    [
        (100, ["(Unit : %)", "in Prozent", "pour cent", "rate_pct", "Rates 2020 %"]),
        (1000, ["per 1,000", "‰", "in Promille", "1000qx", "qx*1000", "je 1 000", "×10⁻³"]),
        (10_000, ["(pour 10000)", "Rate (bp)", "RateBps", "points de base"]),
        (100_000, ["na 100 000", "per 100k", "q x 10^5", "100 000 főre"]),
        (12, ["Tenor (months)", "Laufzeit in Monaten", "term_months", "Month"]),
        (365, ["Maturity in days", "plazo (días)"]),
        (0.001, ["Amount (£000)", "in thousands", "Exposure ('000)"]),
        (None, ["at 2.3 percent interest", "95% limit", "last 12 months", "Age at month end"]),
        (None, ["percentile", "qx2000", "radix 100 000", "Sum assured"]),
    ],
)
def test_the_unit_that_words_state(per, texts):
    stated = {text: [unit.per for unit in units.stated([text])] for text in texts}
    assert stated == dict.fromkeys(texts, [per] * bool(per))


@pytest.mark.parametrize(
    "content",
    [
        '"Mortality per 1,000"\nAge,Male,Female\n' + by_sex(1000),
        "Age,Male,Female\n" + by_sex(100) + "\nRates are in per cent\n",
        "Per 100 000 live births\nAge,Male,Female\n" + by_sex(),
        "Age,qx (%),qy (%)\n" + lines(lambda age: (age, f"{q(age, 100)}%", f"{q(age, 60)}%")),
    ],
    ids=["title", "footnote", "radix", "sign and heading"],
)
def test_a_life_tables_unit(reads, content):
    assert reads.q65(content) == pytest.approx(Q65) and not reads.warnings


@pytest.mark.parametrize(
    ("content", "options", "rates"),
    [
        (SAMPLES / "curve_months.csv", {}, {0.25: 0.012, 10: 0.04}),
        (SAMPLES / "curve_percent_heading.csv", {}, {1: -0.001, 10: 0.003}),
        ("Days,Zero (bp)\n365,10\n1825,20\n3650,30\n", {}, {1: 0.001, 10: 0.003}),
        ("Maturities in months; yields in per cent\nterm,rate\n120,0.4\n", {}, {10: 0.004}),
        ("term,rate\nmonths,%\n12,0.2\n120,0.4\n", {}, {1: 0.002, 10: 0.004}),
        ("Continuously compounded\nterm,rate\n1,0.03\n", {}, {1: math.expm1(0.03)}),
        (
            "Interest Rate,,,(Unit : %)\nDate,1Y,10Y,30Y\n2026/12/31,-0.15,0.03,0.418\n",
            {"compounding": "annual"},
            {1: -0.0015, 30: 0.00418},
        ),
        ("Day,1,5,10\n2026-12-31,1%,2%,3%\n", {"compounding": "annual"}, {10: 0.03}),
    ],
)
def test_a_curves_units(reads, content, options, rates):
    curve = reads.curve(content, **options)
    assert {term: curve[term] for term in rates} == pytest.approx(rates) and not reads.warnings


def test_the_units_of_scales_and_of_a_models_rates(reads):
    assert reads.scale("Age,Improvement (%)\n65,0.15\n") == pytest.approx([0.0015])
    assert reads.scale("Scale in basis points\nAge,Male,Female\n65,150,120\n") == pytest.approx(
        [0.015]
    )
    assert reads.rates("Incidence per 10 000\nage,rate\n60,5\n") == pytest.approx([0.0005])
    assert "read as per 10,000" in reads.notes


def test_an_option_outranks_the_file_and_a_contradiction_is_told(reads):
    content = "term,Rate (%)\n1,3\n"
    assert reads.curve(content, per=100) == pytest.approx({1: 0.03}) and not reads.warnings
    assert reads.curve(content, per=1000) == pytest.approx({1: 0.003})
    assert "heading says per cent, but it is read with per = 1000" in reads.warnings
    assert reads.curve("term,Rate\n1,0.03\nContinuous compounding is used\n", compounding="annual")
    assert "continuous compounding, but `compounding` says otherwise" in reads.warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("term,Rate (%)\n1,0.03\n", "looks too small for that; set per = 100 .* or per = 1"),
        ("term,rate\n1,3\nSpreads are in basis points\n", "no rate is above 3, which looks"),
        ("In per cent\nterm,rate\n1,3\nSpreads are in basis points\n", "per cent and per 10,000"),
    ],
)
def test_a_unit_in_doubt_is_asked_about(reads, content, message):
    with pytest.raises(InputError, match=message):
        reads.curve(content)


@pytest.mark.parametrize(
    ("heading", "cell", "column", "value", "warning"),
    [
        ("Term (months)", 588, "term", 49, ""),
        ("Premium term (months)", "single", "premium_term", 1, ""),
        ("Indexation (%)", 0.5, "indexation", 0.005, ""),
        ("Indexation (%)", "3%", "indexation", 0.03, ""),
        ("Spouse share %", 0.5, "spouse_share", 0.5, "read as fractions, and 0.5 as 50%"),
    ],
)
def test_the_units_of_a_portfolio(reads, heading, cell, column, value, warning):
    rows = reads.portfolio(BOOK.format(heading, cell), columns={column: heading})
    assert rows[column].item() == value
    assert warning in reads.warnings and (warning or heading not in reads.warnings)


@pytest.mark.parametrize(
    ("heading", "warning"),
    [
        ("Deferral (months)", "it is not mapped"),
        ("Frequency (months)", "frequency cannot be given"),
    ],
)
def test_a_portfolios_column_that_release_2_passed_over_still_is(reads, heading, warning):
    assert not {"deferral", "frequency"} & set(reads.portfolio(BOOK.format(heading, 12)).columns)
    assert f"'{heading}' is not read, as {warning}" in reads.warnings


def test_thousands_are_read_from_a_heading_and_warned_of_in_a_title(reads):
    content = "sex,age,marital_status,deaths,Exposure (thousands)\nM,60,married,10,1.5\n"
    census = read_census(*reads.given(content), Findings())
    assert census.select("deaths", "exposure").row(0) == (10, 1500)
    assert reads.portfolio("In thousands\n" + BOOK.format("term", 5))["amount"].item() == 100
    assert "speaks of thousands, but no column is converted" in reads.warnings
