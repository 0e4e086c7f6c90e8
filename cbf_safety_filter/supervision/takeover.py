"""How the watchdog stops a dead filter's velocity command."""

from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array

TAKEOVER_PERIOD = 0.01
"""Between two of the watchdog's velocity commands, s."""


class LastRamp(NamedTuple):
    """A velocity command, and the time in which the motors can bring it to zero along its line.

    Zeros at once would saturate them. A saturated motor no longer holds its joint, and the others
    drag that off the path which the barriers have checked.
    """

    command: Array
    duration: float

    def after(self, elapsed: float) -> Array:
        """Return what to send this long into the takeover. It is never above the ramp."""
        left = self.duration - max(elapsed, 0.0) - TAKEOVER_PERIOD
        return self.command * (left / self.duration) if left > 0.0 else np.zeros(len(self.command))
