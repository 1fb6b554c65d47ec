"""One self-contained HTML page for a run, with its tables as a workbook."""

import base64
import io
import re
from collections.abc import Collection
from importlib import resources

from jointlife.report.sections import Block, Folded, Plot, Section, Text, sections
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.archive.sealed_report import status_line
from jointlife.warehouse.presentation.exhibit import Exhibit
from jointlife.warehouse.presentation.export import add_sheet, workbook
from jointlife.warehouse.presentation.highlights import Highlights
from jointlife.warehouse.store.store import Store

_KEY_PLOTS = (
    "The movement",
    "The liability by date",
    "Cash flows",
    "Deaths of the widowed",
    "Values by age",
)


def _excel_format(spec: str) -> str:
    """Of one of Python's, such as +,.2f."""
    places = int(decimals[1]) if (decimals := re.search(r"\.(\d)", spec)) else 0
    plain = (
        ("#,##0" if "," in spec else "0") + "." * bool(places) + "0" * places + "%" * ("%" in spec)
    )
    return f"+{plain};-{plain};{plain}" if "+" in spec else plain


def _in_words(title: str, lines: list[str]) -> Exhibit:
    return Exhibit(title, [("In words", None)], [[line] for line in lines])


def _units(main: Highlights) -> str:
    return f"Amounts are in {main.report.currency}. " if main.report.currency else ""


def _as_workbook(record: RunRecord, main: Highlights, content: list[Section]) -> bytes:
    exhibits = [exhibit for section in content for exhibit in section.exhibits]
    exhibits.insert(min(2, len(exhibits)), _in_words("The basis", main.basis))
    if (moved := main.movement).causes:
        words = _in_words("The movement in words", [moved.lead, *moved.explanations])
        exhibits.insert(exhibits.index(moved.causes) + 1, words)
    whose = f"{main.report.name}. " if main.report.name else ""
    with workbook(file := io.BytesIO(), in_memory=True) as book:
        bold, title = (
            book.add_format({"bold": True}),
            book.add_format({"bold": True, "font_size": 13}),
        )
        right = book.add_format({"bold": True, "align": "right"})
        for exhibit in exhibits:
            sheet, texts = add_sheet(book, exhibit.title[:31]), exhibit.texts
            sheet.write(0, 0, f"{exhibit.title} at {record.valuation_date}", title)
            sheet.write(1, 0, f"{whose}{_units(main)}Run {record.run_id}. {exhibit.note}")
            for place, (head, spec) in enumerate(exhibit.columns):
                width = min(max(len(head), *(len(row[place]) for row in texts)) + 3, 100)
                style = book.add_format({"num_format": _excel_format(spec)}) if spec else None
                sheet.set_column(place, place, width, style)
                sheet.write(3, place, head, right if spec else bold)
            for line, row in enumerate(exhibit.rows, 4):
                sheet.write_row(line, 0, row)
            sheet.freeze_panes(4, 0)
    return file.getvalue()


def _content(store: Store, record: RunRecord) -> tuple[Highlights, list[Section]]:
    settings = record.settings()
    main = Highlights.of(store, settings)
    return main, sections(store, record, main, settings)


def tables(store: Store, record: RunRecord) -> bytes:
    """Every table of the report, a sheet each, with numbers unrounded."""
    main, content = _content(store, record)
    return _as_workbook(record, main, content)


def _has_content(block: Block, pictures: Collection[str]) -> bool:
    match block:
        case Text():
            return bool(block.text)
        case Plot():
            return block.title in pictures
    return bool(block.exhibit if isinstance(block, Folded) else block)


def render(store: Store, record: RunRecord) -> tuple[str, dict[str, bytes]]:
    """The page, and its key plots as SVG for Dagster's UI."""
    import jinja2

    from jointlife.report.plots import NARROW, draw

    main, content = _content(store, record)
    pictures = draw(store, record, main)
    shown = [
        Section(section.title, [b for b in section.blocks if _has_content(b, pictures)])
        for section in content
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "base64": lambda content: base64.b64encode(content).decode(),
    }
    page = resources.files(__name__).joinpath("page.html").read_text("utf-8")
    html = environment.from_string(page).render(
        run=record,
        title=main.title(record),
        units=_units(main),
        status_line=status_line(record),
        sections=[section for section in shown if section.blocks],
        plots=pictures,
        narrow_plots=draw(store, record, main, NARROW),
        workbook=_as_workbook(record, main, content),
        warnings=len(main.warnings),
    )
    return html, {title: pictures[title] for title in _KEY_PLOTS if title in pictures}
