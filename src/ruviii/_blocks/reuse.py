"""Let the steps of one recipe share what they learn of a matrix that none of them changes."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_kept: ContextVar[dict[Hashable, tuple[object, Any]] | None] = ContextVar("kept", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def reused(source: object, what: Hashable, compute: Callable[[], T]) -> T:
    """Return `compute()`, or inside `sharing` what it gave before for this very object."""
    kept = _kept.get()
    if kept is None:
        return compute()
    key = (id(source), what)
    if key not in kept:
        # Holding the source keeps its id from being used again.
        kept[key] = (source, compute())
    _, result = kept[key]
    return result
