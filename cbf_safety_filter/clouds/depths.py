"""How far a camera saw in each direction. A cloud need not be an image, so this makes one."""

import math

import numpy as np
from numpy.typing import NDArray

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.clouds.cells import Coordinates, placed_point
from cbf_safety_filter.compiled import kernel, long_kernel
from cbf_safety_filter.geometry.vectors import Vector, dot, load, subtract

Depths = NDArray[np.float32]
"""The least squared range in each pixel of the six faces of a cube round the camera."""

_SIDE = 256  # pixels, each at most 0.45 degrees wide


def depths_of(points: Coordinates, pose: Array, viewpoint: Array) -> Depths:
    """Return the depths of the points, which `pose` places, as seen from `viewpoint`."""
    depths = np.full(6 * _SIDE * _SIDE, np.inf, np.float32)
    _project(points, pose, viewpoint, depths)
    return depths


@kernel
def range_along(depths: Depths, ray: Vector) -> float:
    """Return the range of the nearest point in that direction; infinity if there is none."""
    return math.sqrt(depths[_pixel(ray)])


@long_kernel
def _project(points: Coordinates, pose: Array, viewpoint: Array, depths: Depths) -> None:
    for index in range(points.shape[1]):
        is_valid, point = placed_point(points, index, pose)
        ray = subtract(point, load(viewpoint))
        squared = dot(ray, ray)
        if is_valid and squared < 1e30:
            pixel = _pixel(ray)
            depths[pixel] = min(depths[pixel], squared)


@kernel
def _pixel(ray: Vector) -> int:
    x, y, z = ray
    if abs(x) >= max(abs(y), abs(z)):
        face, ahead, u, v = 0, x, y, z
    elif abs(y) >= abs(z):
        face, ahead, u, v = 2, y, x, z
    else:
        face, ahead, u, v = 4, z, x, y
    zoom = 0.4999 * _SIDE / (abs(ahead) + 1e-12)
    column, row = int(u * zoom + 0.5 * _SIDE), int(v * zoom + 0.5 * _SIDE)
    return ((face + (ahead < 0.0)) * _SIDE + row) * _SIDE + column
