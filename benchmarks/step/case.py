"""One benchmark case as plain data, so that a peer's process loads nothing of this package."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

Step = Callable[[Array, Array, Array, float], Array]
"""Position, velocity, nominal and time in; the command out."""

RATE = 1000.0  # Hz
DURATION = 4.0  # s
DELAY = 0.01  # s
TIME_CONSTANT = 0.05  # s
MARGIN = 0.02  # m
ALPHA = 10.0  # 1/s
FLOOR = -0.06  # m
SWING = 0.9  # rad of the base joint


@dataclass(frozen=True)
class Chain:
    """The arm as the peers see it: revolute joints, each after its parent, that carry spheres.

    Attributes:
        parents: Each joint's parent, or -1.
        placements: (n, 4, 4) poses on the parents.
        axes: (n, 3).
        centres: (n, s, 3) spheres in each joint's frame.
        radii: (n, s).
    """

    parents: list[int]
    placements: Array
    axes: Array
    centres: Array
    radii: Array
    lower: Array
    upper: Array
    speed: Array


@dataclass(frozen=True)
class Case:
    """An arm among spheres, (k, 4) as centre and radius, above a floor."""

    urdf: str
    package_dirs: list[str]
    joints: list[str]
    gain: tuple[float, ...]
    home: Array
    amplitude: Array
    chain: Chain
    obstacles: Array

    def nominal(self, position: Array, t: float) -> Array:
        """Track one swing to each side of home, which passes through the first obstacle."""
        frequency = 2.0 * np.pi / DURATION
        error = self.home + self.amplitude * np.sin(frequency * t) - position
        wish = self.amplitude * frequency * np.cos(frequency * t) + 2.0 * error
        return np.clip(wish, -self.chain.speed, self.chain.speed)

    def parameters(self, servo: str) -> dict[str, Any]:
        """Return the filter's parameters, with the servo given by `gain` or `time_constant`."""
        obstacles: dict[str, Any] = {
            f"sphere_{number}": {"type": "sphere", "position": centre, "radius": radius}
            for number, (*centre, radius) in enumerate(self.obstacles.tolist())
        }
        obstacles["floor"] = {"type": "plane", "position": [0, 0, FLOOR], "normal": [0, 0, 1]}
        response = self.gain if servo == "gain" else TIME_CONSTANT
        return {
            "joints": self.joints,
            "rate": RATE,
            "margin": MARGIN,
            "alpha": ALPHA,
            "servo": {servo: response, "delay": DELAY, "rotor_inertia": 0.1},
            "obstacles": obstacles,
        }
