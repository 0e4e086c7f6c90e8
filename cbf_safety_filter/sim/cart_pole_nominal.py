"""A nominal controller for the cart-pole that knows nothing of the barrier."""

import math

import numpy as np

from cbf_safety_filter.actuation.balance import balancing_gain
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot

_FIRST_MOVE = 1.0  # s
_HASTE = 100.0


class BalancingMoves:
    """Balances the pole, and every `interval` seconds moves the cart's goal between 0 and `travel`.

    It is a linear regulator, so a goal far away asks for a lean that the real pole does not
    survive. Behind the filter the lean stops at the barrier and the cart still arrives.
    """

    def __init__(self, robot: Robot, travel: float = 3.0, interval: float = 4.0) -> None:
        self._gain = balancing_gain(robot, np.array([0.0, math.pi]), _HASTE)
        self._limit = robot.effort_limit
        self._travel = travel
        self._interval = interval

    def goal(self, t: float) -> float:
        """Return where the cart should be, `t` seconds after the start."""
        moves = math.floor((t - _FIRST_MOVE) / self._interval) + 1 if t >= _FIRST_MOVE else 0
        return self._travel * (moves % 2)

    def command(self, position: Array, velocity: Array, t: float) -> Array:
        """Return the force (1,) on the cart, within its limit. States are (slider, pole)."""
        lean = math.remainder(position[1] - math.pi, math.tau)
        error = np.array([position[0] - self.goal(t), lean, *velocity])
        return np.clip(-self._gain @ error, -self._limit, self._limit)
