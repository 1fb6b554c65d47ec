"""Workbooks for people to read: a policy's working with live formulas, and rate cards."""

import re
from pathlib import Path
from typing import Any

import polars as pl
from xlsxwriter.utility import xl_col_to_name, xl_rowcol_to_cell

from jointlife.warehouse.presentation.export import add_sheet, workbook

_MONEY = "#,##0.00"
_FORMATS = {
    r"date": "yyyy-mm-dd",
    r"time|age_.": "0.000",
    r"[pq]_.*|discount_factor|index": "0.000000",
    r"spot_rate|inflation|volatility|floor|cap|announced|increase": "0.000%",
    r"relative": "0.000",
    r"term|model|product": "General",
}
_HEADING = {"bold": True, "bg_color": "#E8F2FA", "bottom": 1, "text_wrap": True, "valign": "top"}
_READING = (
    "How to read the sheet Working",
    "Each row is one payment date under one model. `time` is in years from the valuation date.",
    "`q_` is the basis's yearly rate at that age, before any dependence.",
    "`amount_EVENT` is paid on the event, less any premium, and `p_EVENT` is its probability.",
    "`expected` adds up those products, and `present_value` discounts it. Both are formulas.",
    "`amount` is the largest of the row's amounts.",
    "Under a rule of increase, the sheet Increases has the `index` by which the amounts grow.",
)
_CARDS = {
    "buys": "What the price buys",
    "gross_annual_premium": "Gross yearly premium",
    "gross_single_premium": "Gross single premium",
    "annual_premium": "Net yearly premium",
    "single_premium": "Net single premium",
}


def _flat_sheet(book: Any, name: str, frame: pl.DataFrame) -> Any:
    sheet = add_sheet(book, name)
    for place, column in enumerate(frame.columns):
        shape = next((f for names, f in _FORMATS.items() if re.fullmatch(names, column)), _MONEY)
        width = 24 if column == "product" else max(12, min(len(column) + 5, 26))
        sheet.set_column(place, place, width, book.add_format({"num_format": shape}))
        side = "left" if column in ("model", "product") else "right"
        sheet.write(0, place, column, book.add_format(_HEADING | {"align": side, "indent": 1}))
    for number, row in enumerate(frame.iter_rows(), 1):
        sheet.write_row(number, 0, row)
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, frame.height, frame.width - 1)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    sheet.repeat_rows(0)
    return sheet


def _excess(limit: str, mean: str, deviation: str, is_certain: bool) -> str:
    gap, d = f"({mean}-{limit})", f"({mean}-{limit})/{deviation}"
    if is_certain:
        return f"MAX({gap},0)"
    return f"({gap}*NORMSDIST({d})+{deviation}*NORMDIST({d},0,1,FALSE))"


def _increases_sheet(book: Any, rows: pl.DataFrame) -> None:
    """Formulas redo each expected increase from the year's inflation, and multiply them up."""
    sheet, so_far = _flat_sheet(book, "Increases", rows), "1"
    for number, row in enumerate(rows.iter_rows(named=True), 1):
        cell = {name: xl_rowcol_to_cell(number, place) for place, name in enumerate(row)}
        year = cell["inflation"], cell["volatility"], not row["volatility"]
        rate = cell["inflation"]
        if row["floor"] is not None:
            rate = f"{cell['floor']}+{_excess(cell['floor'], *year)}"
        if row["cap"] is not None:
            rate += f"-{_excess(cell['cap'], *year)}"
        rate = rate if row["announced"] is None else cell["announced"]
        sheet.write_formula(cell["increase"], f"={rate}", None, row["increase"])
        sheet.write_formula(cell["index"], f"={so_far}*(1+{cell['increase']})", None, row["index"])
        so_far = cell["index"]


def working(
    path: Path,
    rows: pl.DataFrame,
    increases: pl.DataFrame,
    policy: pl.DataFrame,
    reserves: dict[str, float],
    about: list[str],
) -> None:
    """Formulas redo the sum from the amounts, probabilities and spot rates."""
    place = {name: number for number, name in enumerate(rows.columns)}
    events = [name.removeprefix("amount_") for name in rows.columns if name.startswith("amount_")]
    with workbook(path) as book:
        sheet = _flat_sheet(book, "Working", rows)
        for number, row in enumerate(rows.iter_rows(named=True), 1):
            cell = {name: xl_rowcol_to_cell(number, column) for name, column in place.items()}
            formulas = {
                "expected": "+".join(f"{cell[f'amount_{e}']}*{cell[f'p_{e}']}" for e in events)
                or "0",
                "discount_factor": f"(1+{cell['spot_rate']})^-{cell['time']}",
                "present_value": f"{cell['expected']}*{cell['discount_factor']}",
            }
            for name, formula in formulas.items():
                sheet.write_formula(number, place[name], f"={formula}", None, row[name])
        if increases.height:
            _increases_sheet(book, increases)

        sheet, heading = add_sheet(book, "Summary"), book.add_format(_HEADING)
        sheet.activate()
        sheet.fit_to_pages(1, 0)
        sheet.set_column(0, 0, 24)
        sheet.set_column(1, 3, 20, book.add_format({"num_format": _MONEY}))
        # The totals keep their cells, however much there is to say of the policy.
        title, terms = about[:2], about[2:]
        sheet.write_column(0, 0, title, book.add_format({"bold": True}))
        line, values = len(title) + 1, xl_col_to_name(place["present_value"])
        sheet.write_row(
            line, 0, ["Model", "Sum of the working", "Reserve in the run", "Difference"], heading
        )
        spans = rows.with_row_index("row", 2).group_by("model", maintain_order=True)
        for name, first, last, total in spans.agg(
            pl.min("row"), pl.max("row").alias("last"), pl.sum("present_value")
        ).rows():
            line += 1
            sheet.write_row(line, 0, [name, None, reserves[name]])
            sheet.write_formula(
                line, 1, f"=SUM(Working!{values}{first}:{values}{last})", None, total
            )
            sheet.write_formula(line, 3, f"=B{line + 1}-C{line + 1}", None, total - reserves[name])
        sheet.write_column(line + 2, 0, terms)
        line += len(terms) + bool(terms)
        sheet.write(line + 2, 0, _READING[0], book.add_format({"bold": True}))
        sheet.write_column(line + 3, 0, _READING[1:])
        line += len(_READING) + 3
        sheet.write_row(line, 0, ["The policy", ""], heading)
        stated = {
            k: v for k, v in policy.row(0, named=True).items() if v is not None and k != "policy_no"
        }
        left = book.add_format({"align": "left"})
        for number, (name, value) in enumerate(stated.items(), line + 1):
            sheet.write_row(number, 0, [name.removeprefix("_"), str(value)], left)


def _card(book: Any, sheet: Any, top: int, title: str, rows: pl.DataFrame, column: str) -> int:
    """One table of x's ages by y's, or by nothing for one life. Returns the next free row."""
    heading = book.add_format(_HEADING | {"align": "right"})
    money = book.add_format({"num_format": _MONEY})
    across = rows["age_y"].unique().sort().to_list() if "age_y" in rows else [None]
    down = rows["age_x"].unique().sort().to_list()
    sheet.write(top, 0, title, book.add_format({"bold": True}))
    labels = [f"y {age:.4g}" if age is not None else "" for age in across]
    sheet.write_row(top + 1, 0, ["", *labels], heading)
    sheet.write_column(top + 2, 0, [f"x {age:.4g}" for age in down], heading)
    for row in rows.iter_rows(named=True):
        place = top + 2 + down.index(row["age_x"]), 1 + across.index(row.get("age_y"))
        sheet.write(*place, row[column], money)
    return top + len(down) + 3


def _product_sheet(book: Any, number: int, quotes: pl.DataFrame, about: list[str]) -> None:
    """One product's tables by age, for each model and each kind of premium."""
    product, term = quotes["product"][0], quotes["term"][0]
    # A sheet's name is short and plain, and the number keeps it apart from the others.
    sheet = add_sheet(book, f"{number} {re.sub(r'[^0-9A-Za-z]+', ' ', product)}"[:31].strip())
    if number == 1:
        sheet.activate()
    sheet.hide_gridlines(2)
    sheet.set_column(0, 200, 12)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    cover = f"for {term} years" if term else "for life"
    sheet.write(0, 0, f"{product}, {cover}", book.add_format({"bold": True, "font_size": 14}))
    sheet.write_column(1, 0, about)
    top = len(about) + 2
    for rows in quotes.partition_by("model", maintain_order=True):
        under = f", under {rows['model'][0]}" if "age_y" in rows else ""
        for column, title in _CARDS.items():
            if column in rows and rows[column].is_not_null().any():
                top = _card(book, sheet, top, title + under, rows, column)


def rate_card(path: Path, quotes: pl.DataFrame, about: list[str]) -> None:
    """Every quote as a row, and then a sheet for each product."""
    with workbook(path) as book:
        _flat_sheet(book, "Quotes", quotes)
        for number, rows in enumerate(quotes.partition_by("product", maintain_order=True), 1):
            _product_sheet(book, number, rows, about)
