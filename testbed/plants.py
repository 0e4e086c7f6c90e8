"""Servos that are not what the filter's model says: they saturate, or they ring."""

import math

import numpy as np
import pinocchio as pin
from numpy.typing import ArrayLike
from scipy.linalg import expm

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.sim.plants import Plant

_SUBSTEP = 0.0005  # s
_SETTLED, _MOST_SWEEPS = 1e-7, 500


class MotorPlant(Plant):
    """Rigid-body dynamics under u = G - K (dq - command), clipped at `effort_limit`.

    Each step holds D, C dq and G, and takes backward Euler substeps, which no gain upsets. Without
    a limit it is a quicker and less accurate `ServoPlant`.

    Attributes:
        saturated: Seconds for which some motor has been at its limit.
    """

    def __init__(
        self,
        robot: Robot,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        delay: float = 0.0,
        *,
        gain: ArrayLike,
        effort_limit: ArrayLike = math.inf,
    ) -> None:
        super().__init__(robot, position, velocity, delay)
        ones = np.ones_like(self.position)
        self._gain, self._limit = ones * gain, ones * effort_limit
        self._change = np.zeros_like(ones)
        self._data = robot.model.createData()
        self.saturated = 0.0

    def _integrate(self, step: float) -> tuple[Array, Array]:
        model, data, coupling = self.robot.model, self._data, self.robot.coupling
        position, velocity = self.position.copy(), self.velocity.copy()
        q = self.robot.configuration(position + 0.5 * step * velocity)
        self.saturated += _drive(
            position,
            velocity,
            self._change,
            self._command,
            self._gain,
            self._limit,
            coupling.T.dot(pin.crba(model, data, q)).dot(coupling),
            pin.nonLinearEffects(model, data, q, coupling.dot(velocity)).dot(coupling),
            pin.computeGeneralizedGravity(model, data, q).dot(coupling),
            step,
        )
        return position, velocity


@pinned
@kernel
def _drive(
    position: Array,
    velocity: Array,
    change: Array,
    command: Array,
    gain: Array,
    limit: Array,
    inertia: Array,
    bias: Array,
    gravity: Array,
    step: float,
) -> float:
    """Advance position and velocity in place; return the time spent at a limit.

    A substep h solves D (dq' - dq) = h (u - bias) with u = clip(G + K (command - dq')). Each joint
    in turn takes the `change` of its dq that meets both, starting from the last, until all settle.
    """
    count, saturated = math.ceil(step / _SUBSTEP), 0.0
    h = step / count
    for _ in range(count):
        clipped = False
        for _ in range(_MOST_SWEEPS):
            largest, clipped = 0.0, False
            for i in range(len(position)):
                load, mass = bias[i], inertia[i, i] / h
                for j in range(len(position)):
                    if j != i:
                        load += inertia[i, j] * change[j] / h
                unmoved = gravity[i] + gain[i] * (command[i] - velocity[i])
                wanted = (mass * unmoved + gain[i] * load) / (mass + gain[i])
                effort = min(max(wanted, -limit[i]), limit[i])
                clipped |= effort != wanted
                new = (effort - load) / mass
                largest, change[i] = max(largest, abs(new - change[i])), new
            if largest < _SETTLED:
                break
        saturated += h * clipped
        for i in range(len(position)):
            velocity[i] += change[i]
            position[i] += h * velocity[i]
    return saturated


class SecondOrderPlant(Plant):
    """Follows the commanded velocity as a damped spring does, and overshoots if `damping` < 1.

    `time_constant` is the mean lag, 2 damping / frequency, s: one number, or one a joint.
    """

    def __init__(
        self,
        robot: Robot,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        delay: float = 0.0,
        *,
        time_constant: ArrayLike,
        damping: float,
    ) -> None:
        super().__init__(robot, position, velocity, delay)
        frequency = 2.0 * damping / (np.ones_like(self.position) * time_constant)
        # A joint's state is its position, velocity, acceleration and command.
        self._rates = np.zeros((len(frequency), 4, 4))
        self._rates[:, 0, 1] = self._rates[:, 1, 2] = 1.0
        self._rates[:, 2, 1:] = np.transpose(
            [-(frequency**2), -2.0 * damping * frequency, frequency**2]
        )
        self._acceleration = np.zeros_like(self.position)
        self._transitions: dict[float, Array] = {}

    def _integrate(self, step: float) -> tuple[Array, Array]:
        step = round(step, 10)
        if step not in self._transitions:
            self._transitions[step] = np.array([expm(step * each)[:3] for each in self._rates])
        state = np.array([self.position, self.velocity, self._acceleration, self._command])
        position, velocity, self._acceleration = np.einsum(
            "jab,bj->aj", self._transitions[step], state, order="C"
        )
        return position, velocity
