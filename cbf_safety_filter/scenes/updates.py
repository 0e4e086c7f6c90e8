"""What a planning scene or a diff says, whichever form it came in. Poses are (4, 4) matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.meshes import MAX_TRIANGLES
from cbf_safety_filter.parameters.schema import MAX_OBSTACLES

IDENTITY = np.eye(4)
DIMENSIONS = {"box": 3, "sphere": 1, "cylinder": 2, "cone": 2, "plane": 4}

_QUATERNION_ERROR = 0.05  # of its length; more than rounding to one decimal gives


class SceneError(ParameterError):
    """A planning scene, or one of its objects, cannot be used."""


class Operation(IntEnum):
    """Those of `moveit_msgs/CollisionObject`."""

    ADD = 0
    REMOVE = 1
    APPEND = 2
    MOVE = 3


class Solid(NamedTuple):
    """A shape in its object's frame.

    `dimensions` are in the order of ROS's messages, and a mesh's are its (k, 3, 3) corners.
    """

    type: str
    dimensions: Array
    pose: Array


@dataclass(frozen=True, eq=False)
class SceneObject:
    """A collision object, in the world or, if it has a `link`, attached.

    Attributes:
        pose: In `frame`. No frame means the planning frame, or the link of an attached object.
        solid_poses: Those that a move gives the object's solids, if any.
        problem: Why the object cannot be used.
    """

    id: str
    operation: Operation = Operation.ADD
    frame: str = ""
    pose: Array = field(default_factory=IDENTITY.copy)
    solids: tuple[Solid, ...] = ()
    solid_poses: tuple[Array, ...] = ()
    subframes: dict[str, Array] = field(default_factory=dict)
    link: str = ""
    touch_links: tuple[str, ...] = ()
    mass: float = 0.0
    problem: str = ""


@dataclass(frozen=True)
class CollisionMatrix:
    """MoveIt's allowed collision matrix, over the names of links and objects."""

    entries: dict[str, dict[str, bool]] = field(default_factory=dict)
    defaults: dict[str, bool] = field(default_factory=dict)

    def allows(self, first: str, second: str) -> bool:
        """Tell whether two may touch. Without an entry, all defaults that they have must allow."""
        entry = self.entries.get(first, {}).get(second)
        if entry is not None:
            return entry
        defaults = [self.defaults[name] for name in (first, second) if name in self.defaults]
        return bool(defaults) and all(defaults)


@dataclass
class SceneUpdate:
    """A whole scene or a diff. In a diff, what is empty or None is unchanged.

    Attributes:
        fixed_frames: Their poses in the planning frame.
        base: The pose of the root link in the planning frame, if a virtual joint gives one.
        resized_links: Those that have a padding or a scale.
    """

    is_diff: bool = False
    objects: list[SceneObject] = field(default_factory=list)
    attached: list[SceneObject] = field(default_factory=list)
    matrix: CollisionMatrix | None = None
    planning_frame: str = ""
    fixed_frames: dict[str, Array] = field(default_factory=dict)
    base: Array | None = None
    joint_positions: dict[str, float] = field(default_factory=dict)
    has_octomap: bool = False
    resized_links: list[str] = field(default_factory=list)


def check_size(solids: int, triangles: int) -> None:
    """Refuse a scene that is too large."""
    if solids > MAX_OBSTACLES:
        raise SceneError(f"It has more than the limit of {MAX_OBSTACLES:,} shapes.")
    if triangles > MAX_TRIANGLES:
        raise SceneError(f"It has more than the limit of {MAX_TRIANGLES:,} triangles.")


def pose_matrix(position: Sequence[float], quaternion: Sequence[float]) -> Array:
    """Return a pose. The quaternion is x, y, z, w; all zero means no turn, as it does in MoveIt."""
    length = math.hypot(*quaternion)
    if length and abs(length - 1.0) > _QUATERNION_ERROR:
        raise SceneError(f"its orientation has length {length:.3g}, so it is no quaternion.")
    unit = [part / length for part in quaternion] if length else [0.0, 0.0, 0.0, 1.0]
    pose: Array = pin.XYZQUATToSE3(np.array([*position, *unit])).homogeneous
    return pose


def primitive(kind: str, dimensions: Any, pose: Array) -> Solid:
    """Return a checked primitive or plane."""
    count = DIMENSIONS[kind]
    sizes = np.array(dimensions[:count], float)  # MoveIt too lets a message have spare ones
    if len(sizes) < count:
        raise SceneError(f"its {kind} has {len(sizes)} dimensions, not {count}.")
    if not sizes[:3].any() or (kind != "plane" and sizes.min() < 0.0):
        raise SceneError(f"its {kind} has the dimensions {sizes.tolist()}.")
    return Solid(kind, sizes, pose)


def mesh(vertices: Array, triangles: Array, pose: Array) -> Solid:
    """Return a checked mesh of (n, 3) vertices and (k, 3) indices."""
    if not len(triangles):
        raise SceneError("its mesh has no triangles.")
    indices = triangles.astype(np.int64)
    if (indices != triangles).any() or indices.min() < 0 or indices.max() >= len(vertices):
        raise SceneError(f"its mesh has an index that names none of its {len(vertices)} vertices.")
    return Solid("mesh", vertices[indices], pose)


def numbers(values: Sequence[Any]) -> Array:
    """Return finite numbers. Files give them as text."""
    try:
        result = np.array(values, float)
        if result.ndim == 1 and (np.abs(result) <= 1e9).all():
            return result
    except (TypeError, ValueError):
        pass
    bad = next((value for value in values if not _is_number(value)), values)
    raise SceneError(f"{bad!r:.40} is not a finite number.")


def _is_number(value: Any) -> bool:
    try:
        return abs(float(value)) <= 1e9
    except (TypeError, ValueError):
        return False
