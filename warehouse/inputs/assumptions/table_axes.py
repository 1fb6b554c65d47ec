"""What a table's second axis means, where it can be read in two ways.

A select table's rows are ages at issue or attained ages, and a generational table's years are of
birth or of the calendar. Its description and its own shape settle that, or else the user must.
"""

import re

import polars as pl
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.life_tables.cells import Table

_AGE, _DURATION, _QX = pl.col("age"), pl.col("duration"), pl.col("qx")
_SAYS_ATTAINED = re.compile(r"(?i)\[x ?- ?t\] ?\+ ?t|select[^.]* by attained age")
_SAYS_ISSUE = re.compile(r"(?i)\[x\] ?\+ ?t|select age|issue age|age at (issue|entry|selection)")
_SAYS_BIRTH = re.compile(
    r"(?i)year of birth|birth year|cohort|g[eé]n[eé]ration\b|jahrg[aä]ng|geburts"
)
_SAYS_CALENDAR = re.compile(r"(?i)calendar|period|kalender")
_CHOICES = 'set select_by = "issue_age" or "attained_age"'
_GROUP = 5  # years of age


def _along_rows(select: pl.DataFrame, rates: pl.DataFrame) -> pl.DataFrame:
    """For each row from age 45 that is whole: its first and last rate, and the ultimate ones at its
    own age and at the age that a life selected then has in the last select year."""
    years = select["duration"].to_numpy().max()
    rows = select.filter(_AGE >= 45, _QX > 0).group_by("sex", "age")
    whole = rows.agg(pl.len(), first=_QX.first(), last=_QX.last()).filter(len=years + 1)
    for name, shift in (("now", 0), ("then", years)):
        ultimate = rates.filter(_QX > 0, _QX < 1).select("sex", _AGE - shift, _QX.alias(name))
        whole = whole.join(ultimate, on=["sex", "age"])
    return whole


def _by_shape(select: pl.DataFrame, rows: pl.DataFrame) -> str | None:
    oldest = select.group_by("duration").agg(_AGE.max()).sort("duration")["age"]
    if oldest[-1] > oldest[0]:
        return "attained_age"  # later durations go on past the last age at issue
    first, last, now, then = map(pl.col, ("first", "last", "now", "then"))
    # Selection cannot make a life worse than the ultimate rate at the same age.
    if (rows.select((last > 1.02 * now).mean()).item() or 0) > 0.2:
        return "issue_age"
    # A life that ages along the row would see its rate rise, as the ultimate one does.
    is_level = (last / first < (then / now) ** 0.25) & (last < now) & (then > 1.05 * now)
    return "attained_age" if rows.select(is_level.any()).item() else None


def _in_two_ways(table: Table) -> InputError:
    return InputError(
        f"{table.name} can be read in two ways. A row of its select rates may follow a life "
        "from its age at issue, as q[x]+t, or hold lives of one attained age, as q[x-t]+t; "
        f"see how its publisher prints it, and {_CHOICES}"
    )


def _rows_are(
    select: pl.DataFrame, rates: pl.DataFrame, table: Table, findings: Findings
) -> tuple[str, str]:
    """Which ages they are, and what shows it."""
    if shown := _by_shape(select, _along_rows(select, rates)):
        return shown, "as its shape shows"
    is_said = _SAYS_ISSUE.search(table.description)
    if not is_said and select["age"].min() == rates["age"].min():
        raise _in_two_ways(table)
    findings.warn(
        f"{table.name}: its select rates are taken to be by age at issue, but its shape would also "
        f"fit attained ages; check that with its publisher, and {_CHOICES}"
    )
    return "issue_age", "as it is labelled" if is_said else "as is usual"


def _in_groups(select: pl.DataFrame, table: Table, findings: Findings) -> pl.DataFrame:
    """Rows five years apart stand for groups: 62 for 60 to 64, as does 60 if the table says so."""
    ages = select["age"].unique().sort()
    grouped = ages.filter((ages.diff() == _GROUP) | (ages.diff(-1) == -_GROUP))
    if grouped.is_empty() and (ages.diff() == 1).all():
        return select
    below = 0 if f"{ages[0]}-{ages[0] + 4}" in table.description else 2
    if (grouped % _GROUP != below).any() or not ages.diff().is_in([1, _GROUP]).all():
        findings.warn(
            f"{table.name}: only some ages at issue have select rates, and the others get the "
            "ultimate ones; give select rates for each age, or set basis.select = false"
        )
        return select
    findings.warn(
        f"{table.name}: its select rates are for five-year groups of ages, such as "
        f"{grouped[-1] - below} to {grouped[-1] - below + 4}, "
        "and each age at issue gets its group's"
    )
    is_group = _AGE.is_in(grouped.implode())
    spread = select.filter(is_group).join(
        pl.DataFrame({"by": range(-below, _GROUP - below)}), how="cross"
    )
    rows = pl.concat(
        [select.filter(~is_group), spread.with_columns(_AGE + pl.col("by")).drop("by")]
    )
    return rows.unique(["sex", "age", "duration"], keep="first")


def _stated(table: Table, source: Source, findings: Findings) -> tuple[str, str] | None:
    """Which ages the rows are, and who says so, if the user or the headings do."""
    said = table.selection and table.selection.rows_are
    if source.select_by and said and said != source.select_by:
        findings.warn(
            f"{table.name}: its headings say that its rows are by {said.replace('_', ' ')}, but "
            "`select_by` says otherwise and is followed; remove it, unless the file is wrong"
        )
    if source.select_by:
        return source.select_by, "as select_by says"
    if said:
        return said, "as its headings say"
    if _SAYS_ATTAINED.search(table.description):
        return "attained_age", "as its description says"
    if table.selection and table.selection.ultimate != "own age":
        if not _SAYS_ISSUE.search(table.description):
            raise _in_two_ways(table)  # its shape cannot tell, as the ultimate ages hang on it
        return "issue_age", "as its description says"
    return None


def _ultimate_in_rows(
    select: pl.DataFrame, rates: pl.DataFrame, years: int, table: Table, findings: Findings
) -> pl.DataFrame:
    """Where a row follows a life from issue, its ultimate rate is for the age then reached."""
    if table.selection and table.selection.ultimate == "unsaid":
        last = select.filter(_AGE >= 30, duration=years - 1).join(rates, on=["sex", "age"])
        # A select rate is below the ultimate one that follows it.
        is_own = (last.select(_QX.gt(1.02 * pl.col("qx_right")).mean()).item() or 0) > 0.5
        ages = "the age of its row" if is_own else f"the age of its row plus {years}"
        findings.warn(
            f"{table.name}: each rate in its last column is taken as the ultimate rate at {ages}; "
            f"to settle it, head that column qx+{years}, or qx if it is for the row's own age"
        )
        if is_own:
            return rates
    return rates.with_columns(_AGE + years)


def _select(
    rows: pl.DataFrame, table: Table, source: Source, findings: Findings
) -> tuple[pl.DataFrame, str]:
    select = rows.drop_nulls("duration").with_columns(_DURATION - _DURATION.min().over("sex"))
    rates, years = rows.filter(_DURATION.is_null()), int(select["duration"].to_numpy().max()) + 1
    by, why = _stated(table, source, findings) or ("issue_age", "")
    has_single_ages = (select["age"].unique().sort().diff() == 1).sum() > select[
        "age"
    ].n_unique() / 2
    if not why and years > 1 and has_single_ages:
        by, why = _rows_are(select, rates, table, findings)
    if by == "attained_age":
        select = select.with_columns(_AGE - _DURATION).filter(
            _DURATION.min().over("sex", "age") == 0
        )
    elif table.selection and table.selection.ultimate != "own age":
        rates = _ultimate_in_rows(select, rates, years, table, findings)
    elif (select["age"].min(), select["age"].max()) == (rates["age"].min(), rates["age"].max()):
        along = _along_rows(select, rates)
        if (
            along.select((pl.col("last") < pl.col("then") / 2).mean().fill_null(0) > 0.8).item()
            and years > 9
        ):
            rates = rates.with_columns(_AGE + years)
            findings.warn(
                f"{table.name}: its ultimate rates are listed by age at issue, so each is taken to "
                f"be for the age {years} years later"
            )
    reading = f"select period {years} year{'s' * (years > 1)}"
    reading += f", by {by.replace('_', ' ').replace('issue age', 'age at issue')} {why}" * bool(why)
    return pl.concat([rates, _in_groups(select, table, findings)]), reading


def _years_are(rows: pl.DataFrame, table: Table) -> str:
    starts = rows.group_by("year").agg(_AGE.min()).filter(pl.col("age") > _AGE.min())
    # Generations that were already alive all begin in the table's first calendar year.
    if starts.height > 2 and (starts["year"] + starts["age"]).n_unique() == 1:
        return "birth"
    first, last = rows["year"].sort().gather([0, -1])
    birth, calendar = (
        bool(says.search(table.description)) for says in (_SAYS_BIRTH, _SAYS_CALENDAR)
    )
    if birth == calendar:
        raise InputError(
            f"{table.name} has rates by age and year, from {first} to "
            f'{last}. Set year_is = "birth" or "calendar" to use them as '
            "generations, or `year` to use one year's rates for everybody"
        )
    return "birth" if birth else "calendar"


def settled(
    rows: pl.DataFrame, table: Table, source: Source, findings: Findings
) -> tuple[pl.DataFrame, str]:
    """With select rates by age at issue and duration from 0, and with calendar years. Also says how
    the table was read."""
    if rows["duration"].is_not_null().any():
        return _select(rows, table, source, findings)
    if not table.is_by_year:
        return rows, f"for {table.period}" if table.period else ""
    span = "{} to {}".format(*rows["year"].sort().gather([0, -1]))
    if (source.year_is or _years_are(rows, table)) == "birth":
        return rows.with_columns(pl.col("year") + _AGE), f"generations born {span}"
    return rows, f"generational, by calendar year from {span}"
