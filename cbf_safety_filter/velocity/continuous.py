"""Theorem 3 as printed, for comparison. It does not keep an arm safe at real control rates."""

import math

import numpy as np

from cbf_safety_filter import laws
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.barrier_set import ALLOWANCE, BarrierSet
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.result import FilterResult, Status
from cbf_safety_filter.velocity.dynamics import Dynamics, default_alpha_e


class ContinuousLaw:
    """The closed form on the nearest obstacle or added barrier. It knows no joint limit."""

    def __init__(self, robot: Robot, barriers: BarrierSet, parameters: Parameters) -> None:
        self._robot = robot
        self._barriers = barriers
        self._dynamics = Dynamics(robot, parameters)
        self._sag = np.zeros(len(robot.joint_names))
        self.configure(parameters)

    def configure(self, parameters: Parameters) -> None:
        """Take over the parameters that may change while the filter runs."""
        self._alpha = parameters.alpha
        self.alpha_e = parameters.alpha_e or default_alpha_e(self._robot, self._barriers.levers)

    def reset(self) -> None:
        """Do nothing: the law has no memory."""

    def step(
        self, position: Array, velocity: Array, nominal: Array | None, t: float
    ) -> FilterResult:
        """Apply the theorem to `nominal`, or without one to the command that holds the arm."""
        dynamics = self._dynamics
        dynamics.evaluate(position, velocity, self._sag)
        target = self._sag if nominal is None else nominal
        clearance = self._barriers.clearance(position)
        # Just wide enough to take in the pair behind the clearance.
        near = self._barriers.linearize(position, clearance - self._barriers.margin - ALLOWANCE / 2)
        if math.isinf(clearance) or not len(near.h):
            return FilterResult(target.copy(), Status.OK, "", clearance, math.inf)
        least, servo = int(near.h.argmin()), dynamics.servo
        h = float(near.h[least])
        command = laws.energy_velocity(
            target,
            velocity=velocity,
            h=h,
            jacobian=near.jacobian[least],
            inertia=dynamics.inertia,
            gravity=self._sag * dynamics.gain,
            gain=dynamics.gain if dynamics.coupled else dynamics.inertia / np.diag(servo.mass),
            alpha_e=self.alpha_e,
            alpha=self._alpha,
        )
        barrier = laws.energy_barrier(
            velocity=velocity, h=h, inertia=dynamics.inertia, alpha_e=self.alpha_e
        )
        correction = float(np.linalg.norm(command - target))
        status, limiting = (Status.FILTERED, near.names[least]) if correction else (Status.OK, "")
        return FilterResult(command, status, limiting, clearance, barrier, correction)

    def stop(self, t: float, position: Array | None, velocity: Array | None) -> Array:
        """Return the command that holds the arm."""
        return self._sag.copy()
