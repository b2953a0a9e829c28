"""Work on all of the host's cores. NumPy and our C++ release the GIL, so threads are enough."""

import contextlib
import functools
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import threadpoolctl

Item = TypeVar("Item")
Result = TypeVar("Result")
# The columns, and the keys, that one task takes.
_COLUMNS, _KEYS = 2**16, 2**20
# Up to this size of a matrix, threads hardly speed up LAPACK.
_SMALL_MATRIX = 256
_BLAS_LOCK = threading.RLock()


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own)

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_for(size: int) -> Iterator[None]:
    """One thread for a small matrix. The others would go on spinning, on cores that XLA needs."""
    with contextlib.ExitStack() as context:
        if size <= _SMALL_MATRIX:
            context.enter_context(_BLAS_LOCK)  # or two threads could restore each other's limit
            context.enter_context(_blas().limit(limits=1))
        yield


def spans(start: int, stop: int, length: int) -> list[tuple[int, int]]:
    """Consecutive (start, stop) pairs of at most `length`."""
    return [(i, min(i + length, stop)) for i in range(start, stop, length)]


def threaded(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on all cores, holding about one result for each at a time."""
    remaining, workers = iter(items), cores()
    running: deque[Future[Result]] = deque()
    if len(first := list(itertools.islice(remaining, 2))) < 2:
        yield from map(function, first)
        return
    with ThreadPoolExecutor(workers) as pool:
        while first:
            running.append(pool.submit(function, first.pop(0)))
        for item in remaining:
            running.append(pool.submit(function, item))
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def for_each(function: Callable[[Item], object], items: Iterable[Item]) -> None:
    """`threaded`, for a function that stores its own results."""
    deque(threaded(function, items), maxlen=0)


def batches(items: Iterator[Item]) -> Iterator[list[Item]]:
    """An item for each core at a time."""
    return iter(lambda: list(itertools.islice(items, cores())), [])


def by_spans(function: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
    """`function(slice(count))` in pieces, where its last axis has an entry for each of those."""
    first = function(slice(0, min(count, _COLUMNS)))
    result = np.empty((*first.shape[:-1], count), first.dtype)
    result[..., :_COLUMNS] = first

    def fill(span: tuple[int, int]) -> None:
        result[..., slice(*span)] = function(slice(*span))

    for_each(fill, spans(_COLUMNS, count, _COLUMNS))
    return result


def argsort(keys: np.ndarray) -> np.ndarray:
    """`np.argsort` of distinct keys. They are dealt into ranges, and each is sorted alone."""
    if len(keys) <= _KEYS:
        return np.argsort(keys)
    chunks = spans(0, len(keys), max(_KEYS, -(-len(keys) // 256)))
    sample = np.sort(keys[:: max(len(keys) // (64 * len(chunks)), 1)])
    bounds = sample[np.arange(1, len(chunks)) * len(sample) // len(chunks)]

    def dealt(span: tuple[int, int]) -> list[np.ndarray]:
        ranges = bounds.searchsorted(keys[slice(*span)]).astype(np.uint8)
        ends = np.bincount(ranges, minlength=len(chunks)).cumsum()
        return np.split(span[0] + np.argsort(ranges, kind="stable"), ends[:-1])

    def in_order(pieces: tuple[np.ndarray, ...]) -> np.ndarray:
        own = np.concatenate(pieces)
        return own.take(np.argsort(keys.take(own)))

    return np.concatenate(list(threaded(in_order, zip(*threaded(dealt, chunks), strict=True))))
