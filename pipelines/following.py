"""The process behind `follower.py`. It reads a run's results as they come, and is Dagster's run.

It answers twice, with an error or None: when the instance is open, and when the run is recorded.
"""

import gc
import os
import pickle
import queue
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from jointlife.assets.node import Result
from jointlife.pipelines.follower import Begun
from jointlife.warehouse.errors import InputError, StorageError

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


class Received:
    """Takes the command's news at once, so that the command never waits for Dagster."""

    def __init__(self, pipe: BinaryIO) -> None:
        self.news: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.results: dict[str, Result] = {}
        threading.Thread(target=self._listen, args=(pipe,), daemon=True).start()

    def _listen(self, pipe: BinaryIO) -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                self.news.put(pickle.load(pipe))
        self.news.put(None)

    def of(self, step: str, checks_only: bool) -> Result:
        while step not in self.results:
            if (news := self.news.get()) is None:
                self.news.put(None)
                return Result(failure="The command ended before this step did.")
            self.results.update([news])
        return self.results[step]


def _follow(root: Path, received: Received, answers: BinaryIO) -> None:
    from jointlife.assets.graph import Graph
    from jointlife.pipelines.instance import open_instance
    from jointlife.pipelines.jobs import fail_killed_runs, jobs_of
    from jointlife.pipelines.sqlite_files import files_kept_open

    with files_kept_open(), open_instance(root) as instance:
        pickle.dump(None, answers)
        if isinstance(begun := received.news.get(), Begun):
            fail_killed_runs(instance, begun.killed)
            job = jobs_of(Graph(begun.nodes), received).resolve_job_def(begun.job)
            job.execute_in_process(
                _QUIET,
                instance=instance,
                raise_on_error=False,
                run_id=begun.run_id,
                tags={"jointlife/from": "command line"},
            )


def main(root: Path) -> None:
    gc.disable()  # its objects nearly all live to the end
    # Dagster passes the standard streams on to its own processes, so the pipes leave them.
    pipe, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    problem: Exception | None = None
    try:
        _follow(root, Received(pipe), answers)
    except (InputError, StorageError) as error:
        problem = error
    # Dagster and each database driver raise types of their own.
    except Exception as error:
        problem = StorageError(
            f"Dagster's event log cannot be written ({getattr(error, 'orig', error)})"
        )
    with suppress(OSError):
        pickle.dump(problem, answers)
    os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
