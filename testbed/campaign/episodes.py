"""Everything about episode k, drawn from the seed k alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters, load_parameters
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import Nominal, Sensor
from cbf_safety_filter.sim.plants import IdealPlant, LagPlant, Plant, ServoPlant
from testbed.campaign.nominals import STYLES, HostileNominal
from testbed.campaign.scenes import Fields, draw_obstacles, draw_start
from testbed.robots import ARMS, Arm

DURATION = 4.0  # s
POSITION_NOISE = 1e-4  # rad; one step of a 16-bit encoder
VELOCITY_NOISE = 0.01  # rad/s

_TOOL = {"type": "cylinder", "radius": 0.015, "length": 0.16, "position": [0, 0, 0.08], "mass": 1.5}


@dataclass(frozen=True)
class Campaign:
    """What all episodes of a campaign share.

    Attributes:
        robots: Names in `ARMS`, taken in turn.
        mujoco: Use MuJoCo, with encoder noise, in place of the package's own plants.
        error: With MuJoCo, each link's mass and each joint's gain is off by this share.
        noise: With MuJoCo, a factor on the standard deviations of the noise.
        sag: With MuJoCo, the servo compensates the URDF's weight and not the true one.
        overrides: Parameters that replace the drawn ones.
    """

    robots: tuple[str, ...] = ("ur5", "panda")
    mujoco: bool = False
    error: float = 0.2
    noise: float = 1.0
    sag: bool = False
    overrides: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Episode:
    """A filter's set-up and the world that it meets. `settings` says which, in one line."""

    arm: Arm
    parameters: Parameters
    judge: ContactJudge
    new_plant: Callable[[], Plant]
    nominal: Nominal
    sensor: Sensor | None
    settings: str


def draw_episode(campaign: Campaign, number: int) -> Episode:
    """Return the episode. Its judge is shared, and is valid until the next one is drawn."""
    rng = np.random.default_rng([number, campaign.mujoco])
    arm = ARMS[campaign.robots[number % len(campaign.robots)]]
    kind = "mujoco" if campaign.mujoco else rng.choice(["servo", "servo", "lag", "lag", "ideal"])
    style = str(rng.choice(STYLES, p=[0.25, 0.45, 0.15, 0.15]))
    srdf = arm.srdf if rng.random() < 0.5 else ""
    tool = not campaign.mujoco and rng.random() < 0.15
    drawn: Fields = {
        "rate": float(rng.choice([100, 100, 125, 200, 250, 500])),
        "margin": float(rng.choice([0.01, 0.02])),
        "keep_direction": rng.random() < 0.1,
        "limits": {"acceleration": round(_log_uniform(rng, 3.0, 40.0), 1)},
        "servo": _draw_servo(arm, kind, rng),
        **campaign.overrides,
    }
    values = {"joints": arm.joints, "srdf": srdf, "attachments": _attachments(arm, tool), **drawn}
    robot, judge = arm.robot(**values), _judge(arm, srdf, tool)
    start = draw_start(arm, robot, judge, rng, near_limit=style == "limit")
    obstacles = draw_obstacles(arm, robot, judge, rng, start)
    parameters = load_parameters({**values, "obstacles": obstacles})
    judge.set_obstacles(parameters.obstacles)
    nominal = HostileNominal(style, arm, robot, judge, obstacles, DURATION, rng)
    new_plant = _draw_plant(campaign, kind, robot, parameters, start, rng)

    def noisy(position: Array, velocity: Array) -> tuple[Array, Array]:
        errors = rng.normal(0.0, campaign.noise, (2, len(position)))
        return position + POSITION_NOISE * errors[0], velocity + VELOCITY_NOISE * errors[1]

    actual = {
        key: np.round(value, 4).tolist()
        for key, value in new_plant.keywords.items()
        if key in ("delay", "time_constant", "gain")
    }
    settings = f"{arm.name} {style} srdf={bool(srdf)} {tool=} {drawn} on {kind} {actual}"
    sensor = noisy if campaign.mujoco else None
    return Episode(arm, parameters, judge, new_plant, nominal, sensor, settings)


def _draw_servo(arm: Arm, kind: str, rng: np.random.Generator) -> Fields:
    """Return the servo that the filter is told about."""
    servo: Fields = {"delay": round(float(np.clip(rng.uniform(-0.005, 0.05), 0.0, 0.04)), 4)}
    if kind == "lag" or (kind == "ideal" and rng.random() < 0.5):
        return servo | {"time_constant": round(rng.uniform(0.02, 0.12), 3)}
    stiffness = 1.0 if rng.random() < 0.4 else _log_uniform(rng, 1.0, 30.0)
    gain = np.round(stiffness * np.array(arm.gain), 1).tolist()
    return servo | {"gain": gain, "rotor_inertia": float(rng.choice([0.0, 0.1]))}


def _draw_plant(
    campaign: Campaign,
    kind: str,
    robot: Robot,
    parameters: Parameters,
    start: Array,
    rng: np.random.Generator,
) -> "partial[Any]":
    """Return a maker of the true plant: as declared or faster, except for MuJoCo's errors."""
    servo, count = parameters.servo, len(start)
    delay = servo.delay * (1.0 if rng.random() < 0.6 else rng.random())
    faster = np.ones(count)
    if rng.random() < 0.4:
        faster *= rng.uniform(1.0, 4.0, rng.choice([1, count]))
    if kind == "ideal":
        return partial(IdealPlant, robot, start, delay=delay)
    if kind == "lag":
        lag = np.array(servo.time_constant) / faster
        return partial(LagPlant, robot, start, delay=delay, time_constant=lag)
    if kind == "servo":
        return partial(ServoPlant, robot, start, delay=delay, gain=faster * servo.gain)

    from testbed.mujoco_plant import MujocoPlant

    # Half the episodes have the worst case, in which every link is heavy and every servo weak.
    heavy, weak = (rng.choice([-1.0, 1.0], size) for size in (len(robot.link_names), count))
    if rng.random() < 0.5:
        heavy, weak = np.abs(heavy), np.abs(weak)
    return partial(
        MujocoPlant,
        robot,
        start,
        delay=delay,
        gain=(1.0 - campaign.error * weak) * servo.gain,
        mass_factors=1.0 + campaign.error * heavy,
        sag=campaign.sag,
    )


def _attachments(arm: Arm, tool: bool) -> dict[str, Fields]:
    return {"tool": {**_TOOL, "link": arm.tip}} if tool else {}


@cache
def _judge(arm: Arm, srdf: str, tool: bool) -> ContactJudge:
    attachments = load_parameters({"attachments": _attachments(arm, tool)}).attachments
    return ContactJudge(arm.robot(), {}, attachments, srdf)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())
