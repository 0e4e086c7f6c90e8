"""The obstacles that a `visualization_msgs/Marker` stands for."""

from typing import Any

import numpy as np
import pinocchio as pin

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters.schema import MAX_OBSTACLES

_CUBE, _SPHERE, _CYLINDER, _CUBE_LIST, _SPHERE_LIST = 1, 2, 3, 6, 7


def marker_shapes(marker: Any, pose: Any) -> list[dict[str, Any]]:
    """Return obstacle parameters that enclose the marker at `pose`, or raise ParameterError."""
    x, y, z = marker.scale.x, marker.scale.y, marker.scale.z
    if marker.type == _SPHERE_LIST:  # publishers often give only the first diameter
        y, z = y or x, z or x
    rpy = pin.rpy.matrixToRpy(pose.rotation).tolist()
    shape: dict[str, Any]
    if marker.type in (_CUBE, _CUBE_LIST):
        shape = {"type": "box", "size": [x, y, z], "rpy": rpy}
    elif marker.type in (_SPHERE, _SPHERE_LIST):
        shape = {"type": "sphere", "radius": max(x, y, z) / 2}
    elif marker.type == _CYLINDER:
        shape = {"type": "cylinder", "radius": max(x, y) / 2, "length": z, "rpy": rpy}
    else:
        raise ParameterError(
            f"its type {marker.type} is not CUBE, SPHERE, CYLINDER, CUBE_LIST or SPHERE_LIST."
        )
    if not (x > 0 and y > 0 and z > 0):
        raise ParameterError(f"its scale ({x:g}, {y:g}, {z:g}) is not positive.")
    if marker.type not in (_CUBE_LIST, _SPHERE_LIST):
        return [shape | {"position": pose.translation.tolist()}]
    if len(marker.points) > MAX_OBSTACLES:
        raise ParameterError(f"it has {len(marker.points)} points; the limit is {MAX_OBSTACLES}.")
    points = np.array([(point.x, point.y, point.z) for point in marker.points]).reshape(-1, 3)
    centres = points @ pose.rotation.T + pose.translation
    return [shape | {"position": centre} for centre in centres.tolist()]
