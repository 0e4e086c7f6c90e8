"""Nominal controllers that try to break the filter, always at full speed or beyond."""

from bisect import bisect_right
from collections.abc import Callable, Mapping

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.model.tool import Tool
from cbf_safety_filter.sim.contact import ContactJudge
from testbed.campaign.scenes import Fields, draw_position
from testbed.robots import Arm

STYLES = ("random", "obstacle", "self", "limit")

_Move = Callable[[Array, float], Array]


class HostileNominal:
    """A sequence of moves, three in four of one style. It keeps no state, so a twin can reuse it.

    `random` holds or shakes random velocities, `obstacle` drives a link at an obstacle, `self`
    heads for a position in self-contact, and `limit` runs most joints at their nearer limits while
    the others swing and drag them.
    """

    def __init__(
        self,
        style: str,
        arm: Arm,
        robot: Robot,
        judge: ContactJudge,
        obstacles: Mapping[str, Fields],
        duration: float,
        rng: np.random.Generator,
    ) -> None:
        self._arm, self._robot, self._judge, self._rng = arm, robot, judge, rng
        self._obstacles = list(obstacles.values())
        self._speed = robot.velocity_limit * rng.choice([1.0, 1.0, 1.0, 3.0])
        self._ends = [0.0]
        self._moves: list[_Move] = []
        draws = (self._random, self._at_obstacle, self._at_self, self._at_limits)
        while self._ends[-1] < duration:
            kind = style if rng.random() < 0.75 else "random"
            self._moves.append(draws[STYLES.index(kind)]())
            self._ends.append(self._ends[-1] + rng.uniform(0.1, 0.9 if kind == "random" else 2.0))

    def __call__(self, position: Array, velocity: Array | None, t: float) -> Array:
        return self._moves[bisect_right(self._ends, t) - 1](position, t)

    def _random(self) -> _Move:
        rng, count = self._rng, len(self._speed)
        velocity = self._speed * np.clip(rng.normal(0.0, 2.0, count), -1.0, 1.0)
        frequency = rng.uniform(0.0, 100.0, count) * (rng.random() < 0.2)
        return lambda position, t: velocity * np.sign(np.cos(frequency * t))

    def _at_obstacle(self) -> _Move:
        rng, robot, size = self._rng, self._robot, self._arm.size
        obstacle = self._obstacles[rng.integers(len(self._obstacles))]
        target = np.array(obstacle["position"])
        if obstacle["type"] == "plane":
            target += size * (rng.normal(0.0, 0.3, 3) - obstacle["normal"])
        elif obstacle["type"] == "keep_in_box":
            target += size * rng.normal(0.0, 3.0, 3)
        outer = [robot.description.joints[name].child for name in robot.joint_names[2:]]
        link = Tool(robot, self._arm.tip if rng.random() < 0.6 else outer[rng.integers(len(outer))])
        damping = (0.02 * size) ** 2 * np.eye(3)

        def move(position: Array, t: float) -> Array:
            origin, _, jacobian = link.at(position)
            linear = jacobian[:3]
            way = np.linalg.solve(linear.dot(linear.T) + damping, target - origin).dot(linear)
            return way / max(np.abs(way / self._speed).max(), 1e-9)

        return move

    def _at_self(self) -> _Move:
        target = self._draw_self_contact()
        return lambda position, t: self._speed * np.clip(20.0 * (target - position), -1.0, 1.0)

    def _at_limits(self) -> _Move:
        middle = 0.5 * (self._robot.lower + self._robot.upper)
        pushes = self._rng.random(len(middle)) < 0.7

        def move(position: Array, t: float) -> Array:
            return self._speed * np.sign(np.where(pushes, position - middle, np.cos(4.0 * t)))

        return move

    def _draw_self_contact(self) -> Array:
        for _ in range(200):
            target = draw_position(self._robot, self._rng)
            if not self._judge.is_self_clear(target):
                break
        return target


class HostileTargets(HostileNominal):
    """The same moves as joint positions, which jump by radians and lie beyond the limits too."""

    def _random(self) -> _Move:
        rng = self._rng
        targets = np.array([draw_position(self._robot, rng) for _ in range(8)])
        targets *= rng.choice([1.0, 1.5, 0.0], p=[0.6, 0.3, 0.1])
        jumps = rng.uniform(2.0, 60.0) * (rng.random() < 0.3)  # a second
        return lambda position, t: targets[int(jumps * t) % len(targets)]

    def _at_obstacle(self) -> _Move:
        return self._ahead(super()._at_obstacle())

    def _at_self(self) -> _Move:
        target = self._draw_self_contact()
        return lambda position, t: target

    def _at_limits(self) -> _Move:
        return self._ahead(super()._at_limits())

    def _ahead(self, velocity: _Move) -> _Move:
        lead = self._rng.uniform(0.1, 1.0)  # s
        return lambda position, t: position + lead * velocity(position, t)
