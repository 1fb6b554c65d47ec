"""A project with a calendar, and a service that takes alerts."""

import json
import threading
from contextlib import contextmanager
from datetime import date
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from tests.support import policies

JANUARY, FEBRUARY, MARCH = date(2025, 1, 31), date(2025, 2, 28), date(2025, 3, 31)
CALENDAR = "[calendar]\nstart = 2025-01-31\nevery = 'month'\nend = 2025-12-31\n"
SECRET = "secret-token"


def monthly(project, rest="", calendar=CALENDAR):
    return project.configure(calendar + rest, portfolio=Path("members_{date:%Y-%m}.csv"))


def extract(project, day, amount, **columns):
    book = policies(amount=amount, premium_term=0, **columns)
    project.write(f"members_{day:%Y-%m}.csv", book)


@contextmanager
def listening():
    """Gives an Apprise URL, and the list of what has been sent to it."""
    received = []

    class Service(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Service) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"json://127.0.0.1:{server.server_port}/{SECRET}", received
        finally:
            server.shutdown()
