"""The docs' tables of input columns. `python -m tests.reading.input_tables` rewrites them."""

import re
from itertools import groupby
from pathlib import Path

from jointlife.warehouse.inputs.schemas import SCHEMAS, describe

DOCS = Path(__file__).parents[2] / "docs"
TABLE = re.compile(r"(<!-- generated from the schema: (\w+) -->\n)(?:\|.*\n)*")


def table_of(name):
    """Neighbours that differ only in name share a row."""
    lines = ["| Column | Holds | Default | Meaning |", "|---|---|---|---|"]
    for _, alike in groupby(describe(SCHEMAS[name]).columns, lambda column: column[1:]):
        columns = list(alike)
        first, names = columns[0], ", ".join(f"`{column.name}`" for column in columns)
        holds = first.allowed or first.type
        lines.append(f"| {names} | {holds} | {first.default} | {first.meaning} |")
    return "\n".join(lines).replace("|  |", "| |") + "\n"


def regenerated(page):
    return TABLE.sub(lambda match: match[1] + table_of(match[2]), page)


if __name__ == "__main__":
    for path in DOCS.glob("*.md"):
        path.write_text(regenerated(path.read_text("utf-8")), "utf-8")
