"""A run's report is a row of its own file, so the seal covers it. `runs/ID.html` is a copy.

Only the sentence that says that a run is held ever changes, and only to one other sentence.
"""

from html import escape

from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.store.store import Store

# Sealed reports have these very words, so they must stay as they are.
_HELD = (
    "<b>Held: these results are not published.</b> "
    "To release them: <code>jointlife publish {run}</code>"
)
_RELEASED = "<b>Released by hand after being held.</b>"


def status_line(record: RunRecord) -> str:
    """The HTML that heads the report of a trial, or of a run that was held."""
    if record.trial:
        changes = ", ".join(f"<code>{escape(change)}</code>" for change in record.trial)
        return f"<b>A trial: these results are not published.</b> It sets {changes}."
    return _RELEASED if record.released_at else _HELD.format(run=record.run_id[:8])


def versions(store: Store, record: RunRecord) -> list[bytes]:
    """The report as it was sealed, and as it is now. Formats 1 and 2 did not store it."""
    if (page := store.value("SELECT html FROM report_page")) is None:
        return []
    today = page.replace(_HELD.format(run=record.run_id[:8]), status_line(record), 1)
    return [page.encode(), today.encode()]
