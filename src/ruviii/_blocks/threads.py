"""Work on several blocks at once. Sparse products and copies use one core each, unlike BLAS."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads scipy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController, threadpool_limits

# Each worker holds a block and its results, so more would cost memory. BLAS gets the other cores.
MOST_WORKERS = 4


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads(limit: int) -> AbstractContextManager[Any]:
    return _blas().limit(limits=limit)


def cores() -> int:
    """Return the number of cores that the user allows BLAS."""
    return min((library["num_threads"] for library in _blas().info()), default=1)


def in_order(
    function: Callable[..., Any], arguments: Iterable[tuple[Any, ...]], alone: bool
) -> Generator[Any, None, None]:
    """Yield ``function(*each)`` in order, on as many cores as the user allows BLAS."""
    workers = min(cores(), MOST_WORKERS)
    if alone or workers == 1:
        yield from (function(*each) for each in arguments)
        return
    pending: deque[Future[Any]] = deque()
    with blas_threads(cores() // workers), ThreadPoolExecutor(workers) as pool:
        for each in arguments:
            pending.append(pool.submit(function, *each))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def one_thread() -> AbstractContextManager[Any]:
    """For many small steps, where the idle threads of BLAS and of OpenMP only fight for the cores."""
    import sklearn.cluster  # noqa: F401  (loads its OpenMP, so that the limit reaches it)

    return threadpool_limits(1)
