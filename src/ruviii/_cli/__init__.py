"""The `ruviii` command.

It adjusts and tests through the public functions, and loads them only once the flags are good.
"""

import io
import signal
import sys
import warnings
from collections.abc import Sequence

from .._messages import Fact, InputError, Message, message_of
from .arguments import parser
from .console import Console

BAD_INPUT = 1
INTERRUPTED = 130  # as shells report Ctrl-C


def command() -> int:
    """Run as a program. Only here is the process ours, so that its settings may be changed."""
    warnings.simplefilter("ignore")  # other libraries' notices are for programmers
    if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack Ŵ, or a label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    return main()


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    console = Console(flags=set(vars(arguments)))
    # A scheduler stops a job with SIGTERM, which must tidy up as Ctrl-C does.
    usual_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from .running import run

        with console.showing_messages():
            run(arguments, console)
    except InputError as error:
        console.show("error", message_of(error))
        return BAD_INPUT
    except (OSError, MemoryError) as error:
        console.show("error", Message(Fact(str(error) or "There is not enough memory.")))
        return BAD_INPUT
    except KeyboardInterrupt:
        console.show("interrupted", Message(Fact("nothing was written.")))
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, usual_handler)
    return 0
