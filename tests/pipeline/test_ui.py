"""`jointlife ui` itself, asked what its pages ask."""

import json
import os
import signal
import socket
import subprocess
import urllib.error
import urllib.request
from contextlib import suppress

import pytest

from tests.support import amount, policies, start, until

LAUNCH = """mutation($run: ExecutionParams!) {
    launchRun(executionParams: $run) { ... on LaunchRunSuccess { run { id } } } }"""
REPORT = """{ assetOrError(assetKey: {path: ["published"]}) { ... on Asset {
    assetMaterializations { metadataEntries { ... on UrlMetadataEntry { url } } } } } }"""


def fetch(url, **options):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(urllib.request.Request(url, **options), timeout=60) as response:
        return response.read().decode()


@pytest.fixture
def ask(pending):
    pending.configure("[risk]\nstandard_deviation = true", portfolio=policies(amount=2))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def ask(query, **variables):
        body = json.dumps({"query": query, "variables": variables}).encode()
        headers = {"Content-Type": "application/json"}
        with suppress(OSError):
            return json.loads(fetch(f"http://127.0.0.1:{port}/graphql", data=body, headers=headers))

    options = {"stdout": subprocess.DEVNULL, "start_new_session": True}
    ui = start("ui", pending.root, "--port", port, **options)
    try:
        until(lambda: ask("{ version }"))
        yield lambda query, **variables: ask(query, **variables)["data"]
    finally:
        os.killpg(ui.pid, signal.SIGKILL)
        ui.wait()


def test_a_launch_outlives_a_changed_configuration_and_its_report_opens(pending, ask):
    shown = [node["assetKey"] for node in ask("{ assetNodes { assetKey { path } } }")["assetNodes"]]
    assert {"path": ["risk"]} in shown
    pending.configure(portfolio=policies(amount=2))
    selector = {"repositoryLocationName": "jointlife.definitions", "jobName": "__ASSET_JOB"}
    selector |= {"repositoryName": "__repository__", "assetSelection": shown}
    run = ask(LAUNCH, run={"selector": selector})["launchRun"]["run"]["id"]
    status = f'{{ runOrError(runId: "{run}") {{ ... on Run {{ status }} }} }}'
    # The records are watched first, as each question costs the server more than a look at them.
    until(lambda: any(record.finished_at for record in pending.archive.records()[1:]))
    until(lambda: ask(status)["runOrError"]["status"] in ("SUCCESS", "FAILURE"))
    assert ask(status)["runOrError"]["status"] == "SUCCESS" and amount(pending) == 2
    assert pending.archive.current().job == "recalibration"

    (latest,) = ask(REPORT)["assetOrError"]["assetMaterializations"]
    (link,) = (entry["url"] for entry in latest["metadataEntries"] if entry)
    assert link.startswith("http://127.0.0.1:") and f"Run {run[:8]}" in fetch(link)
    server = link.rpartition("/")[0]
    for other in ("", f"{run}.json", f"{run}.duckdb", "inputs/", "../jointlife.toml"):
        with pytest.raises(urllib.error.HTTPError, match="404"):
            fetch(f"{server}/{other}")
    with pytest.raises(urllib.error.HTTPError, match="403"):
        fetch(link, headers={"Host": "elsewhere.example"})
