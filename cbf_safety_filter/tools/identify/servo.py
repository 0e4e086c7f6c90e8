"""Choose the model that a recording supports, and turn its fit into cautious parameters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters.schema import Servo
from cbf_safety_filter.tools.bags import BagError, JointHistory, Signal
from cbf_safety_filter.tools.identify.fit import MAX_DELAY, MAX_LAG, JointFit, fit_joint
from cbf_safety_filter.tools.identify.matching import ADVICE
from cbf_safety_filter.tools.identify.rigid_body import TorqueServo, fit_torque_servo

RESERVE = 1.2
"""The declared servo is this much slower than the fit, for postures and payloads not recorded."""

_COUPLED = 0.9  # share of the residual that the other joints' accelerations must get below
_LEAST_EXPLAINED = 0.8
_WELL_EXPLAINED = 0.95
_MAX_DELAY_ERROR = 0.05  # s
_SHARP_DELAY_ERROR = 0.003  # s
_GAIN_TOLERANCE = 0.05
_MAX_GAIN_ERROR = 0.5


class Identification(NamedTuple):
    """The fit of each joint in `names`, the parameters to declare, and what to watch out for."""

    names: Sequence[str]
    fits: list[JointFit]
    torque_servo: TorqueServo | None
    servo: Servo
    period: float
    notes: list[str]
    interface: str


def identify_servo(
    commands: Signal,
    states: Mapping[str, JointHistory],
    names: Sequence[str],
    robot: Robot | None,
    interface: str,
) -> Identification:
    """Fit the paper's torque servo if there is a robot and it fits, else a lag for each joint."""
    columns = [Signal(commands.time, values) for values in commands.values.T]
    speeds = [states[name].speeds() for name in names]
    period = max(float(np.median(np.diff(signal.time))) for signal in speeds)
    torque_servo, notes = (
        _try_torque_servo(robot, columns, states) if interface == "velocity" else (None, [])
    )
    if torque_servo:
        fits = [joint.response for joint in torque_servo.joints]
    else:
        fits = [_fit_lag(column, speeds, j) for j, column in enumerate(columns)]
    for name, fit in zip(names, fits, strict=True):
        notes += _judge(name, fit)

    # The fit gives the mean delay. A command that just misses a cycle waits one period more.
    delay = max(fit.delay.high for fit in fits) + period
    if torque_servo:
        servo = Servo(
            gain=tuple(joint.least_gain / RESERVE for joint in torque_servo.joints),
            rotor_inertia=tuple(joint.rotor_inertia for joint in torque_servo.joints),
            gravity_compensated=torque_servo.gravity_compensated,
            delay=delay,
        )
    else:
        # Braking together, the other joints push this one on by their weights times their speeds.
        lags = (fit.lag.high + sum(abs(weight.value) for weight in fit.weights) for fit in fits)
        servo = Servo(time_constant=tuple(RESERVE * lag for lag in lags), delay=delay)
    return Identification(names, fits, torque_servo, servo, period, notes, interface)


def _try_torque_servo(
    robot: Robot | None, commands: Sequence[Signal], states: Mapping[str, JointHistory]
) -> tuple[TorqueServo | None, list[str]]:
    """Return the fit, or else why there is none."""
    if robot is None:
        return None, ["A torque servo's lag changes with posture. Add --urdf to get its K_vel."]
    if not robot.has_inertia or robot.joint_names != robot.command_names:
        return None, ["K_vel needs a URDF with inertias, and no passive joints."]
    torque_servo = fit_torque_servo(robot, commands, states)
    if torque_servo is None:
        return None, ["The joints do not yield to the URDF's loads, so a lag suits them best."]
    fits = zip(robot.command_names, torque_servo.joints, strict=True)
    if unknown := [name for name, joint in fits if joint.basis != "given"]:
        return torque_servo, [
            f"The rotor inertia of {', '.join(unknown)} is unknown or not as given, so the values "
            "below allow for any that fits. Give servo.rotor_inertia in --params for sharper ones."
        ]
    return torque_servo, []


def _fit_lag(command: Signal, speeds: Sequence[Signal], joint: int) -> JointFit:
    """Fit one joint, with the others' accelerations as loads if they clearly push it."""
    alone = fit_joint(command, speeds[joint])
    loads = tuple(
        Signal(time[:-1], np.diff(values) / np.diff(time))
        for other, (time, values) in enumerate(speeds)
        if other != joint
    )
    coupled = fit_joint(command, speeds[joint], loads)
    is_sharper = coupled.delay.error < 2.0 * alone.delay.error  # not if the joints move as one
    return coupled if is_sharper and coupled.residual < _COUPLED * alone.residual else alone


def _judge(name: str, fit: JointFit) -> list[str]:
    """Refuse a fit that says nothing, and return warnings about one that is weak."""
    if fit.explained < _LEAST_EXPLAINED or abs(fit.gain.value - 1.0) > _MAX_GAIN_ERROR:
        raise BagError(
            f"Too little motion of '{name}' follows its command: the fit explains "
            f"{max(fit.explained, 0.0):.0%} of its motion, with a gain of {fit.gain.value:.2f}. "
            "Was the controller active, and is the motion well above the noise?"
        )
    if fit.delay.error > _MAX_DELAY_ERROR:
        raise BagError(f"The motion of '{name}' is too smooth to tell delay from lag. {ADVICE}")
    if fit.delay.value > 0.99 * MAX_DELAY or fit.lag.value > 0.99 * MAX_LAG:
        raise BagError(
            f"'{name}' has more than {MAX_DELAY:g} s of delay or {MAX_LAG:g} s of lag, which is "
            "beyond what can be identified."
        )
    warnings = []
    if fit.explained < _WELL_EXPLAINED:
        warnings.append(f"{name} fits poorly: it is noisy, or it rings or saturates.")
    if abs(fit.gain.value - 1.0) > _GAIN_TOLERANCE:
        warnings.append(
            f"{name} settles at {fit.gain.value:.0%} of its command, but the filter assumes 100%."
        )
    if fit.delay.error > _SHARP_DELAY_ERROR and fit.lag.error > _SHARP_DELAY_ERROR:
        warnings.append(f"{name} needs sharper or larger steps to tell delay from lag well.")
    return warnings
