"""The one exception type of the package; other faults raise Python's own."""

from typing import Any


class ConvergenceError(RuntimeError):
    """A solver stopped short of its tolerance. `result` holds the best answer it reached."""

    # `result` has the type that the solver would have returned, whichever solver that is.
    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
