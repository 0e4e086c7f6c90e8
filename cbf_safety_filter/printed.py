"""Theorem 3 as printed, for comparison. It does not keep an arm safe at real control rates."""

import math

import numpy as np

from cbf_safety_filter import laws
from cbf_safety_filter.actuation.interface import State
from cbf_safety_filter.actuation.velocity import declared_servo
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.barrier_set import BarrierSet
from cbf_safety_filter.barriers.samples import ALLOWANCE
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.program.energy import default_alpha_e
from cbf_safety_filter.result import FilterResult, Status


class PrintedLaw:
    """The closed form on the nearest obstacle or added barrier. It knows no joint limit."""

    def __init__(self, robot: Robot, barriers: BarrierSet, parameters: Parameters) -> None:
        self._robot, self._barriers, self._servo = robot, barriers, parameters.servo
        self._mass, self._gain = declared_servo(robot, parameters)
        self.configure(parameters)

    def configure(self, parameters: Parameters) -> None:
        """Take over the parameters that may change while the filter runs."""
        self._alpha = parameters.alpha
        self.alpha_e = parameters.alpha_e or default_alpha_e(self._robot, self._barriers.levers)

    def reset(self) -> None:
        """Do nothing: the law has no memory."""

    def step(self, state: State, nominal: Array | None) -> FilterResult:
        """Apply the theorem to `nominal`, or without one to the command that holds the arm."""
        robot, barriers, position = self._robot, self._barriers, state.position
        gravity = robot.gravity(position) * (not self._servo.gravity_compensated)
        target = gravity / self._gain if nominal is None else nominal
        clearance = barriers.clearance(position)
        # Just wide enough to take in the pair behind the clearance.
        near = barriers.linearize(position, clearance - barriers.margin + ALLOWANCE / 2)
        if math.isinf(clearance) or not len(near.h):
            return FilterResult(target.copy(), Status.OK, "", clearance, math.inf)
        least, bound = int(near.h.argmin()), robot.inertia_bound_in_use
        h = float(near.h[least])
        inertia = robot.inertia(position) if bound is None else 2.0 * bound * np.eye(len(position))
        command = laws.energy_velocity(
            target,
            velocity=state.velocity,
            h=h,
            jacobian=near.jacobian[least],
            inertia=inertia,
            gravity=gravity,
            gain=self._gain if self._servo.gain else inertia / np.diag(self._mass),
            alpha_e=self.alpha_e,
            alpha=self._alpha,
        )
        barrier = laws.energy_barrier(
            velocity=state.velocity, h=h, inertia=inertia, alpha_e=self.alpha_e
        )
        correction = float(np.linalg.norm(command - target))
        status, limiting = (Status.FILTERED, near.names[least]) if correction else (Status.OK, "")
        return FilterResult(command, status, limiting, clearance, barrier, correction)
