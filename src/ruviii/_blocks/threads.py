"""Work on several blocks at once. Sparse products and copies use one core each, unlike BLAS.

BLAS's limit on its threads may belong to the whole process. If two threads each lowered it and put
back what they had found, the later one would put back the lowered value for good. So only one
thread at a time changes the limit, and the same thread restores it.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from threading import RLock
from typing import Any

import scipy.linalg  # noqa: F401  (loads scipy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

# Each worker holds a block and its results, so more would cost memory. BLAS gets the other cores.
MOST_WORKERS = 4

_turn = RLock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def turn_at_the_limits() -> AbstractContextManager[Any]:
    """Wait until no other thread has changed a limit. For scikit-learn, which changes them too.

    Never use it in a kernel: the thread that waits for the kernel may hold the turn.
    """
    return _turn


@contextmanager
def blas_threads(limit: int) -> Iterator[None]:
    """Limit BLAS's threads, unless it is another thread's turn. The limit only serves speed."""
    if not _turn.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=limit):
            yield
    finally:
        _turn.release()


def cores() -> int:
    """Return the number of cores that the user allows BLAS."""
    return min((library["num_threads"] for library in _blas().info()), default=1)


def map_on_threads(
    function: Callable[..., Any], arguments: Iterable[tuple[Any, ...]], alone: bool
) -> Generator[Any, None, None]:
    """Yield ``function(*each)`` in order, on as many cores as the user allows BLAS."""
    n_cores = cores()
    workers = min(n_cores, MOST_WORKERS)
    if alone or workers == 1:
        yield from (function(*each) for each in arguments)
        return
    pending: deque[Future[Any]] = deque()
    with blas_threads(n_cores // workers), ThreadPoolExecutor(workers) as pool:
        for each in arguments:
            pending.append(pool.submit(function, *each))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
