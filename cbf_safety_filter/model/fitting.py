"""Enclose a link's triangles in few capsules that stick out little.

A signed distance changes by at most the distance moved. So a capsule of radius r, whose axis is
nowhere shallower than d below the surface, sticks out by at most r - d. Covering a surface point
p with it therefore costs a stick-out of `distance(p, axis) - d`. Axes are added a few at a time
and all moved down the gradient of that cost, until every point's cheapest cover is within the
tolerance. The search only decides how good the fit is; `_enclose` alone makes it safe.
"""

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.solid import Solid, bisect, thinned

MAX_CAPSULES = 24

_WORKING_POINTS = 400
_ADDED_POINTS = 60
_SAMPLE_POINTS = 6000
_CANDIDATES = 300
_STATIONS = np.linspace(0.0, 1.0, 11)
_FINE_STATIONS = np.linspace(0.0, 1.0, 101)
_PROBES = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
_SLACK = 3e-4  # m: added to each radius, so that cutting triangles to fit comes to an end


def fit_capsules(solid: Solid, tolerance: float) -> tuple[Array, Array, float]:
    """Return axes (k, 2, 3), radii (k,), and the most that they stick out, m.

    The same triangles always give the same capsules. The search sees the solid on a grid, so it can
    miss `tolerance` by half a cell; it misses by more where MAX_CAPSULES do not suffice.
    """
    axes = _Search(solid, tolerance - 2 * _SLACK).run(MAX_CAPSULES)
    depths = _depths(solid, axes)
    parts = [_least_radii(_distances(part, axes)[0], depths) for part in _batches(solid.points)]
    radii = np.max(parts, axis=0)
    axes = axes[radii >= 0]
    radii = _enclose(solid.triangles, axes, radii[radii >= 0] + _SLACK)
    heights = solid.distance(_stations(axes, _FINE_STATIONS)).max(axis=1)
    return axes, radii, max(float((radii + heights).max()), 0.0)


class _Search:
    """Finds the axes, on a working set of points to which the worst-covered ones are added."""

    def __init__(self, solid: Solid, tolerance: float) -> None:
        self._solid, self._tolerance = solid, tolerance
        self._random = np.random.default_rng(0)
        self._sample = self._some(solid.points, _SAMPLE_POINTS)
        self._points = self._sample[:_WORKING_POINTS]

    def run(self, most: int) -> Array:
        axes, worst = np.empty((0, 2, 3)), np.inf
        while worst > self._tolerance and len(axes) < most:
            for _ in range(min(1 + len(axes) // 5, most - len(axes))):
                axes = np.concatenate([axes, self._best_addition(axes)[None]])
            axes, worst = self._settle(axes)
        while worst <= self._tolerance and len(axes) > 1:
            fewer, fewer_worst = self._settle(self._without_least_useful(axes))
            if fewer_worst > self._tolerance:
                break
            axes, worst = fewer, fewer_worst
        for stride in (0.5, 0.25):  # spend what is left of the tolerance on a closer fit
            closer = self._descend(axes, 0.6 * worst, stride)
            if (closer_worst := self._review(closer)) < worst:
                axes, worst = closer, closer_worst
        return axes

    def _settle(self, axes: Array) -> tuple[Array, float]:
        """Move the axes until they meet the tolerance, or it is plain that they will not."""
        for aim, stride, hopeless in (
            (0.7, 1.5, 1.6),
            (0.8, 0.6, 1.25),
            (0.9, 0.25, 1.1),
            (0.95, 0.1, 1),
        ):
            axes = self._descend(axes, aim * self._tolerance, stride)
            worst = self._review(axes)
            if not self._tolerance < worst < hopeless * self._tolerance:
                break
        return axes, worst

    def _descend(self, axes: Array, aim: float, stride: float, steps: int = 40) -> Array:
        """Minimise the squared cost beyond `aim` with Adam, which is not upset by its kinks."""
        solid = self._solid
        mean, square = np.zeros_like(axes), np.zeros((len(axes), 2, 1))
        for step in range(steps):
            gradient = self._gradient(axes, aim)
            mean += 0.3 * (gradient - mean)
            square += max(0.1, 1 / (step + 1)) * ((gradient**2).sum(axis=2, keepdims=True) - square)
            length = stride * 2 * solid.cell * (1.03 - step / steps)
            axes = np.clip(axes - length * mean / np.sqrt(square + 1e-18), solid.low, solid.high)
        return axes

    def _gradient(self, axes: Array, aim: float) -> Array:
        solid, points = self._solid, self._points
        stations = _stations(axes, _STATIONS)
        probed = solid.height(stations[:, :, None] + 0.5 * solid.cell * _PROBES)
        heights, slopes = probed[..., 0], (probed[..., 1:4] - probed[..., 4:]) / solid.cell
        top = heights.max(axis=1)
        blame = np.exp((heights - top[:, None]) / (0.15 * solid.cell))  # a softened arg max
        blame /= blame.sum(axis=1, keepdims=True)
        rise = np.stack([1 - _STATIONS, _STATIONS]) @ (blame[:, :, None] * slopes)

        distances, along = _distances(points, axes)
        costs = distances + top[:, None]
        excess = costs.min(axis=0) - aim
        bad = np.flatnonzero(excess > 0)
        owner = costs[:, bad].argmin(axis=0)
        t = along[owner, bad, None]
        away = (1 - t) * axes[owner, 0] + t * axes[owner, 1] - points[bad]
        away /= distances[owner, bad, None] + 1e-9
        weights = (owner == np.arange(len(axes))[:, None]) * excess[bad]
        pull = np.stack([weights @ ((1 - t) * away), weights @ (t * away)], axis=1)
        return pull + weights.sum(axis=1)[:, None, None] * rise

    def _review(self, axes: Array) -> float:
        """Return the worst cost of any point, and add badly covered points to the working set.

        A sample of the points is enough to show that the tolerance is missed.
        """
        depths = _depths(self._solid, axes)[:, None]
        for points in (self._sample, self._solid.points):
            costs = np.concatenate(
                [(_distances(part, axes)[0] - depths).min(axis=0) for part in _batches(points)]
            )
            if costs.max() > self._tolerance:
                break
        worst = np.flatnonzero(costs >= np.quantile(costs, 0.95))
        ranked = points[worst[np.argsort(-costs[worst])]]
        # The worst point of each neighbourhood, so that one bad corner does not hide the rest.
        bad = thinned(ranked, 4 * self._solid.cell)[:_ADDED_POINTS]
        recent = self._points[_WORKING_POINTS:][-_WORKING_POINTS:]
        self._points = np.vstack([self._points[:_WORKING_POINTS], recent, bad])
        return float(costs.max())

    def _costs(self, axes: Array) -> Array:
        heights = self._solid.height(_stations(axes, _STATIONS)).max(axis=1)
        return _distances(self._points, axes)[0] + heights[:, None]

    def _loss(self, costs: Array) -> Array:
        return np.sqrt(np.maximum(costs - 0.8 * self._tolerance, 0.0)).sum(axis=-1)

    def _best_addition(self, axes: Array) -> Array:
        """Return the most useful of many random axes that end near badly covered points."""
        costs = self._costs(axes).min(axis=0, initial=np.inf)
        needy = self._points[costs >= min(0.9 * self._tolerance, costs.max())]
        core = self._some(self._solid.core, _CANDIDATES)
        balls = self._costs_of_balls(needy, core)
        ends = core[balls.argmin(axis=0)]
        candidates = ends[self._random.integers(len(ends), size=(_CANDIDATES, 2))]
        return candidates[self._loss(np.minimum(self._costs(candidates), costs)).argmin()]

    def _costs_of_balls(self, points: Array, centres: Array) -> Array:
        """Rank the centres for each point: a cheap cover first, and among those a deep one."""
        heights = self._solid.height(centres)[:, None]
        return np.linalg.norm(centres[:, None] - points, axis=2) + 1.15 * heights

    def _without_least_useful(self, axes: Array) -> Array:
        costs = self._costs(axes)
        losses = [self._loss(np.delete(costs, k, axis=0).min(axis=0)) for k in range(len(axes))]
        return np.delete(axes, np.argmin(losses), axis=0)

    def _some(self, points: Array, count: int) -> Array:
        return points[self._random.permutation(len(points))[:count]]


def _stations(axes: Array, fractions: Array) -> Array:
    return axes[:, :1] + fractions[:, None] * (axes[:, 1:] - axes[:, :1])


def _depths(solid: Solid, axes: Array) -> Array:
    """Return how far below the surface each axis is at its shallowest."""
    return -solid.height(_stations(axes, _FINE_STATIONS)).max(axis=1)


def _batches(points: Array) -> list[Array]:
    """Split points into parts whose distances stay in the processor's cache."""
    return np.array_split(points, len(points) // 2000 + 1)


def _distances(points: Array, axes: Array) -> tuple[Array, Array]:
    """Return (k, p) each point's distance from each axis, and the fraction along it."""
    start, span = axes[:, 0], axes[:, 1] - axes[:, 0]
    square = np.einsum("ij,ij->i", span, span)[:, None] + 1e-18
    projected = span @ points.T
    projected -= np.einsum("ij,ij->i", span, start)[:, None]
    along = (projected / square).clip(0.0, 1.0)
    squares = (-2 * start) @ points.T
    squares += np.einsum("ij,ij->i", points, points)
    squares += np.einsum("ij,ij->i", start, start)[:, None]
    squares += along * (along * square - 2 * projected)
    return np.sqrt(np.abs(squares, out=squares), out=squares), along


def _least_radii(distances: Array, depths: Array) -> Array:
    """Give each point to the capsule that covers it most cheaply; -1 for a capsule with none."""
    owner = (distances - depths[:, None]).argmin(axis=0)
    return np.where(owner == np.arange(len(depths))[:, None], distances, -1.0).max(axis=1)


def _enclose(triangles: Array, axes: Array, radii: Array) -> Array:
    """Return radii, grown where needed, with which the capsules hold every triangle.

    A capsule is convex, so it holds a triangle if it holds the three corners. A triangle that no
    single capsule holds is cut in two until one does. That ends, because every corner is kept at
    least half of _SLACK inside some capsule.
    """
    radii = radii.copy()
    waiting = [triangles]
    while waiting:
        batch = waiting.pop()
        if len(batch) > 20_000:
            waiting += np.array_split(batch, 2)
            continue
        distances = _distances(batch.reshape(-1, 3), axes)[0]
        shallow = (distances - radii[:, None]).min(axis=0) > -_SLACK / 2
        if shallow.any():
            radii = np.maximum(radii, _least_radii(distances[:, shallow], radii) + _SLACK / 2)
        farthest = distances.reshape(len(axes), -1, 3).max(axis=2)
        if len(loose := batch[(farthest > radii[:, None] - 1e-7).all(axis=0)]):
            waiting.append(bisect(loose))
    return radii
