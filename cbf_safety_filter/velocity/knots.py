"""Choose the points of the stopping paths at which the barriers are sampled."""

import math

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.findings import Knots
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.matrices import copy
from cbf_safety_filter.velocity.stopping import (
    IDEAL_END,
    IDEAL_START,
    LAGGING_END,
    ZERO_REST,
    StoppingPaths,
)

# A knot lies `fraction` of the way from `node` to the next node.
PLACE = np.dtype([("node", np.int64), ("fraction", np.float64)], align=True)


@kernel
def choose_knots(
    paths: StoppingPaths, levers: Array, spacing: float, far: float, knots: Knots, places: Records
) -> int:
    """Fill `knots` and `places`, and return how many there are.

    Knots run backwards from each path's end, so that they move smoothly from step to step. The
    end watches out to `far`. Between, every second knot watches twice as far as its neighbours,
    every fourth twice as far again, and so on: a shape that is further from a knot than its range
    is also in range of the next better-sighted knots, which stand in for it.
    """
    near = min(2.0 * spacing, far)
    count = _put(paths, IDEAL_START, 0.0, math.inf, near, knots, places, 0)
    count = _put(paths, ZERO_REST, 0.0, math.inf, near, knots, places, count)
    for i in range(len(levers)):
        knots.slopes[i] = 0.0
    for first, last in ((0, LAGGING_END), (IDEAL_START, IDEAL_END)):
        total = 0.0
        for node in range(first, last):
            total += _length(paths, node, levers)
        step = max(spacing, total / (len(places) // 2 - 3))
        count = _put(paths, last, 0.0, math.inf, far, knots, places, count)
        number, covered = 1, 0.0
        for node in range(last - 1, first - 1, -1):
            length = _length(paths, node, levers)
            covered += length
            for i in range(len(levers)):
                moved = abs(paths.positions[node + 1, i] - paths.positions[node, i])
                knots.slopes[i] = max(knots.slopes[i], moved / (length + 1e-3 * step))
            while number * step < covered:
                stride, fraction = (number & -number) * step, (covered - number * step) / length
                count = _put(paths, node, fraction, stride, far, knots, places, count)
                number += 1
    return count


@kernel
def _length(paths: StoppingPaths, node: int, levers: Array) -> float:
    """Bound how far any part of the arm moves from `node` to the next."""
    total = 0.0
    for i in range(len(levers)):
        total += levers[i] * abs(paths.positions[node + 1, i] - paths.positions[node, i])
    return total


@kernel
def _put(
    paths: StoppingPaths,
    node: int,
    fraction: float,
    stride: float,
    furthest: float,
    knots: Knots,
    places: Records,
    index: int,
) -> int:
    position = knots.positions[index]
    copy(position, paths.positions[node])
    if fraction > 0.0:
        for i in range(len(position)):
            position[i] += fraction * (paths.positions[node + 1, i] - position[i])
    knots.ranges[index], knots.strides[index] = min(stride, furthest), stride
    places[index].node, places[index].fraction = node, fraction
    return index + 1
