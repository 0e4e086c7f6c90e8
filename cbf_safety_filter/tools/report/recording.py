"""A rosbag2 of the filter node's topics, as a trace."""

import argparse
import dataclasses
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.fields import flatten
from cbf_safety_filter.scenes.files import add_scene
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.supervision.faults import Fault
from cbf_safety_filter.supervision.nominal import Nominal
from cbf_safety_filter.tools.bag_options import chosen_parameters
from cbf_safety_filter.tools.bags import (
    ARRAY,
    JOINT_JOG,
    JOINT_STATE,
    Bag,
    BagError,
    JointHistory,
    Signal,
    check_joints,
    latest,
)
from cbf_safety_filter.tools.identify.matching import as_responses, likeliest_order
from cbf_safety_filter.tools.report.recorded_obstacles import obstacle_changes

_STATUS = "diagnostic_msgs/msg/DiagnosticStatus"
_DIAGNOSTICS = "diagnostic_msgs/msg/DiagnosticArray"
_MARKERS = "visualization_msgs/msg/MarkerArray"
_COMMAND_GAP = 0.05  # s without a command, after which the states give the steps
_STATUS_LIFETIME = 1.5  # s; /diagnostics repeats every 0.5


def read_recording(arguments: argparse.Namespace) -> tuple[Trace, list[str]]:
    """Return a step for each command and each status, and notes on what the bag lacks."""
    bag, notes = Bag(arguments.source), list[str]()
    states = bag.joint_states(arguments.state_topic)
    commands = bag.commands(arguments.command_topic)
    parameters = chosen_parameters(arguments, Parameters())
    if not arguments.params:
        interface = bag.interface(arguments.command_topic)
        parameters = dataclasses.replace(parameters, command_interface=interface)
    if not parameters.joints:
        parameters = _with_inferred_joints(parameters, commands, states)
        notes.append("The commands' joint order was guessed from the motion: add --params.")
    if not arguments.params:
        notes.append("The obstacles of the filter's parameter file are not drawn: add --params.")
    names = [*parameters.joints, *parameters.passive_joints]
    check_joints(names, states, commands, len(parameters.passive_joints))

    statuses = _statuses(bag, arguments.status_topic, notes)
    time = _step_times(commands, states[names[0]], np.array([t for t, _ in statuses]))

    values: dict[str, Any] = (
        flatten(parameters)
        if arguments.params
        else {"command_interface": parameters.command_interface}
    )
    urdf, changes = parameters.urdf or parameters.robot_description or bag.description() or "", []
    known = list(states)
    if urdf:
        robot, parameters = add_scene(Robot.load(urdf, parameters), parameters)
        values |= flatten(parameters) if arguments.params else {}
        known = list(robot.description.joints)
        urdf, values["package_dirs"] = robot.description.xml, robot.description.packages.search_path
        names += [name for name in robot.other_joint_names if name in states]
        if topic := bag.find(
            [_MARKERS], ["/obstacles"], "--obstacle-topic", arguments.obstacle_topic
        ):
            changes = obstacle_changes(bag.messages(topic), robot, parameters, time[-1])

    trace = Trace(
        joint_names=names,
        command_names=parameters.joints,
        time=time,
        position=np.column_stack([states[name].position_at(time) for name in names]),
        velocity=np.column_stack([np.interp(time, *states[name].speeds()) for name in names]),
        nominal=_nominal(
            bag, arguments.nominal_topic, parameters, known, Signal(time, commands.at(time)), notes
        ),
        command=commands.at(time),
        **_status_columns(statuses, time),
        urdf=urdf,
        parameters=values,
        obstacle_changes=changes,
    )
    return trace, notes


def _with_inferred_joints(
    parameters: Parameters, commands: Signal, states: Mapping[str, JointHistory]
) -> Parameters:
    if parameters.command_interface == "effort":
        raise BagError("The motion does not show which joints efforts drive. Add --params.")
    if parameters.command_interface == "position":
        commands, states = as_responses(commands, states)
    return dataclasses.replace(parameters, joints=tuple(likeliest_order(commands, states)))


def _step_times(commands: Signal, states: JointHistory, statuses: Array) -> Array:
    """The arm keeps moving when commands stop, so the steps go on through every such gap."""
    silent = states.time - commands.time[latest(commands.time, states.time)] > _COMMAND_GAP
    time = np.unique(np.concatenate([commands.time, statuses, states.time[silent]]))
    return time[time >= commands.time[0]]


def _nominal(
    bag: Bag,
    chosen: str | None,
    parameters: Parameters,
    known: Iterable[str],
    steps: Signal,
    notes: list[str],
) -> Array:
    """Return the nominal in force at each step, and NaN where it was unusable or had timed out."""
    endings = ["/cmd_vel_joint", "/cmd_pos_joint", "/cmd_force"]
    topic = bag.find([ARRAY, JOINT_STATE, JOINT_JOG], endings, "--nominal-topic", chosen)
    rows = np.full(steps.values.shape, np.nan)
    if topic is None and parameters.nominal_type == "TwistStamped":
        notes.append("The nominal commands were twists, which are not plotted.")
        return rows
    if topic is None:
        notes.append("The bag has no nominal commands: record them, or add --nominal-topic.")
        return rows
    nominal = Nominal(parameters.joints, known, parameters.nominal_timeout)
    messages = deque(bag.messages(topic))
    for row, now, command in zip(rows, *steps, strict=True):
        if parameters.command_interface == "position":
            nominal.resting = command
        while messages and messages[0][0] <= now:
            t, message = messages.popleft()
            if bag.topics[topic] == ARRAY:
                nominal.read(message.data, t)
            elif bag.topics[topic] == JOINT_JOG:
                nominal.read_named(message.joint_names, message.velocities, t)
            else:
                nominal.read_named(message.name, getattr(message, parameters.command_interface), t)
        if not isinstance(current := nominal.current(now), Fault):
            row[:] = current
    return rows


def _statuses(bag: Bag, chosen: str | None, notes: list[str]) -> list[tuple[float, Any]]:
    """Return the filter's DiagnosticStatus messages: from `~/status`, else from /diagnostics."""
    found = []
    if topic := bag.find([_STATUS], ["/status"], "--status-topic", chosen):
        found = list(bag.messages(topic))
    elif topic := bag.find([_DIAGNOSTICS], ["/diagnostics"], "--status-topic", None):
        found = [(t, status) for t, array in bag.messages(topic) for status in array.status]
    found = [(t, s) for t, s in found if any(pair.key == "energy_barrier" for pair in s.values)]
    filters = sorted({status.name for _, status in found})
    if len(filters) > 1:
        raise BagError(f"'{topic}' mixes the filters {', '.join(filters)}. Record one's ~/status.")
    if found:
        notes.append(
            f"Clearance and energy barrier are the {len(found):,} samples on {topic}. "
            "Between two of them they may have been lower."
        )
    else:
        notes.append("Clearance and interventions are unknown: record the filter's ~/status.")
    return found


def _status_columns(statuses: Sequence[tuple[float, Any]], time: Array) -> dict[str, Any]:
    """Hold each status until the next, but not through the silence of a filter that has died."""
    times = np.array([-np.inf, *(t for t, _ in statuses)])
    rows = [
        {},
        *({p.key: p.value for p in each.values} | {"status": each.message} for _, each in statuses),
    ]
    index = latest(times, time)
    index[time - times[index] > _STATUS_LIFETIME] = 0
    columns: dict[str, Any] = {
        key: [rows[i].get(key, "") for i in index] for key in ("status", "limiting")
    }
    for key in ("clearance", "energy_barrier"):
        columns[key] = np.array([_number(row.get(key, "")) for row in rows])[index]
    return columns


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
