"""Exact shapes and the distance between two of them, by coal."""

from typing import Any

import coal
import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model import meshes
from cbf_safety_filter.model.elements import Collision
from cbf_safety_filter.model.packages import Packages
from cbf_safety_filter.parameters.shapes import Obstacle, Shape


class Solid:
    """A primitive, a half-space, or the inside of a triangle mesh.

    Attributes:
        exact: The coal geometry.
        hull: Its convex hull, which is much cheaper to ask and never farther away.
        triangles: (k, 3, 3) of a mesh; none of a primitive.
    """

    def __init__(self, geometry: Any) -> None:
        self.exact = self.hull = geometry
        self.triangles = np.empty((0, 3, 3))
        self._own_point = np.zeros(3)
        if isinstance(geometry, coal.BVHModelBase):
            corners = map(geometry.tri_indices, range(geometry.num_tris))
            self.triangles = np.array(geometry.vertices())[[(c[0], c[1], c[2]) for c in corners]]
            self._own_point = self.triangles[0, 0]
            geometry.buildConvexHull(False, "Qt")
            self.hull = geometry.convex

    def reach(self, pose: pin.SE3) -> float:
        """Bound the distance from the origin to any point of the solid, placed at `pose`."""
        if len(self.triangles):
            points = self.triangles.reshape(-1, 3) @ pose.rotation.T + pose.translation
            return float(np.linalg.norm(points, axis=1).max())
        self.exact.computeLocalAABB()
        return float(np.linalg.norm(pose.translation) + self.exact.aabb_radius)

    def distance(self, pose: pin.SE3, other: "Solid", other_pose: pin.SE3, below: float) -> float:
        """Return the distance, exact if it is under `below` and a lower bound otherwise.

        In contact it is minus the depth by which the convex hulls overlap.
        """
        bound = _distance(self.hull, pose, other.hull, other_pose)
        convex = self.exact is self.hull and other.exact is other.hull
        if bound >= below or convex or isinstance(other.exact, coal.Halfspace):
            return bound
        surface = _distance(self.exact, pose, other.exact, other_pose)
        # coal sees a mesh as a hollow surface, and so misses whatever lies wholly inside one.
        if surface <= 0.0 or (
            bound < 0.0
            and (
                self._contains(pose.actInv(other_pose.act(other._own_point)))
                or other._contains(other_pose.actInv(pose.act(self._own_point)))
            )
        ):
            return min(bound, 0.0)
        return surface

    def _contains(self, point: Array) -> bool:
        """Whether the mesh winds round the point: the solid angle that it covers exceeds 2 pi."""
        rays = self.triangles - point
        a, b, c = (rays / np.linalg.norm(rays, axis=2, keepdims=True)).transpose(1, 0, 2)
        volume = (a * np.cross(b, c)).sum(axis=1)
        half_angles = np.arctan2(volume, 1.0 + (a * b + b * c + c * a).sum(axis=1))
        return bool(abs(half_angles.sum()) > np.pi)


def shape_pose(shape: Shape) -> pin.SE3:
    """Return the pose that an obstacle's or attachment's parameters give."""
    return pin.SE3(pin.rpy.rpyToMatrix(*shape.rpy), np.array(shape.position))


def shape_solids(shape: Shape, packages: Packages | None = None) -> list[Solid]:
    """Return the solids, in its own frame, that make up an obstacle or attachment."""
    if isinstance(shape, Obstacle) and shape.normal is not None:
        return [Solid(coal.Halfspace(np.array(shape.normal), 0.0))]
    if shape.type == "mesh":
        return [Solid(meshes.geometry(Collision.of("", shape, np.eye(4), packages)))]
    if shape.size is None:
        if shape.type == "sphere":
            return [Solid(coal.Sphere(shape.radius))]
        kind = coal.Capsule if shape.type == "capsule" else coal.Cylinder
        return [Solid(kind(shape.radius, shape.length))]
    if shape.type == "box":
        return [Solid(coal.Box(*shape.size))]
    return [
        Solid(coal.Halfspace(side * axis, -0.5 * edge))
        for axis, edge in zip(np.eye(3), shape.size, strict=True)
        for side in (1.0, -1.0)
    ]


_REQUEST = coal.DistanceRequest()


def _distance(first: Any, first_pose: pin.SE3, second: Any, second_pose: pin.SE3) -> float:
    return coal.distance(first, first_pose, second, second_pose, _REQUEST, coal.DistanceResult())
