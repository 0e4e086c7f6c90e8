"""The obstacles that a `visualization_msgs/Marker` stands for."""

import math
from typing import Any

import numpy as np
import pinocchio as pin

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters.schema import MAX_OBSTACLES

_CUBE, _SPHERE, _CYLINDER, _CUBE_LIST, _SPHERE_LIST = 1, 2, 3, 6, 7


def fixed_frames(robot: Robot) -> dict[str, Any]:
    """Return the pose (`pin.SE3`) of each link that is the root or fixed to it."""
    placements = {link: robot.link_placement(link) for link in robot.link_names}
    return {link: pin.SE3(pose) for link, (joint, pose) in placements.items() if joint == 0}


def marker_pose(marker: Any, frames: dict[str, Any]) -> Any:
    """Return the marker's pose in the root frame, or raise ParameterError."""
    frame = marker.header.frame_id.lstrip("/")
    if frame not in frames:
        raise ParameterError(f"its frame '{frame:.80}' is not one of: {', '.join(frames)}.")
    point, turn = marker.pose.position, marker.pose.orientation
    position, quaternion = (point.x, point.y, point.z), (turn.x, turn.y, turn.z, turn.w)
    norm = math.hypot(*quaternion)
    if not math.isfinite(norm + math.hypot(*position)):
        raise ParameterError("its pose is not finite.")
    unit = [part / norm for part in quaternion] if norm else [0.0, 0.0, 0.0, 1.0]  # as RViz does
    return frames[frame] * pin.XYZQUATToSE3(np.array([*position, *unit]))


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
