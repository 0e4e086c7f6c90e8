"""A checked joint trajectory and its interpolation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, make_interp_spline

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import SafetyFilterError, suggest

_LARGEST = 1e6


class TrajectoryError(SafetyFilterError):
    """A trajectory cannot be followed as given."""


class JointsError(TrajectoryError):
    """A trajectory names no joint, an unknown one, or one twice."""


class ExpiredError(TrajectoryError):
    """A trajectory was meant to have ended by now."""


def joint_indices(names: Sequence[str], known: Sequence[str]) -> list[int]:
    """Return the place of each of `names` in `known`."""
    if not names:
        raise JointsError("No joint is named.")
    for index, name in enumerate(names):
        if name not in known:
            raise JointsError(f"'{name:.80}' is not a commanded joint. {suggest(name, known)}")
        if name in names[:index]:
            raise JointsError(f"'{name}' is named twice.")
    return [known.index(name) for name in names]


class Trajectory:
    """Timed points, joined by cubics if they have velocities and by straight lines if not.

    Args:
        times: Each point's time from the start, s.
        positions: One row a point.
        velocities: One row a point, or only empty rows.
        start: Position and velocity of the arm now. They become the point at time zero if
            the trajectory has none.
        columns: The index in `start` of each joint of a row, if the rows have another order or
            leave joints out. Those are held where they are.
    """

    def __init__(
        self,
        times: Sequence[float],
        positions: Sequence[Any],
        velocities: Sequence[Any],
        start: tuple[Array, Array],
        columns: Sequence[int] | None = None,
    ) -> None:
        knots = np.array(times, dtype=np.float64)
        if len(knots) == 0:
            raise TrajectoryError("The trajectory has no points.")
        if not (np.all(np.isfinite(knots)) and knots[0] >= 0 and np.all(np.diff(knots) > 0)):
            raise TrajectoryError("'time_from_start' must not be negative, and must increase.")
        if columns is None:
            columns = range(len(start[0]))
        rest = np.zeros_like(start[0])
        cubic = any(map(len, velocities))
        points = _table(positions, columns, start[0], "positions")
        slopes = _table(velocities, columns, rest, "velocities") if cubic else None
        if knots[0] > 0:
            knots = np.concatenate(([0.0], knots))
            points = np.vstack((start[0], points))
            moving = np.where(np.isin(range(len(rest)), columns), start[1], rest)
            slopes = None if slopes is None else np.vstack((moving, slopes))

        self.duration = float(knots[-1])
        self.goal: Array = points[-1]
        if self.duration > 0:
            self._spline = (
                make_interp_spline(knots, points, k=1)
                if slopes is None
                else CubicHermiteSpline(knots, points, slopes)
            )

    def sample(self, t: float) -> tuple[Array, Array]:
        """Return position and velocity at `t` >= 0. From `duration` on, it rests at `goal`."""
        if t >= self.duration:
            return self.goal, np.zeros_like(self.goal)
        return self._spline(t), self._spline(t, 1)


def _table(rows: Sequence[Any], columns: Sequence[int], others: Array, name: str) -> Array:
    for index, row in enumerate(rows):
        if len(row) != len(columns):
            raise TrajectoryError(f"Point {index} has {len(row)} {name} for {len(columns)} joints.")
    table = np.tile(others, (len(rows), 1))
    table[:, columns] = rows
    if not np.all(np.abs(table) <= _LARGEST):
        raise TrajectoryError(f"All {name} must be finite and no larger than {_LARGEST:g}.")
    return table
