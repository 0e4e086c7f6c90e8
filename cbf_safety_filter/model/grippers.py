"""Tell a gripper's joints from an arm's."""

import re

from cbf_safety_filter.model.description import Description
from cbf_safety_filter.model.elements import Joint
from cbf_safety_filter.model.joints import find_leader

_FINGER = re.compile("finger|thumb|knuckle|jaw", re.IGNORECASE)
_GRIPPER = re.compile("grip(?!.*(roll|pitch|yaw|rot|wrist))", re.IGNORECASE)
_FINGER_STROKE = 0.15  # m


def gripper_joints(description: Description) -> list[str]:
    """Return the free joints that look like a finger's and carry no other kind.

    A robot that has no other joints is a hand, and its joints are the ones to filter.
    """
    movable = [joint for joint in description.joints_from_root() if joint.type != "fixed"]
    free = [joint for joint in movable if not joint.mimic]
    below = {joint.name: description.joints_from_root(joint.child) for joint in movable}

    def is_finger(joint: Joint) -> bool:
        if _GRIPPER.search(joint.name) or _FINGER.search(f"{joint.name} {joint.child}"):
            return True
        opposite = [
            other
            for other in movable
            if other is not joint
            and other not in below[joint.name]
            and joint not in below[other.name]
        ]
        return any(
            find_leader(description, other).joint == joint.name
            or (
                other.parent == joint.parent and _is_short_slider(other) and _is_short_slider(joint)
            )
            for other in opposite
        )

    fingers = [
        joint.name
        for joint in free
        if all(is_finger(each) for each in (joint, *below[joint.name]) if each in free)
    ]
    return fingers if len(fingers) < len(free) else []


def _is_short_slider(joint: Joint) -> bool:
    return joint.type == "prismatic" and joint.upper - joint.lower < _FINGER_STROKE
