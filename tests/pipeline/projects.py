"""The inputs and settings of the two runs that `conftest.py` stores."""

import polars as pl

from tests.support import EXAMPLE, policies

BOOK = policies(
    {"term": 20},
    {"product": "second_death", "premium_term": 10},
    {"term": 7, "frequency": 12},
    issue_date="2020-06-30",
    amount=1000,
)
COUPLES = pl.read_csv(EXAMPLE / "couples.csv")
BASIS = "interest = 0.03\nvaluation_date = 2026-12-31"
ONE_FAMILY = "[fit.copula]\nfamilies = ['frank']\norientations = ['distribution']\n"
NO_ANALYSIS = "[history]\nanalysis_of_change = false\n"
GATE = "[gate]\nmax_reserve_change = 0.05\n"


def pensions(amount):
    return policies(amount=amount, premium_term=0)
