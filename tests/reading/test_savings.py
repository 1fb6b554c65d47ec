"""The same small inputs, saved in the ways that people save them, must read the same."""

import gzip
import io
import zipfile
from datetime import date

import openpyxl
import polars as pl
import pytest
import xlwt
from jointlife.warehouse.config.parsing import settings_from
from jointlife.warehouse.config.sources import find_files
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.reader import Reader
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats import text as text_reading

HEADER = ["policy_id", "product", "amount", "birth_x", "age_y", "sex_y", "issue_date", "term"]
ROWS = [
    ["007", "first_death", 12500.5, date(1960, 4, 23), 55, "F", date(2020, 3, 4), 20],
    ["0012", "joint_annuity", 1000, date(1955, 1, 2), 61, "M", date(2019, 11, 30), None],
    ["Müller-3", "endowment", 1234567.25, date(1970, 12, 1), 44, "F", date(2021, 1, 1), 15],
]
EXPECTED = [
    ("007", "first_death", 12500.5, 59, 55, "F", date(2020, 3, 4), 20),
    ("0012", "joint_annuity", 1000, 64, 61, "M", date(2019, 11, 30), None),
    ("Müller-3", "endowment", 1234567.25, 50, 44, "F", date(2021, 1, 1), 15),
]


def text(delimiter=",", number=str, day="%Y-%m-%d", label=str, header=HEADER, end="\n"):
    def cell(value):
        if isinstance(value, date):
            return value.strftime(day) if day else str((value - date(1899, 12, 30)).days)
        return "" if value is None else label(value) if isinstance(value, str) else number(value)

    rows = [header, *([row[0], *map(cell, row[1:])] for row in ROWS)]
    quoted = ([f'"{c}"' if delimiter in c else c for c in row] for row in rows)
    return "".join(delimiter.join(row) + end for row in quoted)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def xlsx(rows=ROWS, second_sheet=False):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for title in ("In force", "Lapsed")[: 1 + second_sheet]:
        sheet = book.create_sheet(title)
        for row in (
            ["Extract of 31 December"],
            [],
            HEADER,
            *rows,
            [],
            ["Source: the policy system"],
        ):
            sheet.append(row)
        sheet["A4"], sheet["A4"].number_format = 7, "000"
    return saved(book.save)


def xls():
    book = xlwt.Workbook()
    sheet, days = book.add_sheet("Sheet1"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for i, row in enumerate([HEADER, *ROWS]):
        for j, value in enumerate(row):
            sheet.write(i, j, value, *[days] * isinstance(value, date))
    return saved(book.save)


def european(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        if content is not None:
            (tmp_path / "file").write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        inputs = {"life_table": "unused", "portfolio": {"path": "file"} | options}
        settings = settings_from({"inputs": inputs, "basis": {"interest": 0.03}})
        files = Reader(
            settings, date(2026, 1, 1), lambda at: find_files(settings.sources()[at], tmp_path, at)
        )
        parts, reader.findings = [], Findings()
        files.portfolio(
            None, reader.findings, parts.clear, lambda good, _: parts.append(good.drop("file"))
        )
        reader.frame = pl.concat(parts)
        return reader.frame.select("age_x" if name == "birth_x" else name for name in HEADER).rows()

    return reader


SAVINGS = {
    "clean": text(),
    "no last line break": text().rstrip(),
    "crlf": text(end="\r\n"),
    "cr": text(end="\r"),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "code page": text().encode("cp1252"),
    "gzip": gzip.compress(text().encode()),
    "semicolons": "sep=;\n" + text(";", european, "%d.%m.%Y"),
    "quoted decimal commas": text(number=european),
    "thousands": text(number="{:,}".format),
    "spaced thousands": text("|", lambda n: f"{n:,}".replace(",", "\u00a0")),
    "day first": text(day="%d/%m/%Y"),
    "month first": text(day="%m/%d/%Y 00:00"),
    "month names": text(day="%d-%b-%Y"),
    "long dates": text(day="%B %d, %Y"),
    "compact dates": text(day="%Y%m%d"),
    "day numbers": text(day=None),
    "case and spaces": text(
        ", ",
        label=lambda s: {"F": "female ", "M": " MALE"}.get(s, s.replace("_", " ").title()),
        header=[f" {h.replace('_', ' ').upper()}" for h in HEADER],
    ),
    "titles and notes": "Policy extract, 2026\n\n"
    + text().replace("\n0012", "\n\n,,,,,,,\n0012")
    + "\nSource: the policy system, 2026\nTotal,,1248067.75,,,,,\n",
    "xlsx": xlsx(),
    "xls": xls(),
    "parquet": saved(pl.DataFrame(ROWS, HEADER, orient="row").write_parquet),
}


@pytest.mark.parametrize("name", SAVINGS)
def test_each_saving_reads_as_the_clean_file(read, name):
    assert read(SAVINGS[name]) == EXPECTED


def test_text_passed_over_is_reported(read):
    read(SAVINGS["titles and notes"])
    assert any("line 10" in note and "Source" in note for note in read.findings.notes)


def test_a_companys_own_names_and_codes_are_mapped(read):
    content = (
        text(header=["Nr", "Tarif", *HEADER[2:]]).replace("first_death", "T1").replace(",F,", ",2,")
    )
    options = {
        "columns": {"policy_id": "Nr", "product": "Tarif"},
        "values": {"product": {"T1": "first_death"}, "sex_y": {"2": "F"}},
    }
    assert read(content, **options) == EXPECTED


@pytest.mark.parametrize("path", ["parts", "parts/*.csv"])
def test_several_files_make_one_input(read, tmp_path, path):
    header, *rows = text().splitlines(keepends=True)
    (tmp_path / "parts").mkdir()
    for number, row in enumerate(rows):
        (tmp_path / "parts" / f"{number}.csv").write_text(header + row, "utf-8")
    assert read(None, path=path) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message", "setting"),
    [
        (
            text(day="%d/%m/%Y").replace("23/04", "03/04").replace("30/11", "10/11"),
            "day_first",
            {"day_first": True},
        ),
        (text(number=lambda n: "1,000" if n > 999 else str(n)), "set decimal", {"decimal": "."}),
        (text(";", lambda n: "1.000" if n > 999 else str(n)), "set decimal", {"decimal": ","}),
        (text().replace("Müller", "Łódź").encode("cp1250"), "set encoding", {"encoding": "cp1250"}),
        (
            text(day="%d/%m/%y").replace("/60,", "/70,").replace("/55,", "/75,"),
            "date_format",
            {"date_format": "%d/%m/%y"},
        ),
        (xlsx(second_sheet=True), "In force, Lapsed .*`sheet`", {"sheet": "lapsed"}),
    ],
    ids=["dates", "comma", "point", "code page", "short years", "sheets"],
)
def test_an_ambiguous_file_names_the_setting_that_settles_it(read, content, message, setting):
    with pytest.raises(InputError, match=message):
        read(content)
    rows = read(content, **setting)
    assert len(rows) == 3 and rows[1][2] == 1000 and rows[0][6] == date(2020, 3, 4)


def zipped(name, content):
    def write(buffer):
        with (
            zipfile.ZipFile(io.BytesIO(xlsx())) as whole,
            zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as copy,
        ):
            for member in whole.namelist():
                copy.writestr(
                    member, content(whole.read(member)) if member == name else whole.read(member)
                )

    return saved(write)


SHEET = "xl/worksheets/sheet2.xml"
REFUSED = {
    "duplicate": (
        text().replace("0012", "007"),
        "line 3, column policy_id.*file line 2 and file line 3",
    ),
    "nan": (text().replace("1000", "NaN"), "line 3, column amount.*not a finite number"),
    "infinity": (text().replace("1000", "1e999"), "line 3, column amount.*not a finite number"),
    "empty": ("", "file is empty"),
    "header only": (",".join(HEADER), "no rows"),
    "cut off": (text()[:-18], "line 4.*cut off"),
    "cut off gzip": (gzip.compress(text().encode())[:-20], "cut off"),
    "cut off workbook": (xlsx()[:-200], "cut off"),
    "cut off parquet": (SAVINGS["parquet"][:-20], "cut off"),
    "unquoted comma": (text().replace("12500.5", "12500,5"), "line 2: 9 cells"),
    "missing column": (text().replace("product", "plan"), "no column product"),
    "repeated column": (text().replace("term", "amount"), "amount is there twice"),
    "mixed decimals": (text(";").replace("12500.5", "12500,5"), "line 2, column amount"),
    "rounded id": (text().replace("0012", "1.23457E+11"), "rounded by a spreadsheet"),
    "error cell": (
        xlsx([*ROWS[:2], [*ROWS[2][:-1], "#N/A"]]),
        r"\[In force\], line 6, column term",
    ),
    "formula": (xlsx([*ROWS[:2], [*ROWS[2][:-1], "=5*3"]]), "formula in H6 has no saved value"),
    "gzip bomb": (gzip.compress(text().encode() + b"\n" * 80_000_000, 6), "past the limit"),
    "workbook bomb": (zipped(SHEET, lambda xml: xml + b" " * 80_000_000), "past the limit"),
    "workbook entities": (
        zipped(SHEET, lambda xml: b'<!DOCTYPE a [<!ENTITY e "x">]>' + xml),
        "XML entities",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_broken_file_is_refused_with_its_place(read, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(content)


def long_file(rows=3000):
    return (
        ",".join(HEADER)
        + "\n"
        + "".join(f"P{i},first_death,{i},1960-01-01,50,F,2020-01-01,\n" for i in range(rows))
    )


@pytest.mark.parametrize(
    ("written", "broken", "message"),
    [
        (",1777,", ",oops,", "line 1779, column amount .*'oops'"),
        (",1777,1960-01-01,50,F,2020-01-01,", ",1777", "line 1779: 3 cells"),
        ("P1777,", "P5,", "line 7 and file line 1779"),
    ],
)
def test_lines_are_counted_across_blocks(read, monkeypatch, written, broken, message):
    monkeypatch.setattr(text_reading, "BLOCK_BYTES", 30_000)
    with pytest.raises(InputError, match=message):
        read(long_file().replace(written, broken))


def test_a_clean_file_is_read_by_columns(read, monkeypatch):
    parsed, rows = [], text_reading.rows

    def counting(*arguments):
        for row in rows(*arguments):
            parsed.append(row)
            yield row

    monkeypatch.setattr(text_reading, "rows", counting)
    assert len(read(long_file(20_000))) == 20_000 and len(parsed) < 1500
    assert read.frame["line"].to_list() == list(range(2, 20_002))


def test_thousands_of_faults_are_summarised(read):
    with pytest.raises(InputError) as refusal:
        read(long_file().replace(",F,", ",?,"))
    assert "3,000 faults in all" in str(refusal.value) and len(str(refusal.value).splitlines()) < 10
