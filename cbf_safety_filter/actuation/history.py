"""The commands already sent, and when."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import by_reference, kernel, pinned
from cbf_safety_filter.geometry.matrices import copy

LONGEST_GAP = 0.25
"""After this long without a step, s, or five periods if longer, past commands are forgotten."""

_CLOCK = np.dtype(
    [
        ("period", np.float64),
        ("last", np.float64),  # the time of the last step; NaN before the first
        ("elapsed", np.float64),  # since the one before
        ("newest", np.int64),  # index into the ring
        ("begun", np.bool_),  # a step has begun, and its command is not yet remembered
    ],
    align=True,
)


@by_reference
class History(NamedTuple):
    """A ring of past commands, and how long each stood. `clock` holds one record."""

    clock: Records
    sent: Array
    durations: Array

    def forget(self) -> None:
        """Make the next step the first."""
        self.clock["last"], self.clock["begun"] = math.nan, False

    def start_at_rest(self, t: float) -> None:
        """Take it that zeros were sent for ever, and last at `t`."""
        self.sent[:] = 0.0
        self.clock["last"], self.clock["begun"] = t, False


def new_history(size: int, period: float, delay: float) -> History:
    """Return an empty history, long enough to cover `delay`."""
    length = 2 * math.ceil(delay / period) + 64
    history = History(np.zeros(1, _CLOCK), np.zeros((length, size)), np.zeros(length))
    history.clock["period"] = period
    history.forget()
    return history


@kernel
def begin_step(t: float, history: History) -> bool:
    """Advance the clock to `t`. Return False if nothing is known of the commands before it."""
    clock = history.clock[0]
    if clock.begun:  # this step replaces one that failed
        return True
    elapsed = t - clock.last
    follows_on: bool = elapsed <= max(LONGEST_GAP, 5.0 * clock.period)
    # Time that stands still or runs backwards counts as a period, as does rounding error.
    if not follows_on or elapsed <= 0.0 or abs(elapsed - clock.period) < 0.001 * clock.period:
        elapsed = clock.period
    history.durations[clock.newest] = elapsed if follows_on else math.inf
    clock.last, clock.elapsed, clock.begun = t, elapsed, True
    return follows_on


@kernel
def row_sent(history: History, back: int) -> int:
    """Return the row in `sent` of the newest command, or of the one `back` steps before it."""
    length = len(history.durations)
    return int((history.clock[0].newest + length - back) % length)


@kernel
def mean_sent(history: History, youngest: float, oldest: float, mean: Array) -> None:
    """Write the mean of the commands that stood between two ages."""
    length = len(history.durations)
    index, age = history.clock[0].newest, 0.0
    for i in range(len(mean)):
        mean[i] = 0.0
    for step in range(length):
        end = age + history.durations[index] if step < length - 1 else math.inf
        share = (min(end, oldest) - max(age, youngest)) / (oldest - youngest)
        if share > 0.0:
            for i in range(len(mean)):
                mean[i] += share * history.sent[index, i]
        if end >= oldest:
            return
        index, age = (index + length - 1) % length, end


@pinned
@kernel
def remember(command: Array, history: History) -> None:
    """Record the command that is about to be sent, which ends the step."""
    clock = history.clock[0]
    clock.newest, clock.begun = (clock.newest + 1) % len(history.sent), False
    copy(history.sent[clock.newest], command)
