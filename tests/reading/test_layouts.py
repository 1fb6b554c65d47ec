"""Synthetic tables and curves in further layouts: nothing is dropped or picked in silence."""

import pytest

import jointlife
from jointlife import InputError
from tests.reading.readers import AGES, Q65, SAMPLES, by_sex, lines, q
from tests.support import policies

MEN, HEADER = {"M": 0.01}, "Age,Male,Female\n"
BY_ISSUE = lines(lambda age: (age, q(age, 0.5), q(age + 1, 0.8), q(age + 2)))
BY_ATTAINED = lines(lambda age: (age, q(age, 0.5), q(age, 0.8), q(age)))
STACKED = f"Smokers\n{HEADER}{by_sex(2)}\nNon-smokers\n{HEADER}{by_sex()}"
PERCENTILES = "age,percentile,qx\n" + "".join(
    f"{age},{percentile},{q(age, times)}\n"
    for age in AGES
    for percentile, times in ((5, 0.9), (50, 1))
)


def across(label, times=1):
    return ",".join([label, *(str(q(age, times)) for age in AGES)]) + "\n"


def one_sex(times=1):
    return lines(lambda age: (age, q(age, times)))


LAYOUTS = {
    "spanning sexes": (SAMPLES / "sexe_spanning.csv", {}, Q65),
    "ages across": (SAMPLES / "ages_across.csv", {"year": 2030, "sex": "M"}, MEN),
    "title and footer": (SAMPLES / "title_per_and_footer.csv", {"year": 2030}, MEN),
    "rows for both sexes": (SAMPLES / "both_sexes_rows.csv", {}, Q65),
    "beside a scale": (SAMPLES / "table_beside_scale.xlsx", {}, Q65),
    "main table": (SAMPLES / "side_calculation.csv", {"table": "2015"}, Q65),
    "sexes and years down": (
        f"Sexe,Année,{','.join(map(str, AGES))}\n"
        + "".join(map(across, ("Hommes,2030", ",2031", "Femmes,2030", ",2031"), (2, 1, 1.2, 0.6))),
        {"year": 2031},
        Q65,
    ),
    "a block for both sexes": (
        f"Age,qx\nMänner\n{one_sex()}Frauen\n{one_sex(0.6)}Insgesamt\n{one_sex(0.8)}",
        {},
        Q65,
    ),
    "a header for each sex": (f"Age,Males\n{one_sex()}\nAge,Females\n{one_sex(0.6)}", {}, Q65),
    "beside crude rates": (
        "Men\nAge,Crude,qx\n" + lines(lambda age: (age, q(age, 1.1), q(age))),
        {},
        MEN,
    ),
    "a year on both symbols": ("Age,qx1994,qy1994\n" + by_sex(), {}, Q65),
    "expectancies by age": (f"{HEADER}{by_sex()}\nLife expectancy\n60,24,26\n65,19,22\n", {}, Q65),
    "stacked": (STACKED, {"table": "non-smokers"}, Q65),
    "stacked by sex first": (
        f"Age,qx\nMale smokers\n{one_sex(2)}Male others\n{one_sex()}"
        f"Female smokers\n{one_sex(1.2)}Female others\n{one_sex(0.6)}",
        {"table": "others"},
        Q65,
    ),
    "percentiles": (PERCENTILES, {"table": "percentile 50", "sex": "M"}, MEN),
    "ages of its own": (
        "Lebensjahr,qx,Age,qx\n" + lines(lambda age: (age, q(age), age - 5, q(age, 3))),
        {"table": 1, "sex": "M"},
        MEN,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_q_at_65(reads, name):
    content, options, rates = LAYOUTS[name]
    assert reads.q65(content, **options) == pytest.approx(rates) and not reads.warnings


REFUSED = {
    "side calculation": (SAMPLES / "side_calculation.csv", r"1: qx\(2015\), qy\(2015\).*\n.*2: "),
    "one sex alone": ("Age,Men,Ladies\n" + by_sex(), r"1: Men .*\n.*2: Ladies"),
    "unknown headings first": ("Age,Basic,qx\n" + by_sex(), r"1: qx .*\n.*2: Basic"),
    "a total of no sexes": ("Men\nAge,qx smokers,qx total\n" + by_sex(), r"\n.*2: qx total"),
    "a second from a lower age": (
        f"Age,qx\n{one_sex()}Population\n59,0.001\n{one_sex(2)}",
        r"\n.*2: Population, qx \(ages 59 to 81",
    ),
    "numbered columns": ("Age,qx,qx_2\n" + by_sex(), r"1: qx .*\n.*2: qx_2"),
    "stacked": (STACKED, r"1: Smokers.*\n.*2: Non-smokers"),
    "percentiles": (PERCENTILES, r"1: percentile 5, .*\n.*2: percentile 50"),
    "an age in unknown words": (f"{HEADER}{by_sex()}Over 81,1,1\n", "line 24, column Age: 'Over"),
    "no rows": (HEADER, "a header but no rows"),
    "bare durations": ("Men\nAge,0,1,2\n" + BY_ISSUE, "two ways.*select_by"),
    "select survivors": ("x,l[x],l[x]+1,lx+2\n" + BY_ISSUE, "select table of survivors"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause(reads, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        reads.table(content)


@pytest.mark.parametrize(
    ("header", "rows", "select_by", "warning"),
    [
        ("x,q[x],q[x-1]+1,qx", BY_ATTAINED, None, ""),
        ("Issue age,1,2,3+", BY_ISSUE, None, ""),
        ("Age,Duration 0,Duration 1,Durations 2+", BY_ATTAINED, "attained_age", ""),
        ("Age,0,1,2", BY_ISSUE, "issue_age", "ultimate rate at the age of its row plus 2"),
        (
            "Issue age,1,2,Ult.,Att. age",
            lines(lambda age: (age, q(age, 0.5), q(age + 1, 0.8), q(age + 2), age + 2)),
            None,
            "",
        ),
    ],
    ids=["notation", "numbers", "words", "bare", "attained ages beside"],
)
def test_every_column_of_a_select_table_is_read(reads, header, rows, select_by, warning):
    table = reads.table(f"{header}\n{rows}", "M", select_by=select_by)
    assert table.select.filter(issue_age=65)["qx"].to_list() == pytest.approx([0.005, 0.0088])
    assert table.rates.filter(age=67)["qx"].item() == pytest.approx(0.0121)
    assert warning in reads.warnings and bool(warning) == bool(reads.warnings)


def test_cover_on_a_select_table_in_a_plain_file():
    book = policies({"age_x": 50, "term": 20, "amount": 100_000}, product="first_death")
    table = {"M": {"path": SAMPLES / "select_plain.csv", "select_by": "issue_age"}}
    premium = jointlife.value(book.drop("age_y"), table, 0.03)["single_premium"].item()
    assert premium == pytest.approx(18_951.54, abs=0.005)


def test_scales_and_rates_have_the_same_layouts(reads):
    ages, rates = ",".join(map(str, AGES)), ",0.01" * len(AGES)
    assert reads.scale(f"Year,{ages}\n2021{rates}\n2022{rates.replace('1', '2')}\n") == [0.01, 0.02]
    assert reads.scale(SAMPLES / "table_beside_scale.xlsx") == [0.01] * 3
    assert reads.rates("sex,age,rate\nBoth sexes,65,0.3\nM,65,0.1\nF,65,0.5\n") == [0.1]
    with pytest.raises(InputError, match=r"twice.*\n.*also has percentile"):
        reads.rates("age,percentile,rate\n65,5,0.01\n65,50,0.02\n")


@pytest.mark.parametrize(
    ("content", "options", "rates"),
    [
        (SAMPLES / "curve_short_tenors.csv", {}, {1 / 12: 0.001, 10: 0.035}),
        (SAMPLES / "curve_uk_code.csv", {"currency": "GBP"}, {1: 0.04, 10: 0.04}),
        (SAMPLES / "curve_dash.csv", {"compounding": "annual", "per": 100}, {1: 0.01, 10: 0.02}),
        ("T,EUR\nON,0.001\n1W,0.002\n6 mois,0.003\n1Y6M,0.01\n", {}, {1 / 365: 0.001, 1.5: 0.01}),
        ("Term\tZero rate\n1\t0.01\n2\t0.02\n3\t0.03\n", {}, {1: 0.01, 3: 0.03}),
        (
            "Date,1Y,2Y,3Y,Remarks\n2026-12-31,1%,2%,3%,x\n",
            {"compounding": "annual"},
            {1: 0.01, 3: 0.03},
        ),
        ("term,rate\n1,n/a\n2,0.01\n3,0.02\n4,-\n", {}, {2: 0.01, 3: 0.02}),
        ("Term,A,Term,B\n1,1%,5,2%\n2,1%,10,2%\n3,1%,20,3%\n", {"table": "B"}, {5: 0.02, 20: 0.03}),
    ],
)
def test_a_curves_first_and_last_rates(reads, content, options, rates):
    curve = reads.curve(content, **options)
    assert {term: curve[term] for term in (min(curve), max(curve))} == pytest.approx(rates)


def test_a_term_that_cannot_be_read_is_refused(reads):
    with pytest.raises(InputError, match=r"line 2, column T: 'T\+1' is not"):
        reads.curve("T,EUR\nT+1,0.001\n1Y,0.002\n2Y,0.003\n3Y,0.01\n")
    with pytest.raises(InputError, match="line 5, column Months: 'Years' is not"):
        reads.curve("Months,EUR\n1,1%\n3,1%\n6,1%\nYears,EUR\n10,2%\n")


def test_rows_between_stray_quotes_are_warned_of_and_an_address_is_not(reads):
    assert reads.portfolio(SAMPLES / "book_stray_quotes.csv").height == 2
    assert "line 2: a quoted cell runs on to line 4 and holds what look like rows" in reads.warnings
    reads.portfolio('policy_id,product,amount,age_x,home\na,pension,1,65,"12, High St\nTown"\n')
    assert "quoted" not in reads.warnings
    reads.table("Age,qx,Note\n" + lines(lambda age: (age, q(age), '"' * (age == 70))), "M")
    assert "line 12: a quoted cell runs on to line 23" in reads.warnings
