"""An arm that moves a part along a shelf, which the filter knows only through a camera."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pinocchio as pin
from matplotlib.figure import Figure

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.parameters import Attachment, load_parameters
from cbf_safety_filter.parameters.fields import flatten, parse
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim import pick
from cbf_safety_filter.sim.camera import with_camera
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.demo.scene import Verdict
from cbf_safety_filter.tools.demo.style import RUNS, new_figure, tidy

_AT_GOAL = 0.005  # m
_CLOUD_TIMEOUT = 5.0  # s; the demo's clock waits for a busy machine, and timeouts do not


class PickScene:
    """A `Scene`. The filter is told of the floor, the part and where it is to go."""

    name = "pick"
    story = (
        "An arm moves a part to the next bay of a shelf, on a path that cuts through the divider.\n"
        "The filter sees the shelf only through a depth camera."
    )
    filter_node = "safety_filter"
    nominal_node = "pick_nominal"
    nominal_topic = "cmd_vel_joint"
    sensor_nodes: tuple[str, ...] = ("pick_camera",)
    time_limit = 30.0

    def __init__(self) -> None:
        shipped = load_parameters(share_path("config/arm.yaml"))
        urdf = share_path("urdf/arm.urdf").read_text(encoding="utf-8")
        urdf = with_camera(urdf, "base_link", pick.CAMERA_FRAME, pick.CAMERA_POSE)
        values = flatten(dataclasses.replace(shipped, obstacles={})) | {
            "robot_description": urdf,
            "tool_frame": pick.TOOL,
            "obstacles": {"floor": flatten(shipped.obstacles["floor"]), "part": pick.PICKED},
            "attachments": {"cup": pick.CUP},
            "point_clouds": {"camera": {"topic": pick.CAMERA_TOPIC, "timeout": _CLOUD_TIMEOUT}},
        }
        self.parameters = load_parameters(values)
        self.robot = SafetyFilter.from_urdf(urdf, self.parameters).robot
        self.settings: dict[str, dict[str, Any]] = {
            "sim_robot": {"initial_position": pick.START.tolist(), "delay": shipped.servo.delay}
        }

    def progress(self, position: Array) -> str:
        """Say where the tool is."""
        return (
            "tool at " + " ".join(f"{1e3 * value:4.0f}" for value in self._tool(position)) + " mm"
        )

    def is_over(self, position: Array) -> bool:
        """Tell whether the tool has withdrawn from the part's new place."""
        return math.dist(self._tool(position), pick.END) < _AT_GOAL

    def judge(self, trace: Trace) -> Verdict:
        """Look for contact with the shelf, by the arm or the part, and at where the part ended."""
        closest = min(
            judge.sweep(trace.time[steps], trace.position[steps])
            for judge, steps in self._legs(trace)
        )
        safe = closest.clearance > 0.0
        summary = (
            f"{'no contact' if safe else 'CONTACT'}, least clearance "
            f"{1e3 * closest.clearance:.1f} mm ({closest.link} / {closest.other}); "
        )
        if len(trace.attachment_changes) < 2:
            return Verdict(False, summary + "the part was not put down")
        path = np.array([self._part(trace, q) for q in trace.position[_held(trace)]])
        miss = math.dist(path[-1], pick.PLACED["position"])
        summary += f"part put down {1e3 * miss:.1f} mm from its place"
        if (depth := pick.PLACED["position"][2] - path[:, 2].min()) > _AT_GOAL:
            summary += f", after being pressed {1e3 * depth:.0f} mm into the board"
        return Verdict(safe and max(miss, depth) < _AT_GOAL, summary)

    def draw(self, unfiltered: Trace, filtered: Trace) -> Figure:
        """Show the part's path over the cloud from above, and the clearance over time."""
        figure = new_figure()
        above, over_time = figure.subplots(1, 2)
        for *_, points in filtered.cloud_changes[-1:]:
            x, y, z = points[(points[:, 2] > 0.25) & (points[:, 2] < 0.55)].T
            above.scatter(y, x, s=2, c=np.where(z > 0.3, "#4c5661", "#d5dae0"), linewidths=0)
        for trace, (label, colour) in zip((unfiltered, filtered), RUNS, strict=True):
            clearance = np.zeros(len(trace.time))
            for judge, steps in self._legs(trace):
                clearance[steps] = [judge.clearance(q) for q in trace.position[steps]]
            over_time.plot(trace.time, 1e3 * clearance, color=colour, label=label, linewidth=2)
            if trace.attachment_changes:
                path = np.array([self._part(trace, q) for q in trace.position[_held(trace)]])
                above.plot(path[:, 1], path[:, 0], color=colour, linewidth=2)
        above.set(aspect="equal", title="The part's centre, and the cloud, from above")
        above.invert_xaxis()
        above.set_axis_off()
        over_time.axhline(0.0, color="#4c5661", linewidth=0.8)
        tidy(over_time, "Clearance from the shelf, mm (below zero is contact)")
        return figure

    def _legs(self, trace: Trace) -> Iterator[tuple[ContactJudge, slice]]:
        """Yield a judge for the steps before, while and after the part is held.

        The part may touch the board on which it stands.
        """
        held, tools = _held(trace), self.parameters.attachments
        empty = ContactJudge(self.robot, pick.SHELF, tools)
        yield empty, slice(0, max(held.start, 1))
        if held.stop > held.start:
            board = dataclasses.replace(pick.SHELF["board"], allowed_links=("part",))
            part = parse(Attachment, trace.attachment_changes[0].obstacle)
            shelf = pick.SHELF | {"board": board}
            yield ContactJudge(self.robot, shelf, {**tools, "part": part}), held
        if held.stop < len(trace.time):
            yield empty, slice(held.stop, None)

    def _tool(self, position: Array) -> Array:
        return self.robot.frame_position(position, pick.TOOL)

    def _part(self, trace: Trace, position: Array) -> Array:
        held, robot = parse(Attachment, trace.attachment_changes[0].obstacle), self.robot
        pin.framesForwardKinematics(robot.model, robot.data, robot.configuration(position))
        return np.array(robot.data.oMf[robot.frame_id(held.link)].act(np.array(held.position)))


def _held(trace: Trace) -> slice:
    """Return the steps in which the part is held."""
    times = [change.time for change in trace.attachment_changes] + [math.inf] * 2
    return slice(*np.searchsorted(trace.time, times[:2]).tolist())
