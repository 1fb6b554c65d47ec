"""Each format of workbook is read as its user sees it. The data are synthetic."""

import re
import zipfile
from typing import NamedTuple

import pytest
import xlsxwriter
import xlwt

from jointlife import InputError
from tests.reading.readers import AGES, Q65, SAMPLES, q

HEADER, POLICY = ["policy_id", "product", "amount", "age_x"], ["a", "life_annuity", 100, 65]


class Book(NamedTuple):
    sheets: dict
    hidden: str = ""
    merged: tuple = ()  # first and last row, and the column, from 0
    in_1904: bool = False

    def cells(self, title):
        rows = enumerate(self.sheets[title])
        return [
            (i, j, value) for i, row in rows for j, value in enumerate(row) if value is not None
        ]


def shown_in_per_cent(value):
    return isinstance(value, float)


def xlsx(path, book):
    with xlsxwriter.Workbook(path, {"date_1904": book.in_1904, "in_memory": True}) as written:
        per_cent = written.add_format({"num_format": "0.0%"})
        for title in book.sheets:
            sheet = written.add_worksheet(title)
            for top, bottom, column in book.merged:
                sheet.merge_range(top, column, bottom, column, "")
            for i, j, value in book.cells(title):
                sheet.write(i, j, value, per_cent if shown_in_per_cent(value) else None)
            sheet.hide() if title == book.hidden else sheet.activate()


def xls(path, book):
    written, per_cent = xlwt.Workbook(), xlwt.easyxf(num_format_str="0.0%")
    written.dates_1904 = book.in_1904
    for title in book.sheets:
        sheet = written.add_sheet(title, cell_overwrite_ok=True)
        sheet.visibility = int(title == book.hidden)
        for top, bottom, column in book.merged:
            sheet.merge(top, bottom, column, column)
        for i, j, value in book.cells(title):
            value = xlwt.Formula(value[1:]) if str(value)[0] == "=" else value
            sheet.write(i, j, value, *[per_cent] * shown_in_per_cent(value))
    written.save(path)


def write_ods(path, content, generator=""):
    """`t:` stands for the prefix `table:`."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("meta.xml", f"<meta:generator>{generator}</meta:generator>")
        content = re.sub(r"(?<=[</ ])t:", "table:", content)
        archive.writestr(
            "content.xml", f"<office:document-content>{content}</office:document-content>"
        )


def ods_row(values, spans=lambda column: 1):
    def cell(column, value):
        if value is None:
            return "<t:covered-table-cell/>"
        if str(value)[0] == "=":
            return f'<t:table-cell t:formula="of:{value}"/>'
        kind = {str: "string", int: "float", float: "percentage"}[type(value)]
        return (
            f'<t:table-cell office:value-type="{kind}" office:value="{value}" '
            f't:number-rows-spanned="{spans(column)}"><text:p>{value}</text:p></t:table-cell>'
        )

    return f"<t:table-row>{''.join(map(cell, range(99), values))}</t:table-row>"


def ods(path, book):
    spans = {(top, column): bottom - top + 1 for top, bottom, column in book.merged}
    content = f'<style:style style:name="{book.hidden}"><style:table-properties t:display="false"/>'
    content += "</style:style>" + '<t:null-date t:date-value="1904-01-01"/>' * book.in_1904
    for title, rows in book.sheets.items():
        xml = (ods_row(row, lambda j, i=i: spans.get((i, j), 1)) for i, row in enumerate(rows))
        content += f'<t:table t:name="{title}" t:style-name="{title}">{"".join(xml)}</t:table>'
    write_ods(path, content)


@pytest.fixture(params=[xlsx, xls, ods])
def saved(request, tmp_path):
    def save(*rows, sheets=None, **features):
        request.param(path := tmp_path / "book", Book(sheets or {"Sheet": rows}, **features))
        return path

    return save


def test_a_formula_with_no_value_is_refused_where_it_is_used(reads, saved):
    with pytest.raises(InputError, match="the formula in E2 has no saved value"):
        reads.portfolio(saved([*HEADER, "deferral"], [*POLICY, "=2+3"]))
    with pytest.raises(InputError, match="the formula in A3 has no saved value"):
        reads.curve(saved(["T", "EUR"], [1, 0.01], ["=1+1", 0.02], ["=1+2", 0.03]))
    table = [["age", "qx", "ex"], *([age, q(age), "=1+1"] for age in AGES)]
    assert reads.q65(saved(*table), sex="M") == {"M": 0.01}
    with pytest.raises(InputError, match="the formula in A24 has no saved value"):
        reads.table(saved(*table, ["=81+1", "=1/2"]), "M")


def test_a_hidden_sheet_is_read_only_by_name(reads, saved):
    sheets = {"Old": [["term", "rate"], [1, 0.09]], "New": [["Tenor", "Zins"], [1, 0.01]]}
    path = saved(sheets=sheets, hidden="Old")
    with pytest.raises(InputError, match=r"book\[New\].*no column rate.*`sheet` names them: Old"):
        reads.curve(path)
    assert reads.curve(path, columns={"rate": "Zins"}) == pytest.approx({1: 0.01})
    assert "hidden sheets are not read: Old" in reads.notes
    assert reads.curve(path, sheet="Old") == pytest.approx({1: 0.09})


def test_day_numbers_count_from_1904_where_the_workbook_does(reads, saved):
    rows = [["Date", "1Y", "2Y", "3Y"], [44925, 1, 2, 3], [44926, 4, 5, 6]]
    curve = reads.curve(saved(*rows, in_1904=True), compounding="annual", per=100)
    assert curve[1] == pytest.approx(0.01) and "of 2026-12-31" in reads.notes


def test_a_merged_cell_serves_each_row_unless_it_holds_a_sum(reads, saved):
    rows = [["sex", "age", "rate"], ["M", 60, 0.01], [None, 61, None], ["F", 60, 0.02]]
    assert reads.rates(saved(*rows, merged=[(1, 2, 0), (1, 2, 2)])) == [0.01, 0.01]
    with pytest.raises(InputError, match="column amount: the merged cell C2:C3"):
        reads.portfolio(saved(HEADER, POLICY, ["b", "life_annuity", None, 65], merged=[(1, 2, 2)]))


def test_a_cell_shown_in_per_cent_is_not_scaled_again_by_its_heading(reads, saved):
    assert reads.rates(saved(["age", "Rate (%)"], [60, 0.0131], [61, 2])) == [0.0131, 0.02]


def test_the_samples(reads):
    assert reads.q65(SAMPLES / "strict.xlsx") == pytest.approx(Q65)
    assert reads.portfolio(SAMPLES / "book_1904.xlsx")["age_x"].item() == 65
    assert reads.portfolio(SAMPLES / "book_merged_cell.xlsx")["indexation"].to_list() == [0.03] * 2


@pytest.mark.parametrize(
    ("cell", "times", "message"),
    [
        ('t:formula="of:=IF(1;&quot;&quot;)"><text:p/', 1, None),
        ('t:number-columns-repeated="9999" office:value-type="float" office:value="1"', 1, "limit"),
        ('office:value-type="float" office:value="1"', 9_999_999, "past the limit"),
        ('calcext:value-type="error"><text:p>#DIV/0!</text:p', 1, "column qx: '#DIV/0!'"),
    ],
)
def test_the_last_rate_of_a_workbook_from_libreoffice(reads, tmp_path, cell, times, message):
    last = ods_row(["M", 66]).replace(
        "<t:table-row>", f'<t:table-row t:number-rows-repeated="{times}">'
    )
    last = last.replace("</t:table-row>", f"<t:table-cell {cell}></t:table-cell></t:table-row>")
    rows = ods_row(["sex", "age", "qx"]) + ods_row(["M", 65, 0.02]) + last
    write_ods(path := tmp_path / "table.ods", f"<t:table>{rows}</t:table>", "LibreOffice/7.6")
    if message:
        with pytest.raises(InputError, match=message):
            reads.table(path)
    else:
        assert reads.table(path).rates.rows() == [("M", 65, 0.02)]
