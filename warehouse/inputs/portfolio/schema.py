"""The portfolio's schema, in two stages: the rows as written, and then with what they imply."""

from collections.abc import Collection
from datetime import date
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import pandera.polars as pa
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.limits import LONGEST_TERM, OLDEST_AGE
from jointlife.engine.core.names import key
from jointlife.engine.models.base import COUPLE_STATES, FAMILY_STATES, LIVES
from jointlife.engine.policies.derived import TIMES
from jointlife.engine.policies.tranches import column_of
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.models import MultistateModel
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.portfolio import pension_columns
from jointlife.warehouse.inputs.portfolio.rules import across_rows, dates, lives, retirement, terms
from jointlife.warehouse.reading.schema import SUM, optional, required, whole, within
from jointlife.warehouse.reading.values.labels import SEX, Labels

YEARS, MULTIPLIER = within(0, LONGEST_TERM), within(0.01, 100)
FOR_LIFE = {"life": "", "whole life": ""}
_SHARE, _RATE = within(0, 1), within(-0.5, 0.5)
_PERIODS = {"yearly": "1", "annual": "1", "half-yearly": "2", "quarterly": "4", "monthly": "12"}


def _each_life(name: str, column: pa.Column) -> dict[str, pa.Column]:
    return {f"{name}_{life}": column for life in LIVES}


def _number(description: str, *checks: pa.Check, default: str = "the product's") -> pa.Column:
    return optional(pl.Float64, description, *checks, default=default)


def ratio(description: str, check: pa.Check, default: str = "the product's") -> pa.Column:
    return optional(pl.Float64, description, check, default=default, is_ratio=True)


def _rate_or_rule(description: str, rules: tuple[str, ...], default: str) -> pa.Column:
    allowed = "-0.5 to 0.5, or a name under `[increases]`"
    return optional(
        pl.Float64,
        description,
        _RATE,
        default=default,
        is_ratio=True,
        allowed=allowed,
        or_rule=Labels(rules),
    )


def _frequency(description: str) -> pa.Column:
    checks = within(1, 365), whole()
    return optional(pl.Float64, description, *checks, default="the product's", words=_PERIODS)


class Choices(NamedTuple):
    """What a project's settings add to the schema."""

    products: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    segments: tuple[str, ...] = ()
    exact_ages: bool = True
    sums: tuple[str, ...] = ()  # these three are the columns that the products name
    terms: tuple[str, ...] = ()
    shares: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    rules: tuple[str, ...] = ()
    mapped: tuple[str, ...] = ()  # those of the pension columns that the user maps
    tranches: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each with the terms in its columns
    needs_product: bool = True

    @property
    def clashes(self) -> set[str]:
        """Pension columns whose names a product uses. They keep the meaning that it gives them."""
        return {*self.sums, *self.terms, *self.shares} & pension_columns.COLUMNS.keys()

    @classmethod
    def of(
        cls,
        settings: Assumptions,
        basis: ValuationBasis | None = None,
        mapped: Collection[str] = (),
    ) -> "Choices":
        products = settings.all_products
        states = [m.states for m in settings.models.values() if isinstance(m, MultistateModel)]
        states += [model.states for model in basis.models.values()] if basis else []
        states += [tuple(sorted(product.states)) for product in products.values()]
        return cls(
            tuple(products),
            tuple(dict.fromkeys(chain(COUPLE_STATES, FAMILY_STATES, *states))),
            tuple(settings.mortality),
            settings.basis.age == "exact",
            tuple(sorted({name for p in products.values() for name in p.sum_columns})),
            tuple(sorted({name for p in products.values() for name in p.term_columns})),
            tuple(sorted({name for p in products.values() for name in p.share_columns})),
            tuple(settings.results.group_columns),
            tuple(settings.increases),
            tuple(name for name in pension_columns.COLUMNS if key(name) in map(key, mapped)),
            tuple((name, tuple(each.headings)) for name, each in settings.tranches.items()),
            not (settings.tranches and all(each.product for each in settings.tranches.values())),
        )


def _columns(choices: Choices) -> dict[str, pa.Column]:
    products, states = Labels(choices.products), Labels(choices.states)
    age = optional(
        pl.Float64,
        'Ages at issue, one for each life covered; whole unless `basis.age = "exact"`. With no '
        "age or birth date for y, x is a single life",
        within(0, OLDEST_AGE),
        *[whole('round it, or set basis.age = "exact"')] * (not choices.exact_ages),
    )
    state = "`both`, `only_x`, `only_y`, `none`, or a state of another model"
    return {
        "policy_id": required(pl.String, "Text, leading zeros and all; each once"),
        "product": (required if choices.needs_product else optional)(
            products, "The product", allowed="built in, or configured"
        ),
        "amount": optional(
            pl.Float64, "The sum insured or yearly annuity: at issue, or today", SUM
        ),
        "current_amount": optional(
            pl.Float64, "Instead of `amount`: the amount today, after past increases", SUM
        ),
        **_each_life("age", age),
        **_each_life("sex", optional(SEX, "Each life's sex", default="M, `basis.partner_sex`, M")),
        "term": optional(
            pl.Float64,
            "Years from issue, deferral included",
            *(within(1, LONGEST_TERM), whole()),
            default="for life",
            words=FOR_LIFE,
        ),
        "premium_term": optional(
            pl.Float64,
            "Years of premiums. 1 is a single premium; `life` is for life; with 0 none is due",
            *(YEARS, whole()),
            default="1",
            words={"single": "1", "life": str(LONGEST_TERM)},
        ),
        "deferral": _number("Years before benefits begin", YEARS, whole(), default="0"),
        "premium": _number(
            "The contractual yearly premium, before indexation", SUM, default="the net premium"
        ),
        "duration": _number("Years since issue, with any fraction", YEARS, default="0"),
        "state": optional(states, "The state today", allowed=state, default="the first"),
        "death_year": _number(
            "The policy year of the first death",
            within(1, LONGEST_TERM),
            whole(),
            default="unknown",
        ),
        "state_duration": optional(
            pl.Float64,
            "Years in the state: for a survivor, since the partner's death. Required where a "
            "multi-state model depends on it",
            YEARS,
        ),
        "issue_date": optional(pl.Date, "Instead of `duration`"),
        **_each_life("birth", optional(pl.Date, "Instead of ages")),
        **_each_life("death", optional(pl.Date, "Instead of `state` and `death_year`")),
        "survivor_premium": _number(
            "The share of the premium that a survivor pays; 0 is a waiver", _SHARE
        ),
        **dict.fromkeys(
            ("start_date", "end_date"),
            optional(
                pl.Date,
                "When benefits begin and end, instead of `deferral` and `term`; any day, past or "
                "future",
            ),
        ),
        "revaluation": _rate_or_rule(
            "Yearly growth of the amount from the valuation date to `start_date`",
            choices.rules,
            "the product's, or 0",
        ),
        "next_increase": optional(pl.Date, "The date of the next indexation"),
        "guarantee_end": optional(
            pl.Date, "Instead of `guarantee`: payments before this date are made whatever happens"
        ),
        "opening_state": optional(
            states,
            "The state in which a deferred guarantee began",
            allowed="as `state`",
            default="the first",
        ),
        "proportion_married": optional(
            pl.Float64,
            "Where y is not given: the chance that x has a partner today",
            _SHARE,
            default="the basis's",
        ),
        **_each_life("mortality", mortality(choices.segments)),
        **_each_life(
            "multiplier", ratio("A further factor on that life's q", MULTIPLIER, default="1")
        ),
        "member_id": optional(
            pl.String,
            "Rows with the same one are tranches on the same lives, and must agree about them",
        ),
        "timing": optional(
            Labels(("advance", "arrears", "continuous")),
            "When in each period an annuity is paid",
            default="the product's",
        ),
        "frequency": _frequency("Annuity payments and claim periods a year, or a word: `monthly`"),
        "premium_frequency": _frequency("Premiums a year, or a word: `monthly`"),
        "claims": optional(
            Labels(("period_end", "immediate")), "When a claim is paid", default="the product's"
        ),
        "guarantee": _number(
            "Years for which the annuity is paid whatever happens", within(0, 50), whole()
        ),
        "indexation": _rate_or_rule(
            "Yearly growth of the benefits", choices.rules, "the product's"
        ),
        "premium_indexation": ratio("Yearly growth of the premium", _RATE),
        "lapse_rate": ratio("The yearly rate of lapse", _SHARE),
        "surrender_share": _number("The share of the reserve paid on lapse", _SHARE),
        "loan_rate": ratio("The effective yearly rate of the loan that a claim repays", _RATE),
    }


def mortality(segments: tuple[str, ...]) -> pa.Column:
    allowed = "a name under `[mortality]`"
    return optional(Labels(segments), "Each life's segment", allowed=allowed, default="the basis")


STANDARD = _columns(Choices())
# The columns that built-in products name.
_NAMED = {
    "spouse_share": optional(
        pl.Float64,
        "For `pension`: the share of the amount that y gets after x's death",
        default="the product's",
    ),
    "child_term": _number("Years for which `family_pension` pays the child", default="to age 25"),
}
# Columns that release 1 passed over, so that files written for it may hold others like them.
SINCE_RELEASE_1 = (
    *TIMES,
    *("current_amount", "revaluation", "opening_state", "loan_rate", "member_id"),
    *("spouse_share", "proportion_married"),
    *(f"{name}_{life}" for name in ("mortality", "multiplier") for life in LIVES),
)
_DEATHS = tuple(f"death_{life}" for life in LIVES)
_DERIVED = {
    "age_x": ("birth_x",),
    "age_y": ("birth_y", "age_x", "birth_x"),  # an assumed partner's age is from x's
    "age_z": ("birth_z",),
    "duration": ("issue_date",),
    "start_date": ("retirement_age",),
    "end_date": ("end_age",),
    "state": _DEATHS,
    "death_year": _DEATHS,
    "opening_state": ("death_year", *_DEATHS),
    **{f"died_{life}": (f"death_{life}",) for life in LIVES},
    **{time: (name,) for name, time in TIMES.items()},
}


# What a member's tranches have in common.
_OF_THE_MEMBER = (
    "policy_id",
    "member_id",
    "product",
    "state",
    "proportion_married",
    "marital_status",
    "exit_reason",
)


def _of_tranches(choices: Choices, columns: dict[str, pa.Column]) -> dict[str, pa.Column]:
    terms = pension_columns.COLUMNS | columns
    terms = {
        name: column
        for name, column in terms.items()
        if name not in _OF_THE_MEMBER and name[-2:] not in ("_x", "_y", "_z")
    }
    for tranche, names in choices.tranches:
        for name in set(names) - terms.keys():
            raise InputError(
                f"jointlife.toml, tranches.{tranche}.columns: '{name}' is no term of a tranche; "
                f"write one of these on the left: {', '.join(sorted(terms))}"
            )
    return {column_of(t, name): terms[name] for t, names in choices.tranches for name in names}


@lru_cache(32)
def as_written(choices: Choices) -> pa.DataFrameSchema:
    """The columns, with those that the products name and those that results are grouped by."""
    columns = _columns(choices)
    named = (choices.terms, [YEARS, whole()]), (choices.shares, [_SHARE]), (choices.sums, [SUM])
    for names, checks in named:
        for name in names:
            known = (
                columns.get(name) or _NAMED.get(name) or optional(pl.Float64, "A product names it")
            )
            columns[name] = known.update_checks([*known.checks, *checks])
    unasked = pension_columns.SPELT_EXACTLY.keys() - {*columns, *choices.mapped}
    spellings = {*map(key, (*columns, *choices.mapped)), *["tranche"] * bool(choices.tranches)}
    for name in (*pension_columns.SPELT_EXACTLY, *choices.mapped):
        columns.setdefault(name, pension_columns.COLUMNS[name])
    columns |= _of_tranches(choices, columns)
    for name in choices.groups:
        if key(name) not in spellings:
            columns[name] = optional(pl.String, "Results are grouped by it", required=True)
    rules = [*(rule for life in LIVES for rule in dates.in_order(life)), *across_rows.RULES]
    amounts, tranches = ("amount", "current_amount", *choices.sums), tuple(dict(choices.tranches))
    if tranches:
        rules += pension_columns.rules_of_tranches(
            tranches, (*amounts, "premium"), choices.needs_product
        )
    return pa.DataFrameSchema(
        columns,
        rules,
        name="portfolio",
        metadata={
            "one_of": (
                (*amounts, *map(column_of, tranches)),
                ("birth_x", "age_x", "birth_y", "age_y"),
            ),
            "newer": SINCE_RELEASE_1,
            "exact": tuple(unasked),
            "is_streamed": True,
        },
    )


@lru_cache(32)
def as_completed(choices: Choices, today: date) -> pa.DataFrameSchema:
    """Rules on the columns that the engine derives, and on the facts of `rules/facts.py`.

    A fault hides the later ones that follow from it, so causes come before their effects.
    """
    return pa.DataFrameSchema(
        checks=[
            *(rule for life in LIVES for rule in dates.of_life(life, today, choices.exact_ages)),
            *dates.RULES,
            *terms.RULES,
            *(rule for life in LIVES for rule in lives.of_life(life)),
            *lives.RULES,
            *map(terms.sum_given, sorted({*choices.sums, *choices.terms})),
            *map(lives.share_given, choices.shares),
            *(
                r
                for r in retirement.RULES
                if choices.clashes.isdisjoint((r.statistics or {})["reads"])
            ),
        ],
        name="portfolio",
        metadata={
            "derived": _DERIVED,
            "stand_ins": {"age_x": "birth_x", "amount": "current_amount"},
        },
    )
