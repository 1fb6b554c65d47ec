import socket

import pytest

from tests.pipeline.months import SECRET, listening
from tests.pipeline.projects import GATE, NO_ANALYSIS, pensions
from tests.support import cli, policies

NOTIFY = "[notify]\nurl_variable = 'ALERTS'\n"


@pytest.fixture
def received(monkeypatch):
    with listening() as (url, received):
        monkeypatch.setenv("ALERTS", url)
        yield received


def test_a_held_run_is_told_with_its_remedy_and_its_release_only_if_asked(gated, received):
    held = gated.configure(NO_ANALYSIS + NOTIFY + GATE, portfolio=pensions(2)).held()
    (alert,) = received
    assert alert["title"] == f"project: the valuation at {held.valuation_date} is held"
    assert "(+100.00%)" in alert["message"] and f"publish {held.run_id[:8]}" in alert["message"]
    assert cli("publish", held.run_id, "--project", gated.root)[0] == 0 and len(received) == 1
    files = (path for path in gated.root.rglob("*") if path.is_file())
    assert not [path for path in files if SECRET.encode() in path.read_bytes()]


def test_a_failed_run_names_its_file_and_no_member(project, received):
    book = policies(policy_id="NI-AB123456C", amount="lots")
    assert "lots" in project.configure(NOTIFY, portfolio=book).attempt().reason
    (alert,) = received
    assert "The fault is in portfolio.csv." in alert["message"]
    assert "AB123456C" not in str(alert) and "lots" not in str(alert)


def test_a_bad_configuration_is_told_from_the_command_line(project, received):
    assert cli("run", project.configure(NOTIFY, "intrest = 0.03").root)[0] == 2
    assert ["The fault is in jointlife.toml." in alert["message"] for alert in received] == [True]


def test_an_alert_that_cannot_be_sent_changes_no_run(gated, monkeypatch, capsys, caplog):
    # Bound and not listening, so the port is this test's and refuses.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("ALERTS", f"json://127.0.0.1:{closed.getsockname()[1]}/{SECRET}")
        gated.configure(NO_ANALYSIS + NOTIFY + "on = ['published']", portfolio=pensions(1)).run()
    printed = capsys.readouterr().err
    assert "an alert was not sent" in printed and SECRET not in printed + caplog.text
