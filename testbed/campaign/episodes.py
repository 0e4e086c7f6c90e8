"""Everything about episode k, drawn from the seed k alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from cbf_safety_filter.parameters import Parameters, load_parameters
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import Nominal
from cbf_safety_filter.sim.plants import Plant
from cbf_safety_filter.supervision.timing import takeover_time
from testbed.campaign import reports, servos
from testbed.campaign.nominals import STYLES, HostileNominal, HostileTargets
from testbed.campaign.scenes import Fields, draw_obstacles, draw_start, log_uniform
from testbed.robots import ARMS, Arm

KINDS = (
    "plain",
    "saturating",
    "coupled",
    "second_order",
    "bad_velocity",
    "jerk",
    "gripper",
    "mixed",
)
"""The velocity campaign's. The three after `plain` are plants; `mixed` draws from all the rest."""

_DURATION = 4.0  # s
_MOST_STEPS = 1000
_RATES = (100, 100, 100, 100, 100, 100, 125, 125, 125, 200, 250, 500)
_POSITION_RATES = (30, 30, 30, 30, 50, 60, 60, 100, 100, 125, 250, 500)
_MARGINS = (0.002, 0.003, 0.005, 0.01, 0.02)
_TWELVE_BITS = 2.0 * np.pi / 4096


@dataclass(frozen=True)
class Campaign:
    """What all episodes of a campaign share.

    Attributes:
        robots: Names in `ARMS`, taken in turn. Default: the campaign's own.
        mujoco: Use MuJoCo, with encoder noise, in place of the package's own plants.
        error: With MuJoCo, each link's mass and each joint's gain is off by this share.
        noise: With MuJoCo, a factor on the standard deviations of the noise.
        sag: With MuJoCo, the servo compensates the URDF's weight and not the true one.
        overrides: Parameters that replace the drawn ones.
        position: Command positions, in place of velocities.
    """

    robots: tuple[str, ...] = ()
    mujoco: bool = False
    error: float = 0.2
    noise: float = 1.0
    sag: bool = False
    overrides: Mapping[str, Any] = field(default_factory=dict)
    position: bool = False

    @property
    def arms(self) -> list[Arm]:
        count = 2 if self.mujoco else 3 if self.position else 4
        return [ARMS[name] for name in self.robots or ("ur5", "panda", "so101", "rail")[:count]]

    def kind(self, number: int) -> str:
        """Return the kind of an episode. Each arm has one before the next kind's turn."""
        if self.mujoco or self.position:
            return "mujoco" if self.mujoco else "position"
        return KINDS[number // len(self.arms) % len(KINDS)]

    def arm(self, number: int) -> Arm:
        """Return the arm of an episode."""
        arms = self.arms
        if self.kind(number) == "gripper":
            arms = [arm for arm in arms if arm.gripper] or arms
        return arms[number % len(arms)]


@dataclass(frozen=True)
class Episode:
    """A filter's set-up and the world that it meets. `settings` says which, in words."""

    arm: Arm
    parameters: Parameters
    duration: float
    judge: ContactJudge
    new_plant: Callable[[], Plant]
    nominal: Nominal
    sensor: reports.Driver | None
    gripper: reports.Gripper | None
    settings: dict[str, Any]


def draw_episode(campaign: Campaign, number: int) -> Episode:
    """Return the episode. Its judge is shared, and is valid until the next one is drawn."""
    rng = np.random.default_rng([number, campaign.mujoco + 2 * campaign.position])
    arm, kind = campaign.arm(number), campaign.kind(number)
    plant, troubles = _draw_troubles(arm, kind, rng)
    # Joints that drag each other cross a limit far sooner than they touch anything.
    chances = [0.15, 0.25, 0.1, 0.5] if plant == "coupled" else [0.25, 0.45, 0.15, 0.15]
    style = str(rng.choice(STYLES, p=chances))
    srdf = arm.srdf if rng.random() < 0.5 else ""
    load, mass = _draw_load(arm, plant, rng)
    drawn = _draw_parameters(arm, plant, troubles, rng)
    if number % 3 == 1 and kind in KINDS:  # as in a node
        drawn["servo"]["takeover"] = takeover_time(load_parameters({"rate": drawn["rate"]}))
    drawn |= {"tool_frame": arm.tip if number % 5 == 3 else "", **campaign.overrides}
    values = {"joints": arm.joints, "srdf": srdf, "attachments": _held(arm, load, mass), **drawn}
    robot, judge = arm.robot(**values), shared_judge(arm, srdf, load)
    rate, servo = drawn["rate"], load_parameters(values).servo
    duration = min(_DURATION, _MOST_STEPS / rate)

    gripper = None
    if "gripper" in troubles:
        # No arm can dodge a finger that crosses the margin before the arm has begun to move.
        reaction = 1.0 / rate + servo.delay + servos.slowest_lag(robot, servo)
        gripper = reports.draw_gripper(arm, robot, 0.5 * drawn["margin"] / reaction, duration, rng)
    judge.other_joints = gripper
    start = draw_start(arm, robot, judge, rng, near_limit=style == "limit")
    obstacles = draw_obstacles(arm, robot, judge, rng, start)
    parameters = load_parameters({**values, "obstacles": obstacles})
    judge.set_obstacles(parameters.obstacles)
    hostile = HostileTargets if campaign.position else HostileNominal
    nominal = hostile(style, arm, robot, judge, obstacles, _DURATION, rng)

    sensor = None
    if campaign.mujoco:
        maker = servos.draw_mujoco_plant(robot, servo, campaign.error, campaign.sag, rng)
        noise = campaign.noise * reports.POSITION_NOISE, campaign.noise * reports.VELOCITY_NOISE
        sensor = reports.Driver(rng, 0.0, *noise)
    else:
        maker = servos.draw_plant(arm, plant, robot, servo, rng)
    if "bad_velocity" in troubles:
        sensor = reports.draw_bad_driver(len(start), rate, rng)
    elif campaign.position and rng.random() < 0.85:
        sensor = reports.Driver(rng, _TWELVE_BITS, factor=None)

    settings = {
        "arm": f"{arm.name}, srdf {bool(srdf)}, {load or 'load'} of {mass} kg",
        "nominal": style,
        "parameters": drawn,
        plant: {k: np.round(v, 4).tolist() for k, v in maker.keywords.items() if k != "sag"},
        "driver": sensor and {key: value for key, value in vars(sensor).items() if key != "rng"},
        "gripper": gripper and vars(gripper),
    }
    new_plant = partial(maker, start)
    return Episode(arm, parameters, duration, judge, new_plant, nominal, sensor, gripper, settings)


@cache
def shared_judge(arm: Arm, srdf: str, load: str) -> ContactJudge:
    """Return the one judge of an arm that holds a `tool`, a `payload` or nothing."""
    attachments = load_parameters({"attachments": _held(arm, load, 0.0)}).attachments
    return ContactJudge(arm.robot(), {}, attachments, srdf)


def _draw_troubles(arm: Arm, kind: str, rng: np.random.Generator) -> tuple[str, set[str]]:
    """Return the kind of plant, and which of `bad_velocity`, `jerk` and `gripper` come with it."""
    plants, troubles = ["torque", "torque", "lag", "lag", "ideal"], {kind}
    if kind == "mujoco":
        return kind, set()
    if kind == "position":
        plants, troubles = [kind], {name for name in ("jerk", "gripper") if rng.random() < 0.15}
    elif kind == "mixed":
        plants, troubles = list(KINDS[1:4]), {name for name in KINDS[4:7] if rng.random() < 0.5}
    elif kind in KINDS[1:4]:
        plants = [kind]
    return str(rng.choice(plants)), troubles if arm.gripper else troubles - {"gripper"}


def _draw_load(arm: Arm, plant: str, rng: np.random.Generator) -> tuple[str, float]:
    if plant == "saturating":
        return "payload", round(arm.payload * min(rng.uniform(0.0, 1.6), 1.0), 2)
    return ("tool", 0.4 * arm.payload) if plant != "mujoco" and rng.random() < 0.15 else ("", 0.0)


def _draw_parameters(arm: Arm, plant: str, troubles: set[str], rng: np.random.Generator) -> Fields:
    position = plant == "position"
    # Half a count of each of a UR5's 12-bit encoders can add up to 2 mm at its tool.
    margins = _MARGINS[3:] if "gripper" in troubles else _MARGINS[2:] if position else _MARGINS
    drawn: Fields = {
        "rate": float(rng.choice(_POSITION_RATES if position else _RATES)),
        "margin": float(rng.choice(margins)),
        # An arm that keeps to its path cannot step aside for a finger that moves.
        "keep_direction": rng.random() < 0.1 and "gripper" not in troubles,
        "limits": {"acceleration": round(log_uniform(rng, 3.0, 40.0), 1)},
        "servo": servos.draw_declared(arm, plant, rng),
    }
    if arm.effort:
        drawn["limits"]["effort"] = arm.effort
    if "jerk" in troubles:
        drawn["limits"]["jerk"] = round(log_uniform(rng, 30.0, 5000.0), 0)
    return drawn | ({"command_interface": "position"} if position else {})


def _held(arm: Arm, load: str, mass: float) -> dict[str, Fields]:
    if not load:
        return {}
    size = arm.size
    rod = {"type": "cylinder", "radius": 0.015 * size, "length": 0.16 * size}
    shape = rod if load == "tool" else {"type": "sphere", "radius": 0.03 * size}
    position = [0.0, 0.0, size * (0.08 if load == "tool" else 0.03)]
    return {load: {**shape, "position": position, "mass": mass, "link": arm.tip}}
