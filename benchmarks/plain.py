"""A plain NumPy valuation: an array of policies by payment dates, with nothing shared."""

import numpy as np
import polars as pl
from jointlife.engine.core.arrays import Floats, Ints

from benchmarks.books import ALPHAS, INTEREST, THETA

# By product: annuity by state, sums on the first and the second death, and maturity by state.
_NOTHING = (0, 0, 0, 0)
_PRODUCTS = {
    "first_death": (_NOTHING, 1, 0, _NOTHING),
    "second_death": (_NOTHING, 0, 1, _NOTHING),
    "pure_endowment": (_NOTHING, 0, 0, (1, 0, 0, 0)),
    "endowment": (_NOTHING, 1, 0, (1, 0, 0, 0)),
    "term_fix": (_NOTHING, 0, 0, (1, 1, 1, 1)),
    "joint_annuity": ((1, 0, 0, 0), 0, 0, _NOTHING),
    "last_survivor_annuity": ((1, 1, 1, 0), 0, 0, _NOTHING),
    "reversionary_annuity": ((0, 0, 1, 0), 0, 0, _NOTHING),
    "family_income": ((0, 1, 1, 1), 0, 0, _NOTHING),
}
_ROWS = 2000


def _survival(table: pl.DataFrame, sex: str, steps: int) -> Floats:
    qx = table.filter(sex=sex)["qx"].to_numpy()[:-1]
    lx = np.cumprod(np.append(1, np.repeat((1 - qx) ** (1 / steps), steps)))
    return np.concatenate(
        [lx, lx[-1] * (1 - np.arange(1, steps + 1) / steps), np.zeros(80 * steps)]
    )


def _joint(table: pl.DataFrame, model: str, steps: int) -> Floats:
    a, b = _survival(table, "M", steps)[:, None], _survival(table, "F", steps)
    if model == "independent":
        return a * b
    with np.errstate(divide="ignore"):
        copula = ((1 - a) ** -THETA + (1 - b) ** -THETA - 1) ** (-1 / THETA)
    return (a + b - 1 + copula) * (a > 0) * (b > 0)


def _by_table(joint: Floats, x: Ints, y: Ints, state: Ints, window: Ints, count: int) -> Floats:
    """Ages are in steps; `window` is how many steps ago the partner's death began and ended."""
    later, x, y = np.arange(count), x[:, None], y[:, None]
    result = np.zeros((4, len(x), count))
    rows = state == 0
    both = joint[x[rows] + later, y[rows] + later]
    alone = joint[x[rows] + later, y[rows]] - both, joint[x[rows], y[rows] + later] - both
    result[:3, rows] = np.array([both, *alone]) / both[:, :1]
    for widowed, (survivor, partner, by_survivor) in enumerate(((x, y, joint), (y, x, joint.T)), 1):
        rows = state == widowed
        early, late = (
            by_survivor[survivor[rows] + later, partner[rows] - ago[rows, None]] for ago in window
        )
        result[widowed, rows] = (early - late) / (early - late)[:, :1]
    result[3] = 1 - result.sum(axis=0)
    return result


def _by_chain(table: pl.DataFrame, x: Ints, y: Ints, state: Ints, steps: int, count: int) -> Floats:
    forces = []
    for sex, age in (("M", x), ("F", y)):
        force = np.append(-np.log1p(-table.filter(sex=sex)["qx"].to_numpy()[:-1]), [1e7] * 90)
        forces.append(force[(age[:, None] + np.arange(count)) // steps].T / steps)
    man, woman = forces[0] * (1 - ALPHAS["alpha01"]), forces[1] * (1 - ALPHAS["alpha02"])
    alone = np.array([forces[0] * (1 + ALPHAS["alpha23"]), forces[1] * (1 + ALPHAS["alpha13"])])
    stay, stay_alone = np.exp(-man - woman), np.exp(-alone)
    widowed = np.array([woman, man]) * (stay_alone - stay) / (man + woman - alone)
    result = np.zeros((count, 4, len(x)))
    result[0] = np.eye(4)[state].T
    for k in range(count - 1):
        result[k + 1, 0] = result[k, 0] * stay[k]
        result[k + 1, 1:3] = result[k, 1:3] * stay_alone[:, k] + result[k, 0] * widowed[:, k]
    result[:, 3] = 1 - result.sum(axis=1)
    return result.transpose(1, 2, 0)


def _values(
    part: pl.DataFrame, table: pl.DataFrame, model: str, joint: Floats, today: bool
) -> tuple[Floats, Floats]:
    """The value of the benefits, and of a yearly premium of 1."""
    steps, product = part["frequency"][0], part["product"][0]
    x, y, term, paying, deferral, duration, state, death_year = (
        part.select(
            "age_x", "age_y", "term", "premium_term", "deferral", "duration", "state", "death_year"
        )
        .to_numpy()
        .T
    )
    duration, state = duration * today, state * today
    count = int((term - duration).max()) * steps + 1
    x, y = (x + duration) * steps, (y + duration) * steps
    if model == "markov":
        states = _by_chain(table, x, y, state, steps, count)
    else:
        known = death_year > 0
        window = np.array([duration - known * (death_year - 1), known * (duration - death_year)])
        states = _by_table(joint, x, y, state, window * steps, count)
    times = duration[:, None] + np.arange(count) / steps
    discount = (1 + INTEREST) ** -(np.arange(count) / steps)
    annuity, first, second, maturity = _PRODUCTS[product]
    covered = (times >= deferral[:, None]) & (times < term[:, None])
    value = (np.tensordot(annuity, states, 1) * covered) @ discount / steps
    if first or second:
        claims = np.diff(second * states[3] - first * states[0], axis=1)
        value += (claims * covered[:, :-1]) @ discount[1:]
    if any(maturity):
        value += (np.tensordot(maturity, states, 1) * (times == term[:, None])) @ discount
    payer = 1 - states[3] if second else states[0]
    regular = (payer * (times < paying[:, None])) @ discount / steps
    return value * part["amount"].to_numpy(), np.where(paying > 1, regular, duration == 0)


def value(book: pl.DataFrame, table: pl.DataFrame, model: str) -> Floats:
    """Single premium, yearly premium and today's reserve, by policy."""
    joints = {steps: _joint(table, model, steps) for steps in (1, 12)}
    book = book.with_row_index().with_columns(
        pl.col("term").fill_null(101 - pl.min_horizontal("age_x", "age_y")),
        pl.col("state").replace_strict({"both": 0, "only_x": 1, "only_y": 2}),
        pl.col("death_year").fill_null(0),
    )
    result = np.empty((3, book.height))
    for group in book.sort("term").partition_by("product", "frequency"):
        for part in group.iter_slices(_ROWS):
            joint = joints[part["frequency"][0]]
            single, annuity = _values(part, table, model, joint, today=False)
            benefits, income = _values(part, table, model, joint, today=True)
            result[:, part["index"]] = (
                single,
                single / annuity,
                benefits - single / annuity * income,
            )
    return result
