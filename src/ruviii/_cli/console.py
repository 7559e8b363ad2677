"""Show the package's messages on standard error, with arguments spelled as flags."""

import logging
import shlex
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from .._messages import Argument, Fact, Message, listening, logger


class Console(logging.Handler):
    """Takes warnings as their listener, and the log's messages as its handler."""

    def __init__(self, flags: Collection[str]) -> None:
        super().__init__(logging.WARNING)
        self.flags = flags
        self.renamed: dict[str, str] = {}  # arguments whose flag has another name in this step
        self.warnings: list[str] = []  # as they were shown, for the report

    def as_flag(self, argument: Argument) -> str:
        name = self.renamed.get(argument.name, argument.name)
        if name not in self.flags:
            return argument.as_keyword()
        flag = name.replace("_", "-")
        if argument.value is False:
            return f"--no-{flag}"
        if argument.value is True or argument.value is ...:
            return f"--{flag}"
        values = argument.value if isinstance(argument.value, list | tuple) else [argument.value]
        return f"--{flag} {shlex.join(map(str, values))}"

    def show(self, kind: str, message: Message) -> None:
        print(f"ruviii: {kind}: {message.text(self.as_flag)}", file=sys.stderr)

    def warn_once(self, message: Message) -> None:
        text = message.text(self.as_flag)
        if text not in self.warnings:
            self.warnings.append(text)
            self.show("warning", message)

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(record.msg, Message):
            self.show("note", record.msg)
        else:
            self.show("note", Message(Fact(record.getMessage())))

    @contextmanager
    def showing_messages(self) -> Iterator[None]:
        logger.addHandler(self)
        try:
            with listening(self.warn_once):
                yield
        finally:
            logger.removeHandler(self)
