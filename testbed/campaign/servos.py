"""What the filter is told about a servo, and the plant that it then meets."""

from functools import partial
from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters.schema import CAUTIOUS_TIME_CONSTANT, Servo
from cbf_safety_filter.sim.plants import IdealPlant, LagPlant, PositionPlant
from testbed.campaign.scenes import Fields, draw_position, log_uniform
from testbed.plants import MotorPlant, SecondOrderPlant
from testbed.robots import Arm

_POSES = 200  # in which a coupled servo's slowest mode is looked for
_UNSEEN = 1.05  # times slower that it may be in another pose


def draw_declared(arm: Arm, plant: str, rng: np.random.Generator) -> Fields:
    """Return the `servo` parameters for this kind of plant."""
    servo: Fields = {"delay": round(float(np.clip(rng.uniform(-0.005, 0.05), 0.0, 0.04)), 4)}
    by_lag = plant in ("lag", "second_order", "coupled", "position") or (
        plant in ("ideal", "saturating") and rng.random() < 0.5
    )
    if by_lag:
        if plant != "coupled" or rng.random() < 0.7:
            servo["time_constant"] = round(rng.uniform(0.02, 0.12), 3)
        if plant not in ("coupled", "saturating"):
            return servo
    else:
        soft = rng.random() < 0.4 and plant != "saturating"
        stiffness = 1.0 if soft else log_uniform(rng, 1.0, 30.0)
        servo["gain"] = np.round(stiffness * np.array(arm.gain), 2).tolist()
    return servo | {"rotor_inertia": float(rng.choice([0.0, arm.rotor]))}


def draw_plant(
    arm: Arm, plant: str, robot: Robot, servo: Servo, rng: np.random.Generator
) -> "partial[Any]":
    """Return a maker of the true plant, as fast as declared or faster. It takes the position."""
    delay, faster = _draw_slack(robot, servo, rng)
    lag = np.array(servo.time_constant or CAUTIOUS_TIME_CONSTANT)
    if plant == "ideal":
        return partial(IdealPlant, robot, delay=delay)
    if plant in ("lag", "position"):
        kind = LagPlant if plant == "lag" else PositionPlant
        return partial(kind, robot, delay=delay, time_constant=lag / faster)
    if plant == "second_order":
        damping = rng.uniform(0.6, 1.2)
        return partial(
            SecondOrderPlant, robot, delay=delay, time_constant=lag / faster, damping=damping
        )
    gain = np.array(servo.gain) if servo.gain else _gain_for_lag(arm, robot, lag.min(), rng)
    limit = {"effort_limit": robot.effort_limit} if plant == "saturating" else {}
    return partial(MotorPlant, robot, delay=delay, gain=faster * gain, **limit)


def draw_mujoco_plant(
    robot: Robot, servo: Servo, error: float, sag: bool, rng: np.random.Generator
) -> "partial[Any]":
    """Return a maker of a plant whose masses and gains are off by the share `error`."""
    from testbed.mujoco_plant import MujocoPlant

    delay, _ = _draw_slack(robot, servo, rng)
    sizes = len(robot.link_names), len(robot.joint_names)
    heavy, weak = (rng.choice([-1.0, 1.0], size) for size in sizes)
    if rng.random() < 0.5:  # the worst case, in which every link is heavy and every servo weak
        heavy, weak = np.abs(heavy), np.abs(weak)
    gain, masses = (1.0 - error * weak) * servo.gain, 1.0 + error * heavy
    return partial(MujocoPlant, robot, delay=delay, gain=gain, mass_factors=masses, sag=sag)


def slowest_lag(robot: Robot, servo: Servo) -> float:
    """Return the slowest time constant that these parameters declare, s."""
    if servo.gain:
        return _slowest_mode(robot, np.array(servo.gain))
    return max(servo.time_constant, default=CAUTIOUS_TIME_CONSTANT)


def _draw_slack(robot: Robot, servo: Servo, rng: np.random.Generator) -> tuple[float, Array]:
    """Return the true delay, and how many times faster than declared each joint is."""
    count = len(robot.joint_names)
    delay = servo.delay * (1.0 if rng.random() < 0.6 else rng.random())
    faster = np.ones(count)
    if rng.random() < 0.4:
        faster *= rng.uniform(1.0, 4.0, rng.choice([1, count]))
    return delay, faster


def _gain_for_lag(arm: Arm, robot: Robot, lag: float, rng: np.random.Generator) -> Array:
    """Return a torque servo's gains, tuned by habit or by inertia, whose slowest mode is `lag`."""
    by_inertia = np.diag(robot.inertia(arm.home)) + 0.2 * arm.rotor
    gain = np.array(arm.gain) if rng.random() < 0.5 else by_inertia
    return gain * _slowest_mode(robot, gain) / lag


def _slowest_mode(robot: Robot, gain: Array) -> float:
    scaled = _inertias(robot) / np.sqrt(np.outer(gain, gain))
    return _UNSEEN * float(np.linalg.eigvalsh(scaled).max())


def _inertias(robot: Robot) -> Array:
    rng = np.random.default_rng(0)
    return np.array([robot.inertia(draw_position(robot, rng)) for _ in range(_POSES)])
