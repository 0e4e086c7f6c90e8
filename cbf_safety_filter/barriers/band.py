"""The cart-pole's barrier, h = half_width^2 - (position - center)^2, for any joint."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.knots import Knots
from cbf_safety_filter.barriers.samples import Samples, add_sample
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.errors import ParameterError, suggest
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.prediction import Paths

_BAND = np.dtype(
    [("joint", np.int64), ("center", np.float64), ("width", np.float64), ("repeats", np.bool_)],
    align=True,
)


@dataclass(frozen=True)
class JointBand:
    """Keeps one joint within `half_width` of `center`. h is in rad^2 or m^2.

    On a joint that turns without limits the band repeats every turn, so it makes no difference
    whether an encoder reports the upright pole as pi, -pi or 3 pi.
    """

    name: str
    joint: int
    center: float
    half_width: float
    repeats: bool

    def offset(self, position: Array) -> float:
        """Return the joint's signed distance from the center."""
        offset = float(position[self.joint]) - self.center
        return math.remainder(offset, math.tau) if self.repeats else offset

    def evaluate(self, position: Array) -> tuple[float, Array]:
        """Return h and dh/dq."""
        offset = self.offset(position)
        gradient = np.zeros(len(position))
        gradient[self.joint] = -2.0 * offset
        return self.half_width**2 - offset**2, gradient


def bands_from(robot: Robot, parameters: Parameters) -> list[JointBand]:
    """Return a barrier for each entry of the `bands` parameter."""
    endless = endless_joints(robot)
    bands = []
    for name, band in parameters.bands.items():
        if band.joint not in robot.joint_names:
            raise ParameterError(
                f"'bands.{name}.joint' is '{band.joint}', which is neither commanded nor passive. "
                + suggest(band.joint, robot.joint_names)
            )
        joint = robot.joint_names.index(band.joint)
        lower, upper = robot.lower[joint], robot.upper[joint]
        if not lower - band.half_width < band.center < upper + band.half_width:
            raise ParameterError(
                f"'bands.{name}' lies outside the limits of '{band.joint}', {lower:g} to {upper:g}."
            )
        bands.append(JointBand(name, joint, band.center, band.half_width, bool(endless[joint])))
    return bands


def endless_joints(robot: Robot) -> Array:
    """Return, for each joint of the state, whether a full turn brings it back to the same place."""
    turns = [robot.description.joints[name].type != "prismatic" for name in robot.joint_names]
    return np.array(turns) & np.isinf(robot.lower) & np.isinf(robot.upper)


class Bands:
    """Keeps the paths within `share` of each band's half-width w.

    The band's own gradient vanishes in the middle, where a fast joint must already start to brake.
    So each edge has the barrier w (share w -+ offset), which on its side is never above the band's.
    """

    def __init__(self, bands: Sequence[JointBand], share: float) -> None:
        self._names, self._share = [band.name for band in bands], share
        self._bands = np.array([(b.joint, b.center, b.half_width, b.repeats) for b in bands], _BAND)

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Sample each band at present, and its edges at the other nodes."""
        _sample(self._bands, self._share, paths.positions, samples)

    def names(self, sample: np.void) -> tuple[str, ...]:
        """Return the band's name."""
        return (self._names[sample["link"]],)


@pinned
@kernel
def _sample(bands: Records, share: float, positions: Array, samples: Samples) -> None:
    for number in range(len(bands)):
        band = bands[number]
        center, width = band.center, band.width
        if band.repeats:
            center += math.tau * math.floor((positions[0, band.joint] - center) / math.tau + 0.5)
        inset = (1.0 - share) * width**2
        for node in range(len(positions)):
            offset = positions[node, band.joint] - center
            for side in range(2 if node else 1):
                slope = (width if side else -width) if node else -2.0 * offset
                h = width**2 + slope * offset if node else width**2 - offset**2
                index = add_sample(samples, number, 0, node, 0.0, h - inset)
                if index >= 0:
                    sample = samples.records[index]
                    sample.tolerance = sample.margin = inset
                    sample.clearance, sample.energy = h, 0.0
                    sample.broken, sample.restored = h < 0.0, True
                    samples.jacobians[index, band.joint] = slope
