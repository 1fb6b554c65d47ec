"""The `[tranches.NAME]` tables: the parts of a pension that an extract holds in columns."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from jointlife.engine.contracts.terms import Frequency, Growth, PensionTerms, RateOrRule, Share
from jointlife.engine.core.limits import LONGEST_TERM
from jointlife.engine.core.schedule import Timing
from pydantic import Field, model_validator

Years = Annotated[int, Field(ge=0, le=LONGEST_TERM)]
Heading = Annotated[str, Field(min_length=1)]


class Tranche(PensionTerms):
    """Its terms replace those of the member's row."""

    amount: Heading
    columns: dict[str, Heading] = {}  # terms that the extract holds for this tranche alone
    product: str | None = None
    indexation: RateOrRule | None = None
    start_date: date | None = None
    end_date: date | None = None
    guarantee: int | None = Field(None, ge=0, le=50)
    guarantee_end: date | None = None
    timing: Timing | None = None
    frequency: Frequency | None = None
    claims: Literal["period_end", "immediate"] | None = None
    term: int | None = Field(None, ge=1, le=LONGEST_TERM)
    deferral: Years | None = None
    premium_term: Years | None = None
    premium_frequency: Frequency | None = None
    premium_indexation: Growth | None = None
    survivor_premium: Share | None = None
    lapse_rate: Share | None = None
    surrender_share: Share | None = None
    loan_rate: Growth | None = None

    @property
    def terms(self) -> dict[str, Any]:
        return self.model_dump(exclude={"amount", "columns"}, exclude_none=True)

    @property
    def headings(self) -> dict[str, str]:
        return {"amount": self.amount} | self.columns

    @model_validator(mode="after")
    def _each_term_once(self) -> Self:
        if "amount" in self.columns:
            raise ValueError("columns names amount, which the key `amount` gives; remove it")
        return self
