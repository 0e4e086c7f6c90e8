"""The parts of a URDF that the filter uses, each checked as it is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError, suggest
from cbf_safety_filter.model.packages import Packages
from cbf_safety_filter.parameters.shapes import Obstacle, Shape

_JOINT_TYPES = ("revolute", "continuous", "prismatic", "fixed")
_GEOMETRY_TYPES = ("mesh", "box", "cylinder", "sphere", "capsule")


@dataclass(frozen=True)
class Mimic:
    """A joint's position is `multiplier` times that of `joint`, plus `offset`."""

    joint: str
    multiplier: float
    offset: float


@dataclass(frozen=True, eq=False)
class Joint:
    """A URDF joint. Limits that the URDF leaves out, and zero speed or effort, are infinite.

    `soft_limits` are the lower and upper position of its `<safety_controller>`.
    """

    name: str
    type: str
    parent: str
    child: str
    origin: Array
    axis: Array
    lower: float
    upper: float
    velocity: float
    effort: float
    mimic: Mimic | None
    soft_limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Collision:
    """One collision shape; `origin` (4, 4) places it in its link's frame.

    A `mesh` has a `path` and a `scale`, a `box` its full `size`, a `sphere` a `radius`, and a
    `cylinder` or `capsule` a `radius` and a `length` along z.
    """

    link: str
    type: str
    origin: Array
    path: Path | None = None
    scale: Array = field(default_factory=lambda: np.ones(3))
    size: Array = field(default_factory=lambda: np.zeros(3))
    radius: float = 0.0
    length: float = 0.0

    @classmethod
    def of(
        cls, link: str, shape: Shape, origin: Array, packages: Packages | None = None
    ) -> "Collision":
        """Return the solid that an obstacle's or an attachment's parameters give."""
        if isinstance(shape, Obstacle) and shape.file:
            path = (packages or Packages((), None)).resolve(shape.file)
            return cls(link, "mesh", origin, path, np.array(shape.scale or (1.0, 1.0, 1.0)))
        return cls(
            link,
            "box" if shape.size else shape.type,
            origin,
            size=np.array(shape.size or (0.0, 0.0, 0.0)),
            radius=shape.radius or 0.0,
            length=shape.length or 0.0,
        )


def pose(position: Sequence[float] | Array, rpy: Sequence[float] | Array) -> Array:
    """Return the (4, 4) transform of a position and URDF's roll, pitch and yaw."""
    return pin.SE3(pin.rpy.rpyToMatrix(*rpy), np.array(position, dtype=float)).homogeneous


def read_name(element: Element) -> str:
    """Return the name of a link or a joint."""
    name = element.get("name", "")
    if not name:
        raise ModelError(f"A <{element.tag}> has no name.")
    return name


def read_joint(element: Element) -> Joint:
    """Return the joint that a `<joint>` describes."""
    name = read_name(element)
    owner = f"Joint '{name}'"
    kind = element.get("type", "").strip().lower()
    if kind in ("floating", "planar"):
        raise ModelError(
            f"{owner} is {kind}, which is not supported. Make it fixed, or split it into "
            "prismatic and continuous joints."
        )
    if kind not in _JOINT_TYPES:
        raise ModelError(f"{owner} has the unknown type '{kind}'. {suggest(kind, _JOINT_TYPES)}")
    axis = np.array([1.0, 0.0, 0.0])
    limit = mimic = None
    if kind != "fixed":
        axis = _numbers(element.find("axis"), "xyz", owner, 3, axis)
        limit = element.find("limit")
        if not axis.any():
            raise ModelError(f"{owner} has a zero axis.")
        if (tag := element.find("mimic")) is not None:
            multiplier = _number(tag, "multiplier", owner, 1.0)
            mimic = Mimic(tag.get("joint", ""), multiplier, _number(tag, "offset", owner, 0.0))
    lower, upper = -math.inf, math.inf
    is_bounded = kind in ("revolute", "prismatic")
    if is_bounded and limit is not None and {"lower", "upper"} & set(limit.attrib):
        lower, upper = _number(limit, "lower", owner, 0.0), _number(limit, "upper", owner, 0.0)
    return Joint(
        name=name,
        type=kind,
        parent=_child(element, "parent", owner).get("link", ""),
        child=_child(element, "child", owner).get("link", ""),
        origin=_origin(element, owner),
        axis=axis / np.linalg.norm(axis),
        lower=lower,
        upper=upper,
        velocity=max(_number(limit, "velocity", owner, 0.0), 0.0) or math.inf,
        effort=max(_number(limit, "effort", owner, 0.0), 0.0) or math.inf,
        mimic=mimic,
        soft_limits=_soft_limits(element.find("safety_controller") if is_bounded else None, owner),
    )


def _soft_limits(element: Element | None, owner: str) -> tuple[float, float]:
    lower = _number(element, "soft_lower_limit", owner, -math.inf)
    upper = _number(element, "soft_upper_limit", owner, math.inf)
    return (-math.inf, math.inf) if lower == upper == 0 else (lower, upper)  # URDF's defaults


def read_inertia(link: Element) -> pin.Inertia:
    """Return a `<link>`'s inertia in its own frame; zero if it states none."""
    inertial = link.find("inertial")
    if inertial is None:
        return pin.Inertia.Zero()
    owner = f"Link '{read_name(link)}'"
    mass = _number(inertial.find("mass"), "value", owner, 0.0)
    if mass < 0:
        raise ModelError(f"{owner} has a negative mass.")
    keys = ("ixx", "ixy", "ixz", "ixy", "iyy", "iyz", "ixz", "iyz", "izz")
    tensor = np.reshape(
        [_number(inertial.find("inertia"), key, owner, 0.0) for key in keys], (3, 3)
    )
    # Real URDFs have negative moments, from rounding or a slip. Their size is the cautious reading.
    moments, axes = np.linalg.eigh(tensor)
    principal = pin.Inertia(mass, np.zeros(3), np.diag(np.abs(moments)))
    turn = pin.SE3(axes * np.linalg.det(axes), np.zeros(3))
    return (pin.SE3(_origin(inertial, owner)) * turn).act(principal)


def read_collisions(link: Element, packages: Packages) -> list[Collision]:
    """Return a `<link>`'s collision shapes, with their mesh files found."""
    name = read_name(link)
    owner = f"Link '{name}'"
    collisions = []
    for element in link.findall("collision"):
        origin = _origin(element, owner)
        shapes = list(_child(element, "geometry", owner))
        if not shapes:
            raise ModelError(f"{owner} has an empty collision <geometry>.")
        collisions += [_collision(name, shape, origin, packages) for shape in shapes]
    return collisions


def _collision(link: str, shape: Element, origin: Array, packages: Packages) -> Collision:
    owner, kind = f"Link '{link}'", shape.tag.rpartition("}")[2]
    if kind not in _GEOMETRY_TYPES:
        raise ModelError(
            f"{owner} has the unknown collision shape <{kind}>. {suggest(kind, _GEOMETRY_TYPES)}"
        )
    if kind == "mesh":
        scale = _numbers(shape, "scale", owner, 3, np.ones(3))
        if not scale.all():
            raise ModelError(f"{owner} has a collision mesh with a zero scale.")
        try:
            return Collision(
                link, kind, origin, packages.resolve_mesh(shape.get("filename", "")), scale
            )
        except ModelError as cause:
            raise ModelError(f"{owner} has no collision mesh. {cause}") from cause
    size = _numbers(shape, "size", owner, 3) if kind == "box" else np.zeros(3)
    radius = _number(shape, "radius", owner) if kind != "box" else 0.0
    length = _number(shape, "length", owner) if kind in ("cylinder", "capsule") else 0.0
    if min(*size, radius, length) < 0:
        raise ModelError(f"{owner} has a collision <{kind}> of negative size.")
    return Collision(link, kind, origin, size=size, radius=radius, length=length)


def _origin(element: Element, owner: str) -> Array:
    origin = element.find("origin")
    if origin is not None and (unread := set(origin.attrib) - {"xyz", "rpy"}):
        raise ModelError(f"{owner} has an <origin> with '{min(unread)}'; use 'xyz' and 'rpy'.")
    zero = np.zeros(3)
    return pose(_numbers(origin, "xyz", owner, 3, zero), _numbers(origin, "rpy", owner, 3, zero))


def _child(element: Element, tag: str, owner: str) -> Element:
    child = element.find(tag)
    if child is None:
        raise ModelError(f"{owner} lacks a <{tag}>.")
    return child


def _number(element: Element | None, key: str, owner: str, default: float | None = None) -> float:
    return float(_numbers(element, key, owner, 1, None if default is None else np.r_[default])[0])


def _numbers(
    element: Element | None, key: str, owner: str, count: int, default: Array | None = None
) -> Array:
    text = None if element is None else element.get(key)
    if element is None or text is None:
        if default is None:
            raise ModelError(f"{owner} has a collision shape without '{key}'.")
        return default
    try:
        numbers = np.array([float(word) for word in text.split()])
    except ValueError:
        numbers = np.empty(0)
    is_limit = element.tag in ("limit", "safety_controller")
    usable = ~np.isnan(numbers) if is_limit else np.isfinite(numbers)
    if len(numbers) != count or not usable.all():
        expected = "a number" if count == 1 else f"{count} numbers, separated by spaces"
        raise ModelError(f'{owner} has <{element.tag} {key}="{text[:60]}">; expected {expected}.')
    return numbers
