"""The order in which a run visits its times: forwards from the start, then backwards from it."""

import numpy as np

# Propagators see only so many times ahead, so that a step costs the same however many there are.
_WINDOW = 256


class OutputTimes:
    """The distinct times of a run, and which of them have been reached.

    No step reverses direction, which in imaginary time would amplify errors. So the times reached
    always form an interval around the start.
    """

    def __init__(self, times: np.ndarray, start: float, reached: np.ndarray) -> None:
        self._order = np.argsort(times, kind="stable")
        self._sorted = times[self._order]
        self._behind = self._ahead = int(np.searchsorted(self._sorted, start))
        if len(done := np.flatnonzero(reached[self._order])):
            self._behind, self._ahead = min(self._behind, done[0]), max(self._ahead, done[-1] + 1)

    @property
    def finished(self) -> bool:
        return self._behind == 0 and not self.forwards

    @property
    def forwards(self) -> bool:
        """Whether the next time lies at or after the start."""
        return bool(self._ahead < len(self._sorted))

    def upcoming(self) -> np.ndarray:
        """The next few distinct times, in the order of their visits."""
        if self.forwards:
            return np.unique(self._sorted[self._ahead : self._ahead + _WINDOW])
        return np.unique(self._sorted[max(self._behind - _WINDOW, 0) : self._behind])[::-1]

    def reach(self, time: float) -> np.ndarray:
        """The places of `time` in the user's list, if it is the next to be visited."""
        first, last = (int(self._sorted.searchsorted(time, side)) for side in ("left", "right"))
        if first == self._ahead:
            self._ahead = last
        elif last == self._behind:
            self._behind = first
        else:
            last = first
        return self._order[first:last]
