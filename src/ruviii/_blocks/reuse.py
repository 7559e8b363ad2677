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
    if (kept := _kept.get()) is None:
        return compute()
    if (id(source), what) not in kept:
        kept[id(source), what] = (
            source,
            compute(),
        )  # holding the source keeps its id from being used again
    return kept[id(source), what][1]
