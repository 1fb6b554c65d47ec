"""The likelihood of couples who enter observation late and may outlive it."""

from dataclasses import replace

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import OLDEST_EXTRAPOLATED, Mortality
from jointlife.engine.copulas import FAMILIES, Copula
from jointlife.engine.core.arrays import Floats, Ints
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation.estimate import (
    DF_RANGE,
    NOT_CONVERGED,
    Estimate,
    boundary_reason,
    climb,
    covariance,
    hessian,
    spread_over_tau,
    steps_for,
)
from jointlife.engine.estimation.grouping import last_ages, sexes_of

GOMPERTZ = ("mode_x", "dispersion_x", "mode_y", "dispersion_y")
GOMPERTZ_RANGE = [(20.0, 150.0), (1.0, 60.0)] * 2
FLOOR = -700.0  # a log-probability that underflowed; finite, so that the search can turn back


def margin_numbers(sex: Ints) -> Ints:
    """By life and couple: which of two margins it has. With one sex, x and y each have one."""
    usual = np.arange(2)[:, None]
    return usual if sex.min() == sex.max() or (sex == usual).all() else sex


class Censored:
    """A couple gives S, -∂S/∂x, -∂S/∂y or ∂²S/∂x∂y at its last ages, over S at its entry ages.

    Margins are Gompertz, μ(a) = exp((a - mode)/dispersion)/dispersion, unless a table holds them.
    Each sex has its own.
    """

    def __init__(self, lifetimes: pl.DataFrame, table: Mortality | None) -> None:
        ages, deaths = zip(*(last_ages(lifetimes, life) for life in "xy"), strict=True)
        self.age, self.dead = np.array(ages), np.array(deaths)
        entry = lifetimes.select(pl.col("entry_age_x", "entry_age_y").fill_null(0.0))
        self.entry = np.ascontiguousarray(entry.to_numpy().T, float)
        self.count = lifetimes["count"].to_numpy().astype(float)
        for life, died in zip("xy", self.dead, strict=True):
            if not died.any():
                raise ModelError(
                    f"the lifetimes hold no deaths of {life}, so dependence cannot be measured; "
                    f"record them in death_{life} or dead_{life}, or observe the couples for longer"
                )
        self.kinds = [np.flatnonzero(self.dead[0] + 2 * self.dead[1] == k) for k in range(4)]
        self.sex = sexes_of(lifetimes)
        self.margin = margin_numbers(self.sex)
        self.fixed_margins = None if table is None else self._table_margins(table)
        self.independence = self._fit(Copula(), np.array([85.0, 10.0] * 2), False)

    def _table_margins(self, table: Mortality) -> tuple[Floats, Floats, Floats]:
        if self.age.max() >= OLDEST_EXTRAPOLATED:
            raise ModelError(f'an age of {self.age.max():g} needs margins = "gompertz"')
        sexes = self.sex.ravel()
        last, entry = (
            table.survival(sexes, ages.reshape(-1, 1)).reshape(2, -1)
            for ages in (self.age, self.entry)
        )
        force = table.force(sexes, self.age.astype(np.int64).ravel()).reshape(2, -1)
        if (young := self.dead & (force == 0)).any():
            raise ModelError(
                f"the life table has no deaths at age {self.age[young][0]:g}, where the lifetimes "
                'have one; use margins = "gompertz"'
            )
        return last, entry, np.log(np.where(self.dead, force, 1) * last)

    def _margins(self, gompertz: Floats) -> tuple[Floats, Floats, Floats]:
        """Survival at the last and the entry ages, and the log density at the last ages."""
        if self.fixed_margins is not None:
            return self.fixed_margins
        mode, spread = gompertz[::2][self.margin], gompertz[1::2][self.margin]
        at_birth, scaled = np.exp(-mode / spread), (self.age - mode) / spread
        log_last = at_birth - np.exp(scaled)
        entry = np.exp(at_birth - np.exp((self.entry - mode) / spread))
        return np.exp(log_last), entry, log_last + scaled - np.log(spread)

    @np.errstate(all="ignore")
    def loglik(self, copula: Copula, gompertz: Floats) -> float:
        (a, b), entry, log_density = self._margins(gompertz)
        neither, x_died, y_died, both = self.kinds
        logs = np.empty(len(a))
        logs[neither] = np.log(copula.join(copula.prepare(a[neither]), copula.prepare(b[neither])))
        logs[x_died] = copula.log_conditional(a[x_died], b[x_died])
        logs[y_died] = copula.log_conditional(b[y_died], a[y_died])
        logs[both] = copula.log_density(*np.clip([a[both], b[both]], 1e-15, 1 - 1e-15))
        logs += (log_density * self.dead).sum(axis=0) - np.log(copula.join(*copula.prepare(entry)))
        return float(self.count @ np.where(np.isfinite(logs), logs, FLOOR))

    def _fit(self, start: Copula, gompertz: Floats, df_is_free: bool) -> Estimate:
        """Maximise over θ, df and the margins, whichever of them are free."""
        dependent, fitted_margins = start.family != "independence", self.fixed_margins is None
        free = np.array([dependent, df_is_free, *[fitted_margins] * 4])
        initial = np.array([start.theta, start.df or 0.0, *gompertz])
        if not free.any():
            return Estimate(start, self.loglik(start, gompertz), 0)
        bounds = np.array([FAMILIES[start.family].search, DF_RANGE, *GOMPERTZ_RANGE])[free]

        def unpack(point: Floats) -> tuple[Copula, Floats]:
            full = initial.copy()
            full[free] = np.clip(point, *bounds.T)
            df = float(full[1]) if start.df else None
            return replace(start, theta=float(full[0]), df=df), full[2:]

        def loglik(point: Floats) -> float:
            return self.loglik(*unpack(point))

        best, unit, converged = climb(loglik, initial[free], bounds)
        copula, gompertz = unpack(best)
        margins = dict(zip(GOMPERTZ, gompertz.tolist(), strict=True)) if fitted_margins else {}
        estimate = Estimate(copula, loglik(best), int(free.sum()), None, margins, converged)
        if not dependent or boundary_reason(copula, df_is_free):
            return estimate
        if fitted_margins and np.isclose(gompertz[:, None], GOMPERTZ_RANGE).any():
            raise ModelError('a Gompertz margin ran to its limit; try margins = "life_table"')
        if not converged and copula.theta >= 0:
            raise ModelError(f'{NOT_CONVERGED}; try margins = "life_table"')
        steps = np.append(steps_for(copula), 1e-2 * unit[1:])
        inverse = covariance(-hessian(loglik, best, steps))
        return replace(estimate, std_error=None if inverse is None else float(inverse[0, 0] ** 0.5))

    def fit(self, start: Copula, df_is_free: bool) -> Estimate:
        gompertz = np.array(list(self.independence.margins.values()) or [0.0] * 4)
        trials = spread_over_tau(start)
        return self._fit(max(trials, key=lambda c: self.loglik(c, gompertz)), gompertz, df_is_free)
