"""A tree over the balls of a cloud, and the few of them that stand for all that a capsule faces.

A node bounds its balls by a sphere cut to a slab. Cameras see surfaces, and a slab fits a piece of
one closely at any tilt, so a search beside a wall or a table opens few nodes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import IndexArray, Records
from cbf_safety_filter.clouds.cells import ball_of
from cbf_safety_filter.compiled import kernel, long_kernel
from cbf_safety_filter.geometry.solids import nearest_fraction
from cbf_safety_filter.geometry.vectors import (
    Vector,
    add,
    along,
    cross,
    dot,
    length_and_direction,
    load,
    norm,
    scale,
    store,
    subtract,
)

BALL = np.dtype([("centre", np.float64, 3), ("radius", np.float64)], align=True)

NODE = np.dtype(
    [
        ("centre", np.float64, 3),
        ("radius", np.float64),
        ("axis", np.float64, 3),  # across the slab
        ("half_thickness", np.float64),
        ("begin", np.int32),  # its balls
        ("end", np.int32),
        ("child", np.int64),  # the first of two, or 0 in a leaf
    ],
    align=True,
)

WITNESS = np.dtype(
    [
        ("ball", np.int64),
        ("distance", np.float64),  # from the capsule's axis to the ball's surface
        ("fraction", np.float64),  # where on that axis
        ("normal", np.float64, 3),  # from the ball to the axis
        ("height", np.float64),  # of the ball's tangent plane along the normal, with its slack
    ],
    align=True,
)

_PENDING = np.dtype([("node", np.int64), ("distance", np.float64)], align=True)

_LEAF = 8  # balls at most
_DEEPEST = 64  # a level for each bit of a key
_MOST_WITNESSES = 24
_SLOPE = 0.15
_LEAST_SLACK = 0.002  # m


class BallTree(NamedTuple):
    """Node 0 is the root. A tree without balls has no nodes."""

    nodes: Records
    balls: Records


class Workspace(NamedTuple):
    """What `find_witnesses` writes."""

    witnesses: Records
    pending: Records


def new_workspace() -> Workspace:
    """Return room for one search at a time."""
    return Workspace(np.zeros(_MOST_WITNESSES, WITNESS), np.zeros(_DEEPEST + 1, _PENDING))


def build_tree(cells: Records) -> BallTree:
    """Return the tree of cells that are sorted by key."""
    nodes, balls = np.empty(2 * len(cells), NODE), np.empty(len(cells), BALL)
    count = _build(cells, np.ascontiguousarray(cells["key"]), nodes, balls)
    return BallTree(nodes[:count], balls)


@long_kernel
def _build(cells: Records, keys: IndexArray, nodes: Records, balls: Records) -> int:
    if not len(cells):
        return 0
    for index in range(len(cells)):
        centre, balls[index].radius = ball_of(cells[index])
        store(balls[index].centre, centre)
    nodes[0].begin, nodes[0].end = 0, len(cells)
    index, count = 0, 1
    while index < count:
        node = nodes[index]
        _fit(node, balls)
        node.child = 0
        if node.end - node.begin > _LEAF:
            middle = _split(keys, node.begin, node.end - 1)
            nodes[count].begin, nodes[count].end = node.begin, middle
            nodes[count + 1].begin, nodes[count + 1].end = middle, node.end
            node.child = count
            count += 2
        index += 1
    return count


@kernel
def _split(keys: IndexArray, first: int, last: int) -> int:
    """Return where the highest bit in which the keys differ turns from 0 to 1."""
    low, high = keys[first], keys[last]
    while last - first > 1:
        middle = (first + last) // 2
        if keys[middle] ^ low < keys[middle] ^ high:
            first = middle
        else:
            last = middle
    return last


@kernel
def _fit(node: Any, balls: Records) -> None:
    """Bound a node's balls. Any centre and axis would do, so a sample of the balls gives them."""
    stride = (node.end - node.begin) // 32 + 1
    origin, count = load(balls[node.begin].centre), 0
    mean = x = y = z = (0.0, 0.0, 0.0)
    for index in range(node.begin, node.end, stride):
        p = subtract(load(balls[index].centre), origin)
        mean, x, y, z = add(mean, p), along(x, p, p[0]), along(y, p, p[1]), along(z, p, p[2])
        count += 1
    x, y = along(x, mean, -mean[0] / count), along(y, mean, -mean[1] / count)
    axis = _flattest_direction(x, y, along(z, mean, -mean[2] / count))
    centre = along(origin, mean, 1.0 / count)
    squared = widest = half_thickness = 0.0
    for index in range(node.begin, node.end):
        ball = balls[index]
        offset = subtract(load(ball.centre), centre)
        squared, widest = max(squared, dot(offset, offset)), max(widest, ball.radius)
        half_thickness = max(half_thickness, abs(dot(offset, axis)) + ball.radius)
    store(node.centre, centre)
    store(node.axis, axis)
    node.radius, node.half_thickness = math.sqrt(squared) + widest, half_thickness


@kernel
def _flattest_direction(x: Vector, y: Vector, z: Vector) -> Vector:
    """Estimate a covariance's least eigenvector from its rows, by two inverse iterations."""
    a, b, c = cross(y, z), cross(z, x), cross(x, y)
    guess = a if a[0] >= max(b[1], c[2]) else b if b[1] >= c[2] else c
    size = dot(guess, guess) + 1e-300
    return length_and_direction(scale((dot(a, guess), dot(b, guess), dot(c, guess)), 1.0 / size))[1]


@kernel
def _extent(node: Any, direction: Vector) -> float:
    """Bound how far a node's balls reach from its centre along a unit vector."""
    across = abs(dot(direction, load(node.axis)))
    sideways = math.sqrt(max(1.0 - across * across, 0.0))
    return float(min(node.radius, across * node.half_thickness + sideways * node.radius))


@kernel
def find_witnesses(
    tree: BallTree,
    start: Vector,
    span: Vector,
    keep: float,
    first_limit: float,
    limit: float,
    work: Workspace,
) -> int:
    """Find the balls that a segment must be held off, nearest first; return how many.

    A cloud is not convex: in a corner, backing away from the nearest ball can lead into another.
    So after each witness, the balls that it covers are set aside, and the next is the nearest of
    the rest. A witness covers a ball that lies beside the same stretch of the segment, and rises
    above the witness's tangent plane by less than a slack. That is half the room left to the
    witness, plus `_SLOPE` of how much further away the ball is.

    Args:
        keep: The distance that the segment is to keep.
        first_limit: The nearest ball is ignored at this distance or more.
        limit: And so are the others at this one.
    """
    count = 0
    while count < len(work.witnesses):
        within = limit if count else first_limit
        ball, bound = _nearest_uncovered(tree, start, span, keep, within, work, count)
        if ball < 0:
            break
        witness, centre = work.witnesses[count], load(tree.balls[ball].centre)
        witness.ball, witness.distance = ball, bound
        witness.fraction = nearest_fraction(start, span, centre)
        normal = length_and_direction(subtract(along(start, span, witness.fraction), centre))[1]
        store(witness.normal, normal)
        slack = _LEAST_SLACK + 0.5 * max(bound - keep, 0.0)
        witness.height = dot(normal, centre) + tree.balls[ball].radius + slack
        count += 1
    return count


@kernel
def _nearest_uncovered(
    tree: BallTree,
    start: Vector,
    span: Vector,
    keep: float,
    limit: float,
    work: Workspace,
    known: int,
) -> tuple[int, float]:
    """Return that ball and its distance; or -1 if there is none within `limit`."""
    best, pending = -1, work.pending
    length = norm(span)
    rate = scale(span, 1.0 / max(length * length, 1e-18))  # of the fraction, for each metre
    first, size, waiting = 0, min(len(tree.nodes), 1), 0
    while True:
        before = waiting
        for index in range(first, first + size):
            node = tree.nodes[index]
            centre = load(node.centre)
            fraction = min(max(dot(subtract(centre, start), rate), 0.0), 1.0)
            gap, direction = length_and_direction(subtract(along(start, span, fraction), centre))
            distance = gap - _extent(node, direction)
            if distance >= limit:
                continue
            for number in range(known):
                witness = work.witnesses[number]
                normal = load(witness.normal)
                top = dot(normal, centre) + _extent(node, normal)
                aside = min(abs(fraction - witness.fraction) * length + node.radius, length)
                if _covers(witness, top, distance, aside, keep):
                    break
            else:
                pending[waiting].node, pending[waiting].distance = index, distance
                waiting += 1
        if waiting == before + 2 and pending[before].distance < pending[before + 1].distance:
            near, far = pending[before], pending[before + 1]
            near.node, far.node = far.node, near.node
            near.distance, far.distance = far.distance, near.distance

        size = 0
        while waiting and not size:
            waiting -= 1
            if pending[waiting].distance >= limit:
                continue
            node = tree.nodes[pending[waiting].node]
            if node.child:
                first, size = node.child, 2
                continue
            for index in range(node.begin, node.end):
                centre, radius = load(tree.balls[index].centre), tree.balls[index].radius
                fraction = min(max(dot(subtract(centre, start), rate), 0.0), 1.0)
                distance = norm(subtract(along(start, span, fraction), centre)) - radius
                if distance >= limit:
                    continue
                for number in range(known):
                    witness = work.witnesses[number]
                    top = dot(load(witness.normal), centre) + radius
                    aside = abs(fraction - witness.fraction) * length
                    if _covers(witness, top, distance, aside, keep):
                        break
                else:
                    best, limit = index, distance
        if not size:
            return best, limit


@kernel
def _covers(witness: Any, top: float, distance: float, aside: float, keep: float) -> bool:
    """Tell whether a witness covers what reaches `top` along its normal, at `distance` or more.

    `aside` bounds how far along the segment from the witness it lies.
    """
    further = max(distance - witness.distance, 0.0)
    stretch = witness.distance + further + max(witness.distance - keep, 0.0)
    return bool(top <= witness.height + _SLOPE * further and aside <= stretch)
