"""The pension under independence as heavylight models are written: each quantity a function of the
month, over arrays of all the policies."""

import heavylight
import numpy as np
import polars as pl
from jointlife.engine.core.arrays import Floats, Ints

from benchmarks import pension_book
from benchmarks.pension_book import LAST_AGE, SHARE, Lives


class Pension(heavylight.Model):
    x: Lives
    y: Lives
    amount: Floats
    indexation: Floats

    def month_x(self, t: int) -> Ints:
        return self.x.month + t

    def month_y(self, t: int) -> Ints:
        return self.y.month + t

    def q_x(self, t: int) -> Floats:
        return _dies_within_month(self.x, self.month_x(t))

    def q_y(self, t: int) -> Floats:
        return _dies_within_month(self.y, self.month_y(t))

    def alive_x(self, t: int) -> Floats:
        return self.alive_x(t - 1) * (1 - self.q_x(t - 1)) if t else np.ones(len(self.amount))

    def alive_y(self, t: int) -> Floats:
        return self.alive_y(t - 1) * (1 - self.q_y(t - 1)) if t else np.ones(len(self.amount))

    def pension(self, t: int) -> Floats:
        if t == 0:
            return self.amount / 12
        return self.pension(t - 1) * (1 + self.indexation) if t % 12 == 0 else self.pension(t - 1)

    def payment(self, t: int) -> Floats:
        return self.pension(t) * (self.alive_x(t) + SHARE * (1 - self.alive_x(t)) * self.alive_y(t))

    def present_value(self, t: int) -> Floats:
        return self.payment(t) * pension_book.discount(np.array(t / 12))


def _dies_within_month(lives: Lives, month: Ints) -> Floats:
    now, following = (lives.force[lives.cohort, month + ahead] for ahead in (0, 1))
    return -np.expm1(-(1 - lives.part) * now - lives.part * following)


def value(book: pl.DataFrame) -> Floats:
    x, y = Lives.of(book["birth_x"], "M"), Lives.of(book["birth_y"], "F")
    columns = {name: book[name].to_numpy() for name in ("amount", "indexation")}
    months = 12 * LAST_AGE + 12 - int(min(x.month.min(), y.month.min()))
    return Pension(proj_len=months, x=x, y=y, **columns).present_value.sum()
