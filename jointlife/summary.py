"""What `jointlife run` prints when it ends."""

import shlex
import textwrap
from collections.abc import Iterable
from pathlib import Path

from jointlife.terminal import exhibit, printable
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.presentation.exhibit import Exhibit
from jointlife.warehouse.presentation.highlights import Highlights

_WIDTH, _MOST_ROWS = 100, 15


def _lines(sentences: Iterable[str], indent: str = "") -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, indent, 2 * indent, break_long_words=False)
    return "\n".join(wrapper.fill(printable(sentence)) for sentence in sentences)


def _table(whole: Exhibit) -> str:
    if not whole:
        return ""
    more = len(whole.rows) - _MOST_ROWS
    note = f"The report has {more:,} more rows." if more > 3 else ""
    shown = Exhibit(whole.title, whole.columns, whole.rows[:_MOST_ROWS] if note else whole.rows)
    return "\n".join(filter(None, [whole.title, exhibit(shown), note]))


def describe(record: RunRecord, highlights: Highlights, folder: Path) -> str:
    by_parts = highlights.groups or highlights.products
    parts = [
        _lines([" ".join([f"Valuation at {record.valuation_date}.", *highlights.headline[:1]])]),
        _table(highlights.liability),
        _table(highlights.effects),
        "The basis\n" + _lines(highlights.basis, "  "),
        _table(by_parts) if len(by_parts.rows) > 1 else "",
        _table(highlights.movement) if len(highlights.movement.rows) > 2 else "",
        _table(highlights.scenarios),
        _lines([*highlights.fits, " ".join(highlights.verdict)]).strip(),
        "\n".join(
            f"Warning: {textwrap.indent(text, '  ').strip()}" for text in highlights.warnings
        ),
    ]
    run, report = record.run_id[:8], folder / "runs" / f"{record.run_id}.html"
    if record.status == "held":
        parts.append(
            f"Run {run} is HELD, and the published results are unchanged.\n"
            f"{textwrap.indent(record.reason or '', '  ')}\nReport: {report}\n"
            f"To release it: jointlife publish {run} --project {shlex.quote(str(folder))}"
        )
    else:
        parts.append(f"Run {run} is published: {folder / 'warehouse.duckdb'}\nReport: {report}")
    return "\n" + "\n\n".join(part for part in parts if part)
