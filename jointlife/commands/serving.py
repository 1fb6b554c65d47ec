"""`ui` and `daemon`: this process becomes Dagster's, so that stopping it stops everything."""

import os
import socket
import subprocess
import sys
from argparse import Namespace
from importlib import metadata
from pathlib import Path
from typing import NoReturn

from jointlife.commands import companion, project_folder
from jointlife.pipelines import alerts, config
from jointlife.pipelines.instance import open_instance
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.report_links import HOST, keep_report_port, report_port
from jointlife.warehouse.config.cron import never_fires
from jointlife.warehouse.errors import InputError


def _become(root: Path, greeting: str, beside: list[str], script: str, *options: str) -> NoReturn:
    """`beside` has the companion's arguments."""
    with open_instance(root):
        os.environ["JOINTLIFE_PROJECT"] = str(root)
    # Away from the project, whose own folders must not be imported as packages.
    (empty := Path(os.environ["DAGSTER_HOME"]) / "empty").mkdir(exist_ok=True)
    os.chdir(empty)
    print(f"{greeting}\nPress Ctrl+C to stop.", flush=True)
    entry = metadata.entry_points(group="console_scripts")[script]
    start = f"import sys, {entry.module} as cli; sys.argv[0] = '{script}'; cli.{entry.attr}()"
    command = [sys.executable, "-W", "ignore:Function `dev_command`", "-c", start, *options]
    command += ["-m", "jointlife.definitions", "--log-level", "warning"]
    # The daemon replaces its code server every minute, and each warns as it ends.
    command += ["--code-server-log-level", "error"]
    beside = [sys.executable, "-m", companion.__name__, *beside]
    messages = subprocess.Popen(beside, stdin=subprocess.PIPE).stdin
    assert messages is not None
    if os.name == "nt":
        # There, exec starts a second process and returns the prompt at once.
        sys.exit(subprocess.call(command, stderr=messages))
    os.dup2(messages.fileno(), sys.stderr.fileno())
    os.execv(sys.executable, command)


def _root(arguments: Namespace) -> Path:
    """Whatever would keep the schedule or an alert silent is said now, while somebody looks."""
    project = config.load(project_folder(arguments))
    notify, cron = project.settings.notify, project.settings.automation.schedule
    for why in filter(None, [never_fires(cron), notify and alerts.why_unsendable(notify)]):
        print(f"warning: {why}", file=sys.stderr)
    return project.root


def _why_unusable(port: int) -> str | None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        return f"port {port} cannot be used ({error.strerror})"
    return None


def _port_for_reports(archive: Archive, chosen: int | None, taken: int) -> int:
    """The project's own, which its earlier runs' links name, unless that is not to be had."""
    port = chosen or report_port(archive)
    if why := f"port {port} is the UI's" if port == taken else _why_unusable(port):
        if chosen:
            raise InputError(f"{why}; choose another with --reports-port")
        with socket.create_server((HOST, 0)) as free:
            port = free.getsockname()[1]
        print(f"warning: {why}, so earlier runs' report links need {port} in its place")
    keep_report_port(archive, port)
    return port


def ui(arguments: Namespace) -> int:
    if why := _why_unusable(arguments.port):
        raise InputError(f"{why}; choose another with --port")
    archive = Archive(_root(arguments))
    port = _port_for_reports(archive, arguments.reports_port, arguments.port)
    # Dagster's own first page lists only the runs that it launched, so begin at the graph.
    graph = f"http://{HOST}:{arguments.port}/asset-groups/jointlife"
    opens = sys.stdout.isatty() and not arguments.no_browser and companion.has_browser()
    greeting = f"Dagster's UI is starting at {graph}\nIts links to reports go to {HOST}:{port}."
    beside = [str(archive.runs), str(port), *[graph] * opens]
    options = ("dev", "--host", HOST, "--port", str(arguments.port))
    _become(archive.root, greeting, beside, "dagster", *options)


def daemon(arguments: Namespace) -> int:
    root = _root(arguments)
    _become(root, "The schedule and the sensor are starting.", [], "dagster-daemon", "run")
