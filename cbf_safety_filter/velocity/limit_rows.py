"""The rows that keep each joint within its position limits, at every node of the paths."""

import math
from typing import NamedTuple

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.velocity.commands import Commands
from cbf_safety_filter.velocity.rows import Rows, add_row, weight
from cbf_safety_filter.velocity.stopping import (
    IDEAL_END,
    LAGGING_END,
    NODES,
    StoppingPaths,
)


class JointLimits(NamedTuple):
    """The position limits, and the distance kept from each."""

    lower: Array
    upper: Array
    margin: Array


def limit_of(owner: int) -> tuple[int, bool]:
    """Return the joint that a negative owner stands for, and whether it is the upper limit."""
    joint, side = divmod(-1 - owner, 2)
    return joint, bool(side)


@kernel
def limit_owner(joint: int, side: int) -> int:
    return -1 - (2 * joint + side)


@kernel
def add_limit_rows(
    commands: Commands, paths: StoppingPaths, limits: JointLimits, joint: int, side: int, rows: Rows
) -> None:
    summary, gradient, margin = rows.summary[0], rows.vectors[0], limits.margin[joint]
    sign, limit = (-1.0, limits.upper[joint]) if side else (1.0, limits.lower[joint])
    if math.isinf(limit):
        return
    owner = limit_owner(joint, side)
    inside = sign * (paths.positions[0, joint] - limit)
    if inside < 0.0:
        summary.violated = owner
    drift = max(-sign * commands.drift[joint], 0.0) * commands.clock[0].elapsed
    for node in range(1, NODES):
        barrier = sign * (paths.positions[node, joint] - limit) - margin
        if barrier < min(inside - margin, 0.0) - 0.5 * margin:
            summary.endangered = owner
        allowed = summary.decay * barrier
        advance = drift if node in (LAGGING_END, IDEAL_END) else 0.0
        if summary.cull and paths.leeway[joint] + advance < allowed:
            continue
        for j in range(len(gradient)):
            gradient[j] = sign * paths.sensitivities[node, joint, j]
        if barrier < 0.0:
            allowed *= weight(paths, node)
        add_row(commands, barrier, allowed, 0.0, advance, 0.5 * margin, owner, rows)
