"""Capsules round a link, for `SafetyFilter.capsules`. The barriers do not use them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model import meshes
from cbf_safety_filter.model.cache import cached, fingerprint, source
from cbf_safety_filter.model.elements import Collision


@dataclass(frozen=True, eq=False)
class Capsule:
    """All points within `radius` of a segment. It is a sphere if `start` equals `end`.

    Attributes:
        link: The link or attachment that it covers.
        joint: The Pinocchio joint that carries it; 0 is the root.
        start, end: The segment's ends in that joint's frame, m.
    """

    link: str
    joint: int
    start: Array
    end: Array
    radius: float


@dataclass(frozen=True, eq=False)
class Cover:
    """Capsules in a link's frame: `axes` (k, 2, 3) and `radii` (k,), m."""

    axes: Array
    radii: Array
    overshoot: float

    def to_lists(self) -> list:
        """Return the form in which it is cached."""
        return [self.axes.tolist(), self.radii.tolist(), self.overshoot]

    @classmethod
    def from_lists(cls, lists: list) -> "Cover":
        """Undo `to_lists`."""
        return cls(np.array(lists[0]), np.array(lists[1]), lists[2])


def cover_link(collisions: Sequence[Collision], key: str, tolerance: float) -> Cover:
    """Return capsules that enclose the shapes, whose `content_key` is `key`."""
    if all(shape.type in ("sphere", "capsule") for shape in collisions):
        axes = [
            shape.origin[:3, 3] + np.outer([-0.5, 0.5], shape.length * shape.origin[:3, 2])
            for shape in collisions
        ]
        return Cover(np.array(axes), np.array([shape.radius for shape in collisions]), 0.0)

    def fit() -> list:
        from cbf_safety_filter.model.fitting import fit_capsules  # loads SciPy
        from cbf_safety_filter.model.solid import Solid

        return Cover(*fit_capsules(Solid(meshes.triangles(collisions)), tolerance)).to_lists()

    code = source("model/capsules", "model/fitting", "model/solid")
    return Cover.from_lists(cached(fingerprint([key, repr(tolerance), code]), fit))
