"""Serves a project's reports, and no other file, to this machine alone."""

import re
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

from jointlife.warehouse.archive.history import RUN_ID
from jointlife.warehouse.archive.report_links import HOST

_GONE = "There is no such report. A run has one once it is published or held, and while it is kept"


def report_server(runs: Path, port: int) -> ThreadingHTTPServer:
    class Reports(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            # A web page could otherwise read them, by pointing a name of its own at this machine.
            if self.headers.get("Host", "").split(":")[0] not in (HOST, "localhost"):
                return self.send_error(HTTPStatus.FORBIDDEN)
            name = re.fullmatch(rf"/({RUN_ID}\.html)", urlsplit(self.path).path)
            if not name or not (file := runs / name[1]).is_file() or file.is_symlink():
                return self.send_error(HTTPStatus.NOT_FOUND, explain=_GONE)
            page = file.read_bytes()
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", "text/html; charset=utf-8")
            self.send_header("Content-Length", str(len(page)))
            self.send_header("Cache-Control", "no-store")  # a release writes the report again
            self.end_headers()
            self.wfile.write(page)

        def log_message(self, format: str, *args: object) -> None:
            """The terminal is for Dagster's messages."""

    return ThreadingHTTPServer((HOST, port), Reports)
