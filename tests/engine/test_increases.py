"""A cap put into `Increases.index` alone must reach every result, by every route."""

import shutil
from contextlib import closing

import numpy as np
import pytest
from jointlife.engine.contracts.increases import Increases
from jointlife.warehouse.store.store import Store

import jointlife
from tests.support import TABLE, Project, policies, survival

RATE, CAP, TERM, V = 0.1, 1.3, 12, 1 / 1.03
YEARS = np.arange(TERM + 1)
INDEX = np.minimum((1 + RATE) ** YEARS, CAP)
CHAIN = """
[risk]
standard_deviation = true
[models.plain]
kind = "independent"
[models.chain]
kind = "multistate"
states = ["alive", "dead"]
intensities = { "alive->dead" = { life_table = 1 } }
[products.income]
annuity = { alive = 1 }
"""
# One annuity, before the cap binds and after, on each route to its reserves by year. A multiplier
# that is not exactly 1 keeps a policy from the commutation columns.
BOOK = policies(
    *(
        {"policy_id": f"{route} {duration}", "duration": duration} | row
        for duration in (1, 5)
        for route, row in {
            "commutation": {},
            "annuities": {"multiplier_x": 1 + 1e-13, "age_y": 57},
            "projection": {"multiplier_x": 1 + 1e-13},
            "chain": {"product": "income"},
        }.items()
    ),
    product="life_annuity",
    age_y=None,
    term=TERM,
    premium_term=1,
    indexation=RATE,
)


def expected_payments(duration):
    """By year from that duration, for a man who is then alive."""
    return INDEX[duration:TERM] * survival("M", 60 + duration, YEARS[: TERM - duration])


def reserve(duration):
    return expected_payments(duration) @ V ** YEARS[: TERM - duration]


@pytest.fixture(scope="module", autouse=True)
def capped():
    uncapped = Increases.index
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Increases, "index", lambda self, time: np.minimum(uncapped(self, time), CAP))
        yield


@pytest.fixture(scope="module")
def run(capped, tmp_path_factory):
    basis = "interest = 0.03\nvaluation_date = 2027-01-01"
    return Project(tmp_path_factory.mktemp("capped")).configure(CHAIN, basis, portfolio=BOOK).run()


def test_todays_reserves(run):
    found = run.sql("SELECT reserve FROM valuation ORDER BY duration")["reserve"]
    assert found.to_list() == pytest.approx([reserve(1)] * 4 + [reserve(5)] * 4)


def test_reserves_by_year_on_every_route(run):
    assert run.value("SELECT count(DISTINCT policy_no) FROM reserve_years") == 4
    assert run.value("SELECT count(DISTINCT policy_no) FROM policy_payments") == 4
    rows = run.sql("FROM reserves WHERE state IN ('both', 'alive') AND duration > 0")
    assert rows.height == BOOK.height * TERM
    assert rows["reserve"].to_list() == pytest.approx([reserve(d) for d in rows["duration"]])


def test_a_stream_stored_with_its_rate_alone_compounds_at_it(run, tmp_path):
    path = shutil.copy(run.archive.link, tmp_path / "old.duckdb")
    with closing(Store.for_writing(path)) as store:
        store.execute("ALTER TABLE streams DROP index_by_year")
        store.execute("UPDATE warehouse_format SET version = 2")
    with closing(Store.for_writing(path)) as store:
        indices = store.query("SELECT index_by_year FROM streams WHERE growth > 0").to_series()
    assert indices.to_list() == [pytest.approx((1 + RATE) ** np.arange(201))] * 2


def test_thieles_equations(run):
    rows = run.sql("FROM thiele_reserves WHERE state = 'alive' AND duration > 0")
    assert rows.height == 2 * TERM
    assert rows["reserve"].to_list() == pytest.approx([reserve(d) for d in rows["duration"]])


def test_cash_flows(run):
    found = run.sql("SELECT benefits FROM liability_cashflows ORDER BY period")["benefits"]
    expected = expected_payments(1) + np.append(expected_payments(5), np.zeros(4))
    assert found.to_list() == pytest.approx(4 * expected)


def test_standard_deviations(run):
    alive = survival("M", 61, YEARS[: TERM - 1])
    chance, paid = -np.diff(alive, append=0), np.cumsum(INDEX[1:TERM] * V ** YEARS[: TERM - 1])
    found = run.sql("SELECT std_dev FROM policy_risk WHERE policy_id LIKE '% 1'")["std_dev"]
    assert found.to_list() == pytest.approx([np.sqrt(chance @ (paid - reserve(1)) ** 2)] * 4)


@pytest.mark.parametrize("stated", [{}, {"amount": None, "current_amount": INDEX[1]}])
def test_the_working_from_an_amount_at_issue_or_today(stated):
    working = jointlife.explain(policies(BOOK.row(0, named=True) | stated), TABLE, 0.03)
    assert working["amount"].to_list() == pytest.approx(INDEX[1:TERM])
