"""Poses for drawing."""

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array


def pose_along(axis: Array, centre: Array) -> Array:
    """Return a (4, 4) pose at `centre` whose z axis points along `axis`."""
    pitch, yaw = np.arctan2(np.hypot(axis[0], axis[1]), axis[2]), np.arctan2(axis[1], axis[0])
    return pin.SE3(pin.rpy.rpyToMatrix(0.0, pitch, yaw), centre).homogeneous
