"""The scene of the paper's Examples 1 and 2: an arm's tool is sent into a sphere."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter import laws
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.custom import EndEffectorSphere
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.nominal import CartesianPath, PathTracker
from cbf_safety_filter.sim.plants import ServoPlant

Waypoints = Sequence[tuple[float, float, float]]

CENTER, RADIUS = (0.5, 0.08, 0.22), 0.15
IN_AND_OUT: Waypoints = ((0.5, 0.03, 0.26), (0.5, -0.25, 0.65))
STRAIGHT_THROUGH: Waypoints = ((0.48, 0.44, 0.26),)

_URDF, _TOOL = "urdf/arm.urdf", "tool0"
_START = (-0.75, 0.65, -0.1, 0.0, 1.0, 0.0)
_SPEED, _TRACKING_GAIN = 0.65, 3.0
_GAIN, _ROTOR_INERTIA = (30.0, 30.0, 15.0, 3.0, 3.0, 3.0), 0.1
_SETTINGS = {
    "servo": {"gain": _GAIN, "rotor_inertia": _ROTOR_INERTIA, "delay": 0.0},
    "self_collision": False,
}
_ARRIVED = 0.01  # m

SCENE = (
    f"The arm is {_URDF} with {_ROTOR_INERTIA} kg m^2 of rotor inertia, under "
    f"u = G - K_vel (dq - command) with K_vel = diag({', '.join(f'{k:g}' for k in _GAIN)}) "
    f"N m s/rad and no delay. Its tool tracks straight lines at up to {_SPEED} m/s with lambda = "
    f"{_TRACKING_GAIN:g}/s. The barrier is h = |x - x_0|^2 - d^2, for a sphere of radius "
    f"{RADIUS} m. Clearance is the tool's distance from that sphere."
)


class Reach(NamedTuple):
    """One run.

    Attributes:
        times: (k,) s.
        points: (k, 3) the tool's place.
        error: (k,) its distance from where the path is at that time, m.
        arrival: When it came within 10 mm of the goal, s. Infinite if it never did.
        peak_command: The largest command to any joint, rad/s.
    """

    times: Array
    points: Array
    error: Array
    arrival: float
    peak_command: float

    @property
    def clearance(self) -> Array:
        """The tool's distance from the sphere at each time, mm. Negative inside."""
        return np.asarray(1e3 * (np.linalg.norm(self.points - CENTER, axis=1) - RADIUS))

    def cells(self) -> list[str]:
        """Return this run's part of a table's row, under `COLUMNS`."""
        return [
            f"{self.clearance.min():.1f}",
            f"{1e3 * self.error.mean():.0f}",
            f"{self.arrival:.2f}" if math.isfinite(self.arrival) else "no",
            f"{self.peak_command:.1f}",
        ]


COLUMNS = ("Least clearance, mm", "Mean error, mm", "Arrival, s", "Peak command, rad/s")


def largest_inertia() -> float:
    """Return a bound on lambda_max(D) in every pose, kg m^2."""
    return 2 * Robot.load(share_path(_URDF), load_parameters(_SETTINGS)).inertia_bound()


def filtered_reach(
    waypoints: Waypoints, duration: float, padding: float, turn: float = 0.0, **parameters: Any
) -> Reach:
    """Run behind a `SafetyFilter` with these parameters, whose d is `padding` too large.

    The base joint starts `turn` rad from its usual place.
    """
    safety = SafetyFilter.from_urdf(share_path(_URDF), {**_SETTINGS, **parameters})
    safety.add_barrier(EndEffectorSphere(safety.robot, _TOOL, CENTER, RADIUS + padding))
    return _reach(safety, waypoints, duration, None, turn)


def kinematic_reach(waypoints: Waypoints, duration: float, rate: float, alpha: float) -> Reach:
    """Run behind Lemma 2 as printed, which no mode of `SafetyFilter` is."""
    unused = SafetyFilter.from_urdf(share_path(_URDF), {**_SETTINGS, "rate": rate})
    return _reach(unused, waypoints, duration, alpha)


def _reach(
    safety: SafetyFilter,
    waypoints: Waypoints,
    duration: float,
    alpha: float | None,
    turn: float = 0.0,
) -> Reach:
    robot = safety.robot
    pose = np.array([_START[0] + turn, *_START[1:]])
    start = robot.frame_position(pose, _TOOL)
    path = CartesianPath(np.vstack((start, waypoints)), _SPEED)
    tracker = PathTracker(robot, _TOOL, path, _TRACKING_GAIN)
    sphere = EndEffectorSphere(robot, _TOOL, CENTER, RADIUS)

    def nominal(position: Array, velocity: Array, t: float) -> Array:
        wish = tracker.command(position, t)
        if alpha is None:
            return wish
        h, jacobian = sphere.evaluate(position)
        return laws.kinematic_velocity(wish, h=h, jacobian=jacobian, alpha=alpha)

    plant = ServoPlant(robot, pose, gain=_GAIN)
    trace, times, positions = simulate(safety, plant, nominal, duration, filtered=alpha is None)
    points = np.array([robot.frame_position(position, _TOOL) for position in positions])
    error = np.linalg.norm(points - [path.sample(t)[0] for t in times], axis=1)
    arrival = times[np.linalg.norm(points - path.goal, axis=1) < _ARRIVED].min(initial=math.inf)
    return Reach(times, points, error, float(arrival), float(np.abs(trace.command).max()))
