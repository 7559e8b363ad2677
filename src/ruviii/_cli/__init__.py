"""The `ruviii` command. It calls only public functions, and loads them only once the arguments are good."""

import shlex
import signal
import sys
import warnings
from collections.abc import Sequence

from .._messages import Argument, Fact, InputError, Message, message_of
from .arguments import parser


def command() -> int:
    """Run as a program. Only here is the process ours, so that its filters may be changed."""
    warnings.simplefilter("ignore")  # other libraries' notices are for programmers
    return main()


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)

    def as_flag(argument: Argument) -> str:
        flag = argument.name.replace("_", "-")
        if argument.name not in vars(arguments):
            return argument.as_keyword()
        if argument.value is False:
            return f"--no-{flag}"
        if argument.value is True or argument.value is ...:
            return f"--{flag}"
        return f"--{flag} {shlex.quote(str(argument.value))}"

    def say(kind: str, message: Message) -> str:
        text = message.text(as_flag)
        print(f"ruviii: {kind}: {text}", file=sys.stderr)
        return text

    # A scheduler stops a job with SIGTERM, which must tidy up as Ctrl-C does.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from .running import run

        run(arguments, say)
    except InputError as error:
        say("error", message_of(error))
        return 1
    except (OSError, MemoryError) as error:
        say("error", Message(Fact(str(error) or "There is not enough memory.")))
        return 1
    except KeyboardInterrupt:
        say("interrupted", Message(Fact("nothing was written.")))
        return 130
    finally:
        signal.signal(signal.SIGTERM, before)
    return 0
