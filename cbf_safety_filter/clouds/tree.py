"""A tree over the balls of a cloud.

A node bounds its balls by a sphere cut to a slab. Cameras see surfaces, and a slab fits a piece of
one closely at any tilt, so a search beside a wall or a table opens few nodes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import IndexArray, Records
from cbf_safety_filter.clouds.cells import ball_of
from cbf_safety_filter.compiled import by_reference, kernel, long_kernel
from cbf_safety_filter.geometry.vectors import (
    Vector,
    add,
    along,
    cross,
    dot,
    length_and_direction,
    load,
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

DEEPEST = 64
"""The most levels: one for each bit of a key."""

_LEAF = 8  # balls at most


@by_reference
class BallTree(NamedTuple):
    """Node 0 is the root. A tree without balls has no nodes."""

    nodes: Records
    balls: Records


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
def extent(node: Any, direction: Vector) -> float:
    """Bound how far a node's balls reach from its centre along a unit vector."""
    across = abs(dot(direction, load(node.axis)))
    sideways = math.sqrt(max(1.0 - across * across, 0.0))
    return float(min(node.radius, across * node.half_thickness + sideways * node.radius))
