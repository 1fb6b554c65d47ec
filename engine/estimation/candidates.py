"""Each kind of dependence on one likelihood: Gompertz forces, for couples both alive at entry.

A candidate's parameters begin with the men's mode and dispersion, and then the women's.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jointlife.engine.copulas import FAMILIES, Copula
from jointlife.engine.core.arrays import Bools, Floats, Ints, mean_decay
from jointlife.engine.estimation.bereavement_fit import DECAY_RANGE
from jointlife.engine.estimation.censored import FLOOR, GOMPERTZ_RANGE, margin_numbers
from jointlife.engine.estimation.estimate import DF_RANGE, boundary_reason, climb, spread_over_tau
from jointlife.engine.estimation.observed import MARRIED, WIDOWED, Observed


class Couples:
    """What the likelihood needs of them. Arrays are by life and couple, or by survivor."""

    def __init__(self, observed: Observed, margin: Ints | None = None) -> None:
        spells = observed.spells
        self.margin = margin_numbers(observed.sex) if margin is None else margin
        self.entry, self.parted = observed.entry, observed.entry + observed.together
        self.first = spells[(spells.status == MARRIED) & spells.died]
        self.widowed = spells[spells.status == WIDOWED]
        self.widowed_sex = observed.sex[self.widowed.life, self.widowed.row]

    def among(self, kept: Bools) -> Self:
        some, row = copy(self), np.cumsum(kept) - 1
        some.entry, some.parted = (ages.compress(kept, 1) for ages in (self.entry, self.parted))
        some.margin = self.margin.compress(kept, 1) if self.margin.shape[1] > 1 else self.margin
        some.first, some.widowed = (
            replace(spells, row=row[spells.row])[kept[spells.row]]
            for spells in (self.first, self.widowed)
        )
        some.widowed_sex = self.widowed_sex[kept[self.widowed.row]]
        return some

    def margin_of(self, life: Ints, row: Ints) -> Ints:
        return self.margin[life, row if self.margin.shape[1] > 1 else 0]


class Gompertz:
    """μ(a) = exp((a - mode) / dispersion) / dispersion, for some lives."""

    def __init__(self, parameters: Floats, margin: Ints) -> None:
        mode, dispersion = parameters[0:4:2], parameters[1:4:2]
        self.mode, self.dispersion = mode.take(margin), dispersion.take(margin)
        self._at_birth = np.exp(-mode / dispersion).take(margin)

    def hazard(self, age: Floats) -> Floats:
        """From birth."""
        return np.exp((age - self.mode) / self.dispersion) - self._at_birth

    def survival(self, age: Floats) -> Floats:
        return np.exp(-self.hazard(age))

    def log_force(self, age: Floats) -> Floats:
        return (age - self.mode) / self.dispersion - np.log(self.dispersion)


class Candidate(ABC):
    kind: str
    family: str | None = None
    orientation: str | None = None
    dependence_bounds: list[tuple[float, float]]

    def __init__(self, couples: Couples) -> None:
        self.couples = couples

    @abstractmethod
    def starts(self, gompertz: Floats, weights: Floats) -> list[Floats]:
        """Where to begin each search, given the margins of independent lives."""

    @abstractmethod
    def estimates(self, parameters: Floats) -> dict[str, float]:
        """The dependence's parameters by name."""

    @abstractmethod
    def while_married(self, parameters: Floats) -> Floats:
        """By couple: the log-likelihood up to the first death, that death included."""

    @abstractmethod
    def widowed_hazard(self, parameters: Floats, begins: Floats, ends: Floats) -> Floats:
        """By survivor: the hazard between two of its ages."""

    @abstractmethod
    def while_widowed(self, parameters: Floats) -> Floats:
        """By survivor: the log-likelihood until it was last seen, any death included."""

    def note(self, parameters: Floats) -> str | None:
        return None

    def of(self, parameters: Floats, life: Ints, row: Ints) -> Gompertz:
        return Gompertz(parameters, self.couples.margin_of(life, row))

    def survivors(self, parameters: Floats) -> Gompertz:
        return self.of(parameters, self.couples.widowed.life, self.couples.widowed.row)

    @cached_property
    def bounds(self) -> Floats:
        return np.array([*GOMPERTZ_RANGE, *self.dependence_bounds])

    @np.errstate(all="ignore")
    def logs(self, parameters: Floats) -> Floats:
        """Each couple's log-likelihood, without the common shock's part."""
        parameters, alone = np.clip(parameters, *self.bounds.T), self.couples.widowed
        logs = self.while_married(parameters)
        logs[alone.row] += self.while_widowed(parameters)
        return np.where(np.isfinite(logs), logs, FLOOR)

    def fit(self, start: Floats, weights: Floats) -> tuple[Floats, bool]:
        """The best parameters found, and whether the search converged."""
        # The couples of a fold that is held out weigh nothing, and need no working out.
        own, counts = copy(self), weights[weights > 0]
        own.couples = self.couples.among(weights > 0)
        best, _, converged = climb(lambda at: float(counts @ own.logs(at)), start, self.bounds)
        return np.clip(best, *self.bounds.T), converged


class Multiplied(Candidate):
    """The widowed die at μ·(1 + lasting + initial·e^(-decay·u)). Independence has none of these,
    and the Markov couple only `lasting`."""

    _SIZES = {"independent": 0, "markov": 2, "bereavement": 5}
    # Decay is searched on a log scale.
    _BOUNDS: list[Any] = [*[(-0.99, 100)] * 2, *[(0, 500)] * 2, tuple(np.log(DECAY_RANGE))]

    def __init__(self, couples: Couples, kind: str) -> None:
        super().__init__(couples)
        self.kind, self.dependence_bounds = kind, self._BOUNDS[: self._SIZES[kind]]

    def starts(self, gompertz: Floats, weights: Floats) -> list[Floats]:
        decays = (0.5, 3, 20) if self.kind == "bereavement" else (1,)
        return [
            np.array([*gompertz, 0.3, 0.3, d, d, np.log(d)])[: len(self.bounds)] for d in decays
        ]

    def _bereavement(self, parameters: Floats) -> tuple[Floats, Floats, float]:
        padded = np.append(parameters[4:], np.zeros(5))
        return padded[:2], padded[2:4], float(np.exp(padded[4]))

    def estimates(self, parameters: Floats) -> dict[str, float]:
        lasting, initial, decay = self._bereavement(parameters)
        every = ("lasting_M", "lasting_F", "initial_M", "initial_F", "decay")
        names = every[: len(self.dependence_bounds)]
        return dict(zip(names, [*lasting.tolist(), *initial.tolist(), decay], strict=False))

    def while_married(self, parameters: Floats) -> Floats:
        couples, first = self.couples, self.couples.first
        lives = Gompertz(parameters, couples.margin)
        logs = (lives.hazard(couples.entry) - lives.hazard(couples.parted)).sum(axis=0)
        logs[first.row] += self.of(parameters, first.life, first.row).log_force(first.ends)
        return logs

    def widowed_hazard(self, parameters: Floats, begins: Floats, ends: Floats) -> Floats:
        (lasting, initial, decay), sex = self._bereavement(parameters), self.couples.widowed_sex
        lives, since = self.survivors(parameters), begins - self.couples.widowed.bereaved_at
        mean = mean_decay((decay - 1 / lives.dispersion) * (ends - begins))
        fading = np.exp(lives.log_force(begins) - decay * since) * (ends - begins) * mean
        plain = lives.hazard(ends) - lives.hazard(begins)
        return (1 + lasting[sex]) * plain + initial[sex] * fading

    def while_widowed(self, parameters: Floats) -> Floats:
        (lasting, initial, decay), sex = self._bereavement(parameters), self.couples.widowed_sex
        alone = self.couples.widowed
        extra = lasting[sex] + initial[sex] * np.exp(-decay * (alone.ends - alone.bereaved_at))
        log_force = self.survivors(parameters).log_force(alone.ends) + np.log1p(extra)
        hazard = self.widowed_hazard(parameters, alone.begins, alone.ends)
        return np.where(alone.died, log_force, 0) - hazard


class Joined(Candidate):
    """A copula. A survivor is conditioned on the partner's age at death, through ∂S/∂x."""

    kind = "copula"

    def __init__(self, couples: Couples, start: Copula, df_is_free: bool) -> None:
        super().__init__(couples)
        self.start, self.df_is_free = start, df_is_free
        self.family, self.orientation = start.family, start.orientation
        self.dependence_bounds = [FAMILIES[start.family].search, *[DF_RANGE] * df_is_free]

    def copula(self, parameters: Floats) -> Copula:
        df = float(parameters[5]) if self.df_is_free else self.start.df
        return replace(self.start, theta=float(parameters[4]), df=df)

    def starts(self, gompertz: Floats, weights: Floats) -> list[Floats]:
        trials = (
            np.array([*gompertz, trial.theta, trial.df or 0])[: len(self.bounds)]
            for trial in spread_over_tau(self.start)
        )
        return [max(trials, key=lambda trial: weights @ self.logs(trial))]

    def estimates(self, parameters: Floats) -> dict[str, float]:
        return dict(zip(("theta", "df"), parameters[4:].tolist(), strict=False))

    def note(self, parameters: Floats) -> str | None:
        return boundary_reason(self.copula(parameters), self.df_is_free)

    def while_married(self, parameters: Floats) -> Floats:
        couples, first, copula = self.couples, self.couples.first, self.copula(parameters)
        lives = Gompertz(parameters, couples.margin)
        parted = lives.survival(couples.parted)
        logs = np.log(copula.join(*copula.prepare(parted)))
        dying, partner = parted[first.life, first.row], parted[1 - first.life, first.row]
        log_force = self.of(parameters, first.life, first.row).log_force(first.ends)
        logs[first.row] = log_force + np.log(dying) + copula.log_conditional(dying, partner)
        return logs - np.log(copula.join(*copula.prepare(lives.survival(couples.entry))))

    def _at_first_death(self, parameters: Floats) -> Floats:
        """By survivor: the partner's survival from birth to its death."""
        partner = 1 - self.couples.widowed.life, self.couples.widowed.row
        return self.of(parameters, *partner).survival(self.couples.parted[partner])

    def widowed_hazard(self, parameters: Floats, begins: Floats, ends: Floats) -> Floats:
        copula, partner = self.copula(parameters), self._at_first_death(parameters)
        before, after = (
            copula.log_conditional(partner, self.survivors(parameters).survival(age))
            for age in (begins, ends)
        )
        return before - after

    def while_widowed(self, parameters: Floats) -> Floats:
        copula, partner = self.copula(parameters), self._at_first_death(parameters)
        lives, alone = self.survivors(parameters), self.couples.widowed
        last, died, lived = lives.survival(alone.ends), alone.died, ~alone.died
        logs = lives.log_force(alone.ends) + np.log(last)
        logs[died] += copula.log_density(*np.clip([partner[died], last[died]], 1e-15, 1 - 1e-15))
        logs[lived] = copula.log_conditional(partner[lived], last[lived])
        return logs - copula.log_conditional(partner, lives.survival(alone.begins))
