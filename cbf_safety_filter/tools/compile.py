"""`compile`: fill the kernel cache, by building and stepping a small filter of each kind.

The kernels do not depend on the robot, so a node then has only its own robot's shapes to fit.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event

from cbf_safety_filter import user_cache
from cbf_safety_filter.barriers.custom import EndEffectorSphere
from cbf_safety_filter.clouds.memory import load_kernels
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.result import Status

_POSE = np.array([0.0, 0.3, 0.0, 0.0, 0.5, 0.0])
_BALL = {"type": "sphere", "position": [0.55, 0.3, 0.3], "radius": 0.15}
_TORQUE_SERVO = {"gain": [120.0, 120.0, 50.0, 5.0, 5.0, 2.0], "rotor_inertia": 0.1}
_BAND = {"joint": "joint_1", "center": 0.0, "half_width": 1.0}
# Two tetrahedra that meet at a corner: not convex, so that it is cut.
_MESH = "v 0 0 0\nv .1 0 0\nv 0 .1 0\nv 0 0 .1\nv -.1 0 0\nv 0 -.1 0\nv 0 0 -.1\n" + "".join(
    f"f {a} {b} {c}\n" for a, b, c in ("132", "124", "143", "234", "156", "175", "167", "576")
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(arguments: argparse.Namespace) -> int:
    """Compile what the cache lacks, and show the progress."""
    print(f"Compiling the filter into {user_cache.folder('kernels')}. It takes minutes, once.")
    logger = logging.getLogger("cbf_safety_filter")
    level = logger.level
    logger.setLevel(logging.ERROR)  # these filters' warnings are not the user's
    try:
        for number, (kind, exercise) in enumerate(KINDS.items(), 1):
            print(f"  [{number}/{len(KINDS)}] {kind} ", end="", flush=True)
            start = time.monotonic()
            with event.install_listener("numba:compile", _Dots()):
                exercise()
            print(f" {time.monotonic() - start:.1f} s")
    finally:
        logger.setLevel(level)
    return 0


class _Dots(event.Listener):
    """Prints a dot for each function that is compiled, but at most one a second."""

    _printed = 0.0

    def on_start(self, event: object) -> None:
        pass

    def on_end(self, event: object) -> None:
        if time.monotonic() > self._printed + 1.0:
            self._printed = time.monotonic()
            print(".", end="", flush=True)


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


def _among_meshes() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "mesh.obj")).write_text(_MESH)
        _stepped(obstacles={"mesh": {"type": "mesh", "file": str(file), "position": [1, 0, 0]}})


def _with_own_barriers() -> None:
    safety = _stepped(bands={"base": _BAND})
    safety.add_barrier(EndEffectorSphere(safety.robot, "tool0", [0.0, 1.0, 0.0], 0.1))
    safety.step(_POSE, np.zeros(6), np.ones(6), 1.0)


KINDS: dict[str, Callable[[], object]] = {
    "velocity commands": _stepped,
    "a torque servo": lambda: _stepped(servo=_TORQUE_SERVO),
    "position commands": lambda: _stepped(command_interface="position"),
    "effort commands": lambda: _stepped(command_interface="effort"),
    "a tool frame": lambda: _stepped(tool_frame="tool0"),
    "meshes": _among_meshes,
    "bands and added barriers": _with_own_barriers,
    "point clouds": _among_points,
}
