"""Thinning: the points in each cube of a grid become the box that holds them all."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.compiled import kernel, long_kernel
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.geometry.vectors import Vector, add, dot, load, norm, scale, store, subtract

MAX_POINTS = 4_000_000
"""In one cloud."""
MAX_CELLS = 500_000
"""Within the arm's reach, for one source."""

CELL = np.dtype(
    [
        ("key", np.int64),  # its place along a Z-order curve
        ("low", np.float32, 3),
        ("high", np.float32, 3),
        ("doubts", np.int32),  # clouds in a row that have shown it empty
        ("stance", np.int32),  # the number of the camera's pose when it was last seen
    ],
    align=True,
)

Coordinates = NDArray[np.float32]
"""(3, N)."""
Mask = NDArray[np.bool_]

_HALF_GRID = 2**20  # cells from the origin, so that three coordinates fit in a key
_ROUNDING = 4e-6  # m, of single precision within 10 m


def coordinates(points: ArrayLike) -> Coordinates:
    """Return points (N, 3) or (rows, columns, 3) as the kernels take them."""
    try:
        given = np.asarray(points)
    except ValueError:
        raise ParameterError("its points must be an (N, 3) array of numbers.") from None
    if given.size == 0:
        return np.zeros((3, 0), np.float32)
    if given.dtype.kind not in "fiu" or given.ndim not in (2, 3) or given.shape[-1] != 3:
        raise ParameterError(
            f"its points must be an (N, 3) array of numbers, not {given.shape} of {given.dtype}."
        )
    check_count(given.size // 3)
    result = np.empty((3, *given.shape[:-1]), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for axis in range(3):
            result[axis] = given[..., axis]
    return result.reshape(3, -1)


def check_count(count: int) -> None:
    """Refuse a cloud of too many points."""
    if count > MAX_POINTS:
        raise ParameterError(f"it has {count:,} points, and the limit is {MAX_POINTS:,}.")


def thin(points: Coordinates, pose: Array, reach: float, resolution: float) -> Records:
    """Return the cells of the points that `pose` (4, 4) puts within `reach` of the origin.

    They are sorted by key.
    """
    cells = np.empty(min(points.shape[1], MAX_CELLS), CELL)
    table = np.zeros(1 << (2 * len(cells)).bit_length(), np.int32)
    reach = min(reach, (_HALF_GRID - 1) * resolution)
    count = _gather(points, pose, reach, resolution, table, cells)
    _check_cells(count)
    return chosen(cells, np.argsort(cells["key"][:count]))


def chosen(cells: Records, indices: IndexArray) -> Records:
    """Return `cells[indices]`. NumPy would hold the interpreter while it copied records."""
    words = cells.view(np.int64).reshape(len(cells), CELL.itemsize // 8)
    return words.take(indices, axis=0).reshape(-1).view(CELL)


def merged(new: Records, use_new: Mask, old: Records, use_old: Mask) -> Records:
    """Return the chosen cells of two sorted sets. A cube that is in both gets a box round both.

    If they are too many, the old ones are merged in cubes of twice the edge, and then of four
    times. A camera that moves would otherwise fill its memory, and stop the arm for good.
    """
    cells = np.empty(len(new) + len(old), CELL)
    for low_bits in (0, 7, 63):
        count = _merge(new, use_new, old, use_old, ~low_bits, cells)
        if count <= MAX_CELLS:
            break
    _check_cells(count)
    return cells[:count]


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ParameterError(
            f"it fills more than {MAX_CELLS:,} cells within the arm's reach. Raise its "
            "'resolution', or crop it."
        )


@kernel
def ball_of(cell: np.void) -> tuple[Vector, float]:
    """Return the centre and radius of a ball that holds every point of the cell."""
    low = add(load(cell["low"]), (0.0, 0.0, 0.0))  # in double precision from here on
    half = scale(subtract(load(cell["high"]), low), 0.5)
    return add(low, half), norm(half) + _ROUNDING


@kernel
def placed_point(points: Coordinates, index: int, pose: Array) -> tuple[bool, Vector]:
    """Return whether a point is a measurement, and where `pose` puts it.

    Drivers mark a pixel without depth by NaN, infinity or three zeros.
    """
    x, y, z = np.float64(points[0, index]), np.float64(points[1, index]), points[2, index]
    return 0.0 < abs(x) + abs(y) + abs(z) < math.inf, (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z + pose[0, 3],
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z + pose[1, 3],
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z + pose[2, 3],
    )


@long_kernel
def _gather(
    points: Coordinates,
    pose: Array,
    reach: float,
    resolution: float,
    table: NDArray[np.int32],
    cells: Records,
) -> int:
    """Return the number of cells, or one more than there is room for.

    `table` is a hash table of indices into `cells`, plus one.
    """
    count, mask, per_metre = 0, len(table) - 1, 1.0 / resolution
    for index in range(points.shape[1]):
        is_valid, point = placed_point(points, index, pose)
        if not (is_valid and dot(point, point) < reach * reach):
            continue
        x = int(point[0] * per_metre + _HALF_GRID)
        y = int(point[1] * per_metre + _HALF_GRID)
        z = int(point[2] * per_metre + _HALF_GRID)
        key = x << 42 | y << 21 | z
        block = (x >> 1) * 73856093 + (y >> 1) * 19349663 + (z >> 2) * 83492791
        slot = (block << 4 | (x & 1) << 3 | (y & 1) << 2 | z & 3) & mask  # a cache line a block
        while table[slot] and cells[table[slot] - 1].key != key:
            slot = (slot + 1) & mask
        if table[slot]:
            _include(cells[table[slot] - 1], point, point)
        elif count == len(cells):
            return count + 1
        else:
            cell = cells[count]
            cell.key, cell.doubts, cell.stance = key, 0, 0
            store(cell.low, point)
            store(cell.high, point)
            count += 1
            table[slot] = count
    for index in range(count):
        key = cells[index].key
        cells[index].key = _spread(key >> 42) << 2 | _spread(key >> 21) << 1 | _spread(key)
    return count


@kernel
def _spread(bits: int) -> int:
    """Put two zeros between each two of the lowest 21 bits."""
    bits &= 0x1FFFFF
    bits = (bits | bits << 32) & 0x1F00000000FFFF
    bits = (bits | bits << 16) & 0x1F0000FF0000FF
    bits = (bits | bits << 8) & 0x100F00F00F00F00F
    bits = (bits | bits << 4) & 0x10C30C30C30C30C3
    return (bits | bits << 2) & 0x1249249249249249


@kernel
def _include(cell: np.void, low: Vector, high: Vector) -> None:
    for axis in range(3):
        cell["low"][axis] = min(cell["low"][axis], low[axis])
        cell["high"][axis] = max(cell["high"][axis], high[axis])


@long_kernel
def _merge(
    new: Records, use_new: Mask, old: Records, use_old: Mask, old_bits: int, cells: Records
) -> int:
    count = i = j = 0
    while i < len(new) or j < len(old):
        if j == len(old) or (i < len(new) and new[i].key <= old[j].key & old_bits):
            cell, key, is_used, i = new[i], new[i].key, use_new[i], i + 1
        else:
            cell, key, is_used, j = old[j], old[j].key & old_bits, use_old[j], j + 1
        if is_used and count and cells[count - 1].key == key:
            same = cells[count - 1]
            _include(same, load(cell.low), load(cell.high))
            same.doubts, same.stance = min(same.doubts, cell.doubts), max(same.stance, cell.stance)
        elif is_used:
            cells[count] = cell
            cells[count].key = key
            count += 1
    return count
