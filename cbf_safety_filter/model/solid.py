"""A link's body as a signed distance field, from triangles that need not be closed or oriented."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse, spatial

from cbf_safety_filter.arrays import Array, IndexArray

_MAX_CELLS = 120_000
_FINEST_CELL = 0.001
_BORDER = 3
_WELD = 1e-6
# Samples this many cells apart leave no gap through which the outside could flood in.
_SPACING = 0.66
_SAMPLES_AT_ONCE = 500_000


class Solid:
    """Whatever the triangles shut off from the outside, once the holes in them are capped.

    Attributes:
        points: Samples of the triangles, with every vertex, less than `cell` apart.
        cell: The edge of the field's cells, m.
        low, high: The corners of the triangles' bounding box.
        core: Points deep in the body and along its thin parts, where a capsule's axis may end.
    """

    def __init__(self, triangles: Array) -> None:
        self.triangles = triangles
        vertices, faces = _weld(triangles)
        self.low, self.high = vertices.min(axis=0), vertices.max(axis=0)
        self.cell = _FINEST_CELL
        while np.prod((self.high - self.low) / self.cell + 2 * _BORDER + 1) > _MAX_CELLS:
            self.cell *= 1.05
        self._shape = tuple(
            np.ceil((self.high - self.low) / self.cell).astype(int) + 2 * _BORDER + 1
        )
        self._origin = (self.low + self.high - (np.array(self._shape) - 1) * self.cell) / 2

        surface = self._sample(triangles)
        self.points = np.vstack([vertices, surface])
        walls = np.vstack([surface, self._sample(_caps(vertices, faces))])
        self._field, body, skin = self._signed_distances(walls)
        self._skin = _search_tree(skin)
        ridge = np.where(body, ndimage.laplace(self._field), -np.inf)
        inner = np.argwhere(
            body & ((ridge > 0.4 * self.cell) | (self._field == self._field[body].min()))
        )
        self.core = np.clip(self._origin + self.cell * inner, self.low, self.high)

    def distance(self, points: Array) -> Array:
        """Return the distance from points (..., 3) to the surface, negative inside, m."""
        return np.copysign(self._skin.query(points)[0], self.height(points))

    def height(self, points: Array) -> Array:
        """Return a quick estimate of `distance`."""
        cells = (points.reshape(-1, 3) - self._origin) / self.cell
        values = ndimage.map_coordinates(self._field, cells.T, order=1, mode="nearest")
        return values.reshape(points.shape[:-1])

    def _cells(self, points: Array, fineness: int = 1) -> IndexArray:
        """Return the flat index of each point's cell, in a grid `fineness` times as fine."""
        index = np.floor(((points - self._origin) / self.cell + 0.5) * fineness).astype(np.int64)
        return np.ravel_multi_index(tuple(index.T), np.array(self._shape) * fineness)

    def _sample(self, triangles: Array) -> Array:
        """Return points on the triangles, one in each eighth of a cell that they pass through."""
        triangles = _longest_edge_first(triangles)
        along, across = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
        length = np.linalg.norm(along, axis=1)
        height = np.linalg.norm(np.cross(along, across), axis=1) / np.maximum(length, _WELD)
        columns, rows = np.ceil(np.array([length, height]) / (_SPACING * self.cell)).astype(int) + 1
        counts = columns * rows
        # The apex's foot on the longest edge: each column runs from that edge up to another.
        foot = np.einsum("ij,ij->i", along, across) / np.maximum(length, _WELD) ** 2
        foot = np.clip(foot, 1e-9, 1 - 1e-9)
        kept = np.full((8 * int(np.prod(self._shape)), 3), np.nan)
        batches = np.flatnonzero(np.diff(np.cumsum(counts) // _SAMPLES_AT_ONCE)) + 1
        for batch in np.split(np.arange(len(triangles)), batches):
            owner = np.repeat(batch, counts[batch])
            rank = np.arange(len(owner)) - np.repeat(
                np.cumsum(counts[batch]) - counts[batch], counts[batch]
            )
            u = rank % columns[owner] / np.maximum(columns[owner] - 1, 1)
            v = rank // columns[owner] / np.maximum(rows[owner] - 1, 1)
            v = np.minimum(v, np.minimum(u / foot[owner], (1 - u) / (1 - foot[owner])))
            u = u - v * foot[owner]
            points = triangles[owner, 0] + u[:, None] * along[owner] + v[:, None] * across[owner]
            kept[self._cells(points, 2)] = points
        return kept[~np.isnan(kept[:, 0])]

    def _signed_distances(self, walls: Array) -> tuple[Array, NDArray[np.bool_], Array]:
        """Return the field, the cells that the outside does not reach, and the exposed `walls`."""
        cells = self._cells(walls)
        open_cells = np.ones(self._shape, dtype=bool)
        open_cells.flat[cells] = False
        regions = ndimage.label(open_cells)[0]
        outside = regions == regions[0, 0, 0]
        # Walls buried in the body, as where two primitives overlap, are not its surface.
        skin = ndimage.binary_dilation(outside) & ~open_cells
        centres = self._origin + self.cell * np.moveaxis(np.indices(self._shape), 0, -1)
        nearest = np.zeros((outside.size, 3))
        order = np.argsort(-np.linalg.norm(walls - centres.reshape(-1, 3)[cells], axis=1))
        nearest[cells[order]] = walls[order]
        index = ndimage.distance_transform_edt(~skin, return_distances=False, return_indices=True)
        away = centres - nearest[np.ravel_multi_index(tuple(index), self._shape)]
        # A cell that the surface passes through is outside if its centre is on the outer side.
        outward = np.stack(np.gradient(ndimage.uniform_filter(outside.astype(float))), axis=-1)
        is_out = outside | (skin & ((away * outward).sum(axis=-1) >= 0))
        exposed = walls[ndimage.binary_dilation(skin).flat[cells]]
        return np.where(is_out, 1.0, -1.0) * np.linalg.norm(away, axis=-1), ~outside, exposed


def thinned(points: Array, spacing: float) -> Array:
    """Return the first of the points in each cube with edges of `spacing`."""
    cubes = np.floor(points / spacing).astype(np.int64) @ np.array([1, 2**20, 2**40])
    return points[np.sort(np.unique(cubes, return_index=True)[1])]


def _search_tree(points: Array) -> spatial.KDTree:
    """SciPy's default tree is several times slower for queries far from a surface."""
    return spatial.KDTree(points, leafsize=32, compact_nodes=False, balanced_tree=False)


def _longest_edge_first(triangles: Array) -> Array:
    """Return the triangles with their corners turned so that corners 0 and 1 are farthest apart."""
    first = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2).argmax(axis=1)
    order = (first[:, None] + np.arange(3)) % 3
    return np.take_along_axis(triangles, order[:, :, None], axis=1)


def bisect(triangles: Array) -> Array:
    """Return the two halves of each triangle, cut across its longest edge."""
    a, b, c = _longest_edge_first(triangles).transpose(1, 0, 2)
    middle = (a + b) / 2
    return np.concatenate([np.stack([a, middle, c], axis=1), np.stack([middle, b, c], axis=1)])


def _weld(triangles: Array) -> tuple[Array, IndexArray]:
    corners = triangles.reshape(-1, 3)
    keys = np.ascontiguousarray(np.round(corners / _WELD).astype(np.int64)).view("V24").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return corners[first], inverse.reshape(-1, 3)


def _caps(vertices: Array, faces: IndexArray) -> Array:
    """Return a fan of triangles over each hole, such as the open end of a link's housing."""
    edges = np.sort(np.stack([faces, np.roll(faces, -1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    keys, uses = np.unique(edges[:, 0] * len(vertices) + edges[:, 1], return_counts=True)
    first, second = np.divmod(keys[uses == 1], len(vertices))
    first, second = first[first != second], second[first != second]
    graph = sparse.coo_matrix((np.ones(len(first)), (first, second)), (len(vertices),) * 2)
    hole = sparse.csgraph.connected_components(graph, directed=False)[1][first]
    sums = np.zeros_like(vertices)
    np.add.at(sums, hole, vertices[first] + vertices[second])
    centres = sums[hole] / (2 * np.bincount(hole)[hole, None])
    return np.stack([vertices[first], vertices[second], centres], axis=1)
