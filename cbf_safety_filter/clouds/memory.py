"""What one camera has seen, kept until it sees that it is gone."""

import math

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.clouds.cells import CELL, Coordinates, Mask, ball_of, chosen, merged, thin
from cbf_safety_filter.clouds.depths import Depths, depths_of, range_along
from cbf_safety_filter.clouds.tree import BallTree, build_tree
from cbf_safety_filter.clouds.view import PLACED_LINK, View, on_arm, on_solids, passes_arm
from cbf_safety_filter.compiled import long_kernel
from cbf_safety_filter.geometry.hulls import NO_HULLS
from cbf_safety_filter.geometry.solids import SOLID
from cbf_safety_filter.geometry.vectors import load, norm, scale, subtract
from cbf_safety_filter.parameters.clouds import PointCloud

_STILL = 0.003  # m or rad: a camera that has moved less has the same things in view
_BEYOND = 0.002  # m behind a cell at which a ray has passed through it
_FACING = 0.2  # the least mean normal that tells from where the arm is seen; 2/3 on a ball
_SPREAD = math.tan(math.radians(35.0))  # the error allowed in that direction
_FAR = 10.0  # m


class CloudMemory:
    """Turns a source's clouds, one after the other, into trees of what to avoid."""

    def __init__(self, settings: PointCloud) -> None:
        self._settings = settings
        self._cells = np.zeros(0, CELL)
        self._stance = 0
        self._camera = np.zeros((4, 4))

    def take(self, points: Coordinates | None, view: View) -> BallTree:
        """Take in a cloud, or refuse it by a ParameterError and keep what was known.

        Without points, only drop what lies on `view.known`.
        """
        if len(view.known):
            is_known = on_solids(self._cells, view.known, self._settings.padding)
            self._cells = chosen(self._cells, np.flatnonzero(~is_known))
        if points is not None:
            self._cells = self._with_cloud(points, view)
        return build_tree(self._cells)

    def _with_cloud(self, points: Coordinates, view: View) -> Records:
        settings, old = self._settings, self._cells
        new = thin(points, view.pose, view.reach, settings.resolution)
        is_own, facing = on_arm(new, view, settings.padding)
        kept = np.zeros(len(old), np.bool_)
        if view.viewpoint is not None:
            self._note_camera(view.pose, view.viewpoint)
            _doubt(
                old,
                depths_of(points, view.pose, view.viewpoint),
                view.viewpoint,
                view.arm,
                settings.padding,
                self._stance if settings.blank_is_empty else -1,
            )
            kept = old["doubts"] < settings.forget_after
        elif is_own.any():
            _mark_behind_arm(old, view.arm, settings.padding, facing, kept)
        new["stance"] = self._stance
        is_known = on_solids(new, view.known, settings.padding)
        return merged(new, ~(is_own | is_known), old, kept)

    def _note_camera(self, pose: Array, viewpoint: Array) -> None:
        camera = pose.copy()
        camera[3, :3] = viewpoint
        if np.abs(camera - self._camera).max() > _STILL:
            self._camera, self._stance = camera, self._stance + 1


def load_kernels() -> None:
    """Compile the intake's kernels now, or read them from the cache."""
    arm, known = np.zeros(0, PLACED_LINK), np.zeros(0, SOLID)
    view = View(np.eye(4), np.zeros(3), arm, NO_HULLS, known, math.inf)
    CloudMemory(PointCloud()).take(np.ones((3, 2), np.float32), view)
    _mark_behind_arm(np.zeros(0, CELL), arm, 0.0, np.zeros(3), np.zeros(0, np.bool_))


@long_kernel
def _doubt(
    cells: Records, depths: Depths, viewpoint: Array, arm: Records, padding: float, stance: int
) -> None:
    """Count a doubt for each cell that the cloud shows empty, and clear those of the others.

    That takes a ray through the cell. A direction without depth counts only if the camera stands
    as it did when it saw the cell, which is then in view, and if the arm is not in the way: the
    arm may be too near to give depth, or have been cut out of the cloud.
    """
    for cell in cells:
        centre, radius = ball_of(cell)
        ray = subtract(centre, load(viewpoint))
        seen = range_along(depths, ray)
        if seen < math.inf:
            is_empty = seen > norm(ray) + radius + _BEYOND
        else:
            is_empty = cell.stance == stance and not passes_arm(
                arm, load(viewpoint), ray, padding + radius, 0.0
            )
        cell.doubts = cell.doubts + 1 if is_empty else 0


@long_kernel
def _mark_behind_arm(
    cells: Records, arm: Records, padding: float, facing: Array, mask: Mask
) -> None:
    """Mark what the arm may hide from a camera whose place is unknown.

    The side of the arm that the cloud shows faces the camera, which gives a rough direction.
    """
    size = norm(load(facing))
    to_camera = scale(load(facing), _FAR / size if size > _FACING else 0.0)
    for index in range(len(cells)):
        centre, radius = ball_of(cells[index])
        mask[index] = passes_arm(arm, centre, to_camera, padding + radius, _SPREAD)
