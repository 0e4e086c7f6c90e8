"""The circumstances in which a cloud was taken, and which of its cells they explain."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.clouds.cells import Mask, ball_of
from cbf_safety_filter.compiled import kernel, long_kernel
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.geometry.hulls import Hulls, point_distance
from cbf_safety_filter.geometry.placements import placed_back, placement_of, turned
from cbf_safety_filter.geometry.vectors import (
    Vector,
    add,
    along,
    load,
    norm,
    rotate_back,
    subtract,
)

# A link where it was: a capsule that holds it, its joint's frame, and its tree in `View.hulls`.
PLACED_LINK = np.dtype(
    [
        ("start", np.float64, 3),
        ("span", np.float64, 3),
        ("radius", np.float64),
        ("rotation", np.float64, (3, 3)),
        ("origin", np.float64, 3),
        ("root", np.int64),
    ],
    align=True,
)

_SLACK = 0.002  # m, of a distance from a link
_LOOK_BEYOND = 0.03  # m past the padding, up to which that distance is worked out


class View(NamedTuple):
    """All in the root frame. It shares nothing with the filter, so it can go to another process.

    Attributes:
        pose: (4, 4) of the frame that the points are in.
        viewpoint: (3,) where the camera is, if that is known.
        arm: The links of the arm, and what it holds.
        hulls: Their shapes.
        known: Solids that the filter knows better than a camera does: obstacles that some link may
            touch, and a part that has just been attached. No cell is kept on them.
        reach: No point further from the root than this can matter, m.
    """

    pose: Array
    viewpoint: Array | None
    arm: Records
    hulls: Hulls
    known: Records
    reach: float


def on_arm(cells: Records, view: View, padding: float) -> tuple[Mask, Array]:
    """Return which cells lie within `padding` of the arm, and the mean of its normals at them."""
    mask = np.zeros(len(cells), np.bool_)
    total = _mark_arm(cells, view.arm, view.hulls, padding, mask)
    return mask, np.array(total) / max(int(mask.sum()), 1)


def on_solids(cells: Records, known: Records, padding: float) -> Mask:
    """Return which cells lie within `padding` of a solid, or in it."""
    mask = np.zeros(len(cells), np.bool_)
    _mark_solids(cells, known, padding, mask)
    return mask


@kernel
def passes_arm(arm: Records, start: Vector, span: Vector, padding: float, spread: float) -> bool:
    """Tell whether a segment comes within `padding` of a capsule, plus `spread` of its own run."""
    for capsule in arm:
        axis_start, axis_span = load(capsule.start), load(capsule.span)
        fraction = solids.nearest_fraction_to_segment(start, span, axis_start, axis_span)
        gap = norm(solids.gap_to_segment(along(start, span, fraction), axis_start, axis_span))
        if gap <= capsule.radius + padding + spread * fraction * norm(span):
            return True
    return False


@long_kernel
def _mark_arm(cells: Records, arm: Records, hulls: Hulls, padding: float, mask: Mask) -> Vector:
    total = last = outwards = (0.0, 0.0, 0.0)
    least = padding
    for index in range(len(cells)):
        centre = ball_of(cells[index])[0]
        # The last cell that was measured answers for those that are near enough to it.
        if norm(subtract(centre, last)) >= abs(least - padding):
            last, least = centre, math.inf
            for link in arm:
                gap = solids.gap_to_segment(centre, load(link.start), load(link.span))
                distance = norm(gap) - link.radius
                if distance <= padding:
                    frame, limit = placement_of(link), padding + _LOOK_BEYOND
                    point = placed_back(frame, centre)
                    distance, normal = point_distance(hulls, link.root, point, limit, _SLACK)
                    outwards = turned(frame, normal)
                least = min(least, distance)
                if least <= padding:
                    break
        if least <= padding:
            mask[index], total = True, add(total, outwards)
    return total


@long_kernel
def _mark_solids(cells: Records, known: Records, padding: float, mask: Mask) -> None:
    for solid in known:
        for index in range(len(cells)):
            offset = subtract(ball_of(cells[index])[0], load(solid.position))
            if solids.signed_distance(solid, rotate_back(solid.rotation, offset))[0] <= padding:
                mask[index] = True
