"""How near two links come to each other over the range of the joints between them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.convex import Convex, separation
from cbf_safety_filter.geometry.hulls import (
    Hulls,
    Target,
    doubt,
    new_stack,
    opens_first,
    second_child,
    tree_distance,
)
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.geometry.placements import placed, placement
from cbf_safety_filter.geometry.solids import MESH
from cbf_safety_filter.geometry.vectors import (
    Vector,
    cross,
    length_and_direction,
    load,
    norm,
    subtract,
)
from cbf_safety_filter.model.chain import Chain

PROVED_GAP = 0.002  # m
BINS = 32

_MAX_PROOF_VARIABLES = 5
_PROOF_CELLS = 6000
_ZONE_CELLS = 1500  # for each bin
_SHARE = 0.05  # by which a gap may be too low
_HOPELESS = 0.3  # a gap below this share of the closing is not saved by smaller pieces
_SETTLED, _OPEN, _TOO_NEAR = range(3)


class Zone(NamedTuple):
    """Bit k says: links keep `gap` while `joint` is between `lower` + k `width` and the next."""

    joint: str
    gap: float
    bits: int
    lower: float
    width: float
    repeats: bool


class _Cells(NamedTuple):
    """The `Poses` at the cells' centres, and (s, j) how far each joint moves from there.

    Attributes:
        levers: Gets each joint's lever on the pieces that kept a cell open.
    """

    second: Array
    pivots: Array
    axes: Array
    moves: Array
    levers: Array


class LinkPair:
    """Two links and the chain between them. Poses are the second link's in the first's frame."""

    def __init__(self, first: Hulls, second: Hulls, chain: Chain) -> None:
        self._first, self._second, self.chain = first, second, chain

    def gaps(self, values: Array) -> Array:
        """Return the links' distances, zero in contact, at (s, v) values of the chain."""
        gaps, poses = np.empty(len(values)), np.ascontiguousarray(self.chain.poses(values).second)
        _measure(self._first, self._second, poses, new_stack(), gaps)
        return gaps

    def never_touch(self) -> bool:
        """Prove that the links stay PROVED_GAP apart in every pose, or return False."""
        chain = self.chain
        if not chain.complete or len(chain.lower) > _MAX_PROOF_VARIABLES:
            return False
        return bool(self._prove(chain.lower[None], chain.upper[None], PROVED_GAP, _PROOF_CELLS)[0])

    def free_zones(self, gap: float, near: Array) -> list[Zone]:
        """Find each joint's positions at which the links stay `gap` apart, whatever the others do.

        `near` (s, v) are values of the chain at which that is known to be false, or hardly true.
        """
        chain, zones = self.chain, []
        for v in range(len(chain.lower) if chain.complete and len(chain.lower) <= 3 else 0):
            width = (chain.upper[v] - chain.lower[v]) / BINS
            bins = np.setdiff1d(np.arange(BINS), (near[:, v] - chain.lower[v]) // (width or 1.0))
            lower, upper = (np.tile(bound, (len(bins), 1)) for bound in (chain.lower, chain.upper))
            lower[:, v] += bins * width
            upper[:, v] = lower[:, v] + width
            bits = sum(1 << int(k) for k in bins[self._prove(lower, upper, gap, _ZONE_CELLS)])
            if bits and width:
                zones.append(
                    Zone(chain.names[v], gap, bits, chain.lower[v], width, chain.repeats[v])
                )
        return zones

    def _prove(self, lower: Array, upper: Array, gap: float, budget: int) -> NDArray[np.bool_]:
        """Tell for each box (b, v) of joint positions whether the links stay `gap` apart in it.

        Branch and bound: a cell is settled when the gap at its centre exceeds the most that the
        joints can close it within the cell, and is halved otherwise. A box that takes more cells
        than `budget` is given up.
        """
        chain, count = self.chain, len(lower)
        centres, halves, boxes = (upper + lower) / 2, (upper - lower) / 2, np.arange(count)
        spent, weights = np.zeros(count), np.abs(chain.coupling)
        while len(boxes):
            poses, levers = chain.poses(centres), np.zeros((len(boxes), len(weights)))
            outcome = np.zeros(len(boxes), np.int64)
            second = np.ascontiguousarray(poses.second)
            cells = _Cells(second, poses.pivots, poses.axes, halves @ weights.T, levers)
            _settle(self._first, self._second, chain.slides, cells, gap, new_stack(), outcome)
            spent += np.bincount(boxes, np.array([0, 2, np.inf])[outcome], count)
            kept = np.flatnonzero((outcome == _OPEN) & (spent[boxes] <= budget))
            widest = (levers[kept] @ weights * halves[kept]).argmax(axis=1)
            shift = halves[kept] / 2 * np.eye(len(chain.lower))[widest]
            centres = np.vstack([centres[kept] - shift, centres[kept] + shift])
            halves, boxes = np.vstack([halves[kept] - shift] * 2), np.tile(boxes[kept], 2)
        return spent <= budget


@pinned
@kernel
def _measure(first: Hulls, second: Hulls, poses: Array, stack: IndexArray, gaps: Array) -> None:
    target = Target(MESH, (0.0, 0.0, 0.0), 0.0, 0)
    for index in range(len(poses)):
        pose = poses[index]
        frame = placement(pose, (pose[0, 3], pose[1, 3], pose[2, 3]))
        gaps[index] = tree_distance(second, 0, frame, first, target, math.inf, _SHARE, stack)


@pinned
@kernel
def _settle(
    first: Hulls,
    second: Hulls,
    slides: NDArray[np.bool_],
    cells: _Cells,
    least: float,
    stack: IndexArray,
    outcome: IndexArray,
) -> None:
    """Write for each cell whether all pieces stay `least` apart within it."""
    for cell in range(len(outcome)):
        pose, size = cells.second[cell], 1
        frame = placement(pose, (pose[0, 3], pose[1, 3], pose[2, 3]))
        stack[0, 0] = stack[0, 1] = 0
        while size > 0 and outcome[cell] == _SETTLED:
            size -= 1
            index, other_index = stack[size, 0], stack[size, 1]
            piece, other = second.pieces[index], first.pieces[other_index]
            centre, radii = placed(frame, load(piece.centre)), piece.radius + other.radius
            needed = least + _closing(other, piece, centre, slides, cells, cell)
            guess = length_and_direction(subtract(centre, load(other.centre)))[1]
            shape, limit = Convex(MESH, guess, other.vertex), needed + radii
            gap = separation(second.graph, piece.vertex, frame, first.graph, shape, guess, limit)
            if gap.distance >= limit:
                continue
            leaves = piece.size == 1 and other.size == 1
            most = (
                gap.distance - radii + (0.0 if leaves else doubt(gap, piece.excess, other.excess))
            )
            if most < 1.1 * least:
                outcome[cell] = _TOO_NEAR
            elif leaves or most < least + _HOPELESS * (needed - least):
                outcome[cell] = _OPEN
            elif opens_first(piece, other):
                stack[size, 0] = second_child(second.pieces, index)
                stack[size + 1, 0], stack[size + 1, 1] = index + 1, other_index
                size += 2
            else:
                stack[size, 1] = second_child(first.pieces, other_index)
                stack[size + 1, 0], stack[size + 1, 1] = index, other_index + 1
                size += 2


@kernel
def _closing(
    first: Any, second: Any, centre: Vector, slides: NDArray[np.bool_], cells: _Cells, cell: int
) -> float:
    """Bound how much nearer two pieces come within a cell. The second's middle is at `centre`.

    A joint moves either piece against the other by its distance from the axis times the angle,
    and the lesser counts. That distance grows by at most what the joints between have moved it.
    """
    levers, moves, count = cells.levers[cell], cells.moves[cell], len(slides)
    for side in range(2):
        point, piece = (centre, second) if side else (load(first.centre), first)
        moved = 0.0
        for step in range(count):
            j = count - 1 - step if side else step
            arm = cross(subtract(point, load(cells.pivots[cell, j])), load(cells.axes[cell, j]))
            lever = 1.0 if slides[j] else norm(arm) + piece.reach - piece.radius + moved
            levers[j] = min(levers[j], lever) if side else lever
            moved += lever * moves[j]
    return inner(levers, moves)
