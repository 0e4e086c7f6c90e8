"""A depth camera that sees the robot's real collision geometry, and the solids round it."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import coal
import numpy as np
import pinocchio as pin
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import ConvexHull

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.vectors import cross, dot, load
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Attachment, Obstacle
from cbf_safety_filter.sim.bodies import load_bodies
from cbf_safety_filter.sim.solids import Solid, shape_pose, shape_solids

_SIDES = 32  # of a round solid


@dataclass(frozen=True)
class DepthCamera:
    """A pinhole camera. Its frame is optical: z forward, x right and y down.

    Attributes:
        field_of_view: Across its width, rad.
        noise: The standard deviation of depth at 1 m, m. It grows with the square of depth.
        dropout: The share of pixels that give no depth.
        nearest, furthest: Outside these depths it gives none, m.
    """

    width: int = 640
    height: int = 480
    field_of_view: float = math.radians(70.0)
    noise: float = 0.002
    dropout: float = 0.02
    nearest: float = 0.1
    furthest: float = 4.0

    @property
    def _focal_length(self) -> float:
        return 0.5 * self.width / math.tan(0.5 * self.field_of_view)

    def depths(self, pose: Array, triangles: Array) -> Array:
        """Return the true depth of each pixel from `pose` (4, 4); infinity where nothing is."""
        depths = np.full((self.height, self.width), np.inf)
        corners = (triangles.reshape(-1, 3) - pose[:3, 3]) @ pose[:3, :3]
        _draw(corners.reshape(-1, 3, 3), self._focal_length, depths)
        return depths

    def points(self, depths: Array, rng: np.random.Generator | None = None) -> NDArray[np.float32]:
        """Return an organised cloud (height, width, 3), NaN without depth. `rng` adds errors."""
        z = np.where((depths >= self.nearest) & (depths <= self.furthest), depths, np.nan)
        if rng is not None:
            z += self.noise * z * z * rng.standard_normal(z.shape, np.float32)
            z[rng.random(z.shape, np.float32) < self.dropout] = np.nan
        x, y = ((np.arange(n) + 0.5 - n / 2) / self._focal_length for n in z.shape[::-1])
        return np.stack([z * x, z * y[:, None], z], axis=-1, dtype=np.float32)


def looking_at(eye: ArrayLike, target: ArrayLike) -> Array:
    """Return the pose (4, 4) of an upright camera."""
    forward = np.subtract(target, eye, dtype=float)
    forward /= np.linalg.norm(forward)
    right = np.cross(forward, (0.0, 1.0, 0.0) if abs(forward[2]) > 0.999 else (0.0, 0.0, 1.0))
    right /= np.linalg.norm(right)
    pose = np.eye(4)
    pose[:3] = np.column_stack([right, np.cross(forward, right), forward, np.array(eye)])
    return pose


def with_camera(urdf: str, root: str, name: str, pose: Array) -> str:
    """Return a URDF's text with one more link, which is fixed to `root` at `pose` (4, 4)."""
    xyz, rpy = (" ".join(map(str, v)) for v in (pose[:3, 3], pin.rpy.matrixToRpy(pose[:3, :3])))
    mount = f'<parent link="{root}"/><child link="{name}"/><origin xyz="{xyz}" rpy="{rpy}"/>'
    link = f'<link name="{name}"/><joint name="{name}_mount" type="fixed">{mount}</joint>'
    return urdf.replace("</robot>", f"{link}</robot>")


class RobotSurface:
    """The triangles of a robot's collision geometry and attachments."""

    def __init__(self, robot: Robot, attachments: Mapping[str, Attachment] | None = None) -> None:
        self._robot, self._data = robot, robot.model.createData()
        self._parts = [
            (body.joint, _placed(body.placement, _triangles(body.solid)))
            for body in load_bodies(robot, attachments or {})
        ]

    def at(self, position: Array) -> Array:
        """Return them (k, 3, 3) in the root frame."""
        pin.forwardKinematics(self._robot.model, self._data, self._robot.configuration(position))
        return _joined(_placed(self._data.oMi[joint], own) for joint, own in self._parts)


def obstacle_surface(obstacles: Iterable[Obstacle], plane_size: float = 10.0) -> Array:
    """Return the triangles (k, 3, 3) of obstacles. A plane is a square of this half-diagonal."""
    return _joined(
        _placed(shape_pose(obstacle), _triangles(solid, plane_size))
        for obstacle in obstacles
        for solid in shape_solids(obstacle)
    )


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.empty((0, 3, 3)), *parts])


def _placed(pose: Any, triangles: Array) -> Array:
    return (triangles.reshape(-1, 3) @ pose.rotation.T + pose.translation).reshape(-1, 3, 3)


def _triangles(solid: Solid, plane_size: float = 0.0) -> Array:
    shape = solid.exact
    if len(solid.triangles):
        return solid.triangles
    if isinstance(shape, coal.Halfspace):
        u, v = plane_size * np.linalg.svd(shape.n[None])[2][1:]
        return shape.d * shape.n + np.array([[u, v, -u], [-u, -v, u]])
    if isinstance(shape, coal.Box):
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=3))) * shape.halfSide
    else:
        turn = np.linspace(0.0, math.tau, _SIDES, endpoint=False)
        is_cylinder = isinstance(shape, coal.Cylinder)
        tilts = [0.0] if is_cylinder else np.linspace(0.0, math.pi / 2, _SIDES // 4 + 1)
        upper = shape.radius * np.array(
            [
                (math.cos(a) * math.cos(b), math.sin(a) * math.cos(b), math.sin(b))
                for a in turn
                for b in tilts
            ]
        )
        upper[:, 2] += getattr(shape, "halfLength", 0.0)
        corners = np.vstack([upper, upper * (1.0, 1.0, -1.0)])
    return corners[ConvexHull(corners).simplices]


@kernel
def _draw(triangles: Array, focal_length: float, depths: Array) -> None:
    """Lower each pixel's depth to that of the triangles that its ray meets."""
    height, width = depths.shape
    for corners in triangles:
        a, b, c = load(corners[0]), load(corners[1]), load(corners[2])
        volume = dot(a, cross(b, c))
        if max(a[2], b[2], c[2]) <= 0.0 or volume == 0.0:
            continue
        left, right, top, bottom = 0.0, float(width), 0.0, float(height)
        if min(a[2], b[2], c[2]) > 1e-3:
            xs, ys = (
                (a[0] / a[2], b[0] / b[2], c[0] / c[2]),
                (a[1] / a[2], b[1] / b[2], c[1] / c[2]),
            )
            left = max(left, min(xs) * focal_length + 0.5 * width)
            right = min(right, max(xs) * focal_length + 0.5 * width + 0.5)
            top = max(top, min(ys) * focal_length + 0.5 * height)
            bottom = min(bottom, max(ys) * focal_length + 0.5 * height + 0.5)
        bc, ca, ab, share = cross(b, c), cross(c, a), cross(a, b), 1.0 / volume
        for row in range(int(top), int(bottom)):
            y = (row + 0.5 - 0.5 * height) / focal_length
            for column in range(int(left), int(right)):
                ray = ((column + 0.5 - 0.5 * width) / focal_length, y, 1.0)
                u, v, w = dot(ray, bc) * share, dot(ray, ca) * share, dot(ray, ab) * share
                if min(u, v, w) >= 0.0:  # the ray is u a + v b + w c
                    depths[row, column] = min(depths[row, column], 1.0 / (u + v + w))
