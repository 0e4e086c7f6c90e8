"""The quadratic program, and the only import of its solver, DAQP."""

import functools
from typing import NamedTuple

import daqp
import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.geometry.matrices import clip_and_slack

TOLERANCE = 1e-9
"""By how much a solution may break a row."""

_UNBOUNDED = 1e20
_LARGEST_RESIDUAL = 1e-6


class SolverError(SafetyFilterError):
    """The solver neither solved the problem nor found it infeasible."""


class Solution(NamedTuple):
    """The optimum, and for each row its multiplier: positive where the row is active."""

    point: Array
    multipliers: Array


def nearest_point(
    target: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    floors: Array,
    metric: Array | None = None,
) -> Solution | None:
    """Return the x nearest to `target` with lower <= x <= upper and rows @ x >= floors.

    A change d has the length sqrt(d' metric d). Rows should have about unit length, since
    tolerances are absolute. Returns None if there is no such x, and raises SolverError if the
    solver cannot tell.
    """
    size, rows, floors = len(target), np.ascontiguousarray(rows), np.ascontiguousarray(floors)
    below = np.concatenate((lower, floors))
    above = np.empty(len(below))
    above[:size], above[size:] = upper, _UNBOUNDED
    hessian, linear = (
        (_identity(size), -target) if metric is None else (metric, -metric.dot(target))
    )
    point, _, flag, info = daqp.solve(hessian, linear, rows, above, below, primal_tol=TOLERANCE)
    if flag == -1:
        return None
    if flag != 1:
        raise SolverError(f"DAQP stopped with exit flag {flag}.")
    # Clipped in place, which removes the solver's tolerance.
    if not clip_and_slack(point, lower, upper, rows, floors, point) >= -_LARGEST_RESIDUAL:
        raise SolverError("DAQP returned a point that breaks a constraint.")
    return Solution(point, -info["lam"][size:])


@functools.cache
def _identity(size: int) -> Array:
    return np.eye(size)
