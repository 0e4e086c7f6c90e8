"""The QP's rows, and what each may ask of the next command.

Barriers are measured on the paths of the planned stop, which merely continue the last step's paths.
So the planned stop itself meets every row whose barrier H is non-negative.
"""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.velocity.commands import Commands
from cbf_safety_filter.velocity.stopping import (
    IDEAL_END,
    NODES,
    StoppingPaths,
)

NOBODY = -(2**62)

SUMMARY = np.dtype(
    [
        # Set before the rows are built.
        ("decay", np.float64),  # the share of a small H that one step may take
        ("cull", np.bool_),
        # Results. Barriers are named by owner: a sample's index, or `limit_owner`.
        ("count", np.int64),
        ("least_h", np.float64),  # of an obstacle or added barrier in sight, at any knot
        ("nearest", np.int64),  # its owner
        ("clearance", np.float64),
        ("energy_barrier", np.float64),
        ("violated", np.int64),  # a barrier that is inside its margin now
        ("endangered", np.int64),  # one that the planned stop takes there, or deeper
    ],
    align=True,
)

_STEERING = 0.5  # the sine of the steepest angle at which a moving arm is led out of a margin
_FLEEING = 0.8  # the share of the arm's acceleration that one moving obstacle may ask for
_ELBOW_ROOM = 2e-6  # rad/s: opposed floors leave the solver this much more than a point


class Rows(NamedTuple):
    """`normals @ command >= wanted`, with unit normals. `summary` holds one record.

    Attributes:
        floors: `wanted`, lowered to what hard braking achieves, so that they can be met.
        vectors: Working space.
    """

    summary: Records
    normals: Array
    wanted: Array
    floors: Array
    owners: IndexArray
    vectors: Array


def new_rows(size: int, samples: int, summary: Records) -> Rows:
    """Return room for the rows of so many samples, and of the joint limits."""
    room = samples + 2 * size * NODES
    return Rows(
        summary,
        np.zeros((room, size)),
        np.zeros(room),
        np.zeros(room),
        np.zeros(room, np.int64),
        np.zeros((2, size)),
    )


@kernel
def weight(paths: StoppingPaths, node: int) -> float:
    """Return how much the next command moves a node, compared with the end of the path."""
    here = at_end = 0.0
    for i in range(len(paths.velocity)):
        here += paths.sensitivities[node, i, i]
        at_end += paths.sensitivities[IDEAL_END, i, i]
    return min(max(here / at_end, 0.0), 1.0)


@kernel
def add_row(
    commands: Commands,
    barrier: float,
    allowed: float,
    credit: float,
    advance: float,
    tolerance: float,
    owner: int,
    rows: Rows,
) -> None:
    """Add `credit + gradient @ (command - braking) >= advance - allowed`, the gain in H.

    `advance` is what a moving obstacle or a sinking arm takes. A demand to gain is cut to what is
    sensible to ask: nothing else sets a resting arm in motion.
    """
    summary, gradient = rows.summary[0], rows.vectors[0]
    length = math.sqrt(inner(gradient, gradient))
    if length < 1e-12:
        return
    # The gains of some commands: the worst and best within the limits, the last, hard braking.
    worst = best = coasting = braking = credit
    at_braking = slowing = 0.0
    for j in range(len(gradient)):
        planned = commands.braking[j]
        low = gradient[j] * (commands.lower[j] - commands.sag[j] - planned)
        high = gradient[j] * (commands.upper[j] - commands.sag[j] - planned)
        worst += min(low, high)
        best += max(low, high)
        coasting += gradient[j] * (commands.previous[j] - planned)
        braking += gradient[j] * (commands.hard_braking[j] - planned)
        at_braking += gradient[j] * (planned + commands.sag[j])
        slowing += (commands.previous[j] - planned) ** 2

    demand = advance - allowed
    if demand > 0.0:
        steering = _STEERING * length * math.sqrt(slowing)
        fleeing = coasting + _FLEEING * (best - coasting) if advance > 0.0 else 0.0
        demand = max(min(demand, max(steering, fleeing)), min(-barrier - tolerance, braking))
    if summary.cull and worst > demand:
        return
    index = summary.count
    summary.count += 1
    for j in range(len(gradient)):
        rows.normals[index, j] = gradient[j] / length
    rows.wanted[index] = (demand - credit + at_braking) / length
    rows.floors[index] = (min(demand, braking) - credit + at_braking) / length - _ELBOW_ROOM
    rows.owners[index] = owner
