"""Where batches are computed: on this machine, or on a `dask.distributed` cluster."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jointlife.engine.estimation.sample import Mapper
from jointlife.pipelines.memory import keep_freed_memory
from jointlife.pipelines.workers import two_processes
from jointlife.warehouse.config.settings import Compute
from jointlife.warehouse.errors import InputError, StorageError


def _in_order(
    submit: Callable[..., Any],
    wait: Callable[[Any], Any],
    window: int,
    work: Callable[[Any], Any],
    items: Iterable[Any],
) -> Iterator[Any]:
    """At most `window` items are out at once, which bounds memory. Results are taken once each,
    in order, so a task that a cluster repeats can neither be lost nor counted twice."""
    pending: deque[Any] = deque()
    for item in items:
        pending.append(submit(work, item))
        if len(pending) >= window:
            yield wait(pending.popleft())
    while pending:
        yield wait(pending.popleft())


def require_cluster_extra(options: Compute) -> None:
    if (options.workers or options.scheduler) and not find_spec("distributed"):
        raise InputError(
            "[compute] workers and scheduler need the cluster extra; install jointlife[cluster]"
        )


def _connect(stack: ExitStack, options: Compute, scratch: Path) -> Any:
    require_cluster_extra(options)
    import distributed

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    target: Any = options.scheduler
    if options.workers:
        target = distributed.LocalCluster(
            n_workers=options.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(scratch),
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(target)
    try:
        client = distributed.Client(target, timeout=options.connect_seconds, set_as_default=False)
        stack.callback(client.close)
        client.wait_for_workers(
            options.workers or 1, timeout=max(options.connect_seconds, 30 if options.workers else 0)
        )
        client.run(keep_freed_memory)
    except (OSError, ValueError) as error:
        raise InputError(
            f"compute.scheduler: cannot use the scheduler at {options.scheduler} ({error}); "
            "start it and its workers, correct the address, or remove it to compute here"
        ) from None
    return client


def _from_cluster(client: Any, patience: float, future: Any) -> Any:
    import distributed

    while True:
        try:
            return future.result(timeout=max(patience, 30))
        except TimeoutError:
            if not client.nthreads():
                raise StorageError(
                    "the cluster has no workers left; start some and run again"
                ) from None
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise StorageError(
                f"the cluster lost a batch for good ({type(error).__name__}); check the scheduler, "
                "or lower compute.batch_size if workers run out of memory"
            ) from None


def _on(pool: Executor, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Two batches are computed while the last is written."""
    return _in_order(pool.submit, lambda future: future.result(), 3, work, items)


def _on_processes(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    with two_processes() as pool:
        yield from _on(pool, work, items)


@contextmanager
def spreading(options: Compute, scratch: Path) -> Iterator[tuple[Mapper, Mapper]]:
    """The way to spread a short step's work, and a long one's."""
    with ExitStack() as stack:
        if options.workers or options.scheduler:
            client = _connect(stack, options, scratch)
            window = 2 * sum(client.nthreads().values())
            wait = partial(_from_cluster, client, options.connect_seconds)
            yield (partial(_in_order, partial(client.submit, pure=False), wait, window),) * 2
        else:
            keep_freed_memory()
            threads = ThreadPoolExecutor(2)
            stack.callback(threads.shutdown, cancel_futures=True)
            yield partial(_on, threads), _on_processes
