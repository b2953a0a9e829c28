"""The command line: a thin layer over the library. Results go to stdout, all else to stderr."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from .._errors import ConvergenceError
from .parser import parse


def _say(kind: str, message: object) -> None:
    print(f"jaxanyons: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            # Only now, so that --help does not wait for JAX.
            importlib.import_module(f".commands.{arguments.command}", __name__).run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does; Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, MemoryError, OSError, ConvergenceError) as error:
        _say("error", str(error) or "out of memory")
        return 1
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        return 130
    return 0
