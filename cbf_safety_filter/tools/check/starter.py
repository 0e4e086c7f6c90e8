"""A commented parameter file for one robot."""

import json
import math
import os
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.fields import describe, flatten
from cbf_safety_filter.parameters.schema import CAUTIOUS_TIME_CONSTANT, DEFAULT_ACCELERATION

_WIDTH = 100
_HEADING = """\
# Safety filter parameters, in SI units and the URDF's root frame. docs/parameters.md lists them
# all. Lines that start with `##` are examples: remove the `## ` to use one.
/**:
  ros__parameters:"""
_ALWAYS = ("urdf", "joints", "rate", "mode", "margin", "servo.delay")
_JOINTS_NOTE = "Put these in the order of the controller's own `joints`, without a gripper's."
_GROUP_NOTES = {
    "servo": "How the arm follows a command. `cbf-safety-filter identify` measures it.",
    "obstacles": "Types: sphere, box, cylinder, capsule, mesh, plane and keep_in_box.",
    "attachments": "Tools and payloads that the URDF lacks, each in the frame of its link.",
}


def starter_file(robot: Robot, parameters: Parameters) -> str:
    """Return a file, in ROS's form, that builds the filter of `parameters` from any folder."""
    current, defaults = flatten(parameters), flatten(Parameters())
    current["joints"] = tuple(robot.command_names)
    for key in current.keys() & {"urdf", "srdf", "package_dirs", "scene", "limits.file"}:
        current[key] = _absolute(current[key])
    chosen = {
        key: value for key, value in current.items() if key in _ALWAYS or value != defaults.get(key)
    }
    examples = {
        key: value for key, value in _examples(robot, parameters).items() if key not in chosen
    }
    notes = {name: field.metadata["description"] for name, field in describe(Parameters)}
    notes |= {"urdf": "A URDF or xacro file.", "joints": _JOINTS_NOTE}
    if others := robot.other_joint_names:
        notes["joints"] += f" Followed, not commanded: {', '.join(others)}."
    if links := robot.links_without_inertia:
        notes["mode"] += f" The URDF has no usable inertia for {', '.join(links)}."

    order = [*_ALWAYS[:1], *dict.fromkeys(name.partition(".")[0] for name in notes)]
    tree: dict[str, Any] = {}
    for key in sorted(chosen | examples, key=lambda key: order.index(key.partition(".")[0])):
        *groups, leaf = key.split(".")
        branch = tree
        for group in groups:
            branch = branch.setdefault(group, {})
        branch[leaf] = (chosen | examples)[key]
    return "\n".join([_HEADING, *_lines(tree, "", chosen, notes | _GROUP_NOTES)]) + "\n"


def _examples(robot: Robot, parameters: Parameters) -> dict[str, Any]:
    """Return the settings to offer, commented out, by dotted name."""
    examples: dict[str, Any] = {"keep_direction": True}
    if not parameters.servo.gain:
        examples["servo.time_constant"] = CAUTIOUS_TIME_CONSTANT
    if not parameters.limits.file:
        examples["limits.file"] = "joint_limits.yaml"
    examples["limits.acceleration"] = DEFAULT_ACCELERATION
    examples["limits.velocity"] = [
        float(speed) if math.isfinite(speed) else 1.0 for speed in robot.velocity_limit
    ]
    if not parameters.obstacles:
        floor = {"type": "plane", "position": [0.0, 0.0, 0.0], "normal": [0.0, 0.0, 1.0]}
        crate = {"type": "box", "position": [0.6, 0.5, 0.1], "size": [0.3, 0.2, 0.2]}
        examples |= flatten({"obstacles": {"floor": floor, "crate": crate}})
    if not parameters.attachments:
        link = robot.description.joints[robot.command_names[-1]].child
        tool = {"link": link, "type": "sphere", "position": [0.0, 0.0, 0.1], "radius": 0.03}
        examples |= flatten({"attachments": {"payload": {**tool, "mass": 0.5}}})
    return examples


def _lines(
    tree: Mapping[str, Any], prefix: str, chosen: Mapping[str, Any], notes: Mapping[str, str]
) -> Iterator[str]:
    indent = "  " * (prefix.count(".") + 2)
    for key, value in tree.items():
        name = prefix + key
        if not prefix:
            yield ""
        comment = f"{indent}# "
        yield from textwrap.wrap(
            notes.get(name, ""), _WIDTH, initial_indent=comment, subsequent_indent=comment
        )
        is_used = any(f"{other}.".startswith(f"{name}.") for other in chosen)
        start = f"{'' if is_used else '## '}{indent}{_text(key)}:"
        if isinstance(value, dict):
            yield start
            yield from _lines(value, f"{name}.", chosen, notes)
        else:
            yield f"{start} {_text(value)}"


def _text(value: Any) -> str:
    """Return a value as YAML on one line, in a form that ROS's own parser reads the same way."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, str):
        is_plain = re.fullmatch(r"[A-Za-z_/][\w/.-]{3,}", value) and yaml.safe_load(value) == value
        return value if is_plain else json.dumps(value, ensure_ascii=False)
    return str(yaml.safe_dump(value).splitlines()[0])


def _absolute(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_absolute, value))
    is_path = value and "://" not in value and "<" not in value
    return os.path.abspath(os.path.expanduser(value)) if is_path else value
