"""Velocity commands to a servo that lags them."""

import numpy as np

from cbf_safety_filter.actuation.commands import (
    command_for,
    head_for,
    limits_of,
    new_commands,
    smoothing_time,
    wish_for,
)
from cbf_safety_filter.actuation.dynamics import new_dynamics, read_masses
from cbf_safety_filter.actuation.history import new_history, remember
from cbf_safety_filter.actuation.interface import Actuation, State
from cbf_safety_filter.actuation.planned_stop import new_ramp
from cbf_safety_filter.actuation.servo import PATH_NODES, Servo, new_integration, new_servos
from cbf_safety_filter.actuation.stopping_paths import SETTINGS, Drive, predict_stop
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.fields import per_joint
from cbf_safety_filter.parameters.schema import CAUTIOUS_TIME_CONSTANT
from cbf_safety_filter.prediction import new_prediction

_SHORTEST_LAG = 1e-4  # s: stands in for zero

# The share of each margin that is left to a servo whose joints drag each other although only its
# lag is declared. Most servos do not, and should not pay the whole price.
_DRAGGED_SLACK = 0.5


def declared_servo(robot: Robot, parameters: Parameters) -> tuple[Array, Array]:
    """Return the M and K that the parameters declare. A torque servo's M is a stand-in for D."""
    servo, names = parameters.servo, robot.joint_names
    if not servo.gain:
        lags = servo.time_constant or (CAUTIOUS_TIME_CONSTANT,)
        lag = np.maximum(per_joint("servo.time_constant", lags, names), _SHORTEST_LAG)
        return np.diag(lag), np.ones(len(names))
    if not (robot.has_inertia or robot.inertia_bound_in_use):
        raise ModelError(
            "'servo.gain' says nothing of the lag without inertias in the URDF. Give "
            "'servo.time_constant' in its place, or set 'inertia.bound'."
        )
    if not servo.gravity_compensated:
        robot.require_inertia()
    mass = 2.0 * (robot.inertia_bound_in_use or 0.5) * np.eye(len(names))
    return mass, per_joint("servo.gain", servo.gain, names)


class VelocityActuation(Actuation):
    """Plans a stop that ramps the command to zero, for the fastest servo and for the slowest."""

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        self._robot = robot
        size, period, servo = len(robot.joint_names), 1.0 / parameters.rate, parameters.servo
        mass, gain = declared_servo(robot, parameters)
        smoothing = smoothing_time(robot, period)
        coupled = bool(servo.gain) and robot.has_inertia
        # With smoothing even the fastest servo's path is curved, and must be followed.
        servos = [Servo(_SHORTEST_LAG * np.eye(size), np.ones(size))] if smoothing else []
        slowest = len(servos)
        servos.append(Servo(mass, gain / servo.safety_factor, servo.delay, coupled))
        # A position command that stands is a stop, and it ends where it says whatever drags.
        runs_on = parameters.command_interface == "velocity"
        if runs_on and robot.has_inertia and not servo.gain:
            servos.append(Servo(mass, gain, servo.delay, True, _DRAGGED_SLACK))
        lengths = [2] * (not smoothing) + [PATH_NODES] * len(servos) + [1] * runs_on
        self.prediction = new_prediction(size, size, lengths)

        has_jerk = np.isfinite(robot.jerk_limit).any()
        settings = (robot.has_inertia, not servo.gravity_compensated, has_jerk, slowest)
        self._drive = Drive(
            settings=np.array([settings], SETTINGS),
            declared=gain if servo.gain else np.diag(mass).copy(),
            limits=limits_of(robot),
            history=new_history(size, period, servo.delay),
            commands=new_commands(size, smoothing),
            ramp=new_ramp(size, (servo.takeover or 0.0) * runs_on),
            servos=new_servos(servos, 0 if smoothing else 2, robot.is_gripper),
            dynamics=new_dynamics(robot),
            work=new_integration(size),
        )
        self._smooths = smoothing > 0.0
        self._zeros = np.zeros(size)
        self.read_masses()
        self.reset()

    def read_masses(self) -> None:
        """Take over the robot's masses."""
        read_masses(self._robot, self._drive.dynamics)

    def reset(self) -> None:
        """Forget past states and commands."""
        self._drive.history.forget()
        self._position: Array | None = None

    def predict(self, state: State) -> None:
        """Write `prediction`."""
        self._predict(state, state.velocity)

    def wish(self, nominal: Array | None) -> Array:
        """Return the rate of a velocity. Without one, brake hard along the path."""
        commands, braking = self._drive.commands, self.prediction.choices.hard_braking
        if nominal is None and braking.any():
            commands.wish[:] = np.nan  # no rate stands for a wished command
            return braking
        # The rate has reached zero before a smoothed command has.
        wish_for(commands.sag if nominal is None else nominal, self._drive.limits.jerk, commands)
        return commands.wish

    def within_limits(self, rate: Array) -> Array:
        """Scale a rate to the speed limits, and go straight towards that as far as is allowed."""
        drive, result = self._drive, np.empty(len(rate))
        head_for(rate, drive.limits.speed, drive.commands.sag, self.prediction.choices, result)
        return result

    def send(self, rate: Array) -> Array:
        """Return the velocity for a rate, and remember it."""
        command = np.empty(len(rate))
        command_for(rate, self._drive.commands, command)
        remember(command, self._drive.history)
        return command

    def brake(self, t: float, state: State | None) -> Array:
        """Return the next command of the quickest stop along the path."""
        if state is None:
            if self._position is None:
                self._drive.history.start_at_rest(t)
                return self.last_resort()
            state = State(self._position, self._zeros, t, self._zeros)
        self.predict(state)
        choices = self.prediction.choices
        return self.send(np.clip(self.wish(None), choices.lower, choices.upper))

    def last_resort(self) -> Array:
        """Return zeros."""
        return self._zeros.copy()

    def motor_stop_time(self) -> float:
        """Return the time that the last prediction found."""
        return float(self._drive.ramp.times["by_motors"][0])

    def bound_reached(self, rate: Array, wish: Array) -> str:
        """Name the speed, acceleration or jerk limit of the joint that falls shortest."""
        drive = self._drive
        joint, sent = np.abs(rate - wish).argmax(), drive.commands.sag + rate
        limit = "acceleration"
        if abs(sent[joint]) >= (1.0 - 1e-9) * drive.limits.speed[joint]:
            limit = "speed"
        elif self._smooths:
            timing = drive.commands.timing[0]
            change = abs(rate - drive.commands.last) / (timing["elapsed"] + timing["smoothing"])
            if change[joint] < (1.0 - 1e-6) * drive.limits.acceleration[joint]:
                limit = "jerk"
        return f"{self._robot.joint_names[joint]} / {limit} limit"

    def _predict(self, state: State, start: Array) -> None:
        position, velocity, t, error = state
        self._position = position
        predict_stop(position, velocity, error, start, t, self._drive, self.prediction)
