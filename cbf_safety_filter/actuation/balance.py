"""Linear-quadratic regulation of a robot with passive joints about an equilibrium."""

import numpy as np
from scipy.linalg import solve_continuous_are

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot

# Costs against that of accelerating a commanded joint. They are low, so that the loop is little
# faster than the passive joints' own motion and tolerates delay.
_COMMANDED_COST = 4.0
_PASSIVE_COST = 20.0
_VELOCITY_COST = 2.0

_DIFFERENCE_STEP = 1e-5
_NEWTON_STEPS = 4
_LONGEST_NEWTON_STEP = 0.5


def equilibrium(robot: Robot, guess: Array) -> Array:
    """Return `guess` with the passive joints moved to where gravity does not turn them."""
    position, passive = guess.copy(), slice(len(robot.command_names), None)
    for _ in range(_NEWTON_STEPS):
        stiffness = _stiffness(robot, position)[passive, passive]
        step = np.linalg.lstsq(stiffness, robot.gravity(position)[passive], rcond=1e-9)[0]
        position[passive] -= np.clip(step, -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
    return position


def balancing_gain(robot: Robot, position: Array, haste: float = 1.0) -> Array:
    """Return K (m, 2n) such that u = G - K (q - position, dq) steadies the robot there.

    `haste` multiplies the cost of the commanded joints' distance from `position`.

    Raises:
        numpy.linalg.LinAlgError: No gain does, because a passive joint cannot be steered.
    """
    n, m = robot.actuation.shape
    mobility = np.linalg.inv(robot.inertia(position))
    zeros = np.zeros((n, n))
    system = np.block([[zeros, np.eye(n)], [-mobility @ _stiffness(robot, position), zeros]])
    inputs = np.vstack((zeros[:, :m], mobility @ robot.actuation))
    state_cost = np.diag(
        [haste * _COMMANDED_COST] * m + [_PASSIVE_COST] * (n - m) + [_VELOCITY_COST] * n
    )
    input_cost = mobility[:m, :m].T @ mobility[:m, :m]
    cost_to_go = solve_continuous_are(system, inputs, state_cost, input_cost)
    return np.linalg.solve(input_cost, inputs.T @ cost_to_go)


def _stiffness(robot: Robot, position: Array) -> Array:
    """dG/dq."""
    steps = _DIFFERENCE_STEP * np.eye(len(position))
    changes = [robot.gravity(position + step) - robot.gravity(position - step) for step in steps]
    return np.transpose(changes) / (2 * _DIFFERENCE_STEP)
