"""Find the nearest rate without leaving compiled code, where that is easy.

Most steps have no more than three active rows, and a call to the solver then costs far more than
the solution. So the active set is guessed, and a guess stands only if it meets the conditions of
optimality. Whatever is left over goes to the solver.
"""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.geometry.matrices import copy, inner, invert
from cbf_safety_filter.qp import TOLERANCE

_GUESSES = 4  # for each coordinate


@by_reference
class ActiveSet(NamedTuple):
    """Working space: constraints that hold with equality, as `normals @ point = floors`.

    Attributes:
        rows: Which row each is, or -1 for a bound.
        pushes: Their multipliers.
    """

    rows: IndexArray
    normals: Array
    floors: Array
    pushes: Array
    gram: Array


def new_active_set(size: int) -> ActiveSet:
    """Return room for points of `size` coordinates."""
    (normals, gram), (floors, pushes) = np.zeros((2, size + 1, size)), np.zeros((2, size + 1))
    return ActiveSet(np.zeros(size + 1, np.int64), normals, floors, pushes, gram)


@kernel
def project(
    target: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    floors: Array,
    active: ActiveSet,
    point: Array,
    multipliers: Array,
) -> bool:
    """Write what `qp.nearest_point` finds without a metric, and return True; or give up."""
    size, count = len(point), 0
    for _ in range(_GUESSES * size):
        if not _meet(target, active, count, point):
            return False
        weakest = 0
        for k in range(count):
            weakest = k if active.pushes[k] < active.pushes[weakest] else weakest
        if count and active.pushes[weakest] < 0.0:
            count -= 1
            active.rows[weakest], active.floors[weakest] = active.rows[count], active.floors[count]
            copy(active.normals[weakest], active.normals[count])
            continue
        if _add_most_broken(point, lower, upper, rows, floors, active, count):
            count += 1
            continue
        for i in range(size):
            point[i] = min(max(point[i], lower[i]), upper[i])
        for row in range(len(rows)):
            multipliers[row] = 0.0
        for k in range(count):
            if active.rows[k] >= 0:
                multipliers[active.rows[k]] = active.pushes[k]
        return True
    return False


@kernel
def _meet(target: Array, active: ActiveSet, count: int, point: Array) -> bool:
    """Write the nearest point on `count` planes. Fail if they are too alike to tell where."""
    if count > len(point):
        return False
    normals, inverse = active.normals, active.gram[:count]
    for k in range(count):
        for other in range(count):
            inverse[k, other] = inner(normals[k], normals[other])
    invert(inverse)
    copy(point, target)
    for k in range(count):
        active.pushes[k] = 0.0
        for other in range(count):
            shortfall = active.floors[other] - inner(normals[other], target)
            active.pushes[k] += inverse[k, other] * shortfall
        for i in range(len(point)):
            point[i] += active.pushes[k] * normals[k, i]
    missed = 0.0
    for k in range(count):
        missed += abs(inner(normals[k], point) - active.floors[k])
    return missed <= TOLERANCE


@kernel
def _add_most_broken(
    point: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    floors: Array,
    active: ActiveSet,
    slot: int,
) -> bool:
    """Put the constraint that `point` breaks most into a slot, and tell if there is one."""
    most, bound, row = TOLERANCE, -1, -1
    for i in range(len(point)):
        excess = max(lower[i] - point[i], point[i] - upper[i])
        if excess > most or math.isnan(excess):
            most, bound = excess, i
    for index in range(len(rows)):
        excess = floors[index] - inner(rows[index], point)
        if excess > most or math.isnan(excess):
            most, row = excess, index
    active.rows[slot] = row
    if row >= 0:
        copy(active.normals[slot], rows[row])
        active.floors[slot] = floors[row]
    elif bound >= 0:
        sign = 1.0 if point[bound] < lower[bound] else -1.0
        for i in range(len(point)):
            active.normals[slot, i] = sign * (i == bound)
        active.floors[slot] = lower[bound] if sign > 0.0 else -upper[bound]
    return row >= 0 or bound >= 0
