"""The statuses that only a node can have, beside those of `result.Status`."""

from enum import Enum
from typing import NamedTuple

from cbf_safety_filter.result import Status


class NodeStatus(str, Enum):
    """What is wrong with a node or its inputs."""

    WAITING_FOR_STATE = "waiting_for_state"
    WAITING_FOR_CONTROLLER = "waiting_for_controller"
    STATE_STALE = "state_stale"
    STATE_JUMP = "state_jump"
    NOMINAL_SILENT = "nominal_silent"
    OBSTACLE_UNPLACEABLE = "obstacle_unplaceable"
    OBSTACLES_STALE = "obstacles_stale"
    STALLED = "stalled"
    SHUTTING_DOWN = "shutting_down"


class Fault(NamedTuple):
    """A status, and its cause in words."""

    status: Status | NodeStatus
    detail: str
