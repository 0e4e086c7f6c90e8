"""The distance that both laws keep from a joint's position limits."""

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot

_LEAST_MARGIN = 0.002  # rad or m: for the errors of sampling
_LARGEST_SHARE = 0.02  # of a joint's range


def limit_margins(robot: Robot, wished: float) -> Array:
    """Return each joint's margin for the parameter `limits.position_margin`."""
    return np.minimum(max(wished, _LEAST_MARGIN), _LARGEST_SHARE * (robot.upper - robot.lower))
