"""Finding the files that a setting names."""

import glob
import re
from dataclasses import dataclass
from pathlib import Path

from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError

_SUFFIXES = {".csv", ".tsv", ".txt", ".gz", ".parquet", ".xlsx", ".xlsm", ".xls", ".ods", ".xml"}


@dataclass(frozen=True)
class File:
    """The name that the user knows, and where its bytes are."""

    name: str
    path: Path


def _is_data(path: Path) -> bool:
    # Excel leaves a ~$ lock file beside an open workbook.
    return path.is_file() and not path.name.startswith((".", "~$"))


def find_files(source: Source, root: Path, setting: str) -> list[File]:
    """The files that a path, folder or pattern stands for, in order of name."""
    place = root / source.path
    if place.is_file():
        return [File(source.path, place)]
    if place.is_dir():
        inside = (path for path in place.iterdir() if path.suffix.lower() in _SUFFIXES)
        names = [str(Path(source.path) / path.name) for path in inside]
    else:
        # Path.glob takes no absolute pattern.
        names = glob.glob(source.path, root_dir=root, recursive=True)  # noqa: PTH207
    files = [File(name, root / name) for name in sorted(names) if _is_data(root / name)]
    if not files and re.fullmatch(r"-?\d*[.,]?\d+", source.path):
        number = source.path.replace(",", ".")
        raise InputError(f"{setting} is in quotes, so it names a file; write {number} without them")
    if not files:
        raise InputError(
            f"{source.path}: no such file, or no data file there; correct {setting} in "
            "jointlife.toml (paths are relative to that file)"
        )
    return files
