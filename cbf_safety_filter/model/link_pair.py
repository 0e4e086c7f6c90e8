"""How near two links come to each other, by their capsules and by their real shapes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import coal
import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model import meshes
from cbf_safety_filter.model.capsules import Cover
from cbf_safety_filter.model.chain import Chain, Poses, transform
from cbf_safety_filter.model.elements import Collision

PROVED_GAP = 0.002

_MAX_PROOF_VARIABLES = 5
_MAX_OPEN_CELLS = 1024
_MAX_REAL_QUERIES = 2500
_CHEAP_TRIANGLES = 5000
_WORTH_A_QUERY = 0.012  # m: capsules farther apart settle a cell sooner than the real shapes do


class Body:
    """A link's real shapes, read when first needed, and the capsules that cover them."""

    def __init__(self, collisions: Sequence[Collision], cover: Cover) -> None:
        self.collisions, self.cover = collisions, cover

    @cached_property
    def solids(self) -> list[tuple[Any, Array]]:
        """Each shape as coal's, with its pose in the link's frame."""
        return [(meshes.geometry(shape), shape.origin) for shape in self.collisions]


class LinkPair:
    """Two links and the chain between them. Poses are the second link's in the first's frame."""

    def __init__(self, first: Body, second: Body, chain: Chain) -> None:
        self.first, self.second, self.chain = first, second, chain

    def capsule_gaps(self, poses: Array) -> Array:
        """Return (s, a, b) the distance between each two capsules, negative where they overlap."""
        first, second = self.first.cover, self.second.cover
        between = _segment_distances(first.axes, transform(poses, second.axes))
        return between - first.radii[:, None] - second.radii

    def real_gap(self, pose: Array) -> float:
        """Return the distance between the real shapes, zero or less in contact."""
        request = coal.DistanceRequest()
        return min(
            coal.distance(*placed, request, coal.DistanceResult()) for placed in self._placed(pose)
        )

    def within(self, pose: Array, gap: float) -> bool:
        """Tell whether the real shapes are at most `gap` apart. Quicker than `real_gap`."""
        request = coal.CollisionRequest()
        request.security_margin = gap
        return any(
            coal.collide(*placed, request, coal.CollisionResult()) for placed in self._placed(pose)
        )

    def never_touch(self, patience: int) -> bool:
        """Prove that the real shapes stay PROVED_GAP apart in every pose, or return False.

        Branch and bound: a box of joint positions is settled when the gap at its centre exceeds
        the most that the joints can close it within the box, and is halved otherwise. A proof
        that takes too long, by the factor `patience`, is given up, which keeps the pair.
        """
        chain = self.chain
        if not chain.complete or len(chain.lower) > _MAX_PROOF_VARIABLES:
            return False
        centres, halves = (
            (chain.upper + chain.lower)[None] / 2,
            (chain.upper - chain.lower)[None] / 2,
        )
        is_exact = self.first.cover.overshoot == self.second.cover.overshoot == 0
        worth_a_query, queries = 1.5 * PROVED_GAP if is_exact else _WORTH_A_QUERY, 0
        while 0 < len(centres) <= patience * _MAX_OPEN_CELLS:
            poses = chain.poses(centres)
            gaps = self.capsule_gaps(poses.second)
            closing, levers = self._closing(poses, halves)
            least = gaps.min(axis=(1, 2))
            for cell in np.argsort(least)[: np.count_nonzero(least < worth_a_query)]:
                queries += 1
                real = self.real_gap(poses.second[cell])
                if real < 1.5 * PROVED_GAP or queries > patience * self._query_budget:
                    return False
                gaps[cell] = np.maximum(gaps[cell], real)
            slack = (gaps - closing).reshape(len(centres), -1)
            cells = np.flatnonzero(slack.min(axis=1) < PROVED_GAP)
            a, b = np.unravel_index(slack[cells].argmin(axis=1), gaps.shape[1:])
            lever = np.minimum(levers[0][cells, a], levers[1][cells, b])
            widest = (lever @ np.abs(chain.coupling) * halves[cells]).argmax(axis=1)
            shift = halves[cells] / 2 * np.eye(len(chain.lower))[widest]
            centres = np.vstack([centres[cells] - shift, centres[cells] + shift])
            halves = np.vstack([halves[cells] - shift] * 2)
        return len(centres) == 0

    def _closing(self, poses: Poses, halves: Array) -> tuple[Array, tuple[Array, Array]]:
        """Return (s, a, b) the most by which two capsules' contents approach within each box.

        Hold one link of the chain still. The joints before it carry the first link and those after
        it the second, and a point moves by at most its distance from each axis times the angle.
        Any link will do, so take the best. Also returns those distances, (s, a, j) and (s, b, j).
        """
        first, second = self.first.cover, self.second.cover
        levers = (
            self._levers(poses, first.axes[None], first.radii),
            self._levers(poses, transform(poses.second, second.axes), second.radii),
        )
        turns = (halves @ np.abs(self.chain.coupling).T)[:, None]
        before, after = levers[0] * turns, levers[1] * turns
        options = [
            before[:, :, None, :held].sum(axis=3) + after[:, None, :, held:].sum(axis=3)
            for held in range(turns.shape[2] + 1)
        ]
        return np.min(options, axis=0), levers

    def _levers(self, poses: Poses, axes: Array, radii: Array) -> Array:
        """Return (s, k, j) how far any point of each capsule moves for a unit of each joint."""
        offsets = axes[:, :, :, None] - poses.pivots[:, None, None]
        along = np.einsum("skejx,sjx->skej", offsets, poses.axes)
        square = np.einsum("skejx,skejx->skej", offsets, offsets) - along**2
        return np.where(
            self.chain.slides, 1.0, np.sqrt(np.abs(square).max(axis=2)) + radii[:, None]
        )

    @cached_property
    def _query_budget(self) -> float:
        """Queries on fine meshes take longer, so they get fewer. A clock would not repeat."""
        solids = self.first.solids + self.second.solids
        count = sum(getattr(solid, "num_tris", 100) for solid, _ in solids)
        return _MAX_REAL_QUERIES * min(1.0, _CHEAP_TRIANGLES / count)

    def _placed(self, pose: Array) -> list[tuple[Any, Any, Any, Any]]:
        first = [(solid, _coal_pose(origin)) for solid, origin in self.first.solids]
        second = [(solid, _coal_pose(pose @ origin)) for solid, origin in self.second.solids]
        return [(*one, *other) for one in first for other in second]


def _coal_pose(pose: Array) -> Any:
    return coal.Transform3s(pose[:3, :3].copy(), pose[:3, 3].copy())


def _segment_distances(fixed: Array, moving: Array) -> Array:
    """Return (s, a, b) the distances between segments (a, 2, 3) and segments (s, b, 2, 3)."""
    p, u = fixed[:, 0], fixed[:, 1] - fixed[:, 0]
    q, v = (
        moving[:, :, 0].transpose(0, 2, 1),
        (moving[:, :, 1] - moving[:, :, 0]).transpose(0, 2, 1),
    )
    # With w = p - q, minimise |w + s u - t v| over s and t in [0, 1].
    uu, vv = (u * u).sum(axis=1)[:, None] + 1e-24, (v * v).sum(axis=1)[:, None] + 1e-24
    uv = u @ v
    uw = (u * p).sum(axis=1)[:, None] - u @ q
    vw = p @ v - (v * q).sum(axis=1)[:, None]
    ww = (p * p).sum(axis=1)[:, None] - 2 * p @ q + (q * q).sum(axis=1)[:, None]
    s = np.clip((uv * vw - vv * uw) / np.maximum(uu * vv - uv**2, 1e-24), 0.0, 1.0)
    t = np.clip((uv * s + vw) / vv, 0.0, 1.0)
    s = np.clip((uv * t - uw) / uu, 0.0, 1.0)
    return np.sqrt(np.abs(ww + s * (s * uu + 2 * uw) + t * (t * vv - 2 * vw - 2 * s * uv)))
