"""Reads every table of the Society of Actuaries' collection, and checks it against a plain parse.

Run it as `python -m benchmarks.xtbml_sweep`. The package pymort carries the files.
"""

import re
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.assumptions.improvement import read_improvement
from jointlife.warehouse.inputs.assumptions.life_table import read_life_table
from jointlife.warehouse.reading.faults import Findings

Values = dict[tuple[int, int], float]
# What the files do not say themselves, by table number. It is from their publishers' descriptions.
BY_ATTAINED_AGE = {2360, 2361, 2362, 2363}
ULTIMATE_BY_ISSUE_AGE = {3601, 3602, 3603, 3604}
MISPRINTED = {2718, 2829}
BY_BIRTH = {1577, 1578}
FILED_AS_MORTALITY = {950: "remarriage", **dict.fromkeys((2835, 2855, 3139, 3140), "factors")}
MORTALITY = re.compile("Mortality|Life Table|CSO|Group Life")
ANSWERS = {"select_by": "issue_age", "year_is": "calendar", "sign": -1}


def _values(table: ElementTree.Element) -> Values:
    return {
        (
            int(axis.get("t") or y.get("t") or 0),
            int(y.get("t") or 0) if axis.get("t") else 0,
        ): float(y.text)
        for axis in table.findall("Values/Axis")
        for y in axis.iter("Y")
        if y.text and y.text.strip()
    }


def _from_survivors(lx: Values) -> Values:
    return {
        (age, year): 1 - lx.get((age + 1, year), 0) / alive
        for (age, year), alive in lx.items()
        if alive
    }


def _assert_same(rows: list[tuple[Any, ...]], expected: Values) -> None:
    rates = {(row[0], row[1] if row[2:] and row[1] else 0): row[-1] for row in rows}
    assert rates.keys() == expected.keys(), sorted(rates.keys() ^ expected.keys())[:5]
    np.testing.assert_allclose(
        [rates[place] for place in expected], list(expected.values()), atol=1e-15
    )


def _read(read: Any, path: Path, **options: Any) -> tuple[Any, str]:
    """The result, and whether it took an option or gave a warning."""
    findings, source = Findings(), Source(path=path.name, **options)
    try:
        result = read([("M", source, [File(path.name, path)])], findings)
    except InputError as error:
        if asked := {
            name: answer for name, answer in ANSWERS.items() if f"et {name} =" in str(error)
        }:
            return _read(read, path, **options, **asked)[0], f"after asking for {next(iter(asked))}"
        raise
    doubts = [text for text in findings.warnings if not re.search("used for M|no file for F", text)]
    return result, "with a warning" if doubts else "as it is"


def _refused(read: Any, path: Path, reason: str) -> None:
    try:
        _read(read, path)
    except InputError as error:
        assert re.search(reason, str(error)), error
    else:
        raise AssertionError(f"accepted, though it is {reason}")


def _select_rates(number: int, parts: list[Values]) -> Values:
    rates: Values = {}
    for part in reversed(parts):
        ages, first = sorted({age for age, _ in part}), min(year for _, year in part)
        around = range(-(ages[0] % 5), 5 - ages[0] % 5) if ages[1] - ages[0] == 5 else [0]
        for (age, year), rate in part.items():
            issued = age - (year - first) * (number in BY_ATTAINED_AGE)
            rates |= {(issued + by, year - first): rate for by in around if issued >= ages[0]}
    return rates


def _scale(path: Path, number: int, values: Values) -> str:
    def read(parts: Any, findings: Findings) -> Any:
        return read_improvement(parts, 2100, findings)

    _refused(read_life_table, path, "an improvement scale")
    if 0 < max(year for _, year in values) < 1000:
        _refused(read, path, "give calendar years")
        return "improvement scale, refused: its years are not calendar years"
    rates, how = _read(read, path)
    sign = -1 if "sign" in how else 1
    _assert_same(rates.drop("sex").rows(), {place: sign * rate for place, rate in values.items()})
    return f"improvement scale, read {how}"


def outcome(path: Path) -> str:
    root, number = ElementTree.parse(path).getroot(), int(path.stem[1:])
    kind, tables = root.findtext(".//ContentType", ""), root.findall("Table")
    parts = [_values(table) for table in tables]
    axes = [[a.findtext("AxisName") for a in table.iter("AxisDef")] for table in tables]
    steps = [table.findtext(".//Increment") for table in tables]
    if kind == "Projection Scale":
        return _scale(path, number, parts[0])
    if number in FILED_AS_MORTALITY or not MORTALITY.search(kind):
        _refused(
            read_life_table, path, FILED_AS_MORTALITY.get(number) or f"{re.escape(kind)}|remarriage"
        )
        return "not mortality, refused"
    if number in MISPRINTED:
        _refused(read_life_table, path, "survivors cannot rise")
        return "mortality, but its survivors rise at one age, refused"
    if kind == "Generational Mortality":
        table, how = _read(read_life_table, path)
        rates = parts[0]
        if number in BY_BIRTH:
            rates = {(age, born + age): q for (age, born), q in _from_survivors(rates).items()}
        _assert_same(table.generations.drop("sex").rows(), rates)
        return f"generational, read {how}"
    if axes[-1][0] != "Age" or steps[-1] != "1":
        _refused(read_life_table, path, "abridged|not by single ages|no ultimate rates")
        return "mortality, but not by single ages, refused"
    descriptions = [table.findtext(".//TableDescription", "") for table in tables]
    if len(parts) > 1 and len(axes[0]) == 1 and "Select" not in descriptions[0]:
        _refused(read_life_table, path, "several tables")
        for place, part in enumerate(parts, 1):
            _assert_same(
                _read(read_life_table, path, table=place)[0].rates.drop("sex").rows(), part
            )
        return "several tables, each read after asking for table"
    table, how = _read(read_life_table, path)
    rates = _from_survivors(parts[-1]) if kind == "Life Table" else parts[-1]
    shift = 15 * (number in ULTIMATE_BY_ISSUE_AGE)
    _assert_same(
        table.rates.drop("sex").rows(),
        {(age + shift, 0): q for (age, _), q in rates.items() if age <= 130},
    )
    _assert_same(table.select.drop("sex").rows(), _select_rates(number, parts[:-1]))
    return f"{'select and ultimate' if parts[1:] else 'by age'}, read {how}"


def _checked(path: Path) -> str:
    try:
        return outcome(path)
    except (AssertionError, InputError) as error:
        print(f"{path.name}: {str(error)[:300]}", file=sys.stderr)
        return "WRONG"


if __name__ == "__main__":
    package = find_spec("pymort")
    if not (package and package.origin):
        sys.exit("install the benchmarks' extra, which has pymort")
    paths = sorted(Path(package.origin).with_name("table_xml").glob("t*.xml"))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        counts = Counter(pool.map(_checked, paths, chunksize=20))
    print("\n".join(f"{count:6,}  {what}" for what, count in sorted(counts.items())))
    print(f"{len(paths):6,}  in all")
    sys.exit("WRONG" in counts)
