"""Judges contact on the URDF's real geometry, with none of the filter's shapes or distances."""

import heapq
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.model.srdf import disabled_pairs
from cbf_safety_filter.parameters import Attachment, Obstacle
from cbf_safety_filter.sim.bodies import Body, load_bodies
from cbf_safety_filter.sim.solids import shape_pose, shape_solids

_TOUCHING = 1e-6  # m; coal's own tolerance
_NEAR = 0.002  # m; farther off, a convex hull's distance is enough to rule out contact
_SAMPLES, _MOST_FREE = 200, 10  # links that are apart in no more samples "always" touch


class Closest(NamedTuple):
    """The least clearance found, m, with where and when. Zero or negative in contact."""

    clearance: float = math.inf
    link: str = ""
    other: str = ""
    time: float = 0.0


class _Pair(NamedTuple):
    """Two bodies to keep apart. An obstacle is a body on the world that drifts at `velocity`."""

    first: Body
    second: Body
    velocity: Array | None = None


class ContactJudge:
    """Measures clearance at a position, or along a whole path without missing a contact.

    Links that cannot move are exempt from obstacles. Every two links count for self-contact,
    unless they are rigidly joined, adjacent, disabled in the SRDF, or touch in 95% of random
    configurations.

    Args:
        robot: Gives the URDF and the kinematics.
        obstacles: Each is at its `position` at time zero, and moves on at its `velocity`.
        attachments: Tools and payloads, as in the parameters.
        srdf: The path of an SRDF, if any.

    Attributes:
        other_joints: If set, gives the positions at a time of joints outside the state.
    """

    def __init__(
        self,
        robot: Robot,
        obstacles: Mapping[str, Obstacle],
        attachments: Mapping[str, Attachment] | None = None,
        srdf: str = "",
    ) -> None:
        self._robot = robot
        self.other_joints: Callable[[float], Mapping[str, float]] | None = None
        self._data = robot.model.createData()
        self._bodies = load_bodies(robot, attachments or {})
        self._self_pairs = list(self._find_self_pairs(srdf))
        self._packages = robot.description.packages
        self.set_obstacles(obstacles)

    @property
    def self_pairs(self) -> set[frozenset[str]]:
        """The pairs of links that count for self-contact."""
        return {frozenset((pair.first.link, pair.second.link)) for pair in self._self_pairs}

    def set_obstacles(self, obstacles: Mapping[str, Obstacle]) -> None:
        """Replace all obstacles."""
        still = np.zeros(self._robot.model.nv)
        self._obstacle_pairs = [
            _Pair(
                body,
                Body(name, solid, 0, shape_pose(obstacle), (), still),
                np.array(obstacle.velocity) if any(obstacle.velocity) else None,
            )
            for name, obstacle in obstacles.items()
            for solid in shape_solids(obstacle, self._packages)
            for body in self._bodies
            if body.drivers and body.link not in obstacle.allowed_links
        ]

    def clearance(self, position: Array, t: float = 0.0) -> float:
        """Return the distance from the arm to the nearest obstacle at time `t`, m."""
        return self._closest_at(self._obstacle_pairs, position, t)

    def self_clearance(self, position: Array, t: float = 0.0) -> float:
        """Return the least distance between two links that count, m."""
        return self._closest_at(self._self_pairs, position, t)

    def is_clear(self, position: Array, gap: float = 0.0) -> bool:
        """Tell whether `clearance` exceeds `gap`, at a fraction of its cost."""
        return self._are_apart(self._obstacle_pairs, position, gap)

    def is_self_clear(self, position: Array, gap: float = 0.0) -> bool:
        """Like `is_clear`, between the arm's own links."""
        return self._are_apart(self._self_pairs, position, gap)

    def touches(self, times: Array, path: Array) -> bool:
        """Tell whether `sweep` finds contact, at a fraction of its cost."""
        return self._search(self._obstacle_pairs, times, path, math.inf, _NEAR).clearance <= 0.0

    def touches_itself(self, times: Array, path: Array) -> bool:
        """Like `touches`, between the arm's own links."""
        return self._search(self._self_pairs, times, path, math.inf, _NEAR).clearance <= 0.0

    def sweep(self, times: Array, path: Array, tolerance: float = 1e-3) -> Closest:
        """Return the closest approach to an obstacle on straight joint-space lines through `path`.

        The true least clearance is at most `tolerance` lower, and positive if this one is.
        """
        return self._search(self._obstacle_pairs, times, path, tolerance)

    def self_sweep(self, times: Array, path: Array, tolerance: float = 1e-3) -> Closest:
        """Like `sweep`, between the arm's own links."""
        return self._search(self._self_pairs, times, path, tolerance)

    def _search(
        self,
        pairs: list[_Pair],
        times: Array,
        path: Array,
        tolerance: float,
        below: float = math.inf,
    ) -> Closest:
        """Branch and bound, splitting first the stretch that could hide the least clearance.

        A distance changes by no more than the two bodies travel. So a stretch with distances a
        and b at its ends, on which they travel at most s, stays above (a + b - s) / 2.
        """
        robot, q = self._robot, self._configurations(times, path)
        swept = np.cumsum(np.abs(np.diff(q, axis=0, prepend=q[:1])), axis=0)
        samples = np.column_stack((q, times))
        samples = np.vstack((samples, samples[-1]))
        indices = np.arange(len(times), dtype=float)
        travels = [_travel(pair, swept, times) for pair in pairs]
        best = Closest(below)
        stretches: list[tuple[float, int, float, float, float, float]] = []

        def measure(number: int, index: float) -> float:
            nonlocal best
            whole, pair = int(index), pairs[number]
            sample = samples[whole] + (index - whole) * (samples[whole + 1] - samples[whole])
            pin.forwardKinematics(robot.model, self._data, sample[:-1])
            distance = self._distance(pair, sample[-1], best.clearance)
            if distance < best.clearance:
                best = Closest(distance, pair.first.link, pair.second.link, float(sample[-1]))
            return distance

        def keep(number: int, start: float, end: float, first: float, last: float) -> None:
            if end - start > _TOUCHING:
                floor = 0.5 * (first + last - (end - start))
                heapq.heappush(stretches, (floor, number, start, end, first, last))

        for number, travel in enumerate(travels):
            keep(number, 0.0, float(travel[-1]), measure(number, 0.0), measure(number, indices[-1]))
        while stretches:
            floor, number, start, end, first, last = heapq.heappop(stretches)
            if floor >= best.clearance - tolerance and (floor > 0.0 or best.clearance <= 0.0):
                break
            middle = 0.5 * (start + end)
            distance = measure(number, float(np.interp(middle, travels[number], indices)))
            keep(number, start, middle, first, distance)
            keep(number, middle, end, distance, last)
        return best

    def _configurations(self, times: Array, path: Array) -> Array:
        robot = self._robot
        q = robot.offset + path @ robot.coupling.T
        if self.other_joints is not None:
            places = [self.other_joints(t) for t in times.tolist()]
            for k, leader in enumerate(robot.leaders):
                if leader.joint in places[0]:
                    led = np.array([place[leader.joint] for place in places])
                    q[:, k] = leader.offset + leader.multiplier * led
        return q

    def _place(self, position: Array, t: float) -> None:
        (q,) = self._configurations(np.array([t]), position[None])
        pin.forwardKinematics(self._robot.model, self._data, q)

    def _are_apart(self, pairs: list[_Pair], position: Array, gap: float) -> bool:
        self._place(position, 0.0)
        return all(self._distance(pair, 0.0, gap + _TOUCHING) > gap for pair in pairs)

    def _closest_at(self, pairs: list[_Pair], position: Array, t: float) -> float:
        self._place(position, t)
        least = math.inf
        for pair in pairs:
            least = min(least, self._distance(pair, t, least))
        return least

    def _distance(self, pair: _Pair, t: float, below: float) -> float:
        first, second, velocity = pair
        frames = self._data.oMi
        pose = frames[second.joint] * second.placement
        if velocity is not None:
            pose.translation += t * velocity
        distance = first.solid.distance(
            frames[first.joint] * first.placement, second.solid, pose, below
        )
        return distance if distance > _TOUCHING else min(distance, 0.0)

    def _find_self_pairs(self, srdf: str) -> Iterable[_Pair]:
        robot = self._robot
        disabled = disabled_pairs(srdf, robot.description.packages) if srdf else {}
        lower = np.where(np.isfinite(robot.lower), robot.lower, -np.pi)
        upper = np.where(np.isfinite(robot.upper), robot.upper, np.pi)
        positions = np.random.default_rng(0).uniform(lower, upper, (_SAMPLES, len(lower)))
        links: dict[str, list[Body]] = {}
        for body in self._bodies:
            links.setdefault(body.link, []).append(body)
        for first, second in combinations(links, 2):
            joints_between = set(links[first][0].drivers) ^ set(links[second][0].drivers)
            if len(joints_between) < 2 or frozenset((first, second)) in disabled:
                continue
            pairs = [_Pair(*bodies) for bodies in product(links[first], links[second])]
            free = 0
            for position in positions:
                free += self._are_apart(pairs, position, 0.0)
                if free > _MOST_FREE:
                    yield from pairs
                    break


def _travel(pair: _Pair, swept: Array, times: Array) -> Array:
    """Bound how far the bodies have moved against each other by each sample, m."""
    first, second, velocity = pair
    shared = (first.levers > 0.0) & (second.levers > 0.0)
    travel = swept @ np.where(shared, 0.0, first.levers + second.levers)
    return travel if velocity is None else travel + np.linalg.norm(velocity) * (times - times[0])
