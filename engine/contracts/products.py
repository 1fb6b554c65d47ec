"""The product grammar, and the built-in products written in it."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from jointlife.engine.contracts.terms import Frequency, Growth, PensionTerms, RateOrRule, Share
from jointlife.engine.core.schedule import Timing
from jointlife.engine.core.setting import Assumption
from pydantic import BeforeValidator, Field, field_validator, model_validator

Part = Literal["annuity", "maturity", "on_transition", "premium", "refund"]
PARTS: tuple[Part, ...] = ("annuity", "maturity", "on_transition", "premium", "refund")
LAPSE = "lapse"


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def split_move(key: str) -> tuple[str, str]:
    """The two states of `from->to`."""
    source, arrow, target = (word.strip() for word in key.partition("->"))
    if not (source and arrow and target) or source == target:
        raise ValueError(f"'{key}' is not a transition; write two different states as \"from->to\"")
    return source, target


class Payment(Assumption):
    """A multiple of the policy's amount, or the portfolio column that holds the sum."""

    sum: float | str
    share: str | None = None  # a portfolio column that multiplies it, in an annuity
    waiting: float = Field(0, ge=0, le=50)  # years in the state before it is paid
    limit: float | None = Field(None, gt=0, le=50)  # years for which one stay is paid
    until: Annotated[int, Field(ge=0, le=130)] | str | None = None  # years from issue

    @model_validator(mode="before")
    @classmethod
    def _bare_sum(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"sum": value}

    @field_validator("sum", "share", "until")
    @classmethod
    def _column_name(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        # Polars would take ^...$ for a pattern. Headings are matched without punctuation anyway.
        return "_".join(value.lower().replace("-", " ").split()).lstrip("^")

    @property
    def spell(self) -> tuple[float, float]:
        return self.waiting, float("inf") if self.limit is None else self.waiting + self.limit


Payments = dict[str, Annotated[tuple[Payment, ...], BeforeValidator(_as_list)]]


class Expenses(Assumption):
    """Plain keys are shares of the policy's amount. `_fixed` ones are money for each policy, and so
    for each tranche; `_per_member` ones are money for all of a member's tranches together."""

    acquisition: float = Field(0, ge=0)
    acquisition_fixed: float = Field(0, ge=0)
    acquisition_per_member: float = Field(0, ge=0)
    collection: float = Field(0, ge=0, lt=1)  # a share of each gross premium
    maintenance: float = Field(0, ge=0)
    maintenance_fixed: float = Field(0, ge=0)
    maintenance_per_member: float = Field(0, ge=0)
    inflation: Growth = 0.0

    @property
    def are_per_member(self) -> bool:
        return bool(self.acquisition_per_member or self.maintenance_per_member)


class Product(PensionTerms):
    """Payments on states and transitions. A policy's columns may override the terms."""

    annuity: Payments = {}
    maturity: Payments = {}
    on_transition: Payments = {}
    premium: Payments = {}
    refund: Payments = {}  # on transitions, in yearly premiums
    timing: Timing = "advance"
    frequency: Frequency = 1
    premium_frequency: Frequency | None = None
    claims: Literal["period_end", "immediate"] = "period_end"
    guarantee: int = Field(0, ge=0, le=50)
    indexation: RateOrRule = 0.0
    premium_indexation: Growth = 0.0
    # A factor on the benefits by policy year; the last one continues.
    sum_schedule: tuple[Annotated[float, Field(ge=0)], ...] = Field((), max_length=130)
    loan_rate: Growth | None = None  # claims pay what is left of a repayment loan at this rate
    cover: Literal["term", "life"] | None = None  # whether a policy must have a term, or none
    lapse_rate: Annotated[tuple[Share, ...], BeforeValidator(_as_list), Field(min_length=1)] = (0,)
    surrender: dict[str, Share] = {}
    expenses: Expenses | None = None
    models: tuple[str, ...] = ()  # if given, the only models that value it

    @model_validator(mode="before")
    @classmethod
    def _extend(cls, value: Any) -> Any:
        if not isinstance(value, dict) or "extends" not in value:
            return value
        given = dict(value)
        base = given.pop("extends")
        if not isinstance(base, str) or base not in _BUILT_IN:
            raise ValueError(f"extends = {base!r} must name one of {', '.join(_BUILT_IN)}")
        return _BUILT_IN[base] | given

    @field_validator("on_transition", "refund")
    @classmethod
    def _moves(cls, value: Payments) -> Payments:
        moves = {"->".join(split_move(key)): payments for key, payments in value.items()}
        if len(moves) < len(value):
            raise ValueError("a transition is listed twice")
        return moves

    @model_validator(mode="after")
    def _pays(self) -> Self:
        if not (self.annuity or self.maturity or self.on_transition):
            raise ValueError("the product pays nothing; give annuity, maturity or on_transition")
        if any(payment.share and part != "annuity" for part, _, payment in self.payments()):
            raise ValueError("share goes in an annuity alone; elsewhere, give the sum a column")
        if self.loan_rate is not None and not self.on_transition:
            raise ValueError("loan_rate needs on_transition, the claims that repay the loan")
        if self.spouse_share is not None and "spouse_share" not in self.share_columns:
            raise ValueError('no payment uses spouse_share; remove it, or set extends = "pension"')
        if self.commutation and "both" not in self.annuity:
            raise ValueError("commutation needs an annuity in `both` to give up; remove it")
        if self.spouse_from == "death" and "only_y" not in self.annuity:
            raise ValueError("spouse_from needs an annuity in `only_y` to pay; remove it")
        return self

    @property
    def terms(self) -> dict[str, Any]:
        """Those that fill the blanks in its policies' rows."""
        names = {*PensionTerms.model_fields, *["indexation"] * isinstance(self.indexation, str)}
        return self.model_dump(include=names, exclude_none=True)

    def with_terms_of(self, other: "Product") -> "Product":
        names = {*PensionTerms.model_fields, "indexation"}
        return self.model_copy(update=other.model_dump(include=names))

    @property
    def fixed_indexation(self) -> float:
        return 0.0 if isinstance(self.indexation, str) else self.indexation

    def payments(self) -> Iterator[tuple[Part, str, Payment]]:
        for part in PARTS:
            for key, payments in getattr(self, part).items():
                yield from ((part, key, payment) for payment in payments)

    @property
    def states(self) -> set[str]:
        named = {state for _, key, _ in self.payments() for state in key.split("->")}
        return named | (self.surrender.keys() - {LAPSE})

    @property
    def uses_amount(self) -> bool:
        benefits = (p for part, _, p in self.payments() if part not in ("premium", "refund"))
        return any(not isinstance(payment.sum, str) for payment in benefits)

    @property
    def sum_columns(self) -> set[str]:
        return {p.sum for _, _, p in self.payments() if isinstance(p.sum, str)}

    @property
    def share_columns(self) -> set[str]:
        return {p.share for _, _, p in self.payments() if p.share}

    @property
    def columns(self) -> set[str]:
        """Every portfolio column that it names."""
        return self.sum_columns | self.share_columns | self.term_columns

    @property
    def terms_left_open(self) -> set[str]:
        """The columns without which it cannot be valued."""
        factor = {"commutation_factor"} if self.commutation else set()
        return (self.columns | factor) - self.terms.keys()

    @property
    def term_columns(self) -> set[str]:
        return {p.until for _, _, p in self.payments() if isinstance(p.until, str)}

    @property
    def spells(self) -> dict[str, set[float]]:
        """For each state, the times spent in it at which a payment starts or stops."""
        result: dict[str, set[float]] = {}
        for _, key, payment in self.payments():
            if edges := {edge for edge in payment.spell if 0 < edge < float("inf")}:
                result.setdefault(key.split("->")[0], set()).update(edges)
        return result


def expenses_of(product: Product) -> Expenses:
    return product.expenses or Expenses()


_FIRST_DEATH = {"both->only_x": 1, "both->only_y": 1, "both->none": 1}
_EITHER = {"both": 1, "only_x": 1, "only_y": 1}
_BUILT_IN: dict[str, dict[str, Any]] = {
    "first_death": {"on_transition": _FIRST_DEATH},
    "second_death": {
        "on_transition": {"both->none": 1, "only_x->none": 1, "only_y->none": 1},
        "premium": _EITHER,
    },
    "pure_endowment": {"maturity": {"both": 1}},
    "endowment": {"on_transition": _FIRST_DEATH, "maturity": {"both": 1}},
    "term_fix": {"maturity": _EITHER | {"none": 1}},
    "joint_annuity": {"annuity": {"both": 1}},
    "last_survivor_annuity": {"annuity": _EITHER},
    "reversionary_annuity": {"annuity": {"only_y": 1}},
    "family_income": {"annuity": {"only_x": 1, "only_y": 1, "none": 1}},
    "family_pension": {
        "timing": "arrears",
        "annuity": {
            "only_y": 1,
            "only_yz": [1, {"sum": 0.2, "until": "child_term"}],
            "only_z": {"sum": 0.6, "until": "child_term"},
        },
    },
}
# The names under which people look for them. Rate tables and comparisons leave these out unless
# asked, as their figures are among those above.
FAMILIAR: dict[str, dict[str, Any]] = {
    "pension": {"annuity": {"both": 1, "only_x": 1, "only_y": {"sum": 1, "share": "spouse_share"}}},
    "life_annuity": {"annuity": {"both": 1, "only_x": 1}},
    "term_insurance": {"on_transition": _FIRST_DEATH, "cover": "term"},
    "whole_life": {"on_transition": _FIRST_DEATH, "cover": "life"},
}
_BUILT_IN |= FAMILIAR
BUILT_IN = {name: Product.model_validate(parts) for name, parts in _BUILT_IN.items()}
