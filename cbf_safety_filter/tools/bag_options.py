"""The options that say which robot a bag is of, and which of its topics to read."""

import argparse
import dataclasses
from pathlib import Path

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters import Parameters, load_parameters, values
from cbf_safety_filter.tools.robot_options import add_robot_options, with_robot_options


def add_bag_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `identify` and `report` share."""
    parser.add_argument("--params", type=Path, metavar="FILE", help="the filter's parameter file")
    parser.add_argument("--urdf", metavar="FILE", help="a URDF or xacro, in place of the recorded")
    add_robot_options(parser)
    parser.add_argument(
        "--joints", nargs="+", metavar="NAME", help="the commanded joints, in the commands' order"
    )
    parser.add_argument("--state-topic", metavar="TOPIC", help="default: .../joint_states")
    parser.add_argument("--command-topic", metavar="TOPIC", help="default: .../commands")


def chosen_parameters(arguments: argparse.Namespace, default: Parameters) -> Parameters:
    """Return `--params`, else `default`, with the robot's options and `--joints` applied."""
    parameters = load_parameters(arguments.params or default)
    try:
        joints = values.names([n for word in arguments.joints or [] for n in word.split(",") if n])
    except ValueError as cause:
        raise ParameterError(f"--joints {cause}.") from None
    if joints and parameters.joints and joints != parameters.joints:
        raise ParameterError(
            f"--joints differs from the parameters' 'joints': {', '.join(parameters.joints)}."
        )
    parameters = dataclasses.replace(parameters, joints=joints or parameters.joints)
    return with_robot_options(arguments, parameters)
