"""Running tasks here, on threads, or on a user's executor."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from typing import Any

from pymc_ms.errors import ModelError

_MOST_THREADS = 8


def cores() -> int:
    """The threads that are worth starting."""
    available = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(len(available) or os.cpu_count() or 1, _MOST_THREADS)


def run_all(task: Callable[[Any], Any], items: Iterable[Any], executor: Any) -> Iterator[Any]:
    """The results in order. ``executor`` is None, an `Executor` or a Dask client."""
    if executor is None:
        yield from map(task, items)
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise ModelError(
            f"executor= takes a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    try:
        yield from executor.map(task, items)
    except BrokenExecutor as error:
        raise ModelError(
            "A worker of the executor died, perhaps for want of memory. Start a new executor, "
            "with fewer workers, and call this again with the same seed."
        ) from error
