import functools
import io

import openpyxl
import polars as pl
import pytest
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.inputs.assumptions.life_table import read_life_table
from jointlife.warehouse.reading.faults import Findings

import jointlife
from jointlife import InputError
from tests.support import QX, one, published_data, survival

BOTH = [("F", 20, 0.001), ("F", 21, 0.002), ("M", 20, 0.003), ("M", 21, 0.004)]
GUS, ONS = "tablice_trwania_zycia_w_latach_1990-2022.xlsx", "nationallifetables3yearuk.xlsx"


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        path = tmp_path / "table"
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_text(content, "utf-8")
        return (
            jointlife.read_life_table(path, **options).with_columns(pl.col("qx").round(12)).rows()
        )

    return reader


def xtbml(tables):
    name = "<ContentClassification><TableName>Invented, Male</TableName></ContentClassification>"
    return (
        f"<XTbML>{name}\n"
        + "".join(f"<Table><Values>{t}</Values></Table>\n" for t in tables)
        + "</XTbML>"
    )


def rates(first, values):
    return (
        "<Axis>"
        + "".join(f'<Y t="{first + i}">{q}</Y>\n' for i, q in enumerate(values))
        + "</Axis>"
    )


pytestmark = pytest.mark.filterwarnings("ignore:.*does not look like a life table")
SIDE_BY_SIDE = [
    ["Age", "Males", None, None, "Females"],
    ["x", "mx", "qx", None, "mx", "qx"],
    [20, 9, 0.003, None, 9, 0.001],
    [21, 9, 0.004, None, 9, 0.002],
]
CODED = [
    ["Płeć 1-mężcz. 2-kobiety", "Wiek"],
    [None, "x", "qx"],
    [1, 20, 0.003],
    [1, 21, 0.004],
    [2, 20, 0.001],
    [2, 21, 0.002],
]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Age,Male,Female\n20,0.003,0.001\n21+,0.004,0.002\n22,,\n23,,\n", {}),
        ("age;qx_F;M qx\n21;2;4\n20;1,0;3\n", {"per": 1000}),
        (
            "Gender,Alter,q\nmale,20,.003\nmale,21,.004\nfemale,20,1e-3\nfemale,21,0.2%\n",
            {"columns": {"age": "Alter"}},
        ),
        ("Âge;Hommes;Femmes\n20 ans;0,003;0,001\n21 ans et plus;0,004;0,002\n", {}),
        ("Edad,H,M\n1,2,3\n20,0.003,0.001\n21 y más,0.004*,0.002\n* Provisional\n", {}),
        (
            "Età;Probabilità di morte (per mille)\nMaschi\n20;3\n21;4\nFemmine\n20;1\n21;2\n",
            {},
        ),
        (
            "Geslacht;Leeftijd;Sterftekans\nMannen;20 jaar;0,003\nMannen;21 jaar;0,004\n"
            "Vrouwen;20 jaar;0,001\nVrouwen;21 jaar of ouder;0,002\nBron: CBS\n",
            {},
        ),
        (
            ";Halálozási valószínűség;;\nÉletkor;Férfi;Nő;Együtt\n"
            "20;0,003;0,001;0,002\n21;0,004;0,002;0,003\n",
            {},
        ),
        (
            ",Males,,Females,\nAge,Active,Retired,Active,Retired\n20,1,0.003,1,0.001\n21,1,0.004,1,0.002\n",
            {"table": "retired"},
        ),
        ("year,age,M,F\n1999,20,1,1\n2000,20,0.003,0.001\n2000,21,0.004,0.002\n", {"year": 2000}),
        (
            {
                "Notes": [["Read me"]],
                "2017-2019": [["Title"], [], *SIDE_BY_SIDE],
                "2016-2018": SIDE_BY_SIDE[:3],
            },
            {"year": 2018},
        ),
        (
            {"a": [["Table for 2011"], *CODED[:3]], "b": [["Table for 2012"], [], [], *CODED]},
            {"year": 2012},
        ),
        (
            {
                "Males": [["age", "qx"], [20, 0.003], [21, 0.004]],
                "Females": [["age", "qx"], [20, 0.001], [21, 0.002]],
            },
            {},
        ),
    ],
)
def test_layouts_are_told_from_their_content(read, content, options):
    assert read(content, **options) == BOTH


def test_a_title_gives_the_sex_and_columns_may_be_spaced(read):
    content = "Nowhere, Life tables (period 1x1), Females\n\n"
    content += "  Year  Age   mx    qx\n  2000   20   9   0.001\n  2000   21+  9   0.002\n"
    assert read(content) == BOTH[:2]


def test_survivors_and_central_rates_become_probabilities(read):
    assert read("age,lx,Lx\n0,1000,9\n1,900,9\n2,450,9\n3,0,9\n", sex="M") == [
        ("M", 0, 0.1),
        ("M", 1, 0.5),
        ("M", 2, 1),
    ]
    assert read("age,mx\n0,0.5\n", sex="F") == [("F", 0, 0.4)]


def test_select_rates_run_from_issue_and_then_give_way(tmp_path):
    select = f'<Axis t="60">{rates(1, [0.001, 0.002])}</Axis>'
    (path := tmp_path / "select.xml").write_text(xtbml([select, rates(0, QX["M"])]))
    qx, years = QX["M"].copy(), pl.int_range(50, eager=True).to_numpy() * 1.0
    qx[60:62] = 0.001, 0.002
    for options, own in (({}, qx), ({"select": False}, QX["M"])):
        expected = (survival("M", 60, years, own) * survival("M", 57, years)) @ 1.03**-years
        assert one(table=path, options=options, sex_y="M")["single_premium"] == pytest.approx(
            expected
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "sex,age,qx\nM,20,0.1\nM,22,0.1\n",
            "line 3, column age: '22' follows a gap: there is no age 21",
        ),
        ("sex,age,qx\nM,20,0.1\nM,21,\nM,22,0.1\n", "line 3, column qx: is blank"),
        ("sex,age,qx\nM,20,0.1\nM,20,0.1\n", "line 3, column age: '20' is there twice"),
        ("sex,age,qx\nM,20,1.5\n", "line 2, column qx: '1.5' is outside 0 to 1.*per = 1000"),
        ("sex,age,qx\nM,20,0.1\nM,21,nan\n", "line 3, column qx.*not a finite number"),
        ("sex,age,lx\nM,20,100\nM,21,101\n", "line 3, column lx.*survivors cannot rise"),
        ("sex,age,qx\nM,20-24,0.1\n", "single years of age"),
        ("sex,age,qx\nM,500,0.1\n", "outside 0 to 130"),
        ("sex,age,qx\nM,20,0.1\nM,2", "line 3.*cut off"),
        (
            "sex,age,qx\n" + "".join(f"M,{age},0.01234\n" for age in range(20))[:-4],
            "line 21.*cut off",
        ),
        ("age,qx\n20,0.1\n", "does not say which sex"),
        (
            "year,sex,age,qx\n2001,M,20,0.1\n2002,M,20,0.1\n",
            "several years; set `year` to one of 2001, 2002",
        ),
        ("a,b\n1,2\n", "no life table found"),
        ('<!DOCTYPE a [<!ENTITY e "0.1">]>' + xtbml([rates(0, ["&e;"])]), "XML entities"),
        (xtbml([rates(0, [0.1, 0.2])])[:-20], "cut off"),
        (xtbml([rates(0, [0.1, 7])]), "line 3, column qx"),
        ('Table Name:,Male\n"a->MaxScaleValue:",9\nRow\\Column,1\n0,0.1\n', "cut off"),
    ],
)
def test_a_broken_table_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@functools.cache
def workbook(name):
    content = io.BytesIO(published_data(f"layouts/{name}").read_bytes())
    return openpyxl.load_workbook(content, read_only=True)


def published(name, **options):
    file = File(name, published_data(f"layouts/{name}"))
    return read_life_table([(None, Source(path=name, **options), [file])], Findings())


@pytest.mark.parametrize("number", [17, 428])
def test_the_two_forms_of_a_societys_table_agree(number):
    plain, marked = published(f"t{number}.csv"), published(f"t{number}.xml")
    assert plain.rates.equals(marked.rates) and plain.select.equals(marked.select)
    assert plain.select.height == {17: 0, 428: 81 * 15}[number]


@pytest.mark.parametrize(
    ("name", "sex"), [("t17", "F"), ("t428", "M"), ("t2790", "M"), ("t2791", "F")]
)
def test_xtbml_gives_the_rates_in_the_file(name, sex):
    last = published_data(f"layouts/{name}.xml").read_text("utf-8").rpartition("<Values>")[2]
    printed = [part.partition("<")[0].split('">') for part in last.split('<Y t="')[1:]]
    assert published(f"{name}.xml").rates.rows() == [
        (sex, int(age), float(q)) for age, q in printed
    ]


@pytest.mark.parametrize(
    ("name", "sex", "delimiter", "place"),
    [
        ("mltper_1x1.txt", "M", None, 3),
        ("fltper_1x1.txt", "F", None, 3),
        ("PerLifeTables_M_Hist_TR2020.csv", "M", ",", 2),
        ("PerLifeTables_F_Hist_TR2020.csv", "F", ",", 2),
    ],
)
def test_text_layouts_give_the_rates_in_the_file(name, sex, delimiter, place):
    lines = (
        line.split(delimiter) for line in published_data(f"layouts/{name}").read_text().splitlines()
    )
    printed = [
        (sex, int(row[1].rstrip("+")), float(row[place])) for row in lines if row[:1] == ["1987"]
    ]
    assert published(name, year=1987).rates.rows() == printed and len(printed) > 100


@pytest.mark.parametrize(
    ("name", "sheet"),
    [(GUS, "1990"), (GUS, "2012"), (GUS, "2022"), (ONS, "2017-2019"), (ONS, "1980-1982")],
)
def test_workbooks_give_the_rates_in_the_file(name, sheet):
    rows = workbook(name)[sheet].iter_rows(values_only=True)
    rows = [row for row in rows if row and isinstance(row[0], int)]
    if name == GUS:
        printed = [(" MF"[row[0]], row[1], row[3]) for row in rows]
    else:
        printed = [(sex, row[0], row[place]) for row in rows for sex, place in (("M", 2), ("F", 8))]
    assert published(name, year=sheet).rates.rows() == sorted(printed) and len(printed) == 202
