"""What a demo needs to know about a robot and its task."""

from typing import Any, NamedTuple, Protocol

from matplotlib.figure import Figure

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.sim.trace import Trace


class Verdict(NamedTuple):
    """How a run went."""

    passed: bool
    summary: str


class Scene(Protocol):
    """A robot, and a nominal controller that would wreck it.

    Attributes:
        name: Of the output folder.
        story: What is about to happen, for the user.
        robot: Taken from a filter like the node's. Building one checks the set-up, and fills the
            caches that the node reads.
        parameters: The filter's, complete with `urdf` and `joints`.
        filter_node, nominal_node: The executables.
        sensor_nodes: Further nodes that the filter needs.
        nominal_topic: The topic between the nominal and the filter.
        settings: Parameters for nodes other than the filter, by node name.
        time_limit: Seconds of the nominal's own time after which a run ends, finished or not.
    """

    name: str
    story: str
    robot: Robot
    parameters: Parameters
    filter_node: str
    nominal_node: str
    sensor_nodes: tuple[str, ...]
    nominal_topic: str
    settings: dict[str, dict[str, Any]]
    time_limit: float

    def progress(self, position: Array) -> str:
        """Describe a state in one line."""

    def is_over(self, position: Array) -> bool:
        """Tell whether there is nothing more to see."""

    def judge(self, trace: Trace) -> Verdict:
        """Judge a run from the robot's states alone."""

    def draw(self, unfiltered: Trace, filtered: Trace) -> Figure:
        """Plot both runs."""
