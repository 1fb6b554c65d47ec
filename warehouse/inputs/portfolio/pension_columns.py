"""The portfolio's columns for retirement and spouses, and those that hold tranches.

Earlier releases passed over any column with such a name, and an extract must keep its values. So
these are read only where the user maps them, or for the first few, spells them exactly.
"""

import difflib
import re
from collections.abc import Collection, Iterator

import pandera.polars as pa
import polars as pl
from jointlife.engine.contracts.terms import HIGHEST_FACTOR, PERIODS_A_YEAR
from jointlife.engine.core.limits import OLDEST_AGE
from jointlife.engine.core.names import key
from jointlife.engine.policies.derived import EXIT_REASONS
from jointlife.engine.policies.partners import MARITAL_STATUSES
from jointlife.engine.policies.tranches import column_of
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.text import words
from jointlife.warehouse.reading.schema import SUM, optional, or_blank, rule, within
from jointlife.warehouse.reading.values.labels import Labels

_PERIODS = {"yearly": "year", "annual": "year", "quarterly": "quarter"}
_PERIODS |= {"monthly": "month", "weekly": "week"}
_STATUSES = {"civilpartner": "married", "civilpartnership": "married", "unmarried": "single"}
_STATUSES |= {"widow": "widowed", "widower": "widowed"}
_EXITS = dict.fromkeys(("died", "dead", "deceased"), "death") | {"retired": "retirement"}
_EXITS |= dict.fromkeys(("transferout", "transferred", "transferredout"), "transfer")
_EXITS |= dict.fromkeys(("lapsed", "surrender", "surrendered"), "lapse")
_PERIOD_WORDS = {
    "month": r"monthly|per month|a month|p ?m|pcm",
    "week": r"weekly|per week|a week|p ?w",
    "quarter": r"quarterly|per quarter",
}
_AGE, _PRODUCTS = within(0, OLDEST_AGE, above=True), "the product's"

SPELT_EXACTLY = {
    "commutation": optional(
        pl.Float64,
        "The share of the pension that is given up for cash at a future `start_date`",
        within(0, 1, "write 25% as 0.25 or 25%"),
        default=_PRODUCTS,
    ),
    "commutation_factor": optional(
        pl.Float64,
        "The cash for each 1 a year that is given up",
        within(0, HIGHEST_FACTOR),
        default=_PRODUCTS,
    ),
    "spouse_from": optional(
        Labels(("start", "death")),
        "When y's pension begins if x dies before `start_date`",
        default="the product's, or `start`",
    ),
}
MAPPED = {
    "retirement_age": optional(
        pl.Float64, "Instead of `start_date`: x's age then", _AGE, default=_PRODUCTS
    ),
    "end_age": optional(
        pl.Float64,
        "Instead of `end_date`: x's age then, or a dependant's",
        _AGE,
        default=_PRODUCTS,
    ),
    "marital_status": optional(
        Labels(tuple(MARITAL_STATUSES), _STATUSES),
        "Where y is not given: whether x has a partner today",
        default="`unknown`",
    ),
    "spouse_amount": optional(
        pl.Float64, "Instead of `spouse_share`: the spouse's own pension, as it stands today", SUM
    ),
    "amount_period": optional(
        Labels(tuple(PERIODS_A_YEAR), _PERIODS),
        "The period for which the amounts are stated; a year has 52 weeks",
        default="the product's, or `year`",
    ),
    "exit_reason": optional(
        Labels(EXIT_REASONS, _EXITS),
        "Why the policy has ended, for the analysis of change. The row is then not valued",
        default="in force",
    ),
}
COLUMNS = SPELT_EXACTLY | MAPPED


def rules_of_tranches(
    names: tuple[str, ...], sums: tuple[str, ...], has_product: bool
) -> Iterator[pa.Check]:
    """`sums` are the columns of money that a member's row can have."""
    has_tranches = pl.any_horizontal(pl.col(column_of(name)).is_not_null() for name in names)
    for name in sums:
        yield rule(
            f"{name}.without_tranches",
            (pl.col(name) == 0) | ~has_tranches,
            "is given beside the tranches' amounts, and would count again; if it is their total, "
            "list its heading in `ignore`, and otherwise give it to one of the [tranches]",
        )
    yield rule(
        f"{column_of(names[0])}.given",
        pl.any_horizontal(has_tranches, *(or_blank(name).is_not_null() for name in sums)),
        "is blank, as is every tranche's amount; give one, which may be 0",
    )
    if not has_product:
        given = has_tranches | or_blank("product").is_not_null()
        yield rule("product.given", given, "is blank on a row with no tranche; fill it in")
    yield rule(
        "policy_id.unlike_a_tranche",
        has_tranches
        | ~pl.any_horizontal(pl.col("policy_id").str.ends_with(f"/{n}") for n in names),
        "ends as the id of a tranche does; give the row another id",
    )


def warn_of_unread(findings: Findings) -> None:
    """Of headings that look like one of these columns."""
    names = {key(name): name for name in COLUMNS}
    for file, headings in findings.unused.items():
        for heading in headings:
            for near in difflib.get_close_matches(key(heading), names, 1, 0.85):
                if (name := names[near]) not in findings.headings.get(file, {}):
                    findings.warn(
                        f"{file}: column '{heading}' is not read as {name}; to use it, map it with "
                        f'columns = {{ {name} = "{heading}" }}, or else set ignore = ["{heading}"]'
                    )


def period_in(heading: str) -> str | None:
    """The period that an amount's heading names, if that is not a year."""
    plain = words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).replace("/", " per "))
    return next(
        (p for p, said in _PERIOD_WORDS.items() if re.search(rf"\b({said})\b", plain)), None
    )


def warn_of_periods(settings: Assumptions, mapped: Collection[str], findings: Findings) -> None:
    """Of amounts that are read as yearly, only because nothing says otherwise."""
    if "amount_period" in mapped or any(p.amount_period for p in settings.products.values()):
        return
    places = dict.fromkeys(("amount", "current_amount"), "their product") | {
        column_of(name): f"[tranches.{name}]"
        for name, tranche in settings.tranches.items()
        if "amount_period" not in {*tranche.terms, *tranche.columns}
    }
    for file, headings in findings.headings.items():
        for name in sorted(places.keys() & headings.keys()):
            if period := period_in(headings[name]):
                findings.warn(
                    f"{file}, column {headings[name]}: its amounts are read as yearly; set "
                    f'amount_period to "{period}" or "year" in {places[name]}'
                )
