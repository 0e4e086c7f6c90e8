"""The quadratic program over the effort.

Distance is measured by the acceleration that a change of effort causes, as in Gauss's principle:
|du|^2 = du' B' D^-1 B du. A correction is then a force along the barrier's normal, like a contact.
The paper's Euclidean distance brakes a whole arm through its lightest wrist joint.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbf_safety_filter import qp
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.effort.constraints import Rows
from cbf_safety_filter.effort.prediction import Forecast
from cbf_safety_filter.model.robot import Robot

_FARTHEST_TARGET = 1e4  # in the units above; keeps an absurd nominal from swamping the tolerances
_UNCOUPLED = 1e-6  # share of a row's acceleration that the actuators can cause
_VIOLATION_COST = 1e3
_ROUNDING = 1e-7
_ENDLESS = 1e20  # stands for a missing effort limit, which zero must be able to multiply


class Choice(NamedTuple):
    """An effort, and the constraint that pushed hardest on it."""

    effort: Array
    limiting: str = ""
    by_barrier: bool = False


class Program:
    """One step's constraints, in coordinates x in which the distance is Euclidean.

    Each constraint is a set of rows with the forecast that turns an effort into their ddq.
    `barriers` are named as the cause before `limits` are.
    """

    def __init__(
        self,
        robot: Robot,
        centre: Forecast,
        barriers: Sequence[tuple[Rows, Forecast]],
        limits: Sequence[tuple[Rows, Forecast]],
    ) -> None:
        m = centre.gain.shape[1]
        self._to_x = np.linalg.cholesky(centre.mobility[:m, :m]).T
        self._to_effort = np.linalg.inv(self._to_x)
        self._effort_limit = robot.effort_limit
        effort_rows = Rows(
            np.vstack((np.eye(m), -np.eye(m))),
            -np.tile(robot.effort_limit, 2),
            lambda row: f"{robot.command_names[row % m]} / effort limit",
        )
        constraints = [*barriers, *limits]
        self._groups = [rows for rows, _ in constraints] + [effort_rows]
        self._starts = np.cumsum([0] + [len(rows.floors) for rows in self._groups])

        gains = np.vstack(
            [rows.normals @ at.gain for rows, at in constraints] + [effort_rows.normals]
        )
        floors = [rows.floors - rows.normals @ at.drift for rows, at in constraints]
        all_floors = np.concatenate([*floors, effort_rows.floors])
        normals = gains @ self._to_effort
        lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
        coupled = lengths > _UNCOUPLED * np.sqrt(np.diag(centre.mobility).min())
        self._uncoupled = np.flatnonzero(~coupled & (all_floors > 0))
        self._origins = np.flatnonzero(coupled & np.isfinite(all_floors))
        lengths = lengths[self._origins]
        self._normals = normals.take(self._origins, axis=0) / lengths[:, None]
        self._floors = all_floors[self._origins] / lengths
        self._is_barrier = self._origins < self._starts[len(barriers)]
        self._is_effort = self._origins >= self._starts[-2]

    def uncoupled(self) -> str:
        """Name a broken constraint on which the effort has no influence, if there is one."""
        return self._name(self._uncoupled[0]) if len(self._uncoupled) else ""

    def most_broken(self, effort: Array) -> str:
        """Name the constraint that `effort` misses by most."""
        return self._name(self._origins[np.argmax(self._floors - self._values(effort))])

    def nearest(self, target: Array) -> Choice | None:
        """Return the effort nearest `target` that meets every constraint, if there is one."""
        return self._solve(target, self._floors)

    def nearest_within_limits(self, target: Array) -> Array:
        """Return the effort nearest `target` that meets the effort limits alone."""
        return self._solve_feasible(target, np.where(self._is_effort, self._floors, -np.inf)).effort

    def nearest_no_worse(self, target: Array, fallback: Array) -> Choice:
        """Return the nearest effort that meets each constraint, or does as well as `fallback`."""
        floors = np.minimum(self._floors, self._values(fallback) - _ROUNDING)
        try:
            return self._solve_feasible(target, np.where(self._is_effort, self._floors, floors))
        except qp.SolverError:  # the set may be a single point, which is `fallback`
            return Choice(fallback)

    def needs_more_effort(self) -> bool:
        """Tell whether one constraint alone is beyond the effort limits, or only they conflict."""
        gains = np.abs(self._normals @ self._to_x)
        if np.any(gains @ np.minimum(self._effort_limit, _ENDLESS) < self._floors):
            return True
        target = np.zeros(len(self._effort_limit))
        return self._solve(target, np.where(self._is_effort, -np.inf, self._floors)) is not None

    def least_violation(self) -> Array:
        """Return the effort within its limits that misses the other constraints by least."""
        slack = np.where(self._is_effort, 0.0, 1 / _VIOLATION_COST)
        rows = np.column_stack((self._normals, slack))
        free = np.full(rows.shape[1], np.inf)
        solution = qp.nearest_point(np.zeros(len(free)), -free, free, rows, self._floors)
        if solution is None:
            raise qp.SolverError("The solver found no effort within the limits.")
        return self._effort(solution.point[:-1])

    def _solve_feasible(self, target: Array, floors: Array) -> Choice:
        choice = self._solve(target, floors)
        if choice is None:
            raise qp.SolverError("The solver missed an effort that is known to exist.")
        return choice

    def _solve(self, target: Array, floors: Array) -> Choice | None:
        largest = np.abs(target).max() * np.abs(self._to_x).max()
        x = self._to_x @ (target * min(1.0, _FARTHEST_TARGET / max(largest, 1.0)))
        if largest <= _FARTHEST_TARGET and np.all(self._normals @ x >= floors):
            return Choice(target)
        used = np.flatnonzero(np.isfinite(floors))
        free = np.full(len(x), np.inf)
        solution = qp.nearest_point(x, -free, free, self._normals[used], floors[used])
        if solution is None:
            return None
        effort, pushes = self._effort(solution.point), solution.multipliers
        barrier_pushes = pushes * self._is_barrier[used]
        by_barrier = bool(barrier_pushes.max(initial=0.0) > _ROUNDING)
        if not pushes.max(initial=0.0) > 0:
            return Choice(effort)
        row = used[np.argmax(barrier_pushes if by_barrier else pushes)]
        return Choice(effort, self._name(self._origins[row]), by_barrier)

    def _effort(self, x: Array) -> Array:
        """Convert a solution. The limits were among its rows, so clipping only undoes rounding."""
        return np.clip(self._to_effort @ x, -self._effort_limit, self._effort_limit)

    def _values(self, effort: Array) -> Array:
        return self._normals @ (self._to_x @ effort)

    def _name(self, row: int) -> str:
        group = int(np.searchsorted(self._starts, row, side="right")) - 1
        return self._groups[group].name(int(row - self._starts[group]))
