"""MoveIt's joint_limits.yaml, and the file of the same form that ros2_control and UR use."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from cbf_safety_filter.errors import ParameterError, suggest
from cbf_safety_filter.model.description import Description, locate
from cbf_safety_filter.parameters import values
from cbf_safety_filter.parameters.yaml_text import parse_yaml
from cbf_safety_filter.text_files import read_text

MAX_FILE_BYTES = 2**20

_KEYS = {  # the limit that each key narrows, and the flag that can turn it off
    "min_position": ("lower", "has_position_limits"),
    "max_position": ("upper", "has_position_limits"),
    "soft_lower_limit": ("lower", "has_soft_limits"),
    "soft_upper_limit": ("upper", "has_soft_limits"),
    "max_velocity": ("velocity", "has_velocity_limits"),
    "max_acceleration": ("acceleration", "has_acceleration_limits"),
    "max_deceleration": ("acceleration", "has_deceleration_limits"),
    "max_jerk": ("jerk", "has_jerk_limits"),
    "max_effort": ("effort", "has_effort_limits"),
}
_NO_LIMITS = ("angle_wraparound", "k_position", "k_velocity")


class Limits(NamedTuple):
    """The limits of one joint; infinite where there is none."""

    lower: float = -math.inf
    upper: float = math.inf
    velocity: float = math.inf
    acceleration: float = math.inf
    jerk: float = math.inf
    effort: float = math.inf

    def narrowed(self, other: "Limits") -> "Limits":
        """Return the limits that keep both."""
        return Limits(max(self.lower, other.lower), *map(min, self[1:], other[1:]))


def read_limits(file: str, description: Description) -> tuple[dict[str, Limits], list[str]]:
    """Return the limits of each joint that the file lists, and warnings on what is not used."""
    path = locate(file, description.packages)
    text = read_text(path, MAX_FILE_BYTES, ParameterError)
    warnings: list[str] = []
    try:
        entries = _find_block(parse_yaml(text))
        if not entries:
            raise ParameterError("It has no 'joint_limits' with an entry for each joint.")
        unknown = [name for name in entries if name not in description.joints]
        if len(unknown) == len(entries):
            raise ParameterError(
                f"It names no joint of the URDF. For '{unknown[0]}': "
                + suggest(unknown[0], description.joints)
            )
        limits = {name: _read_entry(name, entry, warnings) for name, entry in entries.items()}
    except ParameterError as cause:
        raise ParameterError(f"'limits.file' ({path}): {cause}") from None
    if unknown:
        warnings.append(f"'limits.file' names joints that the URDF lacks: {', '.join(unknown)}.")
    return limits, warnings


def _find_block(document: Any) -> Mapping[str, Any] | None:
    """The block may stand at the top, or under a node's name as in a ROS parameter file."""
    if not isinstance(document, Mapping):
        return None
    if isinstance(block := document.get("joint_limits"), Mapping):
        return block
    return next(filter(None, map(_find_block, document.values())), None)


def _read_entry(joint: str, entry: Any, warnings: list[str]) -> Limits:
    if not isinstance(entry, Mapping):
        raise ParameterError(f"'{joint}' must hold keys such as 'max_velocity'.")
    known = [*_KEYS, *dict.fromkeys(flag for _, flag in _KEYS.values()), *_NO_LIMITS]
    limits = Limits()
    for key in entry:
        if key not in known:
            warnings.append(f"'{joint}.{key}' in 'limits.file' is not used. {suggest(key, known)}")
        if key not in _KEYS:
            continue
        limit, flag = _KEYS[key]
        if flag in entry and not _convert(values.flag, joint, flag, entry):
            continue
        value = _convert(values.number, joint, key, entry)
        if limit not in ("lower", "upper"):
            value = abs(value)  # a deceleration is written as a negative number
            if value == 0:
                warnings.append(f"'{joint}.{key}' in 'limits.file' is zero, and is not used.")
                continue
        limits = limits.narrowed(Limits(**{limit: value}))
    return limits


def _convert(convert: values.Converter, joint: str, key: str, entry: Mapping[str, Any]) -> Any:
    try:
        return convert(entry[key])
    except ValueError as cause:
        raise ParameterError(f"'{joint}.{key}' ({entry[key]!r:.40}) {cause}.") from None
