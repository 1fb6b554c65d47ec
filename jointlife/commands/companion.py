"""A small process beside Dagster's: it serves the reports, opens the browser, and passes on
Dagster's messages.

It leaves out each run's own events, which the UI has, so that the log has a line for each outcome.
After Ctrl-C it passes on no more, as each of Dagster's processes that is still loading would print
a traceback.
"""

import os
import re
import signal
import socket
import sys
import threading
import time
import webbrowser
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from jointlife.commands.report_server import report_server

_MESSAGE_BEGINS = re.compile(rb"(\x1b\[\d+m)?\d{4}-\d\d-\d\d |warning: |Traceback ")
_OF_A_RUN = re.compile(rb"\S+ \S+ \S+ - dagster - [A-Z]+ - \S+ - [0-9a-f-]{36} - ")


def has_browser() -> bool:
    """Without a screen, Python would start a text browser in the user's terminal."""
    return sys.platform != "linux" or any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


def _open_when_ready(address: str) -> None:
    url = urlsplit(address)
    while True:
        with suppress(OSError), socket.create_connection((url.hostname, url.port or 80), 1):
            break
        time.sleep(0.3)
    webbrowser.open(address)


def main(runs: str = "", port: str = "", *addresses: str) -> None:
    if runs:
        server = report_server(Path(runs), int(port))
        threading.Thread(target=server.serve_forever, daemon=True).start()
    stopped = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: stopped.set())
    for address in addresses:
        threading.Thread(target=_open_when_ready, args=(address,), daemon=True).start()
    is_of_a_run = False
    for line in sys.stdin.buffer:
        is_of_a_run = bool(_OF_A_RUN.match(line)) if _MESSAGE_BEGINS.match(line) else is_of_a_run
        if not (stopped.is_set() or is_of_a_run):
            with suppress(OSError):
                sys.stderr.buffer.write(line)
                sys.stderr.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
