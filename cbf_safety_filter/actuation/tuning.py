"""The effort filter's gains, derived from the robot's limits and the loop's delay."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.actuation.dynamics import Dynamics, inverse_dynamics, place
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.band import JointBand
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters

_FASTEST = 25.0  # 1/s; a faster loop would mostly amplify the noise in the velocities
_TRIALS = 200
_FASTEST_TRIAL = 2 * math.pi  # rad/s or m/s, for joints with no real speed limit
_LEAST_RESERVE = 0.25  # of an effort limit, counted on for braking even where none is left


class Tuning(NamedTuple):
    """The times of the loop."""

    bandwidth: float
    """The fastest rate at which an error decays without overshoot through the delay, 1/s."""
    braking_time: float
    """tau, s: braking is ddq = -dq / tau, and ends at the rest point q + tau dq."""
    response_time: float
    """tau and half a period: over a held command the rest point moves at dq + this times ddq."""


def tune(robot: Robot, parameters: Parameters, dynamics: Dynamics, trials: Array) -> Tuning:
    """Return the gains for the masses in `dynamics`, and the states of `braking_trials`."""
    period, is_arm = 1 / parameters.rate, not parameters.passive_joints
    bandwidth = min(_FASTEST, 0.5 / (parameters.servo.delay + period))
    needed = _braking_time(trials, robot.effort_limit, dynamics) if is_arm else 0.0
    braking_time = max(needed, 1 / bandwidth)
    return Tuning(bandwidth, braking_time, braking_time + period / 2)


def braking_trials(robot: Robot) -> Array:
    """Return a fixed set of states (trials, 2, n): a pose, and full speed in all joints."""
    random = np.random.default_rng(0)
    lower = np.where(np.isfinite(robot.lower), robot.lower, np.minimum(robot.upper, 0) - math.tau)
    upper = np.where(np.isfinite(robot.upper), robot.upper, np.maximum(lower, 0) + math.tau)
    speed = np.minimum(robot.velocity_limit, _FASTEST_TRIAL)
    trials = np.empty((_TRIALS, 2, len(speed)))
    for trial in trials:
        trial[:] = random.uniform(lower, upper), speed * random.choice([-1.0, 1.0], len(speed))
    return trials


@kernel
def _braking_time(trials: Array, limit: Array, dynamics: Dynamics) -> float:
    """Return the least tau with which the efforts can brake an arm in every trial.

    That is no bound. A state that is worse still is reported as it occurs.
    """
    worst = 0.0
    for trial in range(len(trials)):
        place(trials[trial, 0], dynamics)
        inverse_dynamics(trials[trial, 1], dynamics)
        for i in range(len(limit)):
            momentum, load = dynamics.momentum[i], dynamics.coriolis[i] + dynamics.gravity[i]
            reserve = max(limit[i] + np.sign(momentum) * load, _LEAST_RESERVE * limit[i])
            worst = max(worst, abs(momentum) / reserve)
    return worst


def band_alpha_e(robot: Robot, bands: Sequence[JointBand]) -> float | None:
    """Return the alpha_e that asks for half the braking force which is left at any band's edge.

    On the boundary of Theorem 4's set D_h ddh = alpha_e, which is a braking force of
    alpha_e |dh/dq| on the joint. Returns None if that sets no bound.
    """
    pose = np.clip(0.0, robot.lower, robot.upper)
    pose[[band.joint for band in bands]] = [band.center for band in bands]
    least = math.inf
    for band, side in itertools.product(bands, (-1.0, 1.0)):
        edge = pose.copy()
        edge[band.joint] += side * band.half_width
        response = np.linalg.inv(robot.inertia(edge))[band.joint]
        coupling = np.abs(response @ robot.actuation)
        authority = coupling[coupling > 0] @ robot.effort_limit[coupling > 0]
        reserve = max(authority + side * response @ robot.gravity(edge), _LEAST_RESERVE * authority)
        least = min(least, float(reserve / response[band.joint]) / (4 * band.half_width))
    return least if 0 < least < math.inf else None
