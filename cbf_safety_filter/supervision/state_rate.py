"""Whether states come about as often as `rate` promises."""

import math


class StateRateMonitor:
    """Counts states over about a second at a time.

    Attributes:
        measured: The latest rate, Hz; NaN at first.
    """

    def __init__(self, rate: float) -> None:
        self.measured = math.nan
        self._rate = rate
        self._window = max(1.0, 10.0 / rate)
        self._start = (0.0, 0)

    def check(self, t: float, count: int) -> None:
        """Take the number of states so far."""
        start, start_count = self._start
        if start_count == 0:
            self._start = (t, count)
        elif t - start >= self._window:
            self.measured = (count - start_count) / (t - start)
            self._start = (t, count)

    def finding(self) -> str:
        """Return the shortfall in words, or nothing if there is none."""
        if self.measured < 0.6 * self._rate:
            return (
                f"Joint states come too slowly: at {self.measured:.0f} Hz, with a `rate` of "
                f"{self._rate:g} Hz."
            )
        return ""
