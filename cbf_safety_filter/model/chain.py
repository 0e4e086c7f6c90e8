"""The joints between two links, and the poses in which they can put one link against the other."""

import math
from dataclasses import dataclass

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot

_ENDLESS_TRAVEL = 1.0  # m: how far a prismatic joint without limits is sampled


@dataclass(frozen=True, eq=False)
class Poses:
    """Poses of a chain, in its first link's frame.

    Attributes:
        second: (s, 4, 4) the second link.
        pivots, axes: (s, j, 3) a point on each joint's axis, and its direction.
    """

    second: Array
    pivots: Array
    axes: Array


class Chain:
    """The path through the tree from one link to another.

    Its variables are the free joints that drive the joints on the path, so a mimic and its
    leader count once. Joints outside the state range over their limits like the rest.

    Attributes:
        names: The variables' joints.
        repeats: (v,) true where the range is one turn, and the poses repeat beyond it.
        lower, upper: (v,) the variables' ranges.
        complete: False if a variable has no limits and does not repeat, so the ranges omit poses.
        slides: (j,) true for the path's prismatic joints, from the first link to the second.
        coupling: (j, v) each joint's motion for a unit of each variable.
    """

    def __init__(self, robot: Robot, first: str, second: str) -> None:
        (start, self._start), (end, self._end) = map(robot.link_placement, (first, second))
        up, down = list(robot.model.supports[start]), list(robot.model.supports[end])
        climbed = [joint - 1 for joint in reversed(up) if joint not in down]
        path = climbed + [joint - 1 for joint in down if joint not in up]
        self._climbed = len(climbed)
        self._placements = [robot.model.jointPlacements[k + 1].homogeneous for k in path]
        self._axes, self.slides = robot.axes[path], robot.slides[path]

        leaders = [robot.leaders[k] for k in path]
        names = self.names = list(dict.fromkeys(leader.joint for leader in leaders))
        self._offset = np.array([leader.offset for leader in leaders])
        self.coupling = np.array(
            [[leader.multiplier * (leader.joint == name) for name in names] for leader in leaders]
        ).reshape(len(path), len(names))
        self.lower, self.upper = np.reshape([robot.joint_range(name) for name in names], (-1, 2)).T

        self.complete, self.repeats = True, [False] * len(names)
        for v, weights in enumerate(self.coupling.T):
            repeats = not weights[self.slides].any() and (weights == np.round(weights)).all()
            span = self.upper[v] - self.lower[v]
            if repeats and span >= 2 * math.pi:
                self.lower[v], self.upper[v], self.repeats[v] = -math.pi, math.pi, True
            elif math.isinf(span):
                self.complete = False
                reach = _ENDLESS_TRAVEL if weights[self.slides].any() else 2 * math.pi
                self.lower[v], self.upper[v] = np.clip(
                    np.clip(0.0, self.lower[v], self.upper[v]) + np.array([-reach, reach]),
                    self.lower[v],
                    self.upper[v],
                )

    def signature(self) -> bytes:
        """Return everything that the poses depend on, for a cache key."""
        parts = [self._start, self._end, *self._placements, self._axes, self.slides, self._offset]
        parts += [self.coupling, self.lower, self.upper, np.array([self._climbed, self.complete])]
        return (
            np.concatenate([np.ravel(part) for part in parts]).tobytes() + repr(self.names).encode()
        )

    def spread(self, count: int) -> Array:
        """Return (count, v) values of the variables, spread evenly."""
        return spread(self.lower, self.upper, count)

    def poses(self, values: Array) -> Poses:
        """Return the poses for (s, v) values of the variables."""
        positions = self._offset + values @ self.coupling.T
        frame = np.linalg.inv(self._start)
        pivots, axes = np.empty((2, len(values), len(self._axes), 3))
        for j, (placement, axis) in enumerate(zip(self._placements, self._axes, strict=True)):
            if j < self._climbed:
                at_joint = frame @ _motion(axis, self.slides[j], -positions[:, j])
                frame = at_joint @ np.linalg.inv(placement)
            else:
                frame = at_joint = (
                    frame @ placement @ _motion(axis, self.slides[j], positions[:, j])
                )
            pivots[:, j], axes[:, j] = at_joint[:, :3, 3], at_joint[:, :3, :3] @ axis
        return Poses(frame @ self._end, pivots, axes)


def spread(lower: Array, upper: Array, count: int) -> Array:
    """Return `count` points between two corners, spread evenly by Roberts' sequence."""
    dimensions, ratio = len(lower), 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    fractions = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1, dimensions + 1))) % 1
    return lower + fractions * (upper - lower)


def transform(poses: Array, points: Array) -> Array:
    """Return points (..., 3) moved by each of the poses (s, 4, 4), as (s, ..., 3)."""
    moved = points.reshape(-1, 3) @ poses[:, :3, :3].transpose(0, 2, 1) + poses[:, None, :3, 3]
    return moved.reshape(len(poses), *points.shape)


def _motion(axis: Array, slides: bool, positions: Array) -> Array:
    """Return (s, 4, 4) a joint's own motion."""
    motion = np.tile(np.eye(4), (len(positions), 1, 1))
    if slides:
        motion[:, :3, 3] = np.outer(positions, axis)
    else:
        cross, angles = np.cross(np.eye(3), axis), positions[:, None, None]
        motion[:, :3, :3] += np.sin(angles) * cross + (1 - np.cos(angles)) * (cross @ cross)
    return motion
