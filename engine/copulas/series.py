"""Truncated Taylor series, for the high derivatives that a nested copula's density needs.

A series is an array whose first axis holds its coefficients; one coefficient is a plain value.
"""

import numpy as np
from jointlife.engine.core.arrays import Floats


def variable(at: Floats, order: int) -> Floats:
    result = np.zeros((order + 1, *at.shape))
    result[0] = at
    result[1:2] = 1
    return result


def multiply(a: Floats, b: Floats) -> Floats:
    return np.array([sum(a[j] * b[k - j] for j in range(k + 1)) for k in range(len(a))])


def exp(a: Floats) -> Floats:
    result = np.exp(a[:1]) * np.ones_like(a)
    for k in range(1, len(a)):
        result[k] = sum(j * a[j] * result[k - j] for j in range(1, k + 1)) / k
    return result


def expm1(a: Floats) -> Floats:
    return np.concatenate([np.expm1(a[:1]), exp(a)[1:]])


def _logarithm(a: Floats, value: Floats, base: Floats) -> Floats:
    result = value * np.ones_like(a)
    for k in range(1, len(a)):
        result[k] = (a[k] - sum(j * result[j] * a[k - j] for j in range(1, k)) / k) / base
    return result


def log(a: Floats) -> Floats:
    return _logarithm(a, np.log(a[0]), a[0])


def log1p(a: Floats) -> Floats:
    return _logarithm(a, np.log1p(a[0]), 1 + a[0])
