"""The rate tables, which the command line builds while it values the portfolio."""

import threading

import pytest
from jointlife.assets.node import RECALIBRATION, REVALUATION
from jointlife.engine.core.errors import ModelError
from jointlife.engine.pricing import rate_tables
from jointlife.engine.results import portfolio
from jointlife.pipelines.direct import perform
from jointlife.pipelines.session import Session

from tests.support import one, policies

SETTINGS = """
[rates]
ages = [58, 61]
terms = [10]
products = ["joint_annuity"]
[comparison]
ages = []
[history]
analysis_of_change = false
"""


@pytest.fixture
def priced(project, monkeypatch):
    monkeypatch.setattr(rate_tables, "_PAIRS", 2)
    return project.configure(SETTINGS, quick=False, portfolio=policies())


@pytest.mark.parametrize("job", [RECALIBRATION, REVALUATION])
def test_rates_built_beside_the_valuation_are_whole(priced, monkeypatch, job):
    if job == REVALUATION:
        priced.run()
    # Neither gets on unless the other has begun.
    valuing, pricing = threading.Event(), threading.Event()

    def meeting(work, own, other):
        def met(*arguments):
            own.set()
            assert other.wait(60)
            return work(*arguments)

        return met

    monkeypatch.setattr(portfolio, "value", meeting(portfolio.value, valuing, pricing))
    monkeypatch.setattr(
        rate_tables, "rate_table", meeting(rate_tables.rate_table, pricing, valuing)
    )
    rates = priced.run(job).sql("FROM premium_rates")
    assert rates.height == rates.n_unique(["age_x", "age_y", "term"]) == 4 * 4 * 2
    assert rates.filter(age_x=61, age_y=58, term=10)["single_premium"].item() == pytest.approx(
        one(age_x=61, age_y=58, term=10)["single_premium"]
    )
    assert priced.value("SELECT count(*) FROM steps WHERE step = 'premium_rates'") == 1


@pytest.mark.parametrize(("module", "work"), [(rate_tables, "rate_table"), (portfolio, "value")])
def test_a_failure_on_either_side_publishes_nothing(priced, monkeypatch, module, work):
    def fail(*_):
        raise ModelError(f"no {work}")

    monkeypatch.setattr(module, work, fail)
    record = priced.attempt()
    assert (record.status, record.reason) == ("failed", f"no {work}")
    assert priced.archive.current() is None


def test_a_renderer_that_cannot_load_is_the_failure_of_the_report(priced):
    def fail(*_):
        raise OSError("no fonts")

    session = Session(priced.root, fail, lambda text: None, load_renderer=fail)
    assert perform(session, RECALIBRATION).failures == ["could not complete report: no fonts"]
