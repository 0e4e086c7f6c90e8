"""When commands are due, and what time it is for the filter."""

import math
from typing import Any

from cbf_safety_filter.parameters import Parameters

HEARTBEAT_PERIOD = 0.008
"""Least time between two heartbeats, s: just under a period at 100 Hz."""

_LONGEST_TAKEOVER = 0.25  # s
_LONGEST_STEP = 1.0  # s; simulated time that advances by more has jumped


def seconds(time: Any) -> float:
    """Return a message's `Time` or `Duration` in seconds."""
    return float(time.sec + time.nanosec * 1e-9)


def state_timeout(parameters: Parameters) -> float:
    """Return the age at which a joint's state is stale, s."""
    return parameters.state_timeout or max(0.1, 3.0 / parameters.rate)


def watchdog_timeout(parameters: Parameters) -> float:
    """Return how long the filter may be silent before the watchdog takes over, s."""
    return parameters.watchdog_timeout or max(0.07, 3.0 / parameters.rate)


def takeover_time(parameters: Parameters) -> float:
    """Return how long a dead filter's last velocity stands, for want of `servo.takeover`, s.

    The last heartbeat leaves with or before the last command, and the zeros travel as it did. A
    timeout that is longer than _LONGEST_TAKEOVER counts as that, or the arm could only creep.
    """
    return min(watchdog_timeout(parameters), max(_LONGEST_TAKEOVER, 3.0 / parameters.rate), 1.0)


class Pacer:
    """Lets events through at up to a rate on average.

    Demanding a whole period since the last event would drop every other one of a stream that
    comes at the rate with jitter. Here each event has a slot, and may come anywhere in it.
    """

    def __init__(self, rate: float) -> None:
        self._period = 1.0 / rate
        self._opens = -math.inf

    def admit(self, t: float) -> bool:
        """Return whether an event at `t` passes."""
        if t < self._opens:
            return False
        self._opens = max(self._opens + self._period, t + 0.25 * self._period)
        return True


class SimulatedTime:
    """Simulated time with its jumps taken out, so that it never runs backwards.

    Attributes:
        t: Seconds simulated since the first reading.
    """

    def __init__(self, rate: float) -> None:
        self.t = 0.0
        self._period = 1.0 / rate
        self._reading = math.nan
        self._read_at = -math.inf
        self._guessed = 0.0

    def read(self, reading: float, now: float) -> None:
        """Advance to a reading of the simulator's clock, taken at steady time `now`."""
        step = reading - self._reading
        if 0.0 < step <= _LONGEST_STEP:
            self.t += max(step - self._guessed, 0.0)
            self._guessed = 0.0
        else:  # a jump, or a clock that ticks less often than states come
            guess = min(now - self._read_at, self._period)
            self.t += guess
            self._guessed = self._guessed + guess if step == 0.0 else 0.0
        self._reading, self._read_at = reading, now
