"""Seeded combinations of terms, ages and states, against a plain calculation of every path."""

import numpy as np
import pytest

import jointlife
from tests import paths


@pytest.mark.parametrize(
    ("draw", "seed", "select"),
    [(paths.issued, 0, False), (paths.issued, 1, True), (paths.held, 1, True)],
)
def test_premiums_reserves_and_deviations(draw, seed, select, select_table):
    rng = np.random.default_rng(seed)
    cases = [draw(rng) for _ in range(12)]
    for case in cases if select and draw is paths.issued else ():
        case.policy.select = paths.SELECT
    book, products = paths.book_of(cases)
    found = jointlife.value(
        book,
        select_table if select else paths.TABLE,
        paths.INTEREST,
        paths.MODELS,
        products=products,
        standard_deviation=True,
        age="exact",
        valuation_date=paths.TODAY,
    )
    compared = 0
    for row in found.iter_rows(named=True):
        case = cases[int(row["policy_id"][1:])]
        if expected := case.expected(row["model"]):
            # The paths allow for lapses on average only. And where an end date cuts the claim
            # periods, the deviation takes two deaths in one period as one after the other.
            if case.policy.lapse or (case.policy.claims and "end_date" in case.row):
                del expected["std_dev"]
            # Only the Markov couple's death "at once" at the last age is short of exact.
            close = paths.close_to(expected, row["model"])
            assert {name: row[name] for name in expected} == close, (
                f"{row['model']} {case.row} {case.product}"
            )
            compared += 1
    assert compared > 30


@pytest.mark.parametrize("changes_table", [False, True])
def test_linked_pensions_with_cash_and_a_spouses_pension_in_deferment(changes_table):
    rng = np.random.default_rng(int(changes_table))
    cases = [paths.pension(rng, changes_table) for _ in range(8)]
    book, products = paths.book_of(cases)
    found = jointlife.value(
        book,
        paths.TABLE,
        paths.INTEREST,
        paths.MODELS | {"contingent": paths.CONTINGENT},
        products=products,
        inflation=paths.INDICES,
        increases=paths.RULES,
        mortality={n: paths.SEGMENTS[n] for n in ["widowed", *["at_work"] * changes_table]},
        before_retirement="at_work" if changes_table else None,
        standard_deviation=True,
        age="exact",
        valuation_date=paths.TODAY,
    )
    assert found.height == 5 * len(cases)
    for row in found.iter_rows(named=True):
        case = cases[int(row["policy_id"][1:])]
        expected = {name: case.expected(row["model"])[name] for name in ("reserve", "std_dev")}
        close = paths.close_to(expected, row["model"], 2e-6)
        assert {name: row[name] for name in expected} == close, f"{row} {case.row} {case.product}"
