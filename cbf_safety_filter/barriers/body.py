"""The arm's links, capsules and self-collision pairs, packed for the distance kernels."""

from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.levers import point_levers
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.tree import joint_records, place_point
from cbf_safety_filter.geometry.vectors import Vector, load, rotate
from cbf_safety_filter.model.collision import CollisionModel
from cbf_safety_filter.model.robot import Robot

_CAPSULE_FIELDS = [("start", np.float64, 3), ("span", np.float64, 3), ("radius", np.float64)]
CAPSULE = np.dtype(_CAPSULE_FIELDS, align=True)
# A link is the capsule that encloses its own capsules, `begin` up to `end`.
LINK = np.dtype(
    [*_CAPSULE_FIELDS, *((name, np.int64) for name in ("joint", "begin", "end", "row"))], align=True
)
# `ancestor` is the last joint that carries both links. `link` is the one further from it.
PAIR = np.dtype(
    [
        *((name, np.int64) for name in ("link", "other", "ancestor", "row")),
        ("margin_cap", np.float64),
    ],
    align=True,
)


class Body(NamedTuple):
    """Points are in the frame of the link's joint. `offset` is `Robot.offset`, not a copy.

    A link's `row` in `levers` holds the longest levers on its capsules, and each capsule's own
    follow. A pair's rows are the same for the motion of its `link` against its `other`.
    """

    joints: Records
    offset: Array
    links: Records
    capsules: Records
    pairs: Records
    levers: Array


@kernel
def place_capsule(pose: Any, capsule: Any) -> tuple[Vector, Vector]:
    """Return the start and span of a capsule's axis in the root frame."""
    return place_point(pose, load(capsule.start)), rotate(pose.rotation, load(capsule.span))


def pack_body(robot: Robot, shapes: CollisionModel) -> tuple[Body, list[str]]:
    """Return the body, and the names of its links in order."""
    names = list(dict.fromkeys(capsule.link for capsule in shapes.capsules))
    joints, links = joint_records(robot), np.zeros(len(names), LINK)
    capsules = np.zeros(len(shapes.capsules), CAPSULE)
    levers: list[Array] = []

    def levers_on(link: np.void, ancestor: int) -> Array:
        own = capsules[link["begin"] : link["end"]]
        ends = np.vstack([own["start"], own["start"] + own["span"]])
        found = point_levers(robot, joints, link["joint"], ends, ancestor)
        return np.maximum(found[: len(own)], found[len(own) :])

    def add_rows(rows: Array) -> int:
        levers.extend([rows.max(axis=0), *rows])
        return len(levers) - len(rows) - 1

    end = 0
    for index, name in enumerate(names):
        own = [capsule for capsule in shapes.capsules if capsule.link == name]
        begin, end = end, end + len(own)
        capsules[begin:end] = [(c.start, c.end - c.start, c.radius) for c in own]
        links[index] = (*_enclose(capsules[begin:end]), own[0].joint, begin, end, 0)
        links[index]["row"] = add_rows(levers_on(links[index], 0))

    chains = [set(robot.model.supports[int(joint)]) for joint in links["joint"]]
    pairs = np.zeros(len(shapes.pairs), PAIR)
    for index, both in enumerate(shapes.pairs):
        other, link = sorted(map(names.index, both), key=lambda number: len(chains[number]))
        ancestor = max(chains[link] & chains[other])
        rows = levers_on(links[link], ancestor) + levers_on(links[other], ancestor).max(axis=0)
        cap = shapes.pair_margin_cap.get(both, np.inf)
        pairs[index] = (link, other, ancestor, add_rows(rows), cap)
    table = np.array(levers).reshape(-1, len(robot.joint_names))
    return Body(joints, robot.offset, links, capsules, pairs, table), names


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
