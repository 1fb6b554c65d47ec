"""A plain valuation that shares no code with jointlife: every pair of months in which two lives can
die, its probability, and what the policy pays along it. Times are whole months from issue."""

from bisect import bisect_left, bisect_right
from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest
from scipy import integrate, linalg, stats

from jointlife import Bereavement, Copula, Markov

# A short table of high rates keeps the paths few, and makes every death matter.
FIRST_AGE, LAST_AGE, MONTHS = 60, 69, 132
QX = {"M": 0.08 * 1.2 ** np.arange(9), "F": 0.05 * 1.25 ** np.arange(9)}
TABLE = pl.DataFrame({"age": range(60, 70), **{sex: np.append(q, 1) for sex, q in QX.items()}})
# The share of q that applies in each policy year from issue; the last continues.
SELECT, ULTIMATE = (0.4, 0.7, 1.0), (1.0,)
THETA, ALPHAS, INTEREST = 3.0, (0.1, 0.2, 0.5, 0.8, 0.01), 0.04
FADING = Bereavement((0.9, 0.8), (0.4, 0.7), (6, 4), 3, 0.01)
MODELS = {"independent": Copula(), "frank": Copula("frank", THETA), "markov": Markov(*ALPHAS)}
MODELS |= {"fading": FADING}
# The tables of members who are still at work and of the widowed, as factors on q.
AT_WORK, WIDOWED = 0.6, 1.4
SEGMENTS = {
    "at_work": {"mortality_multiplier": AT_WORK},
    "widowed": {"mortality_multiplier": WIDOWED},
}
CONTINGENT = {"kind": "survivor_table", "widowed": "widowed"}
STATES = ("both", "only_x", "only_y", "none")
LEADS_TO = {
    "both": STATES,
    "only_x": ("only_x", "none"),
    "only_y": ("only_y", "none"),
    "none": ("none",),
}
TODAY, NEVER = date(2027, 1, 1), 10_000
# The month by whose end each life has died, on each path.
X_DIES, Y_DIES = (months.ravel() + 1 for months in np.indices((MONTHS, MONTHS)))


class Retires(NamedTuple):
    """In place of select rates: the man is on the table of those at work until this month."""

    month: int


def close_to(expected, model, within=1e-6):
    """Fading is integrated in steps, and this table's high rates are a hard case for them."""
    return pytest.approx(
        expected, **{"rel": 3e-4, "abs": 3e-4} if model == "fading" else {"abs": within}
    )


def force_of(sex, age, since_issue, select, closing=0.0):
    """At these exact ages and times. From the last age it is `closing`."""
    if isinstance(select, Retires):
        share = np.where((sex == "M") & (since_issue < select.month / 12), AT_WORK, 1)
    else:
        share = np.array(select)[np.clip(np.floor(since_issue), -1, len(select) - 1).astype(int)]
    whole = np.minimum(age, LAST_AGE - 1).astype(int) - FIRST_AGE
    return np.where(age < LAST_AGE, -np.log1p(-QX[sex][whole] * share), closing)


def from_birth(sex, ages, select=ULTIMATE):
    """The first of the ages is that at issue."""
    steps = [select.month / 12] if isinstance(select, Retires) else range(len(select))
    changes = np.union1d(np.arange(FIRST_AGE, LAST_AGE + 1), (ages[0] + np.array(steps)).clip(60))
    middle = (changes[1:] + changes[:-1]) / 2
    hazard = np.cumsum([0, *force_of(sex, middle, middle - ages[0], select) * np.diff(changes)])
    return np.exp(-np.interp(ages, changes, hazard)) * np.clip(LAST_AGE + 1 - ages, 0, 1)


def markov_month(age_x, age_y, since_issue, select, model):
    """The transition matrix over a month, as a product over its parts between birthdays."""
    birthdays = [t for age in (age_x, age_y) if 1e-9 < (t := -age % 1) < 1 / 12 - 1e-9]
    matrix = np.eye(4)
    if min(age_x, age_y) > LAST_AGE + 1:
        return matrix[[3] * 4]
    for begin, end in pairwise([0, *sorted(birthdays), 1 / 12]):
        middle = (begin + end) / 2
        man, woman = (
            force_of(sex, age + middle, since_issue + middle, select, 1e7)
            for sex, age in (("M", age_x), ("F", age_y))
        )
        q = np.zeros((4, 4))
        q[0, 1:] = (1 - ALPHAS[1]) * woman, (1 - ALPHAS[0]) * man, ALPHAS[4]
        q[1, 3], q[2, 3] = (1 + ALPHAS[3]) * man, (1 + ALPHAS[2]) * woman
        if model == "contingent":
            q[0, 1:] = woman, man, 0
            q[1:3, 3] = [
                force_of(sex, age + middle, 0, (WIDOWED,), 1e7)
                for sex, age in (("M", age_x), ("F", age_y))
            ]
        matrix = matrix @ linalg.expm((q - np.diag(q.sum(axis=1))) * (end - begin))
    return matrix


def fading_chances(ages, select, a_month=100):
    """A sum over the first death's time, in steps so short that birthdays fall between them."""
    step, months = 1 / 12 / a_month, np.arange(MONTHS + 1) * a_month
    times = np.arange(MONTHS * a_month + 1) * step
    middle, married = times[1:] - step / 2, []
    for life, sex in enumerate("MF"):
        force = force_of(sex, ages[life] + middle, middle, select, 1e9)
        married.append(FADING.married[life] * force)
    leaving = married[0] + married[1] + FADING.common_shock
    parted = -np.diff(np.exp(-np.cumsum([0, *leaving * step]))) / leaving
    result = np.diag((parted * FADING.common_shock).reshape(MONTHS, -1).sum(axis=1))
    # At the last age, death comes at the start of the step.
    first = np.where(leaving < 1e6, middle, times[:-1])
    for life in (0, 1):
        force = np.where(married[life] < 1e6, married[life], 0)
        lasting = (1 + FADING.lasting[life]) * np.cumsum([0, *force * step])
        faded = -force * np.diff(np.exp(-FADING.decay * times)) / FADING.decay
        ahead = FADING.initial[life] * np.append(faded[::-1].cumsum()[::-1], 0)
        hazard = lasting[months] - np.interp(first, times, lasting)[:, None]
        hazard += np.exp(FADING.decay * first)[:, None] * (
            np.interp(first, times, ahead)[:, None] - ahead[months]
        )
        lives = np.exp(-hazard.clip(0)) * (ages[life] + times[months] < LAST_AGE + 1e-9)
        lives = np.where(times[months] <= first[:, None], 1, lives)
        deaths = -np.diff(lives, axis=1) * (parted * married[1 - life])[:, None]
        by_month = deaths.reshape(MONTHS, a_month, MONTHS).sum(axis=1)
        result += by_month if life else by_month.T
    return result.ravel()


@cache
def chances(model, age_x, age_y, select=ULTIMATE):
    """Of each path, for a man and a woman who are alive at these ages."""
    times = np.arange(MONTHS + 1) / 12
    a, b = from_birth("M", age_x + times, select)[:, None], from_birth("F", age_y + times, select)
    if model == "single":
        return np.diag(-np.diff(a[:, 0]) / a[0, 0]).ravel()
    if model == "fading":
        return fading_chances((age_x, age_y), select)
    if model not in ("markov", "contingent"):
        frank = -np.log1p(np.expm1(-THETA * a) * np.expm1(-THETA * b) / np.expm1(-THETA)) / THETA
        joint = a * b if model == "independent" else frank
        return np.diff(np.diff(joint, axis=0), axis=1).ravel() / joint[0, 0]
    months = np.array([markov_month(age_x + t, age_y + t, t, select, model) for t in times[:-1]])
    both, result = np.cumprod([1, *months[:, 0, 0]]), np.zeros((MONTHS, MONTHS))
    for first in range(MONTHS):
        result[first, first] = both[first] * months[first, 0, 3]
        for state, later in ((1, result[first + 1 :, first]), (2, result[first, first + 1 :])):
            stays = months[first + 1 :, state, state]
            later[:] = (
                both[first] * months[first, 0, state] * np.cumprod([1, *stays])[:-1] * (1 - stays)
            )
    return result.ravel()


@cache
def state_at(month):
    return (month >= X_DIES) * 2 + (month >= Y_DIES)


@dataclass
class Policy:
    age_x: float
    age_y: float
    annuity: list = field(default_factory=list)  # (state, sum, month at which it stops)
    claims: dict = field(default_factory=dict)  # (from, to): sum
    maturity: dict = field(default_factory=dict)
    arrears: bool = False
    period: int = 12
    start: int = 0
    anchor: int = 0  # a month in which a period begins
    end: int = NEVER
    guarantee: int = 0  # months for which the state at the start sets the annuity
    paid_in_full_until: int = 0
    growth: float = 0.0
    increases: tuple = ()  # months
    late_increase: bool = True  # an annuity in arrears on an increase's day misses it
    premium_months: int = 1  # 0 is none, and 1 a single premium
    lapse: float = 0.0
    maintenance: float = 0.0
    select: tuple = ULTIMATE
    _by_path: dict = field(default_factory=dict, init=False, repr=False, compare=False)

    def _index(self, month, late):
        return (1 + self.growth) ** (bisect_left if late else bisect_right)(self.increases, month)

    def _periods(self):
        first = self.start + (self.anchor - self.start) % self.period
        begins = range(
            first, min(self.end, MONTHS + self.guarantee + max(self.start, 0)), self.period
        )
        return [(begin, begin + self.period) for begin in begins]

    def _rates(self, month, late):
        rates = np.zeros(4)
        for state, amount, stops in self.annuity:
            rates[STATES.index(state)] += amount * (month < stops or (month == stops and late))
        return rates

    def benefits(self, now=0, opening=None):
        """Each as its month, whether it is for the time up to then, and its amount by path."""
        opening = state_at(self.start) if opening is None else np.full(len(X_DIES), opening)
        sums = np.array([[self.claims.get((a, b), 0) for b in STATES] for a in STATES])
        for begin, end in self._periods():
            month = end if self.arrears else begin
            state = opening if begin < self.start + self.guarantee else state_at(month)
            if month < self.paid_in_full_until + self.arrears:
                state = 0 * state
            if self.annuity and month <= self.end:
                index = self._index(month, self.arrears and self.late_increase)
                yield (
                    month,
                    self.arrears,
                    (self._rates(month, self.arrears) * index * self.period / 12)[state],
                )
            month = min(end, self.end)
            if self.claims:
                # A death before the valuation date is no longer in the reserve.
                paid = sums[state_at(max(begin, now)), state_at(month)]
                yield month, True, paid * self._index(month, True)
        for state, amount in self.maturity.items():
            yield (
                self.end,
                False,
                (state_at(self.end) == STATES.index(state)) * amount * self._index(self.end, False),
            )

    def premiums(self):
        if self.premium_months == 1:
            yield 0, False, np.ones(len(X_DIES))
        for month in range(0, self.premium_months * (self.premium_months > 1), self.period):
            yield month, False, (state_at(month) == 0) * self.period / 12

    def expenses(self, opening=None):
        """Charged on a path for as long as any benefit can still come on it."""
        opening = state_at(self.start) if opening is None else np.full(len(X_DIES), opening)
        certain_until = max(self.start + self.guarantee, self.paid_in_full_until)
        for month in range(0, min(self.end, MONTHS + self.guarantee + max(self.start, 0)), 12):
            paying = {source for source, _ in self.claims} | set(self.maturity)
            free = max(month, self.start, certain_until)
            paying |= {state for state, _, stops in self.annuity if free < min(stops, self.end)}
            sets_rate = self._rates(max(month, self.start), False) > 0
            if month < self.start and self.guarantee:
                paying |= {state for state, pays in zip(STATES, sets_rate, strict=True) if pays}
            charged = np.array([bool(paying & set(LEADS_TO[state])) for state in STATES])[
                state_at(month)
            ]
            if self.start <= month < self.start + self.guarantee:
                charged = charged | sets_rate[opening]
            yield (
                month,
                False,
                (charged | (month < self.paid_in_full_until and sets_rate[0])) * self.maintenance,
            )

    def worth(self, payments, now):
        """By path: the value at `now` of the payments to come, allowing for lapses."""
        total, kept = np.zeros(len(X_DIES)), {now // 12: 1.0}  # by policy year
        for year in range(now // 12 + 1, 40 if self.lapse else 0):
            rate = self.lapse * min(12 * year - now, 12) / 12
            kept[year] = kept[year - 1] * (1 - rate * (state_at(12 * year) == 0))
        for month, is_past, amount in payments:
            if month > now or (month == now and not is_past):
                in_force = kept[(month - is_past) // 12] if self.lapse else 1.0
                total += amount * (in_force * (1 + INTEREST) ** ((now - month) / 12))
        return total

    def _path_values(self, now, opening):
        """Of the benefits, the premiums and the expenses. Every model has the same paths."""
        if (now, opening) not in self._by_path:
            streams = self.benefits(now, opening), self.premiums(), self.expenses(opening)
            self._by_path[now, opening] = [self.worth(payments, now) for payments in streams]
        return self._by_path[now, opening]

    def values(self, model, now=0, state="both", given=True, opening=None):
        """Premiums at issue; and reserves now, on the paths that are in this state and `given`."""
        chance = chances(model, self.age_x, self.age_y, self.select)
        single, annuity, upkeep = (chance @ value for value in self._path_values(0, None))
        net, gross = (
            (single / annuity, (single + upkeep) / annuity) if self.premium_months else (0, 0)
        )
        benefits, income, costs = self._path_values(now, opening)
        chance = chance * ((state_at(now) == STATES.index(state)) & given)
        if chance.sum() < 1e-6:
            return None
        chance, loss = chance / chance.sum(), benefits - net * income
        return {
            "annual_premium": net,
            "gross_premium": gross,
            "reserve": chance @ loss,
            "gross_reserve": chance @ (benefits + costs - gross * income),
            "std_dev": np.sqrt(chance @ (loss - chance @ loss) ** 2),
        }


# Each year's expected inflation, of which the last continues, and the same as spot rates.
INFLATION, VOLATILITY, PAST = (0.06, 0.01, -0.02, 0.04), 0.02, 0.03
_TERMS = np.arange(1, 5)
INDICES = {
    "prices": {
        "rate": pl.DataFrame(
            {"term": _TERMS, "rate": np.cumprod(np.add(1, INFLATION)) ** (1 / _TERMS) - 1}
        ),
        "volatility": VOLATILITY,
        "past": PAST,
    }
}
LIMITS = {
    "free": {},
    "floored": {"floor": 0.01},
    "capped": {"cap": 0.03},
    "both": {"floor": 0, "cap": 0.05},
}
RULES = {name: {"index": "prices"} | limits for name, limits in LIMITS.items()}


def prices(month):
    return np.prod([(1 + INFLATION[min(past // 12, 3)]) ** (1 / 12) for past in range(month)])


def _within(rule, value, limit=lambda rate: rate):
    return np.clip(value, limit(LIMITS[rule].get("floor", -0.9)), limit(LIMITS[rule].get("cap", 9)))


@cache
def expected_increase(rule, month):
    if not isinstance(rule, str) or month <= 0:
        return _within(rule, PAST) if isinstance(rule, str) else rule
    mean = prices(max(month, 12)) / prices(max(month, 12) - 12) - 1
    rates = np.linspace(-0.2, 0.3, 50_001)
    return integrate.trapezoid(
        _within(rule, rates) * stats.norm.pdf(rates, mean, VOLATILITY), rates
    )


@dataclass
class Pension(Policy):
    """Held as it stands. `growth` and `revaluation` are each a rate or a rule's name."""

    revaluation: object = 0.0
    commutation: float = 0.0
    factor: float = 9.0
    share: float = 0.5
    from_death: bool = False

    def _revalued(self, month):
        if isinstance(rule := self.revaluation, str):
            return _within(rule, prices(month), lambda rate: (1 + rate) ** (month / 12))
        return (1 + rule) ** (month / 12)

    def _index(self, month, late):
        given = [1 + expected_increase(self.growth, day) for day in self.increases if day <= month]
        return np.prod(given) * self._revalued(max(self.start, 0))

    def __post_init__(self):
        kept = 1 - self.commutation * (self.start > 0)
        self.annuity = [
            ("both", kept, NEVER),
            ("only_x", kept, NEVER),
            ("only_y", self.share, NEVER),
        ]

    def benefits(self, now=0, opening=None):
        yield from super().benefits(now, opening)
        if self.start > 0:
            cash = self.commutation * self.factor * self._revalued(self.start)
            yield self.start, False, cash * (self.start < X_DIES)
        for begin in (
            range(self.start - self.period, -self.period, -self.period) if self.from_death else ()
        ):
            month = begin + self.period * self.arrears
            paid = self.share * self._revalued(max(month, 0)) * self.period / 12
            yield month, self.arrears, paid * (state_at(month) == STATES.index("only_y"))


def _lapse_years(rates, now):
    """The chance of each combination of the anniversaries at which a member would lapse each
    tranche. One draw a year decides them all."""
    chance = {(NEVER,) * len(rates): 1.0}
    for year in range(now // 12 + 1, MONTHS // 12):
        limits, later = np.multiply(rates, min(12 * year - now, 12) / 12), Counter()
        for low, high in pairwise(sorted({0, 1, *limits})):
            for years, p in chance.items():
                drawn = tuple(np.where(low < limits, np.minimum(years, year), years).tolist())
                later[drawn] += p * (high - low)
        chance = later
    return chance


def deviation(tranches, premiums, chance, now):
    """Of the loss on a member's tranches, which were issued together, over paths and lapses."""
    losses = []  # for each tranche, by the anniversary at which it would lapse
    for policy, premium in zip(tranches, premiums, strict=True):
        by_year = np.zeros((40, len(X_DIES)))
        for sign, payments in ((1, policy.benefits(now)), (-premium, policy.premiums())):
            for month, is_past, amount in payments:
                if month > now or (month == now and not is_past):
                    discount = (1 + INTEREST) ** ((now - month) / 12)
                    by_year[(month - is_past) // 12] += sign * discount * amount
        onward = by_year[::-1].cumsum(axis=0)[::-1]
        lapsed = {k: onward[0] - onward[k] * (state_at(12 * k) == 0) for k in range(MONTHS // 12)}
        losses.append(lapsed | {NEVER: onward[0]})
    mean = square = 0.0
    for years, p in _lapse_years([policy.lapse for policy in tranches], now).items():
        loss = sum(each[year] for each, year in zip(losses, years, strict=True))
        mean, square = mean + p * (chance @ loss), square + p * (chance @ loss**2)
    return np.sqrt(max(square - mean**2, 0))


def day(months_from_today):
    year, month = divmod(months_from_today, 12)
    return date(TODAY.year + year, 1 + month, 1)


@dataclass
class Case:
    """A random policy: as jointlife is given it, and as the paths value it."""

    row: dict
    product: dict
    policy: Policy
    now: int = 0
    state: str = "both"
    given: object = True

    def expected(self, model):
        return self.policy.values(model, self.now, self.state, self.given)


def _random_product(rng, policy, frequency, needs_first_state):
    def some(items):
        return [item for item in items if rng.random() < 0.5]

    states = some(STATES[:3])
    for state in dict.fromkeys(["both"] * needs_first_state + states + ["only_y"] * (not states)):
        policy.annuity.append((state, float(rng.choice([0.6, 1, 1.5])), NEVER))
        if rng.random() < 0.3:
            policy.annuity[-1:] = [
                *policy.annuity[-1:] * (rng.random() < 0.6),
                (state, 0.5, 12 * int(rng.integers(1, 6))),
            ]
    moves = [(a, b) for a in STATES for b in LEADS_TO[a] if a != b]
    policy.claims = (
        {move: float(rng.integers(1, 5)) for move in some(moves)} if rng.random() < 0.4 else {}
    )
    if policy.end < NEVER and rng.random() < 0.3:
        policy.maturity = dict.fromkeys(some(STATES), 2.0)
    annuity = {}
    for state, amount, stops in policy.annuity:
        until = {"until": stops // 12} if stops < NEVER else {}
        annuity.setdefault(state, []).append({"sum": amount} | until)
    return {
        "annuity": annuity,
        "on_transition": {"->".join(move): amount for move, amount in policy.claims.items()},
        "maturity": policy.maturity,
        "timing": "arrears" if policy.arrears else "advance",
        "frequency": frequency,
        "expenses": {"maintenance_fixed": policy.maintenance},
    }


def _random_start(rng):
    # Few pairs of ages, as each needs its paths' probabilities.
    ages = [(60.0, 61.0), (62.37, 60.81), (61.5, 61.5), (60.26, 63.9)][rng.integers(4)]
    frequency = int(rng.choice([1, 2, 4, 12]))
    policy = Policy(
        *ages, arrears=bool(rng.random() < 0.4), period=12 // frequency, maintenance=0.1
    )
    policy.growth = float(rng.choice([0, 0.05]))
    return (
        policy,
        frequency,
        {"amount": 1, "age_x": ages[0], "age_y": ages[1], "indexation": policy.growth},
    )


def issued(rng):
    """A policy in whole years from its issue, some time into its term."""
    policy, frequency, row = _random_start(rng)
    deferral, guarantee = int(rng.choice([0, 1, 2])), int(rng.choice([0, 2, 3, 9]))
    term = None if rng.random() < 0.5 else deferral + max(guarantee, 1) + int(rng.integers(3))
    paying = int(rng.integers(1, (term or 4) + 1))
    policy.start, policy.guarantee, policy.end = (
        12 * deferral,
        12 * guarantee,
        12 * term if term else NEVER,
    )
    policy.increases, policy.premium_months = (
        tuple(range(12, 400, 12)),
        12 * paying if paying > 1 else 1,
    )
    policy.lapse = 0.1 * (not guarantee and rng.random() < 0.4)
    product = _random_product(rng, policy, frequency, guarantee > 0)
    now = int(rng.integers(min(policy.end, 54) + 1))
    row |= {"term": term, "deferral": deferral, "guarantee": guarantee, "premium_term": paying}
    row |= {"issue_date": day(-now), "lapse_rate": policy.lapse}
    case = Case(row, product, policy, now, str(rng.choice(STATES)) if now > 1 else "both")
    if case.state == "none":
        # In the middle of some month since issue.
        x, y = (int(month) for month in rng.integers(now, size=2))
        row |= {"death_x": day(x - now).replace(day=15), "death_y": day(y - now).replace(day=15)}
        case.given = (x + 1 == X_DIES) & (y + 1 == Y_DIES)
    elif case.state != "both":
        row["state"] = case.state
        if (guarantee and deferral) or rng.random() < 0.5:
            row["death_year"] = int(rng.integers(now)) // 12 + 1
            case.given = (np.minimum(X_DIES, Y_DIES) - 1) // 12 + 1 == row["death_year"]
    return case


def held(rng):
    """A row held as it stands, whose terms are dates in any month."""
    policy, frequency, row = _random_start(rng)
    policy.premium_months, policy.late_increase, row["premium_term"] = 0, False, 0
    if rng.random() < 0.7:
        policy.anchor = int(rng.integers(-30, 30))
        policy.start, row["start_date"] = policy.anchor, day(policy.anchor)
    if rng.random() < 0.5:
        policy.end = max(policy.start, 0) + int(rng.integers(1, 70))
        row["end_date"] = day(policy.end)
    if rng.random() < 0.4:
        policy.paid_in_full_until = min(max(policy.start, 0) + int(rng.integers(1, 50)), policy.end)
        row["guarantee_end"] = day(policy.paid_in_full_until)
    elif rng.random() < 0.4 and policy.start + 24 <= policy.end:
        policy.guarantee, row["guarantee"] = 24, 2
    following = policy.anchor % 12 or 12
    if rng.random() < 0.6:
        following = int(rng.integers(16))
        row["next_increase"] = day(following)
    since = policy.start if "start_date" in row else -1
    policy.increases = tuple(month for month in range(following, 400, 12) if month > since)
    guaranteed = bool(policy.guarantee or policy.paid_in_full_until)
    return Case(row, _random_product(rng, policy, frequency, guaranteed), policy)


def pension(rng, changes_table):
    """A pension that follows inflation, with its terms split between the row and the product."""

    def either(*values):
        return values[rng.integers(len(values))]

    # Few ages and starts, as each needs its paths' probabilities.
    ages, start = either(((62.37, 60.81), 17), ((62.37, 60.81), 17), ((61.5, 61.5), -7))
    frequency, following = either(1, 4, 12), int(rng.integers(12))
    terms = {
        "indexation": either(0.02, *RULES),
        "revaluation": either(0.0, 0.03, *RULES),
        "commutation": either(0.0, 0.25, 0.25, 1.0),
        "commutation_factor": 9.0,
        "spouse_share": either(0.5, 0.8),
        "spouse_from": either("start", "death"),
        "guarantee": either(0, 2),
        "timing": either("advance", "arrears"),
        "frequency": frequency,
        "next_increase": day(following),
    }
    policy = Pension(
        *ages,
        arrears=terms["timing"] == "arrears",
        period=12 // frequency,
        start=start,
        anchor=start,
        guarantee=12 * terms["guarantee"],
        growth=terms["indexation"],
        increases=tuple(month for month in range(following, 200, 12) if month > start),
        premium_months=0,
        select=Retires(start) if changes_table else ULTIMATE,
        revaluation=terms["revaluation"],
        commutation=terms["commutation"],
        share=terms["spouse_share"],
        from_death=terms["spouse_from"] == "death",
    )
    in_row = {name: str(value) for name, value in terms.items() if rng.random() < 0.5}
    row = {
        "amount": 1,
        "age_x": ages[0],
        "age_y": ages[1],
        "premium_term": 0,
        "start_date": day(start),
    }
    product = {name: value for name, value in terms.items() if name not in in_row}
    return Case(row | in_row, {"extends": "pension"} | product, policy)


def book_of(cases):
    """The portfolio, and each policy's own product."""
    rows = [{"policy_id": f"P{i}", "product": f"p{i}"} | case.row for i, case in enumerate(cases)]
    products = {f"p{i}": case.product for i, case in enumerate(cases)}
    return pl.DataFrame(rows, infer_schema_length=None), products
