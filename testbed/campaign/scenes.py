"""Random starting positions and clutter, placed by the judge so that the filter has no say."""

from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.contact import ContactJudge
from testbed.robots import Arm

Fields = dict[str, Any]

_START_CLEARANCE = 0.05  # m
_ELBOW_ROOM = 0.25  # rad from the start in which self-contact is looked for


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Return a number whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


def draw_position(robot: Robot, rng: np.random.Generator) -> Array:
    """Return a position anywhere within the limits and within half a turn of zero."""
    return rng.uniform(
        np.maximum(robot.lower + 0.05, -np.pi), np.minimum(robot.upper - 0.05, np.pi)
    )


def draw_start(
    arm: Arm, robot: Robot, judge: ContactJudge, rng: np.random.Generator, near_limit: bool
) -> Array:
    """Return a position that is well clear of self-contact."""
    while True:
        start = arm.home + rng.choice([0.3, 1.0]) * (draw_position(robot, rng) - arm.home)
        if near_limit:
            joint, gap = rng.integers(len(start)), rng.uniform(0.05, 1.5)
            start[joint] = rng.choice([robot.lower[joint] + gap, robot.upper[joint] - gap])
        if not np.all((robot.lower + 0.04 < start) & (start < robot.upper - 0.04)):
            continue
        around = start + _ELBOW_ROOM * rng.choice([-1.0, 1.0], (16, len(start)))
        if all(judge.is_self_clear(position, 0.005) for position in (start, *around)):
            return start


def draw_obstacles(
    arm: Arm, robot: Robot, judge: ContactJudge, rng: np.random.Generator, start: Array
) -> dict[str, Fields]:
    """Return up to 12 solids where the arm is likely to go, and perhaps a floor, wall or cell."""
    tip, size = robot.frame_position(start, arm.tip), arm.size

    def is_clear(fields: Fields) -> bool:
        judge.set_obstacles(load_parameters({"obstacles": {"it": fields}}).obstacles)
        return judge.is_clear(start, max(size * _START_CLEARANCE, 0.025))

    heading = rng.uniform(-np.pi, np.pi)
    normal = np.array([np.cos(heading), np.sin(heading), 0.0])
    surroundings: dict[str, Fields] = {
        "floor": {"type": "plane", "position": [0.0, 0.0, -0.06 * size], "normal": [0.0, 0.0, 1.0]},
        "wall": {
            "type": "plane",
            "position": (-0.5 * size * normal).tolist(),
            "normal": normal.tolist(),
        },
        "cell": {
            "type": "keep_in_box",
            "position": [0.0, 0.0, 0.4 * size],
            "rpy": [0.0, 0.0, heading],
            "size": (size * rng.uniform(1.1, 1.8, 3)).tolist(),
        },
    }
    obstacles = {
        name: fields
        for (name, fields), chance in zip(surroundings.items(), (0.5, 0.2, 0.15), strict=True)
        if rng.random() < chance and is_clear(fields)
    }
    wanted = len(obstacles) + rng.integers(1, 13)
    while len(obstacles) < wanted:
        near = robot.frame_position(start + rng.normal(0.0, 0.8, len(start)), arm.tip)
        centre = rng.choice([tip, near, near]) + size * rng.normal(0.0, 0.15, 3)
        kind, fields = _draw_solid(rng, centre, size)
        if is_clear(fields):
            obstacles[f"{kind}_{len(obstacles)}"] = fields
    return obstacles


def _draw_solid(rng: np.random.Generator, centre: Array, size: float) -> tuple[str, Fields]:
    radius, length = size * rng.uniform(0.02, 0.15), size * rng.uniform(0.1, 0.7)
    plate = [*(size * rng.uniform(0.1, 0.6, 2)).tolist(), rng.uniform(0.001, 0.01)]
    solids: dict[str, Fields] = {
        "plate": {"type": "box", "size": plate},
        "box": {"type": "box", "size": (size * rng.uniform(0.05, 0.35, 3)).tolist()},
        "ball": {"type": "sphere", "radius": radius},
        "bead": {"type": "sphere", "radius": 0.004},
        "drum": {"type": "cylinder", "radius": radius, "length": length},
        "wire": {"type": "cylinder", "radius": 0.002, "length": length},
        "pill": {"type": "capsule", "radius": 0.5 * radius, "length": length},
    }
    kind = str(rng.choice(list(solids), p=[0.35, 0.15, 0.15, 0.05, 0.1, 0.1, 0.1]))
    pose = {"position": centre.tolist(), "rpy": rng.uniform(-np.pi, np.pi, 3).tolist()}
    return kind, solids[kind] | pose
