"""One function for each command; each returns the exit status."""

from argparse import Namespace
from pathlib import Path

EXAMPLE = Path("example")


def project_folder(arguments: Namespace) -> Path:
    """The folder given, else the current one, else the example that `jointlife run` made in it."""
    if given := arguments.folder or arguments.project:
        return Path(given)
    if not Path("jointlife.toml").exists() and (EXAMPLE / "jointlife.toml").exists():
        return EXAMPLE
    return Path()
