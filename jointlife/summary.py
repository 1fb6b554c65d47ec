"""What `jointlife run` prints when it ends."""

import shlex
import textwrap
from collections.abc import Iterable
from pathlib import Path

from jointlife.terminal import exhibit, printable
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RunRecord, by_date, calendar_in_force
from jointlife.warehouse.presentation.exhibit import MONEY, MOVE, Exhibit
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


def in_a_line(record: RunRecord, highlights: Highlights) -> str:
    """For each date of a backfill but its last."""
    totals = "".join(f", {total:,.0f} under {name}" for name, total in highlights.reserves.items())
    warnings = "".join(f"\n  Warning: {text}" for text in highlights.warnings)
    return f"{record.valuation_date} is published as run {record.run_id[:8]}{totals}.{warnings}"


def after_publishing(archive: Archive, record: RunRecord) -> str:
    """What publishing one date of a calendar means for the later ones."""
    records = archive.records()
    dated = by_date(records, calendar := calendar_in_force(records))
    later = [day for day in dated if record.valuation_date and day > record.valuation_date]
    if not (calendar and later):
        return ""
    return (
        f"warehouse.duckdb stays at {later[-1]}. The movements after {record.valuation_date} are "
        f"out of date until you run:\n  jointlife run --from {later[0]} --to {later[-1]}\n"
    )


def _beside_published(archive: Archive, trial: RunRecord) -> Exhibit:
    other = next((r for r in archive.records() if r.run_id == trial.compared_with), None)
    published = {entry["model"]: entry["reserve"] for entry in other.totals} if other else {}
    rows = [
        (entry["model"], before, entry["reserve"], entry["reserve"] - before)
        for entry in trial.totals
        if entry["reserve"] is not None and (before := published.get(entry["model"])) is not None
    ]
    title = f"Beside the published run at {other and other.valuation_date}"
    heads = [("Model", None), ("Published", MONEY), ("Trial", MONEY), ("Difference", MOVE)]
    return Exhibit(title, heads, rows)


def describe(record: RunRecord, highlights: Highlights, folder: Path) -> str:
    by_parts, moved = highlights.groups or highlights.products, highlights.movement
    parts = [
        _lines([" ".join([f"{highlights.title(record)}.", *highlights.headline[:1]])]),
        _table(highlights.liability),
        _table(highlights.effects),
        "The basis\n" + _lines(highlights.basis, "  "),
        _table(by_parts) if len(by_parts.rows) > 1 else "",
        f"{_table(moved.causes)}\n{_lines([moved.lead])}" if len(moved.causes.rows) > 2 else "",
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
    elif record.trial:
        would_hold = f"It would have been held:\n{textwrap.indent(record.reason or '', '  ')}\n"
        parts += [
            _table(_beside_published(Archive(folder), record)),
            f"Run {run} is a trial, with {', '.join(record.trial)}. It is not published.\n"
            f"{would_hold if record.reason else ''}Report: {report}\n"
            f'To query it: jointlife sql --run {run} "FROM liability"',
        ]
    elif later := after_publishing(Archive(folder), record):
        parts.append(
            f"Run {run} is published for {record.valuation_date}.\n{later}Report: {report}"
        )
    else:
        parts.append(f"Run {run} is published: {folder / 'warehouse.duckdb'}\nReport: {report}")
    return "\n" + "\n\n".join(part for part in parts if part)
