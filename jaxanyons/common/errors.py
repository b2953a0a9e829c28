"""The one exception type of the package, and its messages. Other faults raise Python's own."""

import sys
from typing import Any


class ConvergenceError(RuntimeError):
    """A solver stopped short of its tolerance. `result` holds the best answer it reached."""

    # `result` has the type that the solver would have returned, whichever solver that is.
    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def say(kind: str, message: object) -> None:
    """One line on standard error, as the command line gives its errors, warnings and notes."""
    print(f"jaxanyons: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
