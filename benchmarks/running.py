"""`jointlife run` as a user starts it, with its time and its peak memory."""

import multiprocessing
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import psutil

from benchmarks import books
from benchmarks.books import report

COMMAND = str(Path(sys.executable).with_name("jointlife"))


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float
    folder: Path

    @property
    def stored(self) -> int:
        return (self.folder / "warehouse.duckdb").stat().st_size


def apart(work: Callable[..., Any], *arguments: object) -> Any:
    """In a process of its own, which gives its memory back."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _memory(process: psutil.Process) -> int:
    """Of the run and its workers together."""
    try:
        return sum(p.memory_info().rss for p in (process, *process.children(recursive=True)))
    except psutil.NoSuchProcess:
        return 0


def command(*arguments: str) -> tuple[float, float]:
    """Its seconds, and its peak gigabytes as seen ten times a second."""
    started, peak, quiet = time.perf_counter(), 0, subprocess.DEVNULL
    process = psutil.Popen([COMMAND, *arguments], stdout=quiet, stderr=quiet)
    while process.poll() is None:
        peak = max(peak, _memory(process))
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"jointlife {' '.join(arguments)} failed; run it to see why")
    return time.perf_counter() - started, peak / 1e9


def slow_steps(folder: Path) -> str:
    with duckdb.connect(folder / "warehouse.duckdb", read_only=True) as connection:
        steps = connection.sql("SELECT step, seconds FROM steps WHERE seconds > 1").fetchall()
    return ", ".join(f"{name} {seconds:.0f} s" for name, seconds in steps)


def new_folder(name: str, configuration: str) -> Path:
    shutil.rmtree(folder := books.WORK / name, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "jointlife.toml").write_text(configuration)
    return folder


def run(folder: Path, what: str, repeats: int = 1) -> Measured:
    """The quickest of some first runs, which is the one least disturbed by other work."""
    found = []
    for _ in range(repeats):
        shutil.rmtree(folder / "runs", ignore_errors=True)
        shutil.rmtree(folder / ".jointlife", ignore_errors=True)
        (folder / "warehouse.duckdb").unlink(missing_ok=True)
        found.append(command("run", str(folder)))
    measured = Measured(*min(found), folder)
    figures = f"{measured.seconds:.1f} s, peak {measured.gigabytes:.2f} GB, "
    figures += f"warehouse {measured.stored / 1e9:.2f} GB; {apart(slow_steps, folder)}"
    report(what, figures)
    return measured
