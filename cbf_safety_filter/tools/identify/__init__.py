"""`cbf-safety-filter identify`: the servo's delay, lag and gain, from a recording."""

import argparse
import dataclasses
from pathlib import Path

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.tools.bag_options import add_bag_options, chosen_parameters
from cbf_safety_filter.tools.bags import Bag, check_joints
from cbf_safety_filter.tools.identify.matching import (
    as_responses,
    check_order,
    infer_order,
    require_motion,
)
from cbf_safety_filter.tools.identify.servo import identify_servo
from cbf_safety_filter.tools.identify.text import as_yaml


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    parser.add_argument(
        "bag",
        type=Path,
        metavar="BAG",
        help="a rosbag2 of velocity or position commands and joint states",
    )
    add_bag_options(parser)


def run(arguments: argparse.Namespace) -> int:
    """Print the estimates as comments above cautious `servo` parameters."""
    parameters = chosen_parameters(arguments, Parameters())
    bag = Bag(arguments.bag)
    interface = parameters.command_interface
    if interface == "velocity":
        interface = bag.interface(arguments.command_topic)
    if interface == "effort":
        raise ParameterError(
            "Only a velocity or position servo can be identified, not effort commands."
        )
    states = bag.joint_states(arguments.state_topic)
    commands = bag.commands(arguments.command_topic)
    if interface == "position":
        commands, states = as_responses(commands, states)

    names = list(parameters.joints)
    if names:
        check_joints(names, states, commands)
    require_motion(commands, states, names)
    if names:
        check_order(commands, states, names)
    else:
        names = infer_order(commands, states)

    robot = None
    if urdf := parameters.urdf or parameters.robot_description or bag.description():
        robot = Robot.load(urdf, dataclasses.replace(parameters, joints=tuple(names)))
    result = identify_servo(commands, states, names, robot, interface)
    print(as_yaml(result, order_inferred=not parameters.joints))
    return 0
