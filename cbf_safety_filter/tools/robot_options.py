"""The options that say how to read a URDF, which every subcommand with one shares."""

import argparse
import dataclasses
from itertools import compress

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters


def add_robot_options(parser: argparse.ArgumentParser) -> None:
    """Add `--package-dir`, and let `cli` put each `name:=value` in `xacro_args`."""
    parser.add_argument(
        "--package-dir",
        action="append",
        default=[],
        metavar="DIR",
        help="a folder to search for packages; may be repeated",
    )
    parser.set_defaults(xacro_args=[])
    parser.epilog = "A xacro's arguments follow its file, as in: ur.urdf.xacro ur_type:=ur5e"


def with_robot_options(arguments: argparse.Namespace, parameters: Parameters) -> Parameters:
    """Return the parameters with the command line's URDF, folders and xacro arguments."""
    assignments = (*parameters.xacro_args, *arguments.xacro_args)
    return dataclasses.replace(
        parameters,
        urdf=arguments.urdf or parameters.urdf,
        package_dirs=tuple(dict.fromkeys((*arguments.package_dir, *parameters.package_dirs))),
        xacro_args=tuple({each.partition(":=")[0]: each for each in assignments}.values()),
    )


def suited_to_robot(parameters: Parameters) -> Parameters:
    """Fill in `joints` without a gripper's, and choose `kinematic` if the URDF allows no more."""
    robot = Robot.load(parameters.urdf, parameters)
    if robot.is_gripper.any() and not parameters.joints and not _has_joint_lists(parameters):
        arm = tuple(compress(robot.command_names, ~robot.is_gripper))
        parameters = dataclasses.replace(parameters, joints=arm)
        robot = Robot(robot.description, parameters)
    if robot.has_inertia or parameters.mode != Parameters().mode or parameters.inertia.bound:
        return parameters
    reason = (
        f"The URDF gives no usable inertia for {', '.join(robot.links_without_inertia)}, so the "
        "arm's energy is unknown and the filter needs 'mode: kinematic'."
    )
    return dataclasses.replace(
        parameters, mode="kinematic", warnings=(*parameters.warnings, reason)
    )


def _has_joint_lists(parameters: Parameters) -> bool:
    """Such a list was written for all the URDF's joints, so none can be left out."""
    values = (*vars(parameters.limits).values(), *vars(parameters.servo).values())
    return any(isinstance(value, tuple) and len(value) > 1 for value in values)
