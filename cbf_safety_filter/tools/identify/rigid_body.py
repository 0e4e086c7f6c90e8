"""Fit the paper's K_vel: the gain of a torque servo on the URDF's rigid-body model.

Joint j of  D(q) dv/dt + C v = K (u - v),  with its mean inertia M and the rotor's R split off, is

    (M + R) / K  dv/dt + v = u - load / K,      load = [D dv/dt + C v]_j - M dv_j/dt

which is the model of `fit`. The lag shows K if R is known; otherwise the load's effect must.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.tools.bags import JointHistory, Signal
from cbf_safety_filter.tools.identify.fit import Estimate, JointFit, fit_joint

_CLEARLY_BETTER = 0.97  # share of the residual that a model with one more unknown must get below
_FAR_BETTER = 0.9
_SIGNIFICANT = 5.0  # standard errors


class TorqueFit(NamedTuple):
    """One joint of a torque servo.

    Attributes:
        response: The fit; its lag is that at the joint's mean inertia.
        compliance: 1 / K, rad/(N m s). Unlike K it stays finite when the data shows little.
        basis: The rotor inertia behind that value: "given", "fitted", or "if 0" where none was
            given and the data does not call for one.
        least_gain, rotor_inertia: A pair that is no faster than the data allows in any posture.
    """

    response: JointFit
    compliance: Estimate
    basis: str
    least_gain: float
    rotor_inertia: float


class TorqueServo(NamedTuple):
    """A fit for each commanded joint, and whether the servo carries the arm's weight."""

    joints: list[TorqueFit]
    gravity_compensated: bool


def fit_torque_servo(
    robot: Robot, commands: Sequence[Signal], states: Mapping[str, JointHistory]
) -> TorqueServo | None:
    """Return the fit, or None if the joints do not yield to the loads as such a servo's would."""
    time, inertia, loads, weights = _loads(robot, states)
    rotors = robot.model.armature @ np.abs(robot.coupling)
    speeds = [states[name].speeds() for name in robot.command_names]

    def fit(loads: Array) -> list[TorqueFit]:
        return [
            _fit_one(command, speeds[j], Signal(time, loads[:, j]), inertia[j], rotors[j])
            for j, command in enumerate(commands)
        ]

    compensated, sagging = fit(loads), fit(loads + weights)
    sags = any(
        one.response.residual < _FAR_BETTER * other.response.residual
        for one, other in zip(sagging, compensated, strict=True)
    )
    joints = sagging if sags else compensated
    fitted = [joint.compliance for joint in joints if joint.basis == "fitted"]
    if fitted and not any(value > _SIGNIFICANT * error for value, error in fitted):
        return None
    return TorqueServo(joints, not sags)


def _fit_one(
    command: Signal, speed: Signal, load: Signal, inertia: float, rotor: float
) -> TorqueFit:
    """Fit one joint, whose mean `inertia` includes the given `rotor`."""
    tied = fit_joint(command, speed, (load,), tied_weight=lambda lag: -lag / inertia)
    free = fit_joint(command, speed, (load,))
    from_lag = Estimate(tied.lag.value / inertia, tied.lag.error / inertia)
    from_load = Estimate(max(-free.weights[0].value, 0.0), free.weights[0].error)
    agrees = free.residual > _CLEARLY_BETTER * tied.residual
    if agrees and rotor:
        return TorqueFit(tied, from_lag, "given", 1.0 / from_lag.high, rotor)

    # At link inertia D the lag is `lag + (D - M) / K`. The least K that the data allows bounds
    # its slope, and the greatest its value at D = 0, so together they cover every posture.
    links = inertia - rotor
    fit, compliance, basis = (tied, from_lag, "if 0") if agrees else (free, from_load, "fitted")
    least_gain = max(1.0 / from_load.high, links / fit.lag.high)
    unloaded_lag = fit.lag.high - links * max(from_load.value - 2.0 * from_load.error, 0.0)
    return TorqueFit(fit, compliance, basis, least_gain, least_gain * max(unloaded_lag, 0.0))


def _loads(robot: Robot, states: Mapping[str, JointHistory]) -> tuple[Array, Array, Array, Array]:
    """Return k times, the mean inertias (n,), and loads and weights (k, n) from each time on."""
    histories = [states[name] for name in robot.joint_names]
    time = histories[0].speeds().time
    middle = (time[1:] + time[:-1]) / 2
    positions = np.column_stack([history.position_at(middle) for history in histories])
    speeds = np.column_stack([np.interp(time, *history.speeds()) for history in histories])
    accelerations = np.diff(speeds, axis=0) / np.diff(time)[:, None]
    robot.set_other_joints({name: float(np.median(h.position)) for name, h in states.items()})

    efforts, weights, diagonals = np.empty((3, *positions.shape))
    for k, position in enumerate(positions):
        inertia = robot.inertia(position)
        coriolis = robot.coriolis(position, (speeds[k] + speeds[k + 1]) / 2)
        efforts[k], diagonals[k] = inertia @ accelerations[k] + coriolis, inertia.diagonal()
        weights[k] = robot.gravity(position)
    mean = diagonals.mean(axis=0)
    return time[:-1], mean, efforts - mean * accelerations, weights
