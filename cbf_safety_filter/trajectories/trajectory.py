"""A checked joint trajectory and its interpolation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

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


class Points(NamedTuple):
    """A trajectory's points: times from now, s, and a row each. Absent velocities are NaN."""

    times: Array
    positions: Array
    velocities: Array

    @classmethod
    def checked(
        cls, times: Sequence[float], positions: Sequence[Any], velocities: Sequence[Any], count: int
    ) -> "Points":
        """Return a message's points for `count` joints. A row of velocities may be empty."""
        knots = np.array(times, dtype=np.float64)
        if len(knots) == 0:
            raise TrajectoryError("The trajectory has no points.")
        if not (np.all(np.isfinite(knots)) and knots[0] >= 0 and np.all(np.diff(knots) > 0)):
            raise TrajectoryError("'time_from_start' must not be negative, and must increase.")
        slopes = _table(
            [row if len(row) else [0.0] * count for row in velocities], count, "velocities"
        )
        slopes[[not len(row) for row in velocities]] = np.nan
        return cls(knots, _table(positions, count, "positions"), slopes)


class Trajectory:
    """Points joined by a cubic where both have velocities, and by a straight line where not.

    Args:
        points: Those at negative times are in the past.
        start: A position and velocity. They become the point at time zero if all others are later.
        columns: The index in `start` of each joint of a row, if the rows have another order or
            leave joints out. Those are held where they are.
    """

    def __init__(
        self, points: Points, start: tuple[Array, Array], columns: Sequence[int] | None = None
    ) -> None:
        named = list(range(len(start[0])) if columns is None else columns)
        times = np.concatenate(([0.0], points.times))
        positions = np.tile(start[0], (len(times), 1))
        velocities = np.zeros_like(positions)
        positions[1:, named], velocities[1:, named] = points.positions, points.velocities
        velocities[0, named] = start[1][named]
        first = 0 if points.times[0] > 0 else 1
        self.points = Points(times[first:], positions[first:], velocities[first:])
        self.duration = max(float(times[-1]), 0.0)
        self.goal: Array = positions[-1]

    def sample(self, t: float) -> tuple[Array, Array]:
        """Return position and velocity at `t` >= 0. From `duration` on, it rests at `goal`."""
        if t >= self.duration:
            return self.goal, np.zeros_like(self.goal)
        times, positions, velocities = self.points
        i = int(np.searchsorted(times, t, side="right")) - 1
        span = times[i + 1] - times[i]
        s, chord = (t - times[i]) / span, (positions[i + 1] - positions[i]) / span
        leaving, arriving = velocities[i] - chord, velocities[i + 1] - chord
        if np.isnan(leaving + arriving).any():
            return positions[i] + s * span * chord, chord
        bulge = (1.0 - s) * leaving - s * arriving
        position = positions[i] + s * span * (chord + (1.0 - s) * bulge)
        return position, chord + (1.0 - 2.0 * s) * bulge - s * (1.0 - s) * (leaving + arriving)


def _table(rows: Sequence[Any], count: int, name: str) -> Array:
    for index, row in enumerate(rows):
        if len(row) != count:
            raise TrajectoryError(f"Point {index} has {len(row)} {name} for {count} joints.")
    table = np.array(rows, dtype=np.float64)
    if not np.all(np.abs(table) <= _LARGEST):
        raise TrajectoryError(f"All {name} must be finite and no larger than {_LARGEST:g}.")
    return table
