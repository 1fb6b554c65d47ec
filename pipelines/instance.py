"""The project's own Dagster instance."""

import getpass
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path

import dagster as dg
from filelock import FileLock
from jointlife.warehouse.errors import InputError, StorageError


def _plain_path(home: Path) -> Path:
    """Dagster reads its home as a pattern and as part of a URL, so a name with [ ] * ? or % in it
    is reached through a link in a private temporary folder."""
    if not re.search(r"[][*?%#]", str(home)):
        return home
    folder = Path(tempfile.gettempdir()) / f"jointlife-{getpass.getuser()}"
    link = folder / hashlib.sha256(os.fsencode(home)).hexdigest()[:16]
    try:
        folder.mkdir(0o700, exist_ok=True)
        if os.name != "nt" and folder.lstat().st_uid != os.getuid():
            raise PermissionError(f"{folder} is another user's")
        if not link.is_symlink():
            link.symlink_to(home, target_is_directory=True)
    except OSError as error:
        raise InputError(
            f"Dagster cannot work under {home.parents[1]} ({error}); "
            "rename that folder without [ ] * ? % or #"
        ) from None
    return link


@contextmanager
def open_instance(root: Path) -> Iterator[dg.DagsterInstance]:
    """Also sets DAGSTER_HOME, for the processes that this one starts."""
    home = root / ".jointlife" / "dagster"
    home.mkdir(parents=True, exist_ok=True)
    projects_yaml = root / "dagster.yaml"
    wanted = (
        projects_yaml
        if projects_yaml.is_file()
        else resources.files("jointlife.pipelines") / "dagster.yaml"
    ).read_bytes()
    # Two first runs would otherwise both try to create Dagster's databases.
    with FileLock(home / "lock"):
        os.environ |= {"DAGSTER_HOME": str(_plain_path(home)), "DAGSTER_DISABLE_TELEMETRY": "1"}
        settings = home / "dagster.yaml"
        if not settings.exists() or settings.read_bytes() != wanted:
            settings.write_bytes(wanted)
        try:
            instance = dg.DagsterInstance.get()
            instance.get_run_records(limit=1)
            instance.get_asset_keys(limit=1)
        # Dagster, YAML and each database driver raise types of their own.
        except Exception as error:
            if projects_yaml.is_file():
                reason = str(error).partition("Stack Trace")[0].strip()
                raise InputError(f"dagster.yaml cannot be used: {reason}") from None
            raise StorageError(
                f"Dagster's instance cannot be opened ({error}); free some space, or delete {home}"
            ) from None
    with instance:
        yield instance
