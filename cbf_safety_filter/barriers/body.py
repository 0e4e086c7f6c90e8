"""The arm's links, capsules and self-collision pairs, packed for the distance kernels."""

from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.geometry.tree import joint_records
from cbf_safety_filter.model.collision import CollisionModel
from cbf_safety_filter.model.robot import Robot

_CAPSULE_FIELDS = [("start", np.float64, 3), ("span", np.float64, 3), ("radius", np.float64)]
CAPSULE = np.dtype(_CAPSULE_FIELDS, align=True)
# A link is the capsule that encloses its own capsules, `begin` up to `end`.
LINK = np.dtype(
    [*_CAPSULE_FIELDS, ("joint", np.int64), ("begin", np.int64), ("end", np.int64)], align=True
)
PAIR = np.dtype([("link", np.int64), ("other", np.int64), ("margin_cap", np.float64)], align=True)

_SHORTEST_LEVER = 0.05


class Body(NamedTuple):
    """Points are in the frame of the link's joint. `offset` is `Robot.offset`, not a copy."""

    joints: Records
    offset: Array
    links: Records
    capsules: Records
    pairs: Records


def pack_body(robot: Robot, shapes: CollisionModel) -> tuple[Body, list[str]]:
    """Return the body, and the names of its links in order."""
    names = list(dict.fromkeys(capsule.link for capsule in shapes.capsules))
    links = np.zeros(len(names), LINK)
    capsules = np.zeros(len(shapes.capsules), CAPSULE)
    end = 0
    for index, name in enumerate(names):
        own = [capsule for capsule in shapes.capsules if capsule.link == name]
        begin, end = end, end + len(own)
        capsules[begin:end] = [(c.start, c.end - c.start, c.radius) for c in own]
        links[index] = (*_enclose(capsules[begin:end]), own[0].joint, begin, end)
    pairs = [
        (names.index(a), names.index(b), shapes.pair_margin_cap.get((a, b), np.inf))
        for a, b in shapes.pairs
    ]
    return Body(joint_records(robot), robot.offset, links, capsules, np.array(pairs, PAIR)), names


def _enclose(capsules: Records) -> tuple[Array, Array, float]:
    """Return start, span and radius of a capsule around `capsules`, on their principal axis."""
    points = np.vstack([capsules["start"], capsules["start"] + capsules["span"]])
    radii = np.tile(capsules["radius"], 2)
    center = points.mean(axis=0)
    axis = np.linalg.svd(points - center, full_matrices=False)[2][0]
    heights = (points - center) @ axis
    distances = np.linalg.norm(points - center - np.outer(heights, axis), axis=1)
    radius = float(np.max(distances + radii))
    under_cap = np.sqrt(np.maximum((radius - radii) ** 2 - distances**2, 0.0))
    low, high = sorted((np.min(heights + under_cap), np.max(heights - under_cap)))
    return center + low * axis, (high - low) * axis, radius + 1e-9


def levers(robot: Robot, body: Body) -> Array:
    """Return, for each state coordinate, the furthest a unit of it can move a capsule or frame."""
    model, joints = robot.model, body.joints
    reach = np.full(len(joints), _SHORTEST_LEVER)
    for frame in model.frames:
        distance = np.linalg.norm(frame.placement.translation)
        reach[frame.parentJoint] = max(reach[frame.parentJoint], distance)
    for link in body.links:
        own = body.capsules[link["begin"] : link["end"]]
        distances = np.linalg.norm([own["start"], own["start"] + own["span"]], axis=2)
        reach[link["joint"]] = max(reach[link["joint"]], distances.max())
    stroke = np.maximum(np.abs(model.lowerPositionLimit), np.abs(model.upperPositionLimit))
    result = np.zeros(len(robot.joint_names))
    for index in range(len(joints) - 1, 0, -1):
        joint = joints[index]
        outward = reach[index] + np.linalg.norm(joint["translation"])
        if joint["prismatic"]:
            outward += min(stroke[index - 1], 10.0)  # a rail may have no ends
        reach[joint["parent"]] = max(reach[joint["parent"]], outward)
        if joint["source"] >= 0:
            lever = 1.0 if joint["prismatic"] else reach[index]
            result[joint["source"]] += abs(joint["multiplier"]) * lever
    return result
