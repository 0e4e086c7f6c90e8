"""`cbf-safety-filter check`: what the filter makes of a URDF, before any robot moves."""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters, load_parameters
from cbf_safety_filter.sim.plant_choice import default_position
from cbf_safety_filter.tools.check.starter import starter_file
from cbf_safety_filter.tools.check.summary import summary
from cbf_safety_filter.tools.robot_options import (
    add_robot_options,
    suited_to_robot,
    with_robot_options,
)

_PICTURE_FORMATS = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    parser.add_argument("urdf", metavar="URDF", help="a URDF or xacro file")
    parser.add_argument("--params", type=Path, metavar="FILE", help="the filter's parameter file")
    add_robot_options(parser)
    parser.add_argument(
        "--position",
        type=float,
        nargs="+",
        metavar="Q",
        help="the pose to measure and draw, one number a joint; default: near zero",
    )
    parser.add_argument(
        "--picture", type=Path, metavar="FILE", help="draw the convex pieces over the meshes (.png)"
    )
    parser.add_argument(
        "--starter", type=Path, metavar="FILE", help="write a new, commented parameter file"
    )


def run(arguments: argparse.Namespace) -> int:
    """Build the filter as a node would, write the files asked for, and print the summary."""
    picture, starter = arguments.picture, arguments.starter
    if picture and picture.suffix.lower() not in _PICTURE_FORMATS:
        raise ParameterError(f"--picture must end in one of {', '.join(_PICTURE_FORMATS)}.")
    if starter and starter.exists():
        raise ParameterError(f"'{starter}' exists already. Give --starter a new file's name.")
    for path in filter(None, (picture, starter)):
        if not path.parent.is_dir():
            raise ParameterError(f"Cannot write '{path}': there is no folder '{path.parent}'.")

    parameters = with_robot_options(arguments, load_parameters(arguments.params))
    if starter:
        parameters = suited_to_robot(parameters)
    robot = Robot.load(parameters.urdf, parameters)
    names = robot.joint_names
    position = np.array(arguments.position or default_position(robot, parameters))
    if len(position) != len(names) or not np.isfinite(position).all():
        raise ParameterError(f"--position takes one number for each of: {', '.join(names)}.")

    safety = _build(robot, parameters)
    if picture:
        from cbf_safety_filter.tools.check.picture import draw  # loads Matplotlib

        draw(safety, position).savefig(picture)
    if starter:
        starter.write_text(starter_file(safety.robot, parameters), encoding="utf-8")
    print(summary(safety, position))
    for path in filter(None, (picture, starter)):
        print(f"Wrote {path}")
    return 0


def _build(robot: Robot, parameters: Parameters) -> SafetyFilter:
    if sys.stderr.isatty():
        print("Building the filter. The first time takes up to a minute.", file=sys.stderr)
    logging.disable(logging.WARNING)  # the summary lists the warnings
    try:
        return SafetyFilter(robot, parameters)
    finally:
        logging.disable(logging.NOTSET)
