"""What Pinocchio contributes to a step: inertia, Coriolis effort and gravity."""

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.fields import per_joint
from cbf_safety_filter.parameters.schema import CAUTIOUS_TIME_CONSTANT
from cbf_safety_filter.velocity.commands import PLANNED_BRAKING
from cbf_safety_filter.velocity.stopping import ServoModel

_SHORTEST_LAG = 1e-4  # s: stands in for zero
_FALLBACK_FORCE = 100.0  # N


def default_alpha_e(robot: Robot, levers: Array) -> float:
    """Return the force, N, that the weakest joint can apply at the end of its longest lever."""
    forces = robot.effort_limit / levers[: len(robot.effort_limit)]
    forces = forces[np.isfinite(forces) & (forces > 0.0)]
    return float(forces.min()) if len(forces) else _FALLBACK_FORCE


class Dynamics:
    """The declared servo on this robot, and the inertia that the energy barrier uses.

    Attributes:
        gain: The declared K.
        servo: The model, slowed by the safety factor. `evaluate` keeps it up to date.
        coupled: Whether it is the paper's torque servo and not a first-order lag.
        inertia: The D of the energy barrier: the robot's at the last `evaluate`, or 2 c_u I.
    """

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        self._robot = robot
        size, servo, bound = len(robot.joint_names), parameters.servo, parameters.inertia.bound
        if bound is None and parameters.inertia.use_bound:
            bound = robot.inertia_bound()
        self.coupled = bool(servo.gain)
        self._compensated = servo.gravity_compensated
        self._weighs_energy = bound is None and parameters.mode != "kinematic"
        self._weighs_servo = self.coupled and robot.has_inertia
        if self._weighs_energy or not self._compensated:
            robot.require_inertia()
        self.inertia = np.eye(size) * (2.0 * bound if bound else 1.0)

        if not self.coupled:
            lags = servo.time_constant or (CAUTIOUS_TIME_CONSTANT,)
            lag = per_joint("servo.time_constant", lags, robot.joint_names)
            mass = np.diag(np.maximum(lag, _SHORTEST_LAG))
        elif bound or robot.has_inertia:
            mass = self.inertia.copy()
        else:
            raise ModelError(
                "'servo.gain' says nothing of the lag without inertias in the URDF. Give "
                "'servo.time_constant' in its place, or set 'inertia.bound'."
            )
        self.gain = per_joint("servo.gain", servo.gain or (1.0,), robot.joint_names)
        self.servo = ServoModel(
            mass, self.gain / servo.safety_factor, np.zeros(size), np.zeros(size)
        )

    def evaluate(self, position: Array, velocity: Array, sag: Array) -> None:
        """Evaluate everything at the measured state, and write the command that holds the arm."""
        if self._weighs_servo:
            self.evaluate_servo(position, velocity)
        if self._weighs_energy:
            self.inertia[:] = (
                self.servo.mass if self._weighs_servo else self._robot.inertia(position)
            )
        if not self._compensated:
            sag[:] = self._robot.gravity(position) / self.gain

    def evaluate_servo(self, position: Array, velocity: Array) -> None:
        """Evaluate the servo's model alone, at a measured or predicted state."""
        if self._weighs_servo:
            self.servo.mass[:] = self._robot.inertia(position)
            self.servo.bias[:] = self._robot.coriolis(position, velocity)
            self.servo.bias_velocity[:] = velocity


def stopping_distance(robot: Robot, parameters: Parameters, position: Array) -> Array:
    """Return each joint's travel in a planned stop from full speed, the others being still."""
    dynamics = Dynamics(robot, parameters)
    dynamics.evaluate_servo(position, np.zeros(len(position)))
    lag = np.diag(dynamics.servo.mass) / dynamics.servo.gain
    braking = robot.velocity_limit / (PLANNED_BRAKING * robot.acceleration_limit)
    waiting = parameters.servo.delay + 1.0 / parameters.rate + lag
    return np.asarray(robot.velocity_limit * (waiting + 0.5 * braking))
