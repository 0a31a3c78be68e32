"""Work on blocks of rows side by side. NumPy releases the interpreter lock, so threads suffice."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np

_Item = TypeVar("_Item")
_MOST_THREADS = 8
# Below this many values, starting threads costs more than it saves.
WORTH_THREADS = 400_000


def thread_count() -> int:
    """The cores available, capped by OMP_NUM_THREADS as in other numerical libraries."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(limit) if limit.isdigit() else _MOST_THREADS, _MOST_THREADS))


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def own_threads(cells: int) -> Iterator[None]:
    """On large data, keep BLAS to one thread: its idle threads spin, and would take our cores."""
    if cells < WORTH_THREADS or thread_count() == 1:
        yield
        return
    with _controller().limit(limits=1, user_api="blas"):
        yield


def threaded(function: Callable[[_Item], Any], items: Sequence[_Item], cells: int) -> list[Any]:
    """``[function(item) for item in items]`` with NumPy's warnings off, for ``cells`` values in all."""

    def run(share: Sequence[_Item]) -> list[Any]:
        with np.errstate(all="ignore"):
            return [function(item) for item in share]

    count = min(thread_count(), len(items)) if cells >= WORTH_THREADS else 1
    if count <= 1:
        return run(items)
    first, *others = (
        items[j * len(items) // count : (j + 1) * len(items) // count] for j in range(count)
    )
    with ThreadPoolExecutor(count - 1) as pool:
        pending = [pool.submit(run, share) for share in others]
        return run(first) + [found for future in pending for found in future.result()]


def add(one: Any, other: Any) -> Any:
    """Add partial results: numbers, arrays, or tuples of them. None stands for nothing."""
    if one is None or other is None:
        return other if one is None else one
    if isinstance(one, tuple):
        return tuple(map(add, one, other))
    return one + other


def threaded_sum(function: Callable[[_Item], Any], items: Sequence[_Item], cells: int) -> Any:
    return reduce(add, threaded(function, items, cells), None)
