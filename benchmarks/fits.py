"""Copula fits against pyvinecopulib, each from raw ages to four fitted families."""

import numpy as np
import polars as pl
import pyvinecopulib as pv

import jointlife
from benchmarks.books import report, timed

_FAMILIES = ("clayton", "frank", "gumbel", "joe")


def _ages(size: int) -> np.ndarray:
    survival = np.array(jointlife.Copula("frank", 3.0).sample(size, np.random.default_rng(size)))
    return (10 * np.log1p(-np.log(survival) * np.exp(8.4))).T


def _by_peer(ages: np.ndarray, kinds: str) -> tuple[np.ndarray, list[pv.Bicop]]:
    if kinds == "c":
        data = pv.to_pseudo_obs(ages)
    else:
        shares = [np.cumsum(np.bincount(column + 1)) / len(column) for column in ages.T]
        data = np.column_stack(
            [s[c + top] for top in (1, 0) for s, c in zip(shares, ages.T, strict=True)]
        )
    data, copulas = np.asfortranarray(data), []
    for name in _FAMILIES:
        copula = pv.Bicop(getattr(pv.BicopFamily, name), var_types=[kinds] * 2)
        copula.fit(data, pv.FitControlsBicop(parametric_method="mle"))
        copulas.append(copula)
    return data, copulas


def _compare(measure: str, ages: np.ndarray, method: str, kinds: str) -> None:
    frame = pl.DataFrame(ages, ["age_x", "age_y"], orient="row")
    options = {"families": _FAMILIES, "orientations": ["distribution"], "method": method}
    elapsed, fits = timed(lambda: jointlife.fit_copula(frame, diagnostics=False, **options), 5)
    peer, (data, copulas) = timed(lambda: _by_peer(ages, kinds), 5 if kinds == "c" else 1)
    # The peer searches only near the sample's tau, so its elapsed likelihood judges both estimates.
    for theta, copula in zip(fits["theta"][1:], copulas, strict=True):
        theirs, copula.parameters = copula.loglik(data), np.array([[theta]])
        assert copula.loglik(data) > theirs - 0.01
    figures = f"{elapsed:.2f} s against {peer:.2f} s: {peer / elapsed:.1f} times as fast"
    report(measure, figures)


def against_pyvinecopulib() -> None:
    _compare("100,000 continuous pairs, against pyvinecopulib", _ages(100_000), "density", "c")
    _compare("1 million whole-year pairs, the same", _ages(1_000_000).astype(int), "interval", "d")
