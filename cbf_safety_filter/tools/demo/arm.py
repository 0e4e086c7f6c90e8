"""An arm whose tool is sent along a straight line through an obstacle."""

import dataclasses
from functools import partial

from matplotlib.figure import Figure

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters, load_parameters
from cbf_safety_filter.parameters.companions import CartesianNominalParameters
from cbf_safety_filter.parameters.fields import keys, parse
from cbf_safety_filter.parameters.files import read_values
from cbf_safety_filter.parameters.sections import for_node
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.nominal import CartesianPath, PathTracker
from cbf_safety_filter.sim.plant_choice import default_position
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.demo.arm_picture import draw_arm_runs
from cbf_safety_filter.tools.demo.scene import Verdict

AT_GOAL = 0.005  # m
_EXTRA_TIME = 8.0  # s beyond the path's own, for an arm that the filter delays


def line_tracker(robot: Robot, start: Array, path: CartesianNominalParameters) -> PathTracker:
    """Return the controller that `cartesian_nominal` runs from `start`."""
    points = [*robot.frame_position(start, path.link), *path.waypoints]
    return PathTracker(robot, path.link, CartesianPath(points, path.speed), path.tracking_gain)


class ArmScene:
    """A `Scene`. Contact is judged on the URDF's own geometry, between samples too.

    Args:
        start: The joint positions to start from.
        path: For `cartesian_nominal`.
        must_arrive: Whether missing the goal is a failure. A filter is no planner, so in an
            arbitrary scene it is not.
    """

    filter_node = "safety_filter"
    nominal_node = "cartesian_nominal"
    sensor_nodes: tuple[str, ...] = ()
    nominal_topic = "cmd_vel_joint"

    def __init__(
        self,
        name: str,
        story: str,
        robot: Robot,
        parameters: Parameters,
        start: Array,
        path: CartesianNominalParameters,
        must_arrive: bool,
    ) -> None:
        self.name, self.story, self.robot, self.parameters = name, story, robot, parameters
        self.settings = {
            "sim_robot": {"initial_position": start.tolist(), "delay": parameters.servo.delay},
            self.nominal_node: {
                "link": path.link,
                "waypoints": path.waypoints,
                "speed": path.speed,
            },
        }
        self.start, self.link = start, path.link
        self._tracker = line_tracker(robot, start, path)
        self.time_limit = self._tracker.path.duration + _EXTRA_TIME
        self._must_arrive = must_arrive
        self._contact = ContactJudge(
            robot, parameters.obstacles, parameters.attachments, parameters.srdf
        )

    @classmethod
    def shipped(cls) -> "ArmScene":
        """Return the scene of arm_demo.launch.py."""
        urdf = str(share_path("urdf/arm.urdf"))
        parameters = dataclasses.replace(load_parameters(share_path("config/arm.yaml")), urdf=urdf)
        path = read_values(
            share_path("config/arm_path.yaml"),
            keys(CartesianNominalParameters),
            partial(for_node, node=f"/{cls.nominal_node}"),
        )
        robot = SafetyFilter.from_urdf(urdf, parameters).robot
        return cls(
            "arm",
            "A six-axis arm is told to move its tool straight through a ball.",
            robot,
            parameters,
            default_position(robot, parameters),
            parse(CartesianNominalParameters, path),
            must_arrive=True,
        )

    def progress(self, position: Array) -> str:
        """Give the clearance and the distance left."""
        return (
            f"clearance {1e3 * self._contact.clearance(position):5.0f} mm, "
            f"goal {1e3 * self._tracker.distance_to_goal(position):4.0f} mm away"
        )

    def is_over(self, position: Array) -> bool:
        """Tell whether the tool is at its goal."""
        return self._tracker.distance_to_goal(position) < AT_GOAL

    def judge(self, trace: Trace) -> Verdict:
        """Look for contact with an obstacle or with itself, and at where the tool ended."""
        closest = self._contact.sweep(trace.time, trace.position)
        inner = self._contact.self_sweep(trace.time, trace.position)
        if inner.clearance <= 0.0 < closest.clearance:
            closest = inner
        safe = closest.clearance > 0.0
        miss = self._tracker.distance_to_goal(trace.position[-1])
        arrived = miss < AT_GOAL
        summary = (
            f"{'no contact' if safe else 'CONTACT'}, least clearance "
            f"{1e3 * closest.clearance:.1f} mm ({closest.link} / {closest.other}); "
        )
        if arrived:
            summary += f"goal reached after {trace.time[-1]:.1f} s"
        else:
            summary += f"ended {1e3 * miss:.0f} mm from the goal"
        return Verdict(safe and (arrived or not self._must_arrive), summary)

    def draw(self, unfiltered: Trace, filtered: Trace) -> Figure:
        """Show each run at its closest approach, and the clearance over time."""
        runs = (unfiltered, filtered)
        return draw_arm_runs(self.robot, self.parameters, self.link, self._contact, runs)
