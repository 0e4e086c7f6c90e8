"""`compile`: fill the kernel cache, by building and stepping a small filter of each kind.

The kernels do not depend on the robot, so a node then has only its own robot's shapes to fit.
"""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from cbf_safety_filter import user_cache
from cbf_safety_filter.clouds.memory import load_kernels
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.result import Status

_POSE = np.array([0.0, 0.3, 0.0, 0.0, 0.5, 0.0])
_BALL = {"type": "sphere", "position": [0.55, 0.3, 0.3], "radius": 0.15}
_TORQUE_SERVO = {"gain": [120.0, 120.0, 50.0, 5.0, 5.0, 2.0], "rotor_inertia": 0.1}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(arguments: argparse.Namespace) -> int:
    """Compile what the cache lacks, and show the progress."""
    print(f"Compiling the filter into {user_cache.folder('kernels')}. This is done once.")
    logger = logging.getLogger("cbf_safety_filter")
    level = logger.level
    logger.setLevel(logging.ERROR)  # these filters' warnings are not the user's
    try:
        for number, (kind, exercise) in enumerate(KINDS.items(), 1):
            print(f"  [{number}/{len(KINDS)}] {kind} ...", end="", flush=True)
            start = time.monotonic()
            exercise()
            print(f" {time.monotonic() - start:.1f} s")
    finally:
        logger.setLevel(level)
    return 0


def _stepped(**parameters: Any) -> SafetyFilter:
    safety = SafetyFilter.from_urdf(
        share_path("urdf/arm.urdf"), {"obstacles": {"ball": _BALL}, **parameters}
    )
    for step in range(3):
        result = safety.step(_POSE, np.zeros(6), np.ones(6), step / safety.parameters.rate)
        if result.status is Status.INTERNAL_ERROR:
            raise SafetyFilterError(f"The filter does not run here: {result.detail}")
    safety.nearest(_POSE)
    return safety


def _among_points() -> None:
    load_kernels()
    _stepped().set_points("camera", [[0.5, 0.5, 0.5]], position=_POSE)


KINDS: dict[str, Callable[[], object]] = {
    "velocity commands": _stepped,
    "a torque servo": lambda: _stepped(servo=_TORQUE_SERVO),
    "position commands": lambda: _stepped(command_interface="position"),
    "effort commands": lambda: _stepped(command_interface="effort"),
    "point clouds": _among_points,
}
