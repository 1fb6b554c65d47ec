"""One run as a zip file, from which another machine can verify and repeat it."""

import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RUN_FILE, RUN_ID, RunRecord
from jointlife.warehouse.errors import InputError, StorageError
from jointlife.warehouse.files import log_of, write_with
from jointlife.warehouse.stopping import scratch

_MEMBER = re.compile(
    rf"runs/(?:{RUN_FILE.pattern}(?:\.wal)?|{RUN_ID}\.(?:json|html)|inputs/[0-9a-f]{{64}})"
)
_ABOUT = """Run {run_id} of jointlife {version}, valued at {valuation_date}.
It used {libraries}.
Its seal is {seal}.

With jointlife installed:

    jointlife verify BUNDLE.zip    checks the results and the inputs against the seal
    jointlife repeat BUNDLE.zip    computes the run again from its inputs, and compares

runs/{run_id}.html is the report, and runs/{file} opens in any DuckDB client.
The configuration is in the report and in runs/{run_id}.json. The inputs are in runs/inputs, each
under its SHA-256:

"""


def write_bundle(archive: Archive, record: RunRecord, path: Path) -> None:
    if faults := archive.faults(record):
        raise StorageError(f"run {record.run_id[:8]} is not as it was left: {'; '.join(faults)}")
    about = _ABOUT.format(
        **vars(record) | {"seal": record.seal or "absent, as it is older than seals"}
    )
    about += "".join(f"    {entry['sha256']}  {entry['file']}\n" for entry in record.inputs)
    database = archive.file_of(record)
    files = [database, log_of(database), archive.report_of(record)]
    files += [archive.inputs / digest for digest in sorted(record.hashes)]

    def write(draft: Path) -> None:
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle:
            bundle.writestr("README.txt", about)
            bundle.writestr(f"runs/{record.run_id}.json", record.model_dump_json(indent=1))
            for file in (file for file in files if file.exists()):
                bundle.write(file, file.relative_to(archive.root).as_posix())

    write_with(path, write)


@contextmanager
def unpacked(path: Path) -> Iterator[Archive]:
    """Only the files that a bundle should hold are taken out of it."""
    with scratch() as folder:
        try:
            with zipfile.ZipFile(path) as bundle:
                members = [
                    member for member in bundle.infolist() if _MEMBER.fullmatch(member.filename)
                ]
                if (size := sum(member.file_size for member in members)) > shutil.disk_usage(
                    folder
                ).free / 2:
                    raise StorageError(
                        f"{path} needs {2 * size / 1e9:,.1f} GB in {folder.parent}; "
                        "free some, or set TMPDIR"
                    )
                bundle.extractall(folder, members)
        except FileNotFoundError:
            raise InputError(f"there is no file {path}") from None
        except (zipfile.BadZipFile, EOFError, zlib.error) as error:
            raise StorageError(f"{path} is cut off or damaged ({error}); copy it again") from None
        if len((archive := Archive(folder)).records()) != 1:
            raise InputError(f"{path} is not a bundle of one run; make it with `jointlife bundle`")
        yield archive
