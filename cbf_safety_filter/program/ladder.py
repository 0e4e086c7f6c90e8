"""Solve the program, and fall back rung by rung if it has no solution.

The rungs are the rows as wanted, halfway to their floors, the floors, and hard braking.
"""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter import qp
from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.barriers.samples import ALLOWANCE
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.matrices import clip_and_slack
from cbf_safety_filter.prediction import Choices
from cbf_safety_filter.program.energy import Energy
from cbf_safety_filter.program.projection import ActiveSet, project
from cbf_safety_filter.program.rows import NOBODY, Rows

# The share tried, in turn, of what the rows want beyond their floors.
_SHARES = (1.0, 0.5, 0.0)
# Of the energy that h allows. With all of it spent, the arm could only circle an obstacle.
_ENERGY_SHARE = 0.75


class Choice(NamedTuple):
    """A rate, the owner of the row that shaped it most, and whether all rows got their way."""

    rate: Array
    owner: int
    satisfied: bool


@pinned
@kernel
def quick_rate(
    wish: Array, has_metric: bool, choices: Choices, rows: Rows, active: ActiveSet, rate: Array
) -> tuple[bool, int]:
    """Write the rate of `nearest_rate` if that needs no solver. Return whether, and the owner."""
    count = rows.summary[0].count
    normals, wanted, pushes = rows.normals[:count], rows.wanted[:count], rows.pushes[:count]
    slack = clip_and_slack(wish, choices.lower, choices.upper, normals, wanted, rate)
    if has_metric or not slack < 0.0:
        # Clipping finds the nearest rate within the bounds only if there is no metric.
        for i in range(len(rate) if has_metric else 0):
            if rate[i] != wish[i]:
                return False, NOBODY
        return slack >= 0.0, NOBODY
    found = project(wish, choices.lower, choices.upper, normals, wanted, active, rate, pushes)
    return found, _strongest(pushes, rows.owners)


def nearest_rate(
    wish: Array, choices: Choices, rows: Rows, count: int, metric: Array | None
) -> Choice:
    """Return the rate nearest to `wish` that meets the first `count` rows."""
    normals, owners = rows.normals[:count], rows.owners[:count]
    for share in _SHARES:
        floors = _relaxed(rows, count, share)
        try:
            solution = qp.nearest_point(wish, choices.lower, choices.upper, normals, floors, metric)
        except qp.SolverError:
            if not share:
                raise
            continue  # rows that leave a single point make solvers cycle; the floors leave more
        if solution is not None:
            return Choice(solution.point, _blame(solution.multipliers, owners), share == 1.0)
    return Choice(choices.hard_braking.copy(), _most_broken(wish, choices, rows, count), False)


def scaled_rate(wish: Array, choices: Choices, rows: Rows, count: int) -> Choice:
    """Return the largest share of `wish` that meets the rows, or else brake along the path."""
    identity = np.eye(len(wish))
    slopes = np.vstack((rows.normals[:count], identity, -identity)) @ wish
    rising, falling = slopes > 1e-12, slopes < -1e-12
    owner = _most_broken(wish, choices, rows, count)
    for share in _SHARES:
        needed = np.concatenate((_relaxed(rows, count, share), choices.lower, -choices.upper))
        least = (needed[rising] / slopes[rising]).max(initial=0.0)
        most = (needed[falling] / slopes[falling]).min(initial=1.0)
        if least <= most and (needed[~(rising | falling)] <= 1e-12).all():
            return Choice(np.clip(most * wish, choices.lower, choices.upper), owner, share == 1.0)
    rate = choices.hard_braking.copy()
    return Choice(rate, owner, _most_broken(rate, choices, rows, count) == NOBODY)


def within_energy(rate: Array, choices: Choices, energy: Energy, least_h: float) -> Array:
    """Draw `rate` towards hard braking until its whole kinetic energy fits under `least_h`.

    Every rate between these two meets the rows' floors. An arm at h = 0 keeps enough energy to
    leave.
    """
    length = _ENERGY_SHARE * max(least_h, 0.0) + 0.5 * ALLOWANCE
    budget = 2.0 * energy.terms["alpha_e"][0] * length
    start = choices.hard_braking
    change = rate - start
    a, b = change @ energy.inertia @ change, start @ energy.inertia @ change
    room = max(budget - start @ energy.inertia @ start, 0.0)
    if a + 2.0 * b <= room:
        return rate
    share = (math.sqrt(b * b + a * room) - b) / a
    return np.clip(start + share * change, choices.lower, choices.upper)


def load_kernels(rows: Rows) -> None:
    """Do now what would hold up the first step in which a row is active."""
    _blame(np.zeros(0), rows.owners)
    qp.nearest_point(np.zeros(1), -np.ones(1), np.ones(1), np.ones((1, 1)), np.zeros(1))


def _relaxed(rows: Rows, count: int, share: float) -> Array:
    wanted = rows.wanted[:count]
    return wanted if share == 1.0 else share * wanted + (1.0 - share) * rows.floors[:count]


def _most_broken(wish: Array, choices: Choices, rows: Rows, count: int) -> int:
    rate = np.clip(wish, choices.lower, choices.upper)
    shortfall = rows.wanted[:count] - rows.normals[:count] @ rate
    return _blame(shortfall - 1e-9, rows.owners)


@kernel
def _strongest(pushes: Array, owners: IndexArray) -> int:
    """Return the owner of the row that pushes most. Any barrier comes before a load limit."""
    owner, most = NOBODY, 0.0
    for row in range(len(pushes)):
        if owner >= 0 > owners[row]:  # the load limits are the last rows
            break
        if pushes[row] > most:
            owner, most = owners[row], pushes[row]
    return owner


_blame = pinned(_strongest)
