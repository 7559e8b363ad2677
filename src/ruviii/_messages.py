"""How the package speaks to its user: errors, warnings, the log and progress bars."""

import inspect
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from types import FrameType, ModuleType
from typing import Any

logger = logging.getLogger("ruviii")
QUIET_SECONDS = 2.0


class InputError(ValueError):
    """The data or an argument cannot be used. The AnnData is left as it was."""

    __module__ = "ruviii"


class TooFewError(InputError):
    """The groups are too small for pseudo-samples."""


class RuvWarning(UserWarning):
    """There is a result, and a reason to doubt it."""

    __module__ = "ruviii"


@dataclass(slots=True)
class Settings:
    """Options for the whole package.

    Attributes
    ----------
    progress
        Show a bar for any pass over the data that lasts over two seconds.
        The environment variable ``RUVIII_PROGRESS=0`` turns it off too.
    """

    progress: bool = os.environ.get("RUVIII_PROGRESS", "1").lower() not in {"0", "false", "no", "off"}


settings = Settings()


_speaker: ContextVar[tuple[set[str], dict[str, str]] | None] = ContextVar("speaker", default=None)
# An argument in a message: `name`, or `name=value`.
ARGUMENT = re.compile(r"`([a-z_]+)(=[^`]*)?`")
NOT_ARGUMENTS = {"obs", "var", "uns", "obsm", "varm", "layers", "var_names", "join", "dask", "write_zarr", "read_lazy"}


def reword(message: str) -> str:
    """Put a step's message in the terms of the recipe that the user called.

    Arguments take the recipe's names. A cure that needs one which the recipe lacks is dropped, and in a
    statement of fact it loses its quotes. So give each cure a sentence of its own, after the facts.
    """
    if (speaker := _speaker.get()) is None:
        return message
    own, renamed = speaker
    message = ARGUMENT.sub(lambda found: f"`{renamed.get(found[1], found[1])}{found[2] or ''}`", message)
    first, *rest = re.split(r"(?<=[.?]) (?=[A-Z])", message)
    known = own | NOT_ARGUMENTS
    first = ARGUMENT.sub(
        lambda found: found[0] if found[1] in known else (found[2] or " " + found[1].replace("_", " "))[1:], first
    )
    return " ".join([first, *(text for text in rest if all(name in known for name, _ in ARGUMENT.findall(text)))])


@contextmanager
def speaking_as(recipe: Callable[..., Any], **renamed: str) -> Iterator[None]:
    """Reword the errors and warnings of a recipe's steps. `renamed` maps a step's arguments to the recipe's."""
    token = _speaker.set((set(inspect.signature(recipe).parameters), renamed))
    try:
        yield
    except InputError as error:
        error.args = (reword(str(error)),)
        raise
    finally:
        _speaker.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "ruviii":
        frame, level = frame.f_back, level + 1
    warnings.warn(reword(message), RuvWarning, stacklevel=level)


@contextmanager
def muted() -> Iterator[None]:
    """Hold back our warnings during an inner step, whose arguments the user did not choose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuvWarning)
        yield


def examples(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items for a message."""
    texts = [repr(str(item)) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def progress_bar(label: str, total: int, unit: str = "rows") -> Any:
    """Return a tqdm bar that appears only once the work has proved long."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # tqdm falls back on text
        from tqdm.auto import tqdm

    off = not settings.progress
    return tqdm(desc=label, total=total, unit=f" {unit}", delay=QUIET_SECONDS, leave=False, disable=off)


def optional_import(module: str, extra: str) -> ModuleType:
    """Import a module of an optional extra, or say what to install."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, from ruviii's {extra!r} extra. Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of ruviii.'
        ) from error
