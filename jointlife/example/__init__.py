"""The bundled example, and the starters of `jointlife init --template`."""

import textwrap
import tomllib
from importlib import resources
from pathlib import Path

import polars as pl

from jointlife.example import extracts, synthetic
from jointlife.warehouse.config.parsing import CONFIG
from jointlife.warehouse.errors import InputError

SEED = 2012
_BUNDLED = resources.files(__name__) / "files"


def _synthetic(template: str | None, life_table: pl.DataFrame) -> dict[str, pl.DataFrame]:
    match template:
        case "pensions":
            return {
                "members.csv": extracts.members(SEED),
                "history.csv": extracts.history(life_table, SEED),
                "curve.csv": extracts.curve(),
                "inflation.csv": extracts.inflation(),
            }
        case "protection":
            return {"policies.csv": extracts.protection(SEED)}
        case "research":
            return {
                "policies.csv": synthetic.cases(),
                "staff_table.csv": synthetic.staff_table(life_table),
            }
    return {
        "policies.csv": synthetic.example_policies(SEED),
        "census.csv": synthetic.census(life_table, SEED),
    }


def _about(names: list[str]) -> str:
    known = tomllib.loads((_BUNDLED / "about.toml").read_text("utf-8"))
    lines = [
        textwrap.fill(
            " ".join(known[name].split()),
            100,
            initial_indent=f"{name:17}",
            subsequent_indent=" " * 17,
        )
        for name in names
    ]
    return "\n".join(["These files are an illustration, and no basis for pricing.", "", *lines, ""])


def write_project(folder: Path, contents: dict[str, bytes]) -> None:
    """Nothing that is already in the folder is overwritten."""
    if folder.is_file():
        raise InputError(f"{folder} is a file; name a new folder")
    if taken := [name for name in sorted(contents) if (folder / name).exists()]:
        raise InputError(f"{folder} already has {', '.join(taken)}; name a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    # The configuration comes last, so that a folder that has it is complete.
    for name in sorted(contents, key=lambda name: name == CONFIG):
        (folder / name).write_bytes(contents[name])


def write_example(folder: Path, template: str | None = None) -> None:
    real = ["life_table.csv", *["couples.csv"] * (template is None)]
    contents = {name: (_BUNDLED / name).read_bytes() for name in real}
    made = _synthetic(template, pl.read_csv(contents["life_table.csv"]))
    contents |= {name: frame.write_csv().encode() for name, frame in made.items()}
    contents["ABOUT.txt"] = _about(list(contents)).encode()
    contents[CONFIG] = (_BUNDLED / f"{template or 'jointlife'}.toml").read_bytes()
    write_project(folder, contents)
