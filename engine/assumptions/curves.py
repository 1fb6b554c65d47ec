"""A life's curve says which rates it has. It is one integer, so like lives are quickly found.

A select rate depends on the attained age, which steps on birthdays, and on the duration, which
steps on the anniversaries of issue. In policy year k + 1, a life selected at age x + f has q[x]+k
until its birthday, and q[x+1]+k after it. So each year of age has two rates: an *early* one until
the anniversary, and then that of a life selected at x.

A life that retires at age x + f changes tables then, so its year of age x has two rates likewise.
"""

from math import prod
from typing import NamedTuple

import numpy as np
from jointlife.engine.core.arrays import TICKS, Bools, Floats, Ints, scalar
from jointlife.engine.core.schedule import INSTANT, part_year, whole_years

# Segment, year of birth, 1 + x, whether x + f is the age of retirement, whether early, and sex.
_FIELDS = (1024, 4096, 256, 2, 2, 2)
_WHOLE_AGE_CURVES = prod(_FIELDS)  # these have one rate for each age; f is counted above them
_EARLY = _FIELDS[-1]


class Fields(NamedTuple):
    """Of a whole-age curve. An age of -1 is none."""

    segment: int
    birth_year: int
    select_age: int
    retirement_age: int
    early: bool
    sex: int


def curve_of(segment: Ints, birth_year: Ints, age: Floats, retires: Bools, sex: Ints) -> Ints:
    """`age` is that at selection, or where the life `retires`, at retirement; -1 is none."""
    fields = (segment, birth_year, whole_years(age) + 1, retires, scalar(0), sex)
    ticks = np.rint(part_year(age) * TICKS).astype(np.int64)
    return np.ravel_multi_index(fields, _FIELDS, mode="clip") + _WHOLE_AGE_CURVES * ticks


def in_segment(curve: Ints, segment: int) -> Ints:
    """The curve of a life of the same sex and year of birth, on that segment's ultimate rates."""
    birth_year = np.unravel_index(at_whole_age(curve), _FIELDS)[1]
    return curve_of(scalar(segment), birth_year, scalar(-1.0), scalar(False), sex_of(curve))


def at_whole_age(curve: Ints) -> Ints:
    """The curve of a life selected on the birthday before."""
    return curve % _WHOLE_AGE_CURVES


def fields_of(curve: int) -> Fields:
    segment, birth_year, age, retires, early, sex = map(int, np.unravel_index(curve, _FIELDS))
    ages = (-1, age - 1) if retires else (age - 1, -1)
    return Fields(segment, birth_year, *ages, bool(early), sex)


def sex_of(curve: Ints) -> Ints:
    """0 for a man and 1 for a woman. These two numbers are also the plain curves of the sexes."""
    return curve % 2


def segment_of(curve: Ints) -> Ints:
    return np.unravel_index(at_whole_age(curve), _FIELDS)[0]


def anniversary_of(curve: Ints) -> Floats:
    """f: how far into each year of age the duration steps. It is 0 for a life never selected."""
    return curve // _WHOLE_AGE_CURVES / TICKS


def curve_at(curve: Ints, age: Floats | Ints) -> Ints:
    """The whole-age curve whose rate the life has from this exact age."""
    is_early = part_year(age * 1.0) < anniversary_of(curve) - INSTANT
    return at_whole_age(curve) + _EARLY * is_early


class PartOfYear(NamedTuple):
    """The same part of every year of age, in which each life follows one whole-age curve.

    Times are in years since the birthday, with a row for each life.
    """

    curve: Ints
    begins: Floats
    ends: Floats

    def lived(self, time: Floats | float) -> Floats:
        """How much of the part has passed by this time."""
        return np.minimum(np.maximum(time - self.begins, 0), self.ends - self.begins)

    def uniform_deaths(self, force: Floats) -> Floats:
        """Deaths a year for each life that begins the part, if they are uniform: q / (1 - t·q)."""
        qx = -np.expm1(-force)
        return qx / (1 - self.begins * qx) if self.begins.any() else qx

    def hazard(self, force: Floats, uniform: bool, until: Floats | float = 1.0) -> Floats:
        """From the part's beginning, where `force` is the hazard of a whole year at its rate."""
        time = self.lived(until)
        return -np.log1p(-time * self.uniform_deaths(force)) if uniform else force * time


def parts_of_year(curve: Ints) -> list[PartOfYear]:
    """Before the anniversary and after it; or the whole year, if no life's rate changes in it."""
    birthday, next_birthday = scalar(0.0), scalar(1.0)
    if (curve < _WHOLE_AGE_CURVES).all():
        return [PartOfYear(curve, birthday, next_birthday)]
    anniversary = anniversary_of(curve)[:, None]
    return [
        PartOfYear(curve_at(curve, birthday), birthday, anniversary),
        PartOfYear(at_whole_age(curve), anniversary, next_birthday),
    ]
