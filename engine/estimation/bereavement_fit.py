"""The bereavement model's parameters, as multipliers of the basis's own force of mortality."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import scipy
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.core.arrays import Floats, Ints, mean_decay, total_by
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.setting import Assumption
from jointlife.engine.estimation.copula_fit import Z95
from jointlife.engine.estimation.markov_fit import FittedAges, ShockDays
from jointlife.engine.estimation.observed import MARRIED, WIDOWED, Observed
from jointlife.engine.models.bereavement import LIMITS, PARAMETERS, Bereavement
from scipy import special

# Slower fading cannot be told from a lasting effect, nor faster from a common shock.
DECAY_RANGE = (0.2, 100.0)
FEWEST_DEATHS = 5
_WHO = {MARRIED: ("husbands", "wives"), WIDOWED: ("widowers", "widows")}


class BereavementFit(Assumption):
    ages: FittedAges = (30, 130)
    common_shock_days: ShockDays | None = None


def require_deaths(deaths: Floats, asker: str) -> None:
    """`deaths` is by status and sex."""
    lacking = [
        f"{deaths[status, sex]:g} of {who}"
        for status, names in _WHO.items()
        for sex, who in enumerate(names)
        if deaths[status, sex] < FEWEST_DEATHS
    ]
    if lacking:
        raise ModelError(
            f"too few deaths for {asker}: the lifetimes hold {' and '.join(lacking)}, and at least "
            f"{FEWEST_DEATHS} of each are needed; add couples, or observe them for longer"
        )


@dataclass(frozen=True)
class _Widowed:
    """One sex's pieces of widowhood, each within a year of age.

    Their force is μ·(level + extra·e^(-decay·u)), u years after the partner's death.
    """

    force: Floats  # μ, times the row's count
    since: Floats  # u at the piece's start
    length: Floats
    died_at: Floats  # u at each death
    deaths: Floats  # its count

    def expected(self, decay: float) -> float:
        """Deaths at a force of μ·e^(-decay·u)."""
        mean = np.exp(-decay * self.since) * mean_decay(decay * self.length)
        return float(self.force * self.length @ mean)

    def best(self, decay: float) -> tuple[float, float, float]:
        """For this decay: the level, the extra, and the log-likelihood's gain over no fading.

        At the peak, expected deaths are the actual ones. That leaves only the share that fades.
        """
        plain, fading, total = self.expected(0), self.expected(decay) + 1e-300, self.deaths.sum()
        excess = np.exp(-decay * self.died_at) * plain / fading - 1

        def gain(share: float) -> float:
            return float(self.deaths @ np.log1p(share * excess))

        share = 0.0
        if self.deaths @ excess > 0:
            options = {"xatol": 1e-10}
            share = scipy.optimize.minimize_scalar(
                lambda s: -gain(s), bounds=(0, 0.99), options=options
            ).x
        return total * (1 - share) / plain, total * share / fading, gain(share)

    def information(self, level: float, extra: float, decay: float) -> Floats:
        """Fisher's, on level, extra and decay: Σ over deaths of the squared slopes of ln force."""
        left = np.exp(-decay * self.died_at)
        slopes = np.array([np.ones_like(left), left, -extra * self.died_at * left])
        slopes /= level + extra * left
        return (slopes * self.deaths) @ slopes.T


def _pieces(
    observed: Observed, mortality: Mortality, segments: Sequence[str], ages: tuple[int, int]
) -> tuple[Floats, Floats, list[_Widowed]]:
    """By status and sex: deaths, and those that the basis expects. Then the widowed of each sex."""
    deaths, expected, widowed = np.zeros(6), np.zeros(6), []
    for part in observed.in_parts():
        basis = part.on_basis(mortality, segments)
        pieces, age = basis.by_rate(part.spells)
        used = basis.covers(pieces, age) & (ages[0] <= age) & (age <= ages[1])
        pieces, age = pieces[used], age[used]
        count, sex = part.count[pieces.row], part.sex[pieces.life, pieces.row]
        force = count * basis.force(pieces, age)
        deaths += total_by(2 * pieces.status + sex, count * pieces.died, 6)
        expected += total_by(2 * pieces.status + sex, force * pieces.length, 6)
        columns = [
            sex,
            force,
            pieces.begins - pieces.bereaved_at,
            pieces.length,
            count * pieces.died,
        ]
        widowed.append(np.array(columns)[:, pieces.status == WIDOWED])
    require_deaths(deaths.reshape(3, 2), "the bereavement model")
    every, by_sex = np.hstack(widowed), []
    for number in (0, 1):
        force, since, length, died = every[1:, every[0] == number]
        by_sex.append(_Widowed(force, since, length, (since + length)[died > 0], died[died > 0]))
    return deaths.reshape(3, 2), expected.reshape(3, 2), by_sex


def _best_decay(widowed: list[_Widowed]) -> float:
    """The likelihood can have several peaks in it, so a grid comes first."""

    def loss(log_decay: float) -> float:
        return -sum(survivors.best(np.exp(log_decay))[2] for survivors in widowed)

    grid = np.log(np.geomspace(*DECAY_RANGE, 13))
    place = int(np.argmin([loss(point) for point in grid]))
    around = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]
    return float(
        np.exp(scipy.optimize.minimize_scalar(loss, bounds=around, options={"xatol": 1e-7}).x)
    )


def _within_window(
    observed: Observed, mortality: Mortality, segments: Sequence[str], multiplier: Floats
) -> Floats:
    """By the sex that died first: the shocks that were really two deaths, one soon after the other.

    A valuation fades from the day of bereavement, so it would count these twice.
    """
    totals = np.zeros(2)
    for part in observed.in_parts():
        spells = part.spells
        first = np.zeros((2, len(part)), np.bool_)
        dying = spells[(spells.status == MARRIED) & spells.died]
        first[dying.life, dying.row] = True
        left = spells[(spells.status == MARRIED) & first[1 - spells.life, spells.row]]
        force = part.on_basis(mortality, segments).force(left, left.ends.astype(np.int64))
        hazard = multiplier[part.sex[left.life, left.row]] * force * observed.window
        totals += total_by(
            part.sex[1 - left.life, left.row], part.count[left.row] * np.expm1(hazard), 2
        )
    return totals


def fit_bereavement(
    observed: Observed, mortality: Mortality, segments: Sequence[str], ages: tuple[int, int]
) -> pl.DataFrame:
    """A row for each parameter, with its covariance with each in their order."""
    observed.require_days("the bereavement model")
    deaths, expected, widowed = _pieces(observed, mortality, segments, ages)
    decay = _best_decay(widowed)
    level, extra, gain = np.array([survivors.best(decay) for survivors in widowed]).T
    shocks, years = observed.shocks
    at_first = level + extra * mean_decay(np.array(decay * observed.window))
    separate = _within_window(observed, mortality, segments, at_first)
    separate *= min(1, shocks / max(separate.sum(), 1e-300))
    married = (deaths[MARRIED] + separate) / expected[MARRIED]

    # In the order of the parameters, but with level and extra for lasting and initial.
    information = np.zeros((8, 8))
    for sex, survivors in enumerate(widowed):
        places = np.ix_(*[[2 + sex, 4 + sex, 6]] * 2)
        information[places] += survivors.information(level[sex], extra[sex], decay)
        information[sex, sex] = expected[MARRIED, sex] / married[sex]
    information[7, 7] = years**2 / max(shocks, 1)
    has_decay = extra.any() and DECAY_RANGE[0] * 1.001 < decay < DECAY_RANGE[1] / 1.001
    free: Ints = np.flatnonzero([*[True] * 6, has_decay, observed.shock_days is not None])
    scale = np.sqrt(np.diag(information)[free]) + 1e-300
    covariance, scales = np.zeros((8, 8)), np.outer(scale, scale)
    covariance[np.ix_(free, free)] = (
        np.linalg.pinv(information[np.ix_(free, free)] / scales) / scales
    )
    # Dividing by `married` makes its error theirs too.
    slopes = np.diag([1, 1, *(1 / married), *(1 / married), 1, 1])
    slopes[[2, 3, 4, 5], [0, 1, 0, 1]] = -np.append(level, extra) / np.tile(married, 2) ** 2
    covariance = slopes @ covariance @ slopes.T

    shock = max(shocks - separate.sum(), 0) / years
    estimate = Bereavement.of(
        np.array([*married, *(level / married - 1), *(extra / married), decay, shock])
    ).vector
    error = np.where(np.diag(covariance) > 0, np.sqrt(np.diag(covariance)), np.nan)
    columns = {
        "parameter": PARAMETERS,
        "estimate": estimate,
        "std_error": error,
        "low": np.maximum(estimate - Z95 * error, LIMITS[:, 0]),
        "high": estimate + Z95 * error,
        "deaths": [
            *deaths[MARRIED],
            *deaths[WIDOWED],
            *deaths[WIDOWED],
            deaths[WIDOWED].sum(),
            shocks,
        ],
        "covariance": covariance.tolist(),
        # Fading adds three parameters.
        "fading_p": special.chdtrc(3, 2 * gain.sum()),
    }
    return pl.DataFrame(columns).fill_nan(None)


def bereavement_of(fits: pl.DataFrame) -> tuple[Bereavement, Floats]:
    """The fitted model, and its parameters' covariance."""
    rows = pl.DataFrame({"parameter": PARAMETERS}).join(fits, on="parameter", maintain_order="left")
    return Bereavement.of(rows["estimate"].to_numpy()), np.array(rows["covariance"].to_list())


def nudges(fitted: Bereavement, covariance: Floats) -> tuple[list[Bereavement], Floats]:
    """The model with each uncertain parameter raised a little, and the matrix that turns a value's
    moves d into the square of its 95% margin, d·matrix·d."""
    error = np.sqrt(np.diag(covariance))
    # A decay that the data hardly know would be carried far by even this share of its error.
    step = np.minimum(0.05 * error, 0.05 * (1 + np.abs(fitted.vector)))
    step = np.where(fitted.vector + step > LIMITS[:, 1], -step, step)
    free = np.flatnonzero(step)
    matrix = Z95**2 * covariance[np.ix_(free, free)] / np.outer(step[free], step[free])
    return [Bereavement.of(fitted.vector + move) for move in np.diag(step)[free]], matrix


def at_interval_end(fitted: Bereavement, covariance: Floats, side: int) -> Bereavement:
    """The likeliest parameters at which a survivor's extra mortality over its first ten years is at
    an end of its 95% interval."""

    def extra(vector: Floats) -> float:
        return float(vector[2:4].sum() + vector[4:6].sum() * mean_decay(np.array(10 * vector[6])))

    slope = scipy.optimize.approx_fprime(fitted.vector, extra)
    move = side * Z95 * covariance @ slope / np.sqrt(slope @ covariance @ slope)
    # Decay moves by a factor, which keeps it positive.
    decay = np.clip(fitted.decay * np.exp(move[6] / fitted.decay), *DECAY_RANGE)
    return replace(Bereavement.of(fitted.vector + move), decay=float(decay))


def doubt_about_fading(fits: pl.DataFrame) -> str | None:
    decay = fits.filter(parameter="decay").row(0, named=True)
    if decay["fading_p"] > 0.05:
        return (
            f"The {decay['deaths']:,.0f} deaths of the widowed show no clear fading (p = "
            f"{decay['fading_p']:.2f}), so initial and decay are mostly chance; the Markov model "
            "fits as well with fewer parameters"
        )
    if decay["std_error"] is None:
        remedy = "set common_shock_days" if decay["estimate"] > 1 else "the Markov model may serve"
        return f"The bereavement's decay ended on its limit, {decay['estimate']:.3g}; {remedy}"
    return None
