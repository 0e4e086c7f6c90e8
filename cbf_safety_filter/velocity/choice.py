"""The second half of a step: from the rows to the command."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter import qp
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.barrier_set import ALLOWANCE
from cbf_safety_filter.geometry.matrices import clip_and_slack
from cbf_safety_filter.velocity.commands import Commands
from cbf_safety_filter.velocity.energy import Energy
from cbf_safety_filter.velocity.rows import NOBODY, Rows

# The share tried, in turn, of what the rows want beyond their floors.
_SHARES = (1.0, 0.5, 0.0)
# Of the energy that h allows. With all of it spent, the arm could only circle an obstacle.
_ENERGY_SHARE = 0.75


class Choice(NamedTuple):
    """A command, the owner of the row that shaped it most, and whether all rows got their way."""

    command: Array
    owner: int
    satisfied: bool


def nearest_command(target: Array, commands: Commands, rows: Rows, count: int) -> Choice:
    """Return the command nearest to `target` that meets the first `count` rows."""
    command, normals = np.empty(len(target)), rows.normals[:count]
    if clip_and_slack(target, commands.lower, commands.upper, normals, rows.wanted, command) >= 0.0:
        return Choice(command, NOBODY, True)
    for share in _SHARES:
        try:
            solution = qp.nearest_point(
                target, commands.lower, commands.upper, normals, _bounds(rows, count, share)
            )
        except qp.SolverError:
            if not share:
                raise
            continue  # rows that leave a single point make solvers cycle; the floors leave more
        if solution is not None:
            strongest = solution.multipliers.argmax()
            pushes = solution.multipliers.item(strongest) > 0.0
            owner = rows.owners.item(strongest) if pushes else NOBODY
            return Choice(solution.point, owner, share == 1.0)
    return Choice(commands.hard_braking + commands.sag, _most_broken(command, rows, count), False)


def scaled_command(target: Array, commands: Commands, rows: Rows, count: int) -> Choice:
    """Return the largest share of `target` that meets the rows, or else brake along the path."""
    identity, sag = np.eye(len(target)), commands.sag
    normals = np.vstack((rows.normals[:count], identity, -identity))
    slopes = normals @ (target - sag)
    rising, falling = slopes > 1e-12, slopes < -1e-12
    owner = _most_broken(np.clip(target, commands.lower, commands.upper), rows, count)
    for share in _SHARES:
        bounds = np.concatenate((_bounds(rows, count, share), commands.lower, -commands.upper))
        needed = bounds - normals @ sag
        least = (needed[rising] / slopes[rising]).max(initial=0.0)
        most = (needed[falling] / slopes[falling]).min(initial=1.0)
        if least <= most and (needed[~(rising | falling)] <= 1e-12).all():
            command = np.clip(sag + most * (target - sag), commands.lower, commands.upper)
            return Choice(command, owner, share == 1.0)
    command = commands.hard_braking + sag
    return Choice(command, owner, _most_broken(command, rows, count) == NOBODY)


def within_energy(command: Array, commands: Commands, energy: Energy, least_h: float) -> Array:
    """Draw `command` towards hard braking until its whole kinetic energy fits under `least_h`.

    Every command between these two meets the rows' floors. An arm at h = 0 keeps enough energy to
    leave.
    """
    length = _ENERGY_SHARE * max(least_h, 0.0) + 0.5 * ALLOWANCE
    budget = 2.0 * energy.state["alpha_e"][0] * length
    start = commands.hard_braking
    change = command - commands.sag - start
    a, b = change @ energy.inertia @ change, start @ energy.inertia @ change
    room = max(budget - start @ energy.inertia @ start, 0.0)
    if a + 2.0 * b <= room:
        return command
    share = (math.sqrt(b * b + a * room) - b) / a
    return np.clip(commands.sag + start + share * change, commands.lower, commands.upper)


def _bounds(rows: Rows, count: int, share: float) -> Array:
    wanted = rows.wanted[:count]
    return wanted if share == 1.0 else share * wanted + (1.0 - share) * rows.floors[:count]


def _most_broken(command: Array, rows: Rows, count: int) -> int:
    shortfall = rows.wanted[:count] - rows.normals[:count] @ command
    return int(rows.owners[shortfall.argmax()]) if count and shortfall.max() > 1e-9 else NOBODY
