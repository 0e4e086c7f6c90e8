"""Set-up shared by the nodes that work beside the filter and read its parameter file."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

from rclpy.node import Node

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.nodes.common.arguments import split_arguments
from cbf_safety_filter.nodes.common.description import find_urdf
from cbf_safety_filter.nodes.common.ros_parameters import declare
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.companions import Companion
from cbf_safety_filter.parameters.fields import Schema, keys, parse
from cbf_safety_filter.parameters.files import read_values
from cbf_safety_filter.parameters.sections import FILTER_NODES, Section


def declare_beside_filter(node: Node, schema: type[Schema]) -> tuple[Schema, Parameters]:
    """Return the node's own parameters, and those of the filter in its namespace.

    The files need not describe a filter. For a key that both have, the node's value stands in both.
    """
    filters = [f"{node.get_namespace().rstrip('/')}/{name}" for name in FILTER_NODES]

    def select(sections: Sequence[Section]) -> list[Section]:
        return [section for section in sections if any(map(section.matches, filters))]

    given: dict[str, Any] = {}
    for path in split_arguments(sys.argv).parameter_files:
        given |= read_values(path, keys(Parameters), select)
    common = set(keys(schema)) & set(keys(Parameters))
    own = declare(node, schema, {key: given[key] for key in common if key in given})
    shared = dataclasses.replace(
        parse(Parameters, given), **{key: getattr(own, key) for key in common}
    )
    return own, shared


def load_robot(node: Node, own: Companion, shared: Parameters) -> Robot:
    """Return the robot as the filter sees it."""
    return Robot.load(find_urdf(node, own.urdf, own.robot_description), shared)
