"""A picture of an arm's two runs: each at its closest approach, and the clearance over time."""

import itertools
from collections.abc import Sequence
from typing import Any

import coal
import numpy as np
import pinocchio as pin
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.sim.bodies import Body, load_bodies
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.solids import Solid, shape_pose, shape_solids
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.demo.style import RUNS, new_figure, tidy

_AZIMUTH, _ELEVATION = -0.45, 0.25  # rad, from facing the arm across the tool's path
_ANGLES = np.linspace(0.0, 2.0 * np.pi, 64, endpoint=False)
_CIRCLE = np.column_stack((np.cos(_ANGLES), np.sin(_ANGLES)))
_ARM = {"facecolor": "#f5a55a", "edgecolor": "#8a4a12"}
_GHOST = {"facecolor": "#f6ece2", "edgecolor": "none"}
_OBSTACLE = {"facecolor": "#8d99a6", "edgecolor": "#4c5661", "alpha": 0.65}
_ON_TOP = 1e9
_PIECE = 5  # samples


_Placed = tuple[Solid, pin.SE3]


def draw_arm_runs(
    robot: Robot, parameters: Parameters, link: str, contact: ContactJudge, traces: Sequence[Trace]
) -> Figure:
    """Draw the unfiltered and the filtered run, with the path of `link`."""
    figure = new_figure()
    *panels, over_time = figure.subplots(1, 3)
    bodies = load_bodies(robot, parameters.attachments)
    paths = [np.array([robot.frame_position(q, link) for q in t.position]) for t in traces]
    camera = _camera(paths[0].mean(axis=0))
    for axes, trace, path, (label, colour) in zip(panels, traces, paths, RUNS, strict=True):
        clearance = np.array([contact.clearance(position) for position in trace.position])
        over_time.plot(trace.time, 1e3 * clearance, color=colour, label=label, linewidth=2)
        for end in (0, -1):
            _draw(axes, camera, _place(robot, bodies, trace.position[end]), _GHOST, -_ON_TOP)
        _draw(axes, camera, _place(robot, bodies, trace.position[clearance.argmin()]), _ARM)
        _draw_path(axes, path @ camera.T, colour)
        axes.set_title(label, color=colour, fontweight="bold")

    corners = np.vstack([axes.dataLim.get_points() for axes in panels])
    border = 0.1 * np.ptp(corners, axis=0).max()
    low, high = corners.min(axis=0) - border, corners.max(axis=0) + 0.3 * border
    obstacles = [
        (solid, shape_pose(obstacle))
        for obstacle in parameters.obstacles.values()
        for solid in shape_solids(obstacle)
        if not isinstance(solid.exact, coal.Halfspace)  # it would cover everything
    ]
    for axes in panels:
        _draw(axes, camera, obstacles, _OBSTACLE)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set_axis_off()
    bottom, top = over_time.get_ylim()
    over_time.axhspan(bottom, 0.0, color="#fbe9e7")
    over_time.set_ylim(bottom, top + 0.2 * (top - bottom))  # room for the legend
    tidy(over_time, "Clearance, mm (below zero is contact)")
    return figure


def _camera(target: Array) -> Array:
    """Return rows that point right, up and at the viewer."""
    azimuth = np.arctan2(target[1], target[0]) + _AZIMUTH
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0.0])
    towards = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(_ELEVATION)]) * np.cos(_ELEVATION)
    return np.array([right, np.cross(towards, right), towards])


def _place(robot: Robot, bodies: Sequence[Body], position: Array) -> list[_Placed]:
    pin.forwardKinematics(robot.model, robot.data, robot.configuration(position))
    return [(body.solid, robot.data.oMi[body.joint] * body.placement) for body in bodies]


def _draw(
    axes: Axes, camera: Array, solids: Sequence[_Placed], style: dict[str, Any], layer: float = 0.0
) -> None:
    """Fill the outline of each solid's convex hull. Nearer ones lie on top."""
    for solid, pose in solids:
        points, radius = _rounded_hull(solid.exact)
        seen = (points @ pose.rotation.T + pose.translation) @ camera.T
        rim = (seen[:, None, :2] + radius * _CIRCLE).reshape(-1, 2) if radius else seen[:, :2]
        outline = rim[ConvexHull(rim, qhull_options="QJ").vertices]
        axes.fill(*outline.T, zorder=layer + seen[:, 2].mean(), linewidth=0.8, **style)


def _draw_path(axes: Axes, seen: Array, colour: str) -> None:
    """Draw it in pieces, so that a stretch behind an obstacle does not seem to go through it."""
    for start in range(0, len(seen), _PIECE):
        x, y, depth = seen[start : start + _PIECE + 1].T
        axes.plot(x, y, color=colour, linewidth=2, solid_capstyle="round", zorder=depth.mean())
    axes.plot(*seen[[0, -1], :2].T, "o", color=colour, zorder=_ON_TOP)


def _rounded_hull(shape: Any) -> tuple[Array, float]:
    """Return points and a radius: the hull of spheres at those points is that of a coal shape."""
    if isinstance(shape, coal.Sphere):
        return np.zeros((1, 3)), shape.radius
    if isinstance(shape, coal.Box):
        return np.array(list(itertools.product((-1.0, 1.0), repeat=3))) * shape.halfSide, 0.0
    if isinstance(shape, coal.BVHModelBase):
        return np.array(shape.vertices()), 0.0
    ends = (-shape.halfLength, shape.halfLength)
    if isinstance(shape, coal.Capsule):
        return np.array([(0.0, 0.0, z) for z in ends]), shape.radius
    return np.array([(x, y, z) for x, y in shape.radius * _CIRCLE for z in ends]), 0.0
