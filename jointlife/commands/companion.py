"""A small process beside Dagster's: it serves the reports, opens the browser, and passes on
Dagster's messages.

After Ctrl-C it passes on no more, as each of Dagster's processes that is still loading would print
a traceback.
"""

import os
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
    while message := os.read(0, 1 << 16):
        if not stopped.is_set():
            with suppress(OSError):
                sys.stderr.buffer.write(message)
                sys.stderr.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
