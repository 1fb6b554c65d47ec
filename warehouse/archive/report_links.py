"""Where `jointlife ui` serves a project's reports. A browser follows no link to a file."""

import os
import zlib
from contextlib import suppress

from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RunRecord

HOST = "127.0.0.1"
# Below the ports that systems hand out to outgoing connections.
_PORTS = range(20_000, 30_000)


def keep_report_port(archive: Archive, port: int) -> None:
    archive.private.mkdir(exist_ok=True)
    (archive.private / "reports port").write_text(str(port))


def report_port(archive: Archive) -> int:
    """Each project keeps its own, as a run's link is written before any server has started."""
    with suppress(OSError, ValueError):
        if 0 < (port := int((archive.private / "reports port").read_text())) < 65536:
            return port
    port = _PORTS[zlib.crc32(os.fsencode(archive.root)) % len(_PORTS)]
    keep_report_port(archive, port)
    return port


def report_url(archive: Archive, record: RunRecord) -> str:
    return f"http://{HOST}:{report_port(archive)}/{archive.report_of(record).name}"
