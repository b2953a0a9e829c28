"""The command line: a thin layer over the library. Results go to stdout, all else to stderr."""

import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from ..common.errors import ConvergenceError, say
from .parser import parse

# XLA has one exception for all its failures, so only the text tells.
XLA_OUT_OF_MEMORY = re.compile(r"(RESOURCE_EXHAUSTED|Out of memory).{0,200}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack τ
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            # Only now, so that --help does not wait for JAX.
            importlib.import_module(f".commands.{arguments.command}", __name__).run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does; Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, MemoryError, OSError, RuntimeError) as error:
        if reason := XLA_OUT_OF_MEMORY.search(str(error)):
            remedy = "Use a momentum sector, --dtype complex64, --devices or a smaller system."
            say("error", f"the device ran out of memory ({reason[0].rstrip('.')}). {remedy}")
        elif isinstance(error, RuntimeError) and not isinstance(error, ConvergenceError):
            raise  # a fault of ours or of JAX, whose traceback is needed
        else:
            say("error", str(error) or "out of memory")
        return 1
    except KeyboardInterrupt:
        say("stopped", "interrupted")
        return 130
    return 0
