"""How the package speaks to its user: errors, warnings, the log and progress bars.

A message is data: a fact, and cures. Wherever it names an argument, it holds an `Argument`::

    raise InputError(
        Fact(Argument("unwanted"), f" column {name!r} gives no set."),
        Cure("Use coarser ", Argument("biology"), "."),
        Cure("A lower ", Argument("min_size"), " may help."),
    )

So whoever shows it can use its own terms. A recipe calls ``unwanted`` its ``batch``, and leaves out
the last cure because it has no ``min_size``. The command spells arguments as flags. The text around
the arguments, with the user's labels in it, is never searched or changed.
"""

import inspect
import logging
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from types import FrameType, ModuleType
from typing import Any, Self, TypeAlias

logger = logging.getLogger("ruviii")
# A bar for shorter work than this would only flicker.
QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Argument:
    """An argument that a message names, perhaps with a value."""

    name: str
    value: object = ...

    def as_keyword(self) -> str:
        if self.value is ...:
            return f"`{self.name}`"
        return f"`{self.name}={self.value!r}`"

    def as_words(self) -> str:
        """Say it without the look of an argument, for a user who cannot give it."""
        return self.name.replace("_", " ") if self.value is ... else repr(self.value)


Spelling: TypeAlias = Callable[[Argument], str]


class Phrase:
    """Text, with arguments among it."""

    def __init__(self, *parts: "str | Argument | Phrase") -> None:
        self.parts: list[str | Argument] = []
        for part in parts:
            self.parts.extend(part.parts if isinstance(part, Phrase) else [part])

    def text(self, spell: Spelling = Argument.as_keyword) -> str:
        return "".join(part if isinstance(part, str) else spell(part) for part in self.parts)

    def with_each_argument(self, change: Callable[[Argument], str | Argument]) -> Self:
        return type(self)(*(part if isinstance(part, str) else change(part) for part in self.parts))


class Fact(Phrase):
    """What was found. One that names no argument may be a plain string."""


class Cure(Phrase):
    """One thing that the user can do about it."""

    @property
    def needs(self) -> set[str]:
        return {part.name for part in self.parts if isinstance(part, Argument)}


@dataclass(frozen=True)
class Message:
    fact: Phrase
    cures: tuple[Cure, ...] = ()
    topic: str = ""  # lets a caller hold back one kind of warning, which it has given already

    def text(self, spell: Spelling = Argument.as_keyword) -> str:
        return " ".join(phrase.text(spell) for phrase in (self.fact, *self.cures))

    def for_caller(self, offered: Collection[str], renamed: Mapping[str, str]) -> "Message":
        """Return the message for a caller that offers these arguments, some under other names."""

        def rename(argument: Argument) -> Argument:
            return replace(argument, name=renamed.get(argument.name, argument.name))

        def in_words_unless_offered(argument: Argument) -> str | Argument:
            return argument if argument.name in offered else argument.as_words()

        fact = self.fact.with_each_argument(rename).with_each_argument(in_words_unless_offered)
        cures = [cure.with_each_argument(rename) for cure in self.cures]
        possible = tuple(cure for cure in cures if cure.needs <= set(offered))
        return Message(fact, possible, self.topic)


class InputError(ValueError):
    """The data or an argument cannot be used. The AnnData is left as it was."""

    __module__ = "ruviii"

    def __init__(self, *parts: Any) -> None:
        if parts and all(isinstance(cure, Cure) for cure in parts[1:]):
            fact = parts[0] if isinstance(parts[0], Phrase) else str(parts[0])
            self._set_message(Message(Fact(fact), parts[1:]))
        else:  # as any other ValueError is made
            super().__init__(*parts)
            self._message = Message(Fact(str(self)))

    def _set_message(self, message: Message) -> None:
        self._message = message
        self.args = (message.text(),)


class TooFewError(InputError):
    """The groups are too small for pseudo-samples."""


def message_of(error: InputError) -> Message:
    return error._message


class RuvWarning(UserWarning):
    """There is a result, and a reason to doubt it."""

    __module__ = "ruviii"


def _show_warning(message: Message) -> None:
    """Warn, pointing at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "ruviii":
        frame = frame.f_back
        level += 1
    warnings.warn(message.text(), RuvWarning, stacklevel=level)


Listener: TypeAlias = Callable[[Message], None]
# Who gets the warnings. Each thread has its own, unlike the filters of the `warnings` module.
_listener: ContextVar[Listener] = ContextVar("listener", default=_show_warning)


def warn(fact: str | Phrase, *cures: Cure, topic: str = "") -> None:
    _listener.get()(Message(Fact(fact), cures, topic))


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Hand the warnings of this block, in this thread, to a function."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def muted(topic: str | None = None) -> AbstractContextManager[None]:
    """Hold back the warnings of an inner step: all of them, or those of one topic."""
    outer = _listener.get()

    def pass_on_other_topics(message: Message) -> None:
        if topic is not None and message.topic != topic:
            outer(message)

    return listening(pass_on_other_topics)


@contextmanager
def overheard() -> Iterator[list[str]]:
    """Collect the texts of the block's warnings, which are shown all the same."""
    outer = _listener.get()
    texts: list[str] = []

    def note_and_pass_on(message: Message) -> None:
        texts.append(message.text())
        outer(message)

    with listening(note_and_pass_on):
        yield texts


@contextmanager
def speaking_as(recipe: Callable[..., Any], **renamed: str) -> Iterator[None]:
    """Show the errors and warnings of a recipe's steps in the recipe's own terms.

    `renamed` maps a step's arguments to the recipe's.
    """
    offered = inspect.signature(recipe).parameters
    outer = _listener.get()
    try:
        with listening(lambda message: outer(message.for_caller(offered, renamed))):
            yield
    except InputError as error:
        error._set_message(message_of(error).for_caller(offered, renamed))
        raise


def examples(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items for a message."""
    texts = [repr(str(item)) for item in items]
    shown = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{shown} and {len(texts) - most:,} more"
    return shown


@dataclass(slots=True)
class Settings:
    """Options for the whole package.

    Attributes
    ----------
    progress
        In a terminal or a notebook, show a bar for any pass over the data that lasts over two
        seconds. Logs and pipes never get one. The environment variable ``RUVIII_PROGRESS=0`` turns
        it off too.
    """

    progress: bool = os.environ.get("RUVIII_PROGRESS", "1").lower() not in {
        "0",
        "false",
        "no",
        "off",
    }


settings = Settings()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _in_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def progress_bar(label: str, total: int, unit: str = "rows") -> Any:
    """Return a tqdm bar that appears only where someone watches, once the work has proved long."""
    # tqdm.auto would choose too, but it warns in a notebook that has no widgets.
    has_widgets = _in_notebook() and find_spec("ipywidgets") is not None
    tqdm = import_module("tqdm.notebook" if has_widgets else "tqdm").tqdm
    shown = settings.progress and (_in_notebook() or _in_terminal())
    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        delay=QUIET_SECONDS,
        leave=False,
        disable=not shown,
    )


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
