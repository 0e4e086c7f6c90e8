"""Timed joint paths, and how long a follower takes over one with and without the filter."""

from collections import deque
from typing import NamedTuple

import numpy as np
import pinocchio as pin
from scipy.interpolate import CubicSpline

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot

RATE = 250.0  # Hz
SERVO = {"time_constant": 0.02, "delay": 2 / RATE}

_GAIN = 8.0  # 1/s
_PATIENCE = 0.03  # rad: the plan's clock waits for an arm that is this far behind
_ARRIVED = 0.005  # rad
_POINTS = 101


class Plan(NamedTuple):
    """Joint positions at rising times, from rest to rest."""

    times: Array
    positions: Array


def eased(count: int = _POINTS) -> Array:
    """Return the shares of a move that are done at even times, with the least jerk."""
    s = np.linspace(0.0, 1.0, count)
    return s**3 * (10 - 15 * s + 6 * s**2)


def straight_move(robot: Robot, tip: str, start: Array, shift: Array, seconds: float) -> Plan:
    """Move `tip` by `shift` on a line, turning it as little as the joints allow."""
    origin, positions = robot.frame_position(start, tip), [start]
    for share in eased()[1:]:
        position = positions[-1]
        for _ in range(2):
            q, frame = robot.configuration(position), robot.frame_id(tip)
            full = pin.computeFrameJacobian(
                robot.model, robot.data, q, frame, pin.LOCAL_WORLD_ALIGNED
            )
            jacobian = (full @ robot.coupling) * np.repeat([1.0, 0.01], 3)[:, None]
            error = origin + share * shift - robot.frame_position(position, tip)
            position = position + np.linalg.lstsq(jacobian, np.r_[error, 0, 0, 0], rcond=1e-5)[0]
        positions.append(position)
    return Plan(np.linspace(0.0, seconds, _POINTS), np.array(positions))


def arrival_time(plan: Plan, safety: SafetyFilter | None) -> tuple[float, Array]:
    """Follow a plan on SERVO. Return when the arm arrives, or infinity, and where it has been."""
    path, end = CubicSpline(plan.times, plan.positions, bc_type="clamped"), plan.times[-1]
    lag, delay = SERVO["time_constant"], SERVO["delay"]
    positions, velocity, clock = [plan.positions[0]], np.zeros(plan.positions.shape[1]), 0.0
    in_flight = deque([velocity] * round(delay * RATE))
    for tick in range(round((3 * end + 3) * RATE)):
        error = path(clock) - positions[-1]
        if clock == end and np.abs(error).max() < _ARRIVED:
            return tick / RATE, np.array(positions)
        pace = np.clip(3 * (1 - np.abs(error).max() / _PATIENCE) / 2, 0.0, 1.0)
        command = _GAIN * error + pace * path(min(clock + pace * (lag + delay), end), 1)
        clock = min(clock + pace / RATE, end)
        if safety is not None:
            command = safety.step(positions[-1], velocity, command, tick / RATE).command
        in_flight.append(command)
        acting = in_flight.popleft()
        gained = (acting - velocity) * -np.expm1(-1 / (RATE * lag))
        positions.append(positions[-1] + acting / RATE - lag * gained)
        velocity = velocity + gained
    return np.inf, np.array(positions)
