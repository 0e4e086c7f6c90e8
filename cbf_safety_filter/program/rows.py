"""The program's table of rows, and the rows of the load limits."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.geometry.matrices import copy, inner
from cbf_safety_filter.prediction import Choices

NOBODY = -(2**62)
"""A row's owner is a sample's index, or -1 - i for the load limit i, or this."""

_SUMMARY = np.dtype(
    [
        ("count", np.int64),  # of rows
        ("least_h", np.float64),  # of a barrier in sight that has an energy term
        ("nearest", np.int64),  # its owner
        ("clearance", np.float64),
        ("energy_barrier", np.float64),
        ("broken", np.int64),  # the owner of a barrier that is inside its margin now
        ("endangered", np.int64),  # of one that the planned stop takes there, or deeper
    ],
    align=True,
)

_ELBOW_ROOM = 2e-6  # rad/s: opposed floors leave the solver this much more than a point


@by_reference
class Rows(NamedTuple):
    """`normals @ rate >= wanted`, with unit normals. `summary` holds one record.

    Attributes:
        floors: `wanted`, lowered to what hard braking achieves, so that they can be met.
        waivers: Kept from step to step.
        gradient: Of the barrier in hand by the rate. Working space.
        pushes: The rows' multipliers. Working space.
    """

    summary: Records
    normals: Array
    wanted: Array
    floors: Array
    owners: IndexArray
    waivers: Records
    gradient: Array
    pushes: Array


def new_rows(size: int, room: int, waivers: Records) -> Rows:
    """Return `room` for the rows on `size` rates."""
    summary, owners = np.zeros(1, _SUMMARY), np.zeros(room, np.int64)
    normals, (wanted, floors, pushes) = np.zeros((room, size)), np.zeros((3, room))
    return Rows(summary, normals, wanted, floors, owners, waivers, np.zeros(size), pushes)


@kernel
def add_row(choices: Choices, least: float, cull: bool, owner: int, rows: Rows) -> None:
    """Add `gradient @ (rate - braking) >= least`, unless every rate within the bounds meets it."""
    gradient, summary = rows.gradient, rows.summary[0]
    length, worst = math.sqrt(inner(gradient, gradient)), 0.0
    for j in range(len(gradient)):
        bound = choices.lower[j] if gradient[j] > 0.0 else choices.upper[j]
        worst += gradient[j] * (bound - choices.braking[j])
    if length < 1e-12 or (cull and worst > least):
        return
    index, at_braking = summary.count, inner(gradient, choices.braking)
    summary.count += 1
    for j in range(len(gradient)):
        rows.normals[index, j] = gradient[j] / length
    floor = min(least, gain_over_braking(choices, gradient, choices.hard_braking))
    rows.wanted[index] = (least + at_braking) / length
    rows.floors[index] = (floor + at_braking) / length - _ELBOW_ROOM
    rows.owners[index] = owner


@kernel
def add_load_rows(choices: Choices, rows: Rows) -> None:
    """Add the load limits, widened where need be to let hard braking through."""
    for i in range(len(choices.loads)):
        for sign, limit in ((1.0, choices.least_load[i]), (-1.0, choices.most_load[i])):
            if math.isfinite(limit):
                copy(rows.gradient, choices.loads[i])
                for j in range(len(rows.gradient)):
                    rows.gradient[j] *= sign
                least = min(sign * limit, inner(rows.gradient, choices.hard_braking))
                add_row(choices, least - inner(rows.gradient, choices.braking), True, -1 - i, rows)


@kernel
def gain_over_braking(choices: Choices, gradient: Array, rate: Array) -> float:
    """Return `gradient @ (rate - braking)`."""
    total = 0.0
    for j in range(len(gradient)):
        total += gradient[j] * (rate[j] - choices.braking[j])
    return total
