"""How near two links come to each other over the range of the joints between them."""

import math

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.hulls import Hulls, Target, corners, new_stack, tree_distance
from cbf_safety_filter.geometry.placements import placement
from cbf_safety_filter.geometry.solids import MESH
from cbf_safety_filter.model.chain import Chain, Poses, transform

PROVED_GAP = 0.002  # m

_MAX_PROOF_VARIABLES = 5
_MAX_PROOF_CELLS = 12_000
_SHARE = 0.05  # by which a gap may be too low
_AXES = np.array(np.meshgrid(*[[-1.0, 1.0]] * 3)).reshape(3, -1).T


class LinkPair:
    """Two links and the chain between them. Poses are the second link's in the first's frame."""

    def __init__(self, first: Hulls, second: Hulls, chain: Chain) -> None:
        self._first, self._second, self.chain = first, second, chain
        self._boxes = _box(first), _box(second)

    def gaps(self, values: Array) -> Array:
        """Return the links' distances, zero in contact, at (s, v) values of the chain."""
        return self._gaps(self.chain.poses(values))

    def never_touch(self) -> bool:
        """Prove that the links stay PROVED_GAP apart in every pose, or return False.

        Branch and bound: a box of joint positions is settled when the gap at its centre exceeds
        the most that the joints can close it within the box, and is halved otherwise. A proof
        that takes too long is given up, which keeps the pair.
        """
        chain, budget = self.chain, _MAX_PROOF_CELLS
        if not chain.complete or len(chain.lower) > _MAX_PROOF_VARIABLES:
            return False
        centres = (chain.upper + chain.lower)[None] / 2
        halves = (chain.upper - chain.lower)[None] / 2
        while 0 < len(centres) <= budget:
            budget -= len(centres)
            poses = chain.poses(centres)
            gaps = self._gaps(poses)
            if gaps.min() < 1.5 * PROVED_GAP:
                return False
            closing = self._levers(poses, halves) @ np.abs(chain.coupling) * halves
            cells = np.flatnonzero(gaps - closing.sum(axis=1) < PROVED_GAP)
            shift = halves[cells] / 2 * np.eye(len(chain.lower))[closing[cells].argmax(axis=1)]
            centres = np.vstack([centres[cells] - shift, centres[cells] + shift])
            halves = np.vstack([halves[cells] - shift] * 2)
        return len(centres) == 0

    def _gaps(self, poses: Poses) -> Array:
        gaps = np.empty(len(poses.second))
        _measure(self._first, self._second, np.ascontiguousarray(poses.second), new_stack(), gaps)
        return gaps

    def _levers(self, poses: Poses, halves: Array) -> Array:
        """Return (s, j) by how much a unit of each joint can bring the links nearer.

        Hold one link of the chain still. The joints before it carry the first link and those after
        it the second, and a point moves by at most its distance from each axis times the angle.
        Any link will do, so take the best.
        """
        levers = []
        for points in (self._boxes[0][None], transform(poses.second, self._boxes[1])):
            offsets = points[:, :, None] - poses.pivots[:, None]
            along = np.einsum("skjx,sjx->skj", offsets, poses.axes)
            square = np.einsum("skjx,skjx->skj", offsets, offsets) - along**2
            levers.append(np.where(self.chain.slides, 1.0, np.sqrt(np.abs(square).max(axis=1))))
        count = len(self.chain.slides)
        options = np.where(np.tri(count + 1, count, -1, dtype=bool)[:, None], *levers)
        turns = halves @ np.abs(self.chain.coupling).T
        return options[(options * turns).sum(axis=2).argmin(axis=0), np.arange(len(halves))]


def _box(hulls: Hulls) -> Array:
    """Return the corners of a box round a tree's vertices."""
    points = corners(hulls, 0)
    low, high = points.min(axis=0), points.max(axis=0)
    return (high + low) / 2 + _AXES * (high - low) / 2


@pinned
@kernel
def _measure(first: Hulls, second: Hulls, poses: Array, stack: IndexArray, gaps: Array) -> None:
    target = Target(MESH, (0.0, 0.0, 0.0), 0.0, 0)
    for index in range(len(poses)):
        pose = poses[index]
        frame = placement(pose, (pose[0, 3], pose[1, 3], pose[2, 3]))
        gaps[index] = tree_distance(second, 0, frame, first, target, math.inf, _SHARE, stack)
