"""How an amount grows. Every premium, reserve, cash flow and check takes its growth from here."""

from dataclasses import dataclass, replace

import numpy as np
from jointlife.engine.core.arrays import Floats, Ints, distinct, scalar
from jointlife.engine.core.schedule import FOR_LIFE, whole_years

# With more different rates than this, few policies could share a projection in any case.
_MOST_RATES = 200


def revaluation_factor(rate: Floats, years: Floats) -> Floats:
    """What a deferred amount of 1 becomes in these years before it starts: (1 + rate)^years."""
    return (1 + rate) ** years


@dataclass(frozen=True)
class Increases:
    """Yearly increases. Each field has a value for each leg, and is a field of `Legs` too."""

    indexation: Floats  # the yearly rate: 0.03 for 3%
    first_increase: Floats  # in years; the others fall on its anniversaries

    def count(self, time: Floats) -> Ints:
        """How many increases fall at or before the time."""
        return np.maximum(whole_years(time - self.first_increase) + 1, 0)

    def index(self, time: Floats) -> Floats:
        """What an amount of 1 has become by the time: (1 + indexation)^n, after n increases.

        The origin of time is not fixed, so measure any time from `first_increase`.
        """
        return np.exp(self.count(time) * np.log1p(self.indexation))

    def seen_from(self, now: Floats) -> tuple[Floats, "Increases"]:
        """A factor, and increases timed from now: factor × their index(t) = index(now + t)."""
        if not self.indexation.any():
            return scalar(1.0), replace(self, first_increase=scalar(1.0))
        factor, first = scalar(1.0), self.first_increase - now
        if self.is_geometric:
            # The past can then go into the sums, and policies of all durations are alike.
            factor, first = self.index(now), first + self.count(now)
        return factor, replace(self, first_increase=np.where(self.indexation == 0, 1, first))

    @property
    def is_geometric(self) -> bool:
        """Whether each increase is by the same factor, however many came before it.

        This is measured and not assumed, so that the savings which need it stay right whatever
        formula `index` is given.
        """
        terms = np.broadcast_arrays(*vars(replace(self, first_increase=np.ones(1))).values())
        if len(rows := distinct(*terms)[0]) > _MOST_RATES:
            return False
        few = Increases(*(term[rows] for term in terms))
        index = few.index(np.arange(FOR_LIFE)[:, None] + 0.5)
        return np.allclose(index[1:], index[:-1] * index[1], rtol=1e-12, atol=1e-300)
