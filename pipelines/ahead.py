"""A step that begins before its turn, on a thread of its own, while the run's other steps go on."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from jointlife.assets.node import Result
from jointlife.assets.reporting import Computed
from jointlife.assets.step import STEPS
from jointlife.warehouse.steps.run import Run


class Ahead:
    """The step must need nothing from those before its turn, and write no table that they read."""

    def __init__(self, run: Run, step: str, thread: Executor, then: Callable[[], object]) -> None:
        self._usual_spread, self._its_turn = run.spread, threading.Event()
        run.say(STEPS[step].doing)
        apart = replace(run, store=run.store.beside(), spread=self._spread, say=lambda text: None)
        self._future = thread.submit(self._compute, apart, step, then)

    def _spread(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """One core until its turn comes, and from then on all that the run has."""
        left = iter(items)
        for item in left:
            yield work(item)
            if self._its_turn.is_set():
                break
        yield from self._usual_spread(work, left)

    def _compute(self, apart: Run, step: str, then: Callable[[], object]) -> Result:
        with closing(apart.store):
            result = Computed(apart).of(step)
        with suppress(Exception):  # the step that needs it will try again, and report it
            then()
        return result

    def result(self) -> Result:
        self._its_turn.set()
        return self._future.result()
