"""What a policy's dates and blanks imply: ages, duration, state, status and the times of its terms.

A policy's time runs in years from issue. A row held as it stands has no issue, and its time runs
from the valuation date. Where a row says one thing in two ways, the dates win, and what was written
stays as `given_...` for the rules to compare.
"""

from datetime import date

import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.contracts.products import BUILT_IN
from jointlife.engine.core.dates import as_age, years_between, years_from, years_passed
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.base import COUPLE_STATES, FAMILY_STATES, LIVES, survivors
from jointlife.engine.policies import partners
from jointlife.engine.policies.rows import Rows
from jointlife.engine.settings.assumptions import Assumptions

STATUSES = ("in_force", "expired", "not_issued", "left")
EXIT_REASONS = ("death", "retirement", "transfer", "lapse", "other")
# Each dated term of a policy, and the column that holds its time.
TIMES = {
    "start_date": "start_time",
    "end_date": "end_time",
    "guarantee_end": "guarantee_time",
    "next_increase": "increase_time",
}
_BY_AGE = {"retirement_age": "start_date", "end_age": "end_date"}
# A date this close to the whole years that the row also gives says the same thing.
SAME_TIME = 0.01
# family_pension pays the child until this age where the portfolio has no child_term.
CHILD_LEAVES_AT = 25
_NO_END = 9999  # the year that administration systems write for "never"


def _duration(col: Rows) -> None:
    """The duration, and whether the row is held as it stands."""
    undated = col("issue_date", pl.Date).is_null() & col("duration").is_null()
    born = pl.any_horizontal(False, *(col(f"birth_{life}").is_not_null() for life in LIVES))
    # With ages and premiums it is a policy issued today, whatever else it gives.
    is_sold = col("age_x").is_not_null() & (
        (col("premium_term") > 0) | col("premium").is_not_null()
    )
    col.add(undated=undated, by_birth=undated & born & ~is_sold.fill_null(False))
    # Nobody buys a policy as a dependant.
    stands = pl.col("by_birth") | (
        pl.col("undated") & col("age_x").is_null() & col("age_y").is_not_null()
    )
    if col.frame.select(stands.any()).item():
        col.add(premium_term=col("premium_term").fill_null(pl.when(stands).then(0.0)))
    if col.has("issue_date"):
        col.add_years_to_today("since_issue", "issue_date")
        col.settle(duration=pl.col("since_issue"))
    col.add(duration=col("duration").fill_null(0))
    issued_today = ~pl.col("undated") & (pl.col("duration") == 0)
    if col.frame.select(issued_today.any()).item():
        col.add(issued_today=pl.when(issued_today).then(True))
    issue_year = col("issue_date", pl.Date).dt.year()
    col.add(
        as_it_stands=col("premium_term").eq_missing(0) & (pl.col("duration") == 0),
        issue_year=issue_year.fill_null(col.today.year - pl.col("duration").floor()),
    )


def _ages(col: Rows) -> None:
    exact, issue = col.basis == "exact", col("issue_date", pl.Date)
    for life in col.lives_with("birth"):
        birth, age = pl.col(f"birth_{life}"), col(f"age_{life}")
        col.add_years_to_today(f"lived_{life}", f"birth_{life}")
        wanted = pl.col("by_birth") | (~pl.col("undated") & age.is_null()) | exact
        at_issue: pl.Expr = pl.when(wanted).then(pl.col(f"lived_{life}") - pl.col("duration"))
        if col.has("issue_date"):
            at_issue = pl.coalesce(years_between(birth, issue), at_issue)
        col.settle(**{f"age_{life}": as_age(at_issue, col.basis)})
    for life in col.lives_with("age") if exact else []:
        age, born = pl.col(f"age_{life}"), col(f"birth_{life}", pl.Date).dt.year()
        if col.frame.select((born.is_null() & age.is_not_null()).any()).item():
            day = issue.fill_null(col.today)
            issued = pl.col("issue_year") + years_between(day.dt.truncate("1y"), day)
            born = born.fill_null((issued - age + INSTANT).floor().cast(pl.Int32))
        attained = col(f"lived_{life}").fill_null(age + pl.col("duration"))
        col.add(**{f"attained_age_{life}": attained, f"birth_year_{life}": born})


def _state_if(dead: dict[str, pl.Expr], states: pl.DataType) -> pl.Expr:
    """The state of a couple or a family in which these lives are dead."""
    # A family is numbered by its lives, and within that by a bit for each of them who is dead.
    named = {
        8 * lives + sum(2**i for i in range(lives) if LIVES[i] not in survivors(s, lives)): s
        for lives, names in ((2, COUPLE_STATES), (3, FAMILY_STATES))
        for s in names
    }
    bits = (dead[life].fill_null(False) * 2**i for i, life in enumerate(LIVES) if life in dead)
    number = sum(bits, 8 * pl.col("lives").cast(pl.Int64))
    # A single life is x, or else a dependant y.
    x_dead, y_dead = (dead.get(life, pl.lit(False)).fill_null(False) for life in "xy")
    single = (
        pl.when(pl.col("age_x").is_null())
        .then(pl.when(y_dead).then(pl.lit("none")).otherwise(pl.lit("only_y")))
        .when(x_dead)
        .then(pl.lit("none"))
        .otherwise(pl.lit("both"))
    )
    state = (
        pl.when(pl.col("lives") == 1)
        .then(single)
        .otherwise(number.replace_strict(named, default=None))
    )
    return state.cast(states, strict=False)


def _policy_year_of(time: pl.Expr) -> pl.Expr:
    """An anniversary opens a new policy year, unless it is today."""
    year = ((time + INSTANT).floor() + 1).clip(upper_bound=(pl.col("duration") - INSTANT).ceil())
    return pl.when(~pl.col("as_it_stands")).then(year)


def _deaths(col: Rows) -> None:
    """The state and the time of each death; one after the valuation date is not yet known."""
    if not (lives := col.lives_with("death")):
        return
    days = {life: pl.col(f"death_{life}") for life in lives}
    col.add(
        **{
            f"died_{life}": pl.when(day <= col.today).then(col.time_of(day))
            for life, day in days.items()
        }
    )
    times = {life: pl.col(f"died_{life}") for life in lives}
    state = _state_if(
        {life: t.is_not_null() for life, t in times.items()}, col.frame.schema["state"]
    )
    # One life may be under a model with states of its own, which the row must then name.
    is_declared_state = (pl.col("lives") == 1) & ~pl.col("state").cast(pl.String).is_in(
        ["both", "only_y", "none"]
    )
    is_declared_state = is_declared_state.fill_null(False)
    col.settle(
        state=pl.when(
            pl.any_horizontal(day.is_not_null() for day in days.values()) & ~is_declared_state
        ).then(state),
        death_year=_policy_year_of(pl.min_horizontal(times.values())),
    )
    widowed = pl.col("state").cast(pl.String).is_in(["only_x", "only_y"]) & (pl.col("lives") == 2)
    since = pl.col("duration") - pl.min_horizontal(times.values())
    col.add(years_widowed=pl.when(widowed).then(since.clip(0)))


def _deaths_by_duration(col: Rows) -> None:
    """Where one life has died on no given date, `state_duration` says when."""
    if not col.has("state_duration"):
        return
    time = pl.col("duration") - pl.col("state_duration")
    # A time before issue is refused by the rule on state_duration.
    time = pl.when("as_it_stands").then(time).otherwise(time.clip(0))
    state, times = pl.col("state").cast(pl.String), {}
    for life in col.lives_with("age"):
        only_death = pl.any_horizontal(
            (pl.col("lives") == lives) & (state == "only_" + LIVES[:lives].replace(life, ""))
            for lives in (2, 3)
        )
        times[life] = pl.when(only_death & col(f"died_{life}").is_null()).then(time)
    col.add(
        death_year=col("death_year").fill_null(_policy_year_of(pl.coalesce(times.values()))),
        **{f"died_{life}": col(f"died_{life}").fill_null(time) for life, time in times.items()},
    )


def _ages_at_death(col: Rows) -> None:
    """A life that ages on its policy's anniversaries has only a policy year of death."""
    exact = col.basis == "exact"
    for life in col.lives_with("died") if exact or col.frame["as_it_stands"].any() else []:
        died = pl.col(f"died_{life}")
        age = col(f"age_{life}") + died
        if exact and col.has(f"birth_{life}") and col.has(f"death_{life}"):
            day = pl.when(pl.col(f"death_{life}") <= col.today).then(f"death_{life}")
            age = pl.coalesce(years_between(pl.col(f"birth_{life}"), day), age)
        known = died.is_not_null() & (pl.col("as_it_stands") | exact)
        col.add(**{f"death_age_{life}": pl.when(known).then(age.clip(INSTANT))})


def _dates_by_age(col: Rows) -> None:
    """A retirement or an end at an age is on that birthday, or so many months after one."""
    for age, day in _BY_AGE.items():
        if col.has(age) and col.lives_with("birth"):
            months = pl.format("{}mo", (12 * pl.col(age)).round().cast(pl.Int64))
            by_age = _whose(col, age, "birth", pl.Date).dt.offset_by(months)
            col.add(**{day: col(day, pl.Date).fill_null(by_age)})


def times_by_age(col: Rows) -> None:
    """The same for a life with no birth date."""
    for age, day in _BY_AGE.items():
        if col.has(age):
            time = pl.when(col(day, pl.Date).is_null()).then(pl.col(age) - _whose(col, age, "age"))
            col.add(**{TIMES[day]: col(TIMES[day]).fill_null(time)})


def _whose(col: Rows, age: str, name: str, kind: type[pl.DataType] = pl.Float64) -> pl.Expr:
    """The ages are x's. A dependant alone has no retirement, but may have an end."""
    of_dependant = col(f"{name}_y", kind) if age == "end_age" else None
    return pl.when(pl.col("age_x").is_null()).then(of_dependant).otherwise(col(f"{name}_x", kind))


def _times(col: Rows) -> None:
    """Times follow the payments' own months, so that a date on a payment day falls on it."""
    start = col("start_date", pl.Date)
    if col.has("start_date"):
        on_issue_day = start.dt.day() == col("issue_date", pl.Date).dt.day()
        from_today = pl.col("duration") + years_from(pl.lit(col.today), start)
        col.add(start_time=pl.when(on_issue_day).then(col.time_of(start)).otherwise(from_today))
    for name in (name for name in list(TIMES)[1:] if col.has(name)):
        day: pl.Expr = pl.when(pl.col(name).dt.year() < _NO_END).then(name)
        if name == "next_increase":  # one that has passed gives the day of the year
            passed = (years_between(day, pl.lit(col.today)) + INSTANT).floor().cast(pl.Int64) + 1
            col.add(increase_passed=day < col.today)
            day = (
                pl.when("increase_passed")
                .then(day.dt.offset_by(pl.format("{}y", passed)))
                .otherwise(day)
            )
        # A time reads its day dozens of times, and each would work the day out again.
        col.add(**{TIMES[name]: day})
        time = col.time_of(day := pl.col(TIMES[name]))
        if col.has("start_date"):
            time = pl.coalesce(pl.col("start_time") + years_between(start, day), time)
        col.add(**{TIMES[name]: time})
    for dated, years in (("start_time", "deferral"), ("end_time", "term")):
        if col.has(dated) and col.has(years):
            same = (pl.col(dated) - pl.col(years)).abs() < SAME_TIME
            col.add(**{dated: pl.when(~same.fill_null(False)).then(dated)})


def complete(
    frame: pl.DataFrame,
    today: date,
    settings: Assumptions,
    states: pl.Enum,
    married_rates: pl.DataFrame,
) -> pl.DataFrame:
    """Typed portfolio rows with every column that valuation needs; `state` may still be blank."""
    basis = settings.basis
    col = Rows(frame, today, basis.age)
    _duration(col)
    _ages(col)
    sexes, status = pl.Enum(SEXES), pl.Enum(STATUSES)
    if col.has("sex_y"):
        col.add(stated_sex_y=pl.col("sex_y"))
    if_blank = {"y": partners.partners_sex(col("sex_x", sexes), basis.partner_sex).cast(sexes)}
    col.add(
        **{
            f"sex_{life}": pl.when(col(f"age_{life}").is_not_null()).then(
                col(f"sex_{life}", sexes).fill_null(if_blank.get(life, "M"))
            )
            for life in {"x", *col.lives_with("age")}
        },
        age_x=col("age_x"),
        term=col("term"),
        given_amount=col("amount"),
        amount=col("amount").fill_null(col("current_amount")),
        state=col("state", states),
        lives=pl.sum_horizontal(col(f"age_{life}").is_not_null() for life in LIVES).cast(pl.Int8),
    )
    partners.add_proportion_married(col, settings, married_rates)
    partners.add_assumed_partners(col, basis.age_gap)
    _deaths(col)
    _deaths_by_duration(col)
    _ages_at_death(col)
    if col.frame["age_x"].has_nulls():
        col.add(
            state=pl.col("state").fill_null(
                pl.when(pl.col("age_x").is_null()).then(pl.lit("only_y", states))
            )
        )
    _dates_by_age(col)
    _times(col)
    times_by_age(col)
    duration = pl.col("duration")
    has_ended = (col("end_date", pl.Date) < today).fill_null(col("end_time") < duration - INSTANT)
    col.add(
        status=pl.when(duration < 0)
        .then(pl.lit("not_issued", status))
        .when(col("exit_reason").is_not_null())
        .then(pl.lit("left", status))
        .when((duration > pl.col("term") + INSTANT) | has_ended)
        .then(pl.lit("expired", status))
        .otherwise(pl.lit("in_force", status))
    )
    is_built_in = (
        settings.all_products["family_pension"].annuity == BUILT_IN["family_pension"].annuity
    )
    if is_built_in and col.has("age_z"):
        usual = (CHILD_LEAVES_AT - pl.col("age_z") + INSTANT).floor().clip(0)
        col.add(child_term=col("child_term").fill_null(usual))
    return col.frame


def years_on(policies: pl.DataFrame, since: date, until: date) -> pl.Series:
    """From one date to another, in each policy's own months: those of its start, unless it was
    issued and has yet to start."""
    col = Rows(policies, since, "last")
    start, issue = col("start_date", pl.Date), col("issue_date", pl.Date)
    day = pl.when(issue.is_null() | (start <= until)).then(start).otherwise(issue)
    days = policies.with_columns(day=day).select("day")
    # Month arithmetic is slow, and a book has far fewer days than rows.
    few = days.unique().with_columns(years=years_passed(since, until, pl.col("day")))
    return days.join(few, on="day", how="left", nulls_equal=True, maintain_order="left")["years"]


def with_opening_state(
    frame: pl.DataFrame, first_state: pl.Expr, of_lives: pl.Expr
) -> pl.DataFrame:
    """Adds the state in which the guarantee begins, which sets its rate.

    It stays blank where a death came first and the row does not say who was then left.
    """
    col, state = Rows(frame, date.min, "last"), pl.col("state")
    begins = col("start_time").fill_null(col("deferral")).fill_null(0)
    dead = {life: pl.col(f"died_{life}") < begins - INSTANT for life in col.lives_with("died")}
    one_dead = state.is_in(["only_x", "only_y"]) & (pl.col("lives") == 2)
    one_dead |= pl.col("lives") == 1
    one_dead |= state.is_in(["only_xy", "only_xz", "only_yz"])
    is_timed = pl.any_horizontal(
        col("dated_state", frame.schema["state"]).is_not_null(),
        *(before.is_not_null() for before in dead.values()),
    )
    inferred = (
        pl.when(col("guarantee_time").is_not_null())
        .then(first_state)
        .when((pl.col("duration") <= begins + INSTANT) & (of_lives | pl.col("as_it_stands")))
        .then(state)
        .when(pl.col("age_x").is_null() & col("died_y").is_null())
        .then(state)
        .when(is_timed)
        .then(_state_if(dead, frame.schema["state"]))
        .when(col("death_year") <= begins + INSTANT)
        .then(pl.when(one_dead).then(state))
        .otherwise(first_state)
    )
    if col.has("opening_state"):
        col.add(given_opening_state=pl.col("opening_state"))
    col.add(opening_state=col("opening_state", frame.schema["state"]).fill_null(inferred))
    return col.frame
