"""Two stored runs for the whole suite. A test that changes one takes a copy."""

import os

import pytest
from filelock import FileLock

from tests.pipeline.projects import BASIS, BOOK, COUPLES, GATE, ONE_FAMILY, pensions
from tests.support import Project, policies


def stored(tmp_path_factory, name, *settings, **inputs):
    """Run by the first worker that needs it, and copied by each."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / name
    folder.mkdir(exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        project = Project(folder)
        if not project.archive.current():
            project.configure(*settings, **inputs).run()
        return project.copy(tmp_path_factory.mktemp("own") / name)


@pytest.fixture(scope="session")
def one_policy(tmp_path_factory):
    return stored(tmp_path_factory, "one_policy", GATE, portfolio=pensions(1))


@pytest.fixture(scope="session")
def with_a_fit(tmp_path_factory):
    inputs = {"portfolio": BOOK, "lifetimes": COUPLES}
    return stored(tmp_path_factory, "with_a_fit", ONE_FAMILY, BASIS, **inputs)


@pytest.fixture
def gated(one_policy, tmp_path):
    """Published with an amount of 1, and with a limit on the next run's move."""
    return one_policy.copy(tmp_path / "project")


@pytest.fixture
def pending(gated):
    """Published with an amount of 1, and waiting to be run with an amount of 2 and no limit."""
    return gated.configure(portfolio=policies(amount=2))


@pytest.fixture
def fitted(with_a_fit, tmp_path):
    """Published with three policies and a fitted copula."""
    return with_a_fit.copy(tmp_path / "fitted")
