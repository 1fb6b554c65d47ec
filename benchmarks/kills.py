"""Stops commands at seeded random moments, and verifies the published run after each.

    python -m benchmarks.kills [--count 100] [--seed 1] [--ctrl-c]

Half of the kills fall anywhere in a command, and half in its last moments, while it publishes.
"""

import argparse
import contextlib
import io
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import duckdb
import polars as pl
from jointlife.warehouse.archive.archive import Archive

from benchmarks import books
from benchmarks.running import COMMAND
from jointlife.cli import main as jointlife

_ENDING = 1.0  # seconds
_CONFIGURATION = """
[inputs]
life_table = "life_table.csv"
portfolio = "policies.csv"
[basis]
interest = 0.03
[rates]
products = []
[history]
keep_runs = 3
"""


def _quietly(*arguments: object) -> tuple[int, str]:
    with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
        return jointlife(list(map(str, arguments))), said.getvalue()


class Trial:
    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        _quietly("init", folder)
        (folder / "jointlife.toml").write_text(_CONFIGURATION)
        self.folder, self.archive = folder, Archive(folder)
        self.policies = pl.read_csv(folder / "policies.csv", infer_schema=False)

    def start(self, kind: str, size: int) -> subprocess.Popen[str]:
        """Each run has another book, so a mixture of two runs would show."""
        self.policies.head(size).write_csv(self.folder / "policies.csv")
        words = kind.split()
        if kind == "publish":
            kept = (own for own in self.archive.records() if own.file and own.status == "published")
            words.append(next(kept).run_id)
        return subprocess.Popen(
            [COMMAND, *words, self.folder],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )

    def seconds_of(self, kind: str) -> float:
        started, process = time.monotonic(), self.start(kind, 200)
        output = process.communicate()[0]
        if process.returncode:
            sys.exit(f"`jointlife {kind}` failed:\n{output}")
        return time.monotonic() - started

    def faults(self) -> list[str]:
        status, said = _quietly("verify", "--project", self.folder)
        with duckdb.connect(self.archive.link, read_only=True) as connection:
            ((held, valued),) = connection.sql(
                "SELECT (SELECT count(*) FROM policies), (SELECT count(*) FROM valuation)"
            ).fetchall()
        return [said] * bool(status) + [f"{valued} of {held} are valued"] * (held != valued)

    def untidiness(self, output: str) -> list[str]:
        """What Ctrl-C, unlike a kill, must not leave."""
        records = self.archive.records()
        reports = {self.archive.report_of(own) for own in records if own.file}
        found = [
            f"{path.name} is stray" for path in set(self.archive.runs.glob("*.html")) - reports
        ]
        found += [f"{own.run_id} shows as running" for own in records if own.status == "running"]
        return found + [output] * ("Traceback" in output or self.archive.work.exists())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--ctrl-c", action="store_true", help="instead of SIGKILL")
    options = parser.parse_args()
    chance, trial = random.Random(options.seed), Trial(books.WORK / f"kills_{options.seed}")
    trial.seconds_of("run")
    seconds = {kind: trial.seconds_of(kind) for kind in ("run", "run --revalue", "publish")}
    ended, stopped = Counter[str](), 0
    while stopped < options.count:
        kind, before = chance.choices(list(seconds), (3, 1, 1))[0], trial.archive.linked()
        moment = seconds[kind] - chance.uniform(0, chance.choice([seconds[kind] - 0.1, _ENDING]))
        started, process = time.monotonic(), trial.start(kind, chance.randint(100, 300))
        try:
            process.wait(moment)
            seconds[kind] = time.monotonic() - started  # the machine has become faster
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGINT if options.ctrl_c else signal.SIGKILL)
        output = process.communicate()[0]
        faults = trial.faults() + (trial.untidiness(output) if options.ctrl_c else [])
        if faults or process.returncode not in (0, 130, -signal.SIGKILL, -signal.SIGINT):
            sys.exit(
                "\n".join([f"`jointlife {kind}`, stopped at {moment:.2f} s:", output, *faults])
            )
        if process.returncode:
            stopped += 1
            swapped = trial.archive.linked() != before
            ended[f"{kind}, {'after' if swapped else 'before'} the swap"] += 1
            seconds[kind] += 0 if swapped else 0.03  # or slower, and its ending is out of reach
    trial.seconds_of("run")
    if faults := trial.faults() + trial.untidiness(""):
        sys.exit("\n".join(["After a last whole run:", *faults]))
    print(f"The published run was whole and verified after each of {stopped} stops.")
    print("\n".join(f"{count:4}  {what}" for what, count in sorted(ended.items())))
    shutil.rmtree(trial.folder)


if __name__ == "__main__":
    main()
