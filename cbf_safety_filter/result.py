"""What a filter step returns."""

import math
from enum import Enum
from typing import NamedTuple

from cbf_safety_filter.arrays import Array


class Status(str, Enum):
    """Why the command is what it is. Compares equal to its string value."""

    OK = "ok"
    """The nominal command passed unchanged."""
    LIMITED = "limited"
    """Only a speed, acceleration or effort limit changed the nominal."""
    FILTERED = "filtered"
    """A barrier changed the nominal."""
    BLOCKED = "blocked"
    """A barrier leaves almost nothing of the nominal."""
    RECOVERING = "recovering"
    """The robot is inside a margin or past a limit, and may go no deeper."""
    INFEASIBLE = "infeasible"
    """No command meets every barrier; the one sent is no worse for any than braking."""
    INVALID_NOMINAL = "invalid_nominal"
    """The nominal was non-finite or of the wrong length."""
    INVALID_STATE = "invalid_state"
    """The position, velocity or time was non-finite, absurd or of the wrong length."""
    SOLVER_FAILED = "solver_failed"
    """The QP solver gave no usable answer."""
    INTERNAL_ERROR = "internal_error"
    """The step raised an exception."""
    STOPPED = "stopped"
    """The caller asked for a stop."""
    COUPLING_LOST = "coupling_lost"
    """The actuators have no influence on a barrier in this configuration."""
    EFFORT_EXHAUSTED = "effort_exhausted"
    """Keeping a barrier would take more effort than the limits allow."""

    def __str__(self) -> str:
        return self.value


class FilterResult(NamedTuple):
    """The outcome of one step.

    Attributes:
        command: What to send. Always finite, one value for each commanded joint. Position
            commands are empty until there has been a usable state.
        status: Why.
        limiting: The constraint that changed the nominal most, such as "forearm / table".
            Empty if none did.
        clearance: Least distance, m, from the arm's shapes to an obstacle, or the least
            value of an added barrier. Two links, or a link and what it is mounted beside, count
            once they reach their margin. Infinite with nothing to avoid, and NaN during a stop.
        energy_barrier: The least energy barrier at the measured state, J.
        correction: Euclidean distance from the nominal to the command.
        detail: The cause of a fault, in words.
    """

    command: Array
    status: Status
    limiting: str = ""
    clearance: float = math.nan
    energy_barrier: float = math.nan
    correction: float = 0.0
    detail: str = ""
