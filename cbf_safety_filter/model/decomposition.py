"""Cut a shape into a tree of convex hulls.

The piece that stands furthest off the shape is cut in two by a plane, again and again. Triangles
are cut with it, and a piece is the hull of all the triangles on its side. So the leaves hold every
triangle however the planes are chosen: the search only decides how close the fit is.
"""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.hulls import MAX_DEPTH, Hulls, join, one_piece
from cbf_safety_filter.geometry.surface import Surface, furthest_outside, keep_inside, new_surface
from cbf_safety_filter.geometry.vectors import along, cross, dot, load, scale, store, subtract
from cbf_safety_filter.model import meshes
from cbf_safety_filter.model.elements import Collision

TOLERANCE = 5e-4  # m: a piece that stands off by less is not cut
_SAMPLES = 160  # on a hull, to measure how far it stands off
_TRIAL_TRIANGLES = 120  # on which the planes are compared
_SHAKE = 1e-7  # m: vertices are moved by this much, so that no four lie in a plane
_BESIDE = 2e-5  # m: a cut passes this far in front of the face that it follows
_MESH_DEPTH = MAX_DEPTH - 12  # the rest is for a link's primitives


@dataclass(eq=False)
class _Piece:
    """`worst` holds the point that stands furthest off, and the shape's nearest to it."""

    points: Array
    edges: IndexArray
    radius: float = 0.0
    excess: float = 0.0
    worst: Array = field(default_factory=lambda: np.zeros((2, 3)))
    children: list["_Piece"] = field(default_factory=list)


class _Cell(NamedTuple):
    """What lies in front of some planes (k, 4), each a normal and its offset.

    Attributes:
        corners: Where three of the planes meet inside the shape. With them, the hull of the
            triangles holds all that is solid in the cell.
    """

    triangles: Array
    planes: Array
    corners: Array

    @property
    def points(self) -> Array:
        return np.vstack([self.triangles.reshape(-1, 3), self.corners])


def decompose(collisions: Sequence[Collision], most_leaves: int, cavities: bool) -> Hulls:
    """Return one tree for the shapes. Each primitive is a leaf, and the meshes get `most_leaves`.

    With `cavities`, a space that the meshes shut in is kept free.
    """
    shapes = [(shape, meshes.triangles([shape])) for shape in collisions]
    cutter = _Cutter(new_surface(np.concatenate([part for _, part in shapes]), cavities))
    parts = [(_Piece(*meshes.polytope(shape)), part) for shape, part in shapes if not shape.path]
    if soup := [part for shape, part in shapes if shape.path]:
        root = cutter.cut_up(np.ascontiguousarray(np.concatenate(soup)), most_leaves)
        parts.append((root, root.points))
    pieces = list(_in_order(cutter.group([(root, held.reshape(-1, 3)) for root, held in parts])))
    sizes = [sum(1 for _ in _in_order(piece)) for piece in pieces]
    return join(
        [
            one_piece(piece.points, piece.edges, piece.radius, piece.excess, size)
            for piece, size in zip(pieces, sizes, strict=True)
        ]
    )[0]


class _Cutter:
    """Makes pieces, and measures them against the whole shape."""

    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        self._random = np.random.default_rng(0)

    def cut_up(self, triangles: Array, most_leaves: int) -> _Piece:
        """Return the tree of a mesh."""
        root, order = self._piece(triangles), itertools.count()
        waiting = [(0.0, next(order), root, _Cell(triangles, np.zeros((0, 4)), np.zeros((0, 3))))]
        while waiting and most_leaves > 1:
            _, _, piece, cell = heapq.heappop(waiting)
            if piece.excess <= TOLERANCE or len(cell.planes) == _MESH_DEPTH:
                continue
            most_leaves -= 1
            for half in self._halves(piece, cell):
                child = self._piece(half.points)
                piece.children.append(child)
                # Of two that stand off alike, the larger is more often in the way.
                urgency = child.excess * np.sqrt(np.ptp(child.points, axis=0).max())
                heapq.heappush(waiting, (-urgency, next(order), child, half))
        return root

    def group(self, parts: list[tuple[_Piece, Array]]) -> _Piece:
        """Return one tree over several, each given with points whose hull holds it."""
        if len(parts) == 1:
            return parts[0][0]
        centres = np.array([points.mean(axis=0) for _, points in parts])
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        piece = self._piece(np.concatenate([points for _, points in parts]))
        piece.radius += 2 * _SHAKE
        piece.children = [self.group([parts[k] for k in half]) for half in np.array_split(order, 2)]
        return piece

    def _piece(self, points: Array) -> _Piece:
        points = points.reshape(-1, 3)
        keys = points @ np.array([1.0, np.pi, np.e**2])
        order = np.argsort(keys, kind="stable")
        points = points[order]
        points = points[np.r_[True, (points[1:] != points[:-1]).any(axis=1)]]
        points = np.resize(points, (max(len(points), 4), 3))
        points = points + self._random.uniform(-_SHAKE, _SHAKE, points.shape)
        faces = ConvexHull(points, qhull_options="QJ").simplices
        used, numbers = np.unique(faces, return_inverse=True)
        edges = numbers.reshape(-1, 3)[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        piece, samples = _Piece(points[used], edges, 2 * _SHAKE), self._samples(points[faces])
        if self._surface.cavities:
            between = samples[self._random.integers(len(samples), size=(3, _SAMPLES // 4))]
            samples = np.vstack([samples, between.mean(axis=0)])
        piece.excess = furthest_outside(self._surface, samples, TOLERANCE / 2, piece.worst)
        return piece

    def _samples(self, faces: Array) -> Array:
        """Return the middles of the largest faces, and points spread evenly over all."""
        areas = _areas(faces)
        largest = faces[np.argsort(-areas)[: _SAMPLES // 8]]
        spread = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * areas.sum()
        chosen = faces[np.minimum(np.searchsorted(np.cumsum(areas), spread), len(faces) - 1)]
        weights = self._random.dirichlet(np.ones(3), _SAMPLES)
        return np.vstack([largest.mean(axis=1), np.einsum("kc,kcx->kx", weights, chosen)])

    def _halves(self, piece: _Piece, cell: _Cell) -> list[_Cell]:
        """Cut by the plane, out of a few through the deepest hollow, that leaves least volume."""
        outer, inner = piece.worst
        outward = (outer - inner) / np.linalg.norm(outer - inner)
        middle = piece.points.mean(axis=0)
        axes = np.linalg.eigh((piece.points - middle).T @ (piece.points - middle))[1].T
        longest = np.eye(3)[np.ptp(piece.points, axis=0).argmax()]
        beside = inner + _BESIDE * outward
        choices = [(axes[2], middle), (outward, beside), (axes[2], beside), (longest, beside)]
        trial = cell
        if len(cell.triangles) > _TRIAL_TRIANGLES:
            luck = _areas(cell.triangles) / self._random.exponential(size=len(cell.triangles)) ** 2
            drawn = np.argpartition(-luck, _TRIAL_TRIANGLES)[:_TRIAL_TRIANGLES]
            trial = cell._replace(triangles=cell.triangles[drawn])

        def cost(plane: Array) -> float:
            heights = piece.points @ plane[:3] - plane[3]
            halves = [half.points for half in self._cut(trial, plane)]
            if min(heights.max(), -heights.min()) < TOLERANCE or min(map(len, halves)) < 5:
                return np.inf
            hulls = [ConvexHull(half, qhull_options="QJ") for half in halves]
            return float(sum(hull.volume + 0.2 * TOLERANCE * hull.area for hull in hulls))

        planes = [np.append(normal, normal @ point) for normal, point in choices]
        return self._cut(cell, min(planes, key=cost))

    def _cut(self, cell: _Cell, plane: Array) -> list[_Cell]:
        halves = np.empty((2, 2 * len(cell.triangles), 3, 3))
        counts = _clip(cell.triangles, plane, halves)
        new = np.empty((len(cell.planes) ** 2, 3))
        new = new[: _meet(cell.planes, plane, new)]
        new = new[: keep_inside(self._surface, new)]
        return [
            _Cell(
                half[:count].copy(),
                np.vstack([cell.planes, side]),
                np.vstack([cell.corners[cell.corners @ side[:3] >= side[3]], new]),
            )
            for half, count, side in zip(halves, counts, (plane, -plane), strict=True)
        ]


def _areas(triangles: Array) -> Array:
    a, b = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    squared = (a * a).sum(axis=1) * (b * b).sum(axis=1) - (a * b).sum(axis=1) ** 2
    return np.sqrt(np.abs(squared)) / 2


@pinned
@kernel
def _meet(planes: Array, plane: Array, points: Array) -> int:
    """Write the points at which `plane` cuts the edges of a cell, and return their number."""
    count, a = 0, load(plane)
    for i in range(len(planes)):
        for j in range(i):
            b, c = load(planes[i]), load(planes[j])
            volume = dot(a, cross(b, c))
            point = along(scale(cross(b, c), plane[3]), cross(c, a), planes[i, 3])
            point = scale(along(point, cross(a, b), planes[j, 3]), 1.0 / volume)
            within = abs(volume) > 1e-6
            for k in range(len(planes)):
                within = within and dot(point, load(planes[k])) >= planes[k, 3] - 1e-9
            if within:
                store(points[count], point)
                count += 1
    return count


@pinned
@kernel
def _clip(triangles: Array, plane: Array, halves: Array) -> tuple[int, int]:
    """Write the triangles' parts in front of a plane and behind it, and return their numbers."""
    front = back = 0
    for index in range(len(triangles)):
        a, b, c = load(triangles[index, 0]), load(triangles[index, 1]), load(triangles[index, 2])
        u, v = dot(a, load(plane)) - plane[3], dot(b, load(plane)) - plane[3]
        w = dot(c, load(plane)) - plane[3]
        whole = (u > 0.0) == (v > 0.0) == (w > 0.0)
        while (v > 0.0) != (w > 0.0):  # until a is the corner that is alone on its side
            a, b, c, u, v, w = b, c, a, v, w, u
        ab = b if whole else along(a, subtract(b, a), u / (u - v))
        ac = c if whole else along(a, subtract(c, a), u / (u - w))
        for number, part in enumerate(((a, ab, ac), (ab, b, c), (ab, c, ac))):
            if number == 0 or not whole:
                in_front = (u > 0.0) == (number == 0)
                for k in range(3):
                    store(halves[0, front, k] if in_front else halves[1, back, k], part[k])
                front, back = front + in_front, back + (not in_front)
    return front, back


def _in_order(piece: _Piece) -> Iterator[_Piece]:
    yield piece
    for child in piece.children:
        yield from _in_order(child)
