"""The quadratic program, and the only import of a solver.

DAQP is used where it is installed. It has no rosdep key, so ProxQP stands in under ROS.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.geometry.matrices import clip_and_slack

_UNBOUNDED = 1e20
_DAQP_TOLERANCE = 1e-9
_PROXQP_TOLERANCE = 1e-7
_PROXQP_ROUNDS = 12
_LARGEST_RESIDUAL = 1e-4  # a tenth of a millimetre a second, which the next steps take back


class SolverError(SafetyFilterError):
    """The solver neither solved the problem nor found it infeasible."""


class Solution(NamedTuple):
    """The optimum, and for each row its multiplier: positive where the row is active."""

    point: Array
    multipliers: Array


def nearest_point(
    target: Array, lower: Array, upper: Array, rows: Array, floors: Array
) -> Solution | None:
    """Return the x nearest to `target` with lower <= x <= upper and rows @ x >= floors.

    Rows should have about unit length, since tolerances are absolute. Returns None if there is no
    such x, and raises SolverError if the solver cannot tell, as ProxQP seldom can.
    """
    rows, floors = np.ascontiguousarray(rows), np.ascontiguousarray(floors)
    solution = BACKENDS[backend()](target, lower, upper, rows, floors)
    if solution is None:
        return None
    point = solution.point  # clipped in place, which removes the solver's tolerance
    if not clip_and_slack(point, lower, upper, rows, floors, point) >= -_LARGEST_RESIDUAL:
        raise SolverError(f"{backend()} returned a point that breaks a constraint.")
    return solution


@functools.cache
def backend() -> str:
    """Return the name of the solver in use."""
    for name in BACKENDS:
        if importlib.util.find_spec(name) is not None:
            return name
    raise SafetyFilterError("No QP solver found: install 'daqp' or 'proxsuite'.")


@functools.cache
def _identity(size: int) -> Array:
    return np.eye(size)


def _solve_daqp(
    target: Array, lower: Array, upper: Array, rows: Array, floors: Array
) -> Solution | None:
    import daqp

    size = len(target)
    below = np.concatenate((lower, floors))
    above = np.empty(len(below))
    above[:size], above[size:] = upper, _UNBOUNDED
    point, _, flag, info = daqp.solve(
        _identity(size), -target, rows, above, below, primal_tol=_DAQP_TOLERANCE
    )
    if flag == -1:
        return None
    if flag != 1:
        raise SolverError(f"DAQP stopped with exit flag {flag}.")
    return Solution(point, -info["lam"][size:])


def _solve_proxqp(
    target: Array, lower: Array, upper: Array, rows: Array, floors: Array
) -> Solution | None:
    """Bring in the most broken rows a few at a time: its cost is cubic in their number."""
    point, multipliers = np.clip(target, lower, upper), np.zeros(len(floors))
    used = np.zeros(0, np.int64)
    for _ in range(_PROXQP_ROUNDS):
        slacks = rows @ point - floors
        if slacks[used].min(initial=0.0) < -_LARGEST_RESIDUAL:
            break
        slacks[used] = 0.0
        broken = np.argsort(slacks)[: len(target)]
        broken = broken[slacks[broken] < -_PROXQP_TOLERANCE]
        if not len(broken):
            break
        used = np.concatenate((used, broken))
        solution = _call_proxqp(target, lower, upper, rows[used], floors[used])
        if solution is None:
            return None
        point, multipliers[used] = solution
    return Solution(point, multipliers)


def _call_proxqp(
    target: Array, lower: Array, upper: Array, rows: Array, floors: Array
) -> Solution | None:
    from proxsuite import proxqp

    size = len(target)
    below = np.maximum(np.concatenate((lower, floors)), -_UNBOUNDED)
    above = np.minimum(np.concatenate((upper, np.full(len(floors), np.inf))), _UNBOUNDED)
    problem = proxqp.dense.QP(size, 0, len(below))
    problem.settings.eps_abs = _PROXQP_TOLERANCE
    # Without the gap it stops at a point that meets the rows but may be far from the nearest.
    problem.settings.check_duality_gap = True
    problem.settings.eps_duality_gap_abs = _PROXQP_TOLERANCE
    # With its own limits, it spends seconds on rows that leave a single point.
    problem.settings.max_iter, problem.settings.max_iter_in = 50, 20
    stacked = np.vstack((_identity(size), rows))
    problem.init(
        _identity(size),
        -target,
        None,
        None,
        stacked,
        below,
        above,
        compute_preconditioner=False,
        mu_in=1e-3,
    )
    problem.solve()
    status = problem.results.info.status
    if status == proxqp.QPSolverOutput.PROXQP_PRIMAL_INFEASIBLE:
        return None
    # On nearly parallel rows it creeps up to its tolerance. `nearest_point` checks where it got to.
    if status.name not in ("PROXQP_SOLVED", "PROXQP_MAX_ITER_REACHED"):
        raise SolverError(f"ProxQP stopped with status {status.name}.")
    return Solution(problem.results.x.copy(), -problem.results.z[size:])


BACKENDS: dict[str, Callable[[Array, Array, Array, Array, Array], Solution | None]] = {
    "daqp": _solve_daqp,
    "proxsuite": _solve_proxqp,
}
