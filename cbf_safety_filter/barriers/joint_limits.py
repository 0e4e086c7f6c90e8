"""The barriers that keep each joint within its position limits."""

import math

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.knots import Knots
from cbf_safety_filter.barriers.samples import Samples, add_sample
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.prediction import Paths

_LEAST_MARGIN = 0.002  # rad or m: for the errors of sampling
_LARGEST_SHARE = 0.02  # of a joint's range


def limit_margins(robot: Robot, wished: float) -> Array:
    """Return each joint's margin for the parameter `limits.position_margin`.

    A soft limit is itself a margin from the hard one, and planners put goals right on it. So the
    room between the two counts towards the margin.
    """
    joints = [robot.description.joints[name] for name in robot.joint_names]
    room = np.array([min(j.soft_limits[0] - j.lower, j.upper - j.soft_limits[1]) for j in joints])
    soft = np.reshape([joint.soft_limits for joint in joints], (-1, 2)).T
    in_use = (soft[0] == robot.lower) & (soft[1] == robot.upper) & (room > 0.0)
    margins = np.maximum(wished - np.where(in_use, room, 0.0), _LEAST_MARGIN)
    return np.asarray(np.minimum(margins, _LARGEST_SHARE * (robot.upper - robot.lower)))


class JointLimits:
    """h is the distance to a limit, less the margin. The paths are straight between nodes."""

    def __init__(self, robot: Robot, margin: float) -> None:
        self._names = robot.joint_names
        self._limits = np.column_stack((robot.lower, robot.upper))
        self._margins = limit_margins(robot, margin)
        self._kept = np.where(robot.is_gripper, 0.0, self._margins)  # a gripper must close fully

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Sample at the nodes."""
        _sample(
            self._limits,
            self._margins,
            self._kept,
            paths.positions,
            knots.search,
            knots.joint_sights,
            samples,
        )

    def names(self, sample: np.void) -> tuple[str, ...]:
        """Return the joint and the limit."""
        return self._names[sample["link"]], "upper limit" if sample["other"] else "lower limit"


@pinned
@kernel
def _sample(
    limits: Array,
    margins: Array,
    kept: Array,
    positions: Array,
    search: Records,
    sights: Array,
    samples: Samples,
) -> None:
    for joint in range(len(limits)):
        for side in range(2):
            sign, margin = -1.0 if side else 1.0, margins[joint]
            for node in range(len(positions)):
                h = sign * (positions[node, joint] - limits[joint, side]) - kept[joint]
                if h >= (sights[joint] if search[0].cull else math.inf):
                    continue
                index = add_sample(samples, joint, side, node, 0.0, h)
                if index >= 0:
                    sample = samples.records[index]
                    sample.tolerance, sample.margin = 0.5 * margin, margin
                    sample.broken, sample.restored = h < -margin, True
                    samples.jacobians[index, joint] = sign
