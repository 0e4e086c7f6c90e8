"""The obstacles or attachments that stand for a scene's object, one for each of its shapes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.parameters.shapes import Attachment, Obstacle
from cbf_safety_filter.scenes.mesh_files import MeshFiles
from cbf_safety_filter.scenes.updates import SceneError, SceneObject, Solid

Part = Obstacle | Attachment

_THINNEST = 1e-6  # m: MoveIt has boxes with a zero edge
_ON_PLANE = 0.01  # m


def obstacles_of(
    item: SceneObject,
    anchor_pose: Array,
    allowed: tuple[str, ...],
    free_point: Array,
    files: MeshFiles,
) -> Iterator[Obstacle]:
    """Yield a world object's obstacles. A plane's free side is the one with `free_point`."""
    for solid in item.solids:
        pose = anchor_pose @ item.pose @ solid.pose
        if solid.type == "plane":
            shape = _half_space(solid.dimensions, pose, free_point)
        elif solid.type == "mesh":
            shape = {"type": "mesh", "file": files.store(solid.dimensions), **_placement(pose)}
        else:
            shape = _primitive(solid) | _placement(pose)
        yield Obstacle(**shape, allowed_links=allowed)


def attachments_of(item: SceneObject, allowed: tuple[str, ...]) -> Iterator[Attachment]:
    """Yield an attached object's attachments, which share its mass."""
    for solid in item.solids:
        if solid.type == "plane":
            raise SceneError("a plane cannot be attached.")
        held = _box_around(solid) if solid.type == "mesh" else solid
        yield Attachment(
            **_primitive(held),
            **_placement(item.pose @ held.pose),
            link=item.link,
            mass=max(item.mass, 0.0) / len(item.solids),
            allowed_links=allowed,
        )


def enlarged(item: SceneObject) -> Iterator[str]:
    """Yield a warning for each kind of shape that gets a larger one in its place."""
    kinds = {solid.type for solid in item.solids}
    if "cone" in kinds:
        yield f"The cone of '{item.id:.80}' is taken as the cylinder around it."
    if "mesh" in kinds and item.link:
        yield f"The mesh of '{item.id:.80}' is taken as the box around it while it is attached."


def _primitive(solid: Solid) -> dict[str, Any]:
    sizes = np.maximum(solid.dimensions, _THINNEST).tolist()
    if solid.type == "box":
        return {"type": "box", "size": tuple(sizes)}
    if solid.type == "sphere":
        return {"type": "sphere", "radius": sizes[0]}
    return {"type": "cylinder", "length": sizes[0], "radius": sizes[1]}


def _placement(pose: Array) -> dict[str, Any]:
    rpy = pin.rpy.matrixToRpy(pose[:3, :3].copy())
    return {"position": tuple(pose[:3, 3].tolist()), "rpy": tuple(rpy.tolist())}


def _half_space(coefficients: Array, pose: Array, free_point: Array) -> dict[str, Any]:
    """MoveIt's plane is a surface, which the arm may be on either side of but cannot cross."""
    plane = coefficients / np.linalg.norm(coefficients[:3])
    normal = pose[:3, :3] @ plane[:3]
    point = pose[:3, 3] - plane[3] * normal
    if normal @ (free_point - point) < -_ON_PLANE:
        normal = -normal
    return {"type": "plane", "position": tuple(point.tolist()), "normal": tuple(normal.tolist())}


def _box_around(mesh: Solid) -> Solid:
    """Return the smaller of the boxes along the mesh's own axes and along its principal ones."""
    points = mesh.dimensions.reshape(-1, 3)
    principal = np.linalg.eigh(np.cov(points.T))[1]
    principal[:, 2] *= np.sign(np.linalg.det(principal))
    axes = min(np.eye(3), principal, key=lambda axes: float(np.ptp(points @ axes, axis=0).prod()))
    low, high = (points @ axes).min(axis=0), (points @ axes).max(axis=0)
    return Solid("box", high - low, mesh.pose @ pin.SE3(axes, axes @ (low + high) / 2).homogeneous)
