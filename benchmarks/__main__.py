import importlib
import os
import platform
import shutil
import sys

from benchmarks.books import WORK

_PARTS = {
    "start": ("whole_run", "start"),
    "pensions": ("pensions", "against_bare_loop"),
    "growth": ("pensions", "growth"),
    "linked": ("pensions", "linked"),
    "movement": ("pensions", "movement"),
    "cluster": ("pensions", "cluster"),
    "whole": ("whole_run", "whole_run"),
    "hard": ("whole_run", "hard_cases"),
    "heavylight": ("pensions", "against_heavylight"),
    "lifeactuary": ("valuation", "against_life_actuary"),
    "numpy": ("valuation", "against_numpy"),
    "fits": ("fits", "against_pyvinecopulib"),
    "ranking": ("dependence", "ranking"),
    "bereavement": ("dependence", "bereavement"),
}


def _perform(module: str, function: str) -> None:
    getattr(importlib.import_module(f"benchmarks.{module}"), function)()


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(_PARTS):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose among {', '.join(_PARTS)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Measure | Result |\n|---|---|", flush=True)
    for name in sys.argv[1:] or _PARTS:
        _perform(*_PARTS[name])
    shutil.rmtree(WORK, ignore_errors=True)
