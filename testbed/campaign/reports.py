"""What a driver reports: the arm's state, more or less truly, and a gripper that moves."""

from dataclasses import dataclass

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from testbed.robots import Arm

POSITION_NOISE = 1e-4  # rad; one step of a 16-bit encoder
VELOCITY_NOISE = 0.01  # rad/s

_FASTEST_FINGER = 0.05  # m/s
_JAW = 0.1  # m from a revolute gripper's axis to its tip, at most


@dataclass
class Driver:
    """A `Sensor` for one run.

    Attributes:
        step: A revolute joint's encoder resolution, rad.
        position_noise, velocity_noise: Standard deviations.
        factor: The velocities are reported times this, one a joint. With None there are none.
        onset: How many states are reported before `factor` applies.
    """

    rng: np.random.Generator
    step: float = 0.0
    position_noise: float = 0.0
    velocity_noise: float = 0.0
    factor: tuple[float, ...] | None = (1.0,)
    onset: int = 0

    def __call__(self, position: Array, velocity: Array) -> tuple[Array, Array | None]:
        errors = self.rng.normal(0.0, 1.0, (2, len(position)))
        position = position + self.position_noise * errors[0]
        velocity = velocity + self.velocity_noise * errors[1]
        if self.step:
            position = self.step * np.rint(position / self.step)
        self.onset -= 1
        if self.onset >= 0:
            return position, velocity
        return position, None if self.factor is None else velocity * self.factor


def draw_bad_driver(joints: int, rate: float, rng: np.random.Generator) -> Driver:
    """Return a driver whose velocities are noisy, missing, zero, reversed or wrongly scaled."""
    fault = rng.choice(["noisy", "missing", "zero", "reversed", "scaled"])
    driver = Driver(rng, step=POSITION_NOISE, onset=int(rate * max(rng.uniform(-2.0, 2.0), 0.0)))
    if fault == "noisy":
        driver.velocity_noise = 0.05
    elif fault == "missing":
        driver.factor = None
    else:
        scale = rng.choice([1.0 / (2.0 * np.pi), 0.5, 2.0, np.degrees(1.0)])
        factor = {"zero": 0.0, "reversed": -1.0, "scaled": scale}[fault]
        wrong = np.arange(joints) == rng.integers(joints) if rng.random() < 0.3 else [True] * joints
        driver.factor = tuple(np.where(wrong, factor, 1.0).round(4).tolist())
    return driver


@dataclass(frozen=True)
class Gripper:
    """A joint that waits at `start`, and from `begins` until `ends` runs to and fro at `speed`."""

    joint: str
    lower: float
    upper: float
    start: float
    speed: float
    begins: float
    ends: float

    def __call__(self, t: float) -> dict[str, float]:
        span = self.upper - self.lower
        moved = self.start - self.lower + self.speed * max(min(t, self.ends) - self.begins, 0.0)
        return {self.joint: self.upper - abs(moved % (2.0 * span) - span)}


def draw_gripper(
    arm: Arm, robot: Robot, dodge: float, duration: float, rng: np.random.Generator
) -> Gripper:
    """Return a gripper whose tips move at up to 50 mm/s, and no faster than `dodge`, m/s."""
    joint = robot.description.joints[arm.gripper]
    speed = min(dodge, _FASTEST_FINGER) / (1.0 if joint.type == "prismatic" else _JAW)
    start = joint.lower + (joint.upper - joint.lower) * max(rng.uniform(-0.5, 1.0), 0.0)
    begins = max(rng.uniform(-1.0, 0.5 * duration), 0.0)
    motion = (round(float(value), 4) for value in (start, speed, begins, duration))
    return Gripper(arm.gripper, joint.lower, joint.upper, *motion)
