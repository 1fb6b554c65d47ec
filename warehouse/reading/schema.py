"""The columns and checks from which each input's pandera schema is declared.

A schema's `metadata` may hold:

- `one_of`: groups of columns, of each of which the file needs one;
- `aliases`, `newer`, `exact`, `extras`, `is_streamed`: how its header is read; see `headers.Names`;
- `derived`: for a column that is worked out, the columns that it may come from, in order;
- `stand_ins`: for a column that a file may lack, the one that it then has instead.
"""

import re
from math import inf
from typing import Any

import pandera.polars as pa
import polars as pl
from jointlife.warehouse.reading.faults import COLUMN_NAME
from jointlife.warehouse.reading.limits import LARGEST_SUM, MOST_COUPLES_A_ROW
from jointlife.warehouse.reading.units import Kind
from jointlife.warehouse.reading.values.labels import Labels

PER_CENT = "write 3% as 0.03 or 3%, or set per = 100"
OR_BLANK = " or blank"
# pandera turns each failure case into JSON, row by row. Its `check_output` still marks them all.
_CASES = 1
_IN_YEARS = re.compile(r"(^|_)(age|term|deferral|duration|guarantee)(_[xyz])?$")


def optional(
    kind: type[pl.DataType] | Labels,
    description: str,
    *checks: pa.Check,
    nullable: bool = True,
    required: bool = False,
    **metadata: Any,
) -> pa.Column:
    """A column that a file may lack. Its `metadata` may hold:

    - `words`: the numbers that words such as "monthly" stand for;
    - `band`: true if a range such as 51-55 may be written, whose end goes in a column `upper`;
    - `or_year`: true if a bare year may be written for the date, which goes in `<name>_year`;
    - `or_rule`: the names that may be written instead, which go in a column `<name>_rule`;
    - `is_ratio`: true if a doubt needs to know which cells have a % sign;
    - `is_rate`: true if the option `per` scales it, or else a unit in its heading or a title;
    - `totals`: true if a word such as Total marks a row that sums others;
    - `if_blank`: the remedy for a blank;
    - `default`, `allowed`: what a blank means, and which labels are allowed, in words.
    """
    return pa.Column(
        pl.Enum(kind.values) if isinstance(kind, Labels) else kind,
        list(checks),
        nullable=nullable,
        required=required,
        description=description,
        metadata=metadata | {"labels": kind if isinstance(kind, Labels) else None},
    )


def required(
    kind: type[pl.DataType] | Labels, description: str, *checks: pa.Check, **metadata: Any
) -> pa.Column:
    """A column that every file has, and every row fills."""
    return optional(kind, description, *checks, nullable=False, required=True, **metadata)


def metadata_of(part: pa.Column | pa.DataFrameSchema, key: str, default: Any = None) -> Any:
    return (part.metadata or {}).get(key, default)


def within(low: float, high: float, remedy: str = "correct it", above: bool = False) -> pa.Check:
    """From `low` to `high`; with `above`, `low` itself is refused."""
    return pa.Check.in_range(
        low,
        high,
        include_min=not above,
        error=f"is outside {low:g} to {high:g}; {remedy}",
        description=f"above {low:g}, up to {high:g}" if above else f"{low:g} to {high:g}",
        n_failure_cases=_CASES,
    )


def bounds_of(column: pa.Column) -> tuple[float, float]:
    """Those that `within` gave it."""
    ranges = (check.statistics for check in column.checks if check.name == "in_range")
    return next(((r["min_value"], r["max_value"]) for r in ranges), (-inf, inf))


def unit_kind(name: str, column: pa.Column) -> Kind | None:
    """Of the units that a file may write this column in. Money and counts have a size."""
    if _IN_YEARS.search(name):
        return "time"
    if (most := bounds_of(column)[1]) <= 100 or metadata_of(column, "is_rate"):
        return "rate"
    return "size" if MOST_COUPLES_A_ROW <= most < inf else None


def _test(data: pa.PolarsData, holds: pl.Expr) -> bool | pl.LazyFrame:
    # A plain True saves pandera two more passes over the rows.
    passed = data.lazyframe.select(holds).collect()
    return passed.to_series().all() or passed.lazy()


def whole(remedy: str = "round it") -> pa.Check:
    return pa.Check(
        lambda data: _test(data, pl.col(data.key) == pl.col(data.key).floor()),
        name="whole_number",
        error=f"is not a whole number; {remedy}",
        description="whole",
        n_failure_cases=_CASES,
    )


SUM = within(0, LARGEST_SUM)


def or_blank(name: str) -> pl.Expr:
    """In a rule: this column, which counts as blank if the frame lacks it."""
    return pl.col(name + OR_BLANK)


def rule(
    name: str, holds: pl.Expr, message: str, *values: pl.Expr, ordered_by: str | None = None
) -> pa.Check:
    """What must hold of each row. The name is the column at fault, a dot and a few words.

    A row passes where `holds` is null, so blanks need a rule of their own. The rule is skipped for
    a frame that lacks one of its columns, unless it reads that one with `or_blank`. The `values`
    fill the message. A rule that compares rows names the column that they are `ordered_by`.
    """
    roots, column = set(holds.meta.root_names()), name.rpartition(".")[0]
    problem = message.split("; ")[0]
    sentence = COLUMN_NAME.sub(r"\1", problem).replace("{}", "…")
    return pa.Check(
        lambda data: _test(data, holds),
        name=name,
        error=message,
        description=f"Refuses a row whose {column} {sentence}",
        n_failure_cases=_CASES,
        statistics={
            "column": column,
            "reads": {*roots, *filter(None, [ordered_by])},
            "values": values,
            "compares_rows": ordered_by is not None,
        },
    )
