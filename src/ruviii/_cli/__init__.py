"""The `ruviii` command. It calls only public functions, and loads them only once the arguments are good."""

import re
import signal
import sys
from collections.abc import Sequence

from .._messages import InputError
from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)

    def say(kind: str, message: object) -> str:
        def as_flag(found: re.Match[str]) -> str:
            if found[1] not in vars(arguments):
                return found[0]
            return (
                "--no-log"
                if found[0] == "`log=False`"
                else f"--{found[1].replace('_', '-')}{(found[2] or '').replace('=', ' ')}"
            )

        text = re.sub(r"`(\w+)(=[^`]*)?`", as_flag, str(message))
        print(f"ruviii: {kind}: {text}", file=sys.stderr)
        return text

    # A scheduler stops a job with SIGTERM, which must tidy up as Ctrl-C does.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from .running import run

        run(arguments, say)
    except (InputError, OSError, MemoryError) as error:
        say("error", str(error) or "There is not enough memory.")
        return 1
    except KeyboardInterrupt:
        say("interrupted", "nothing was written.")
        return 130
    finally:
        signal.signal(signal.SIGTERM, before)
    return 0
