"""What a recorded `obstacles` topic did to the scene, worked out by the node's own code."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Obstacle, Parameters
from cbf_safety_filter.parameters.fields import parse
from cbf_safety_filter.sim.trace import ObstacleChange
from cbf_safety_filter.supervision.obstacle_feed import ObstacleFeed

if TYPE_CHECKING:
    from cbf_safety_filter.filter import SafetyFilter

_TICK = 0.05  # s between the checks for expired markers, as in the node


class _Listener:
    """Takes the filter's place behind an `ObstacleFeed`, and notes what it is told."""

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        self.robot, self.parameters = robot, parameters
        self.changes: list[ObstacleChange] = []
        self.time = 0.0

    def set_obstacle(self, name: str, obstacle: Mapping[str, Any], t: float) -> None:
        parse(Obstacle, obstacle)  # refuse what the filter refuses
        self.changes.append(ObstacleChange(t, name, obstacle))

    def remove_obstacle(self, name: str) -> None:
        self.changes.append(ObstacleChange(self.time, name, None))


def obstacle_changes(
    messages: Iterable[tuple[float, Any]], robot: Robot, parameters: Parameters, end: float
) -> list[ObstacleChange]:
    """Return the changes until time `end` that these MarkerArrays make, with their lifetimes."""
    listener = _Listener(robot, parameters)
    feed = ObstacleFeed(cast("SafetyFilter", listener))

    def advance(t: float) -> None:
        while listener.time < t:
            listener.time = min(listener.time + _TICK, t)
            feed.expire(listener.time)

    for t, message in messages:
        advance(t)
        feed.read(message.markers, t, t)
    advance(end)
    return listener.changes
