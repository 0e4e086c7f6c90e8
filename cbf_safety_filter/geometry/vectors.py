"""Three-vectors as tuples, which kernels keep in registers."""

import math

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import kernel

Vector = tuple[float, float, float]


@kernel
def load(a: Array) -> Vector:
    return a[0], a[1], a[2]


@kernel
def store(target: Array, a: Vector) -> None:
    target[0], target[1], target[2] = a


@kernel
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@kernel
def subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def scale(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@kernel
def along(start: Vector, direction: Vector, amount: float) -> Vector:
    return add(start, scale(direction, amount))


@kernel
def least(a: Vector, b: Vector) -> Vector:
    return min(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])


@kernel
def most(a: Vector, b: Vector) -> Vector:
    return max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2])


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@kernel
def length_and_direction(a: Vector) -> tuple[float, Vector]:
    """A zero vector gets the direction of z."""
    length = norm(a)
    if length < 1e-12:
        return length, (0.0, 0.0, 1.0)
    return length, scale(a, 1.0 / length)


@kernel
def rotate(rotation: Array, a: Vector) -> Vector:
    return (
        rotation[0, 0] * a[0] + rotation[0, 1] * a[1] + rotation[0, 2] * a[2],
        rotation[1, 0] * a[0] + rotation[1, 1] * a[1] + rotation[1, 2] * a[2],
        rotation[2, 0] * a[0] + rotation[2, 1] * a[1] + rotation[2, 2] * a[2],
    )


@kernel
def rotate_back(rotation: Array, a: Vector) -> Vector:
    return (
        rotation[0, 0] * a[0] + rotation[1, 0] * a[1] + rotation[2, 0] * a[2],
        rotation[0, 1] * a[0] + rotation[1, 1] * a[1] + rotation[2, 1] * a[2],
        rotation[0, 2] * a[0] + rotation[1, 2] * a[1] + rotation[2, 2] * a[2],
    )
