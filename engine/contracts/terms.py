"""Terms of a pension that a product or a tranche can give, in place of a column of the extract."""

import re
from datetime import date
from typing import Annotated, Any, Literal

from jointlife.engine.core.limits import OLDEST_AGE
from jointlife.engine.core.setting import Assumption
from pydantic import Discriminator, Field, Tag

Share = Annotated[float, Field(ge=0, le=1)]
Growth = Annotated[float, Field(gt=-1, lt=1)]
Frequency = Annotated[int, Field(ge=1, le=365)]
ExactAge = Annotated[float, Field(gt=0, le=OLDEST_AGE)]
SpouseFrom = Literal["start", "death"]
Period = Literal["year", "quarter", "month", "week"]
PERIODS_A_YEAR = {"year": 1, "quarter": 4, "month": 12, "week": 52}
HIGHEST_FACTOR = 100  # of commutation
# The terms that may name a rule of `[increases]`. Its name goes in the column `TERM_rule`.
LINKED = ("indexation", "revaluation")


def is_name(value: Any) -> bool:
    """A rule's name begins with a letter, so that it is never taken for a rate."""
    return isinstance(value, str) and bool(re.match(r"[^\W\d_]", value))


RateOrRule = Annotated[
    Annotated[Growth, Tag("rate")] | Annotated[str, Tag("rule")],
    Discriminator(lambda value: "rule" if is_name(value) else "rate"),
]


class PensionTerms(Assumption):
    """Each has the meaning of the portfolio's column of that name."""

    revaluation: RateOrRule | None = None
    next_increase: date | None = None
    spouse_share: Share | None = None
    spouse_from: SpouseFrom | None = None
    commutation: Share | None = None
    commutation_factor: float | None = Field(None, gt=0, le=HIGHEST_FACTOR)
    retirement_age: ExactAge | None = None
    end_age: ExactAge | None = None
    amount_period: Period | None = None
