"""Small dense linear algebra for kernels, which cannot call LAPACK without allocating."""

import math

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import kernel


@kernel
def inner(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def copy(target: Array, source: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def set_diagonal(matrix: Array, value: float) -> None:
    """Make `matrix` a multiple of the identity."""
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = value if i == j else 0.0


@kernel
def quadratic(matrix: Array, a: Array) -> float:
    """Return a' matrix a."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * inner(matrix[i], a)
    return total


@kernel
def invert(matrix: Array) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan elimination."""
    size = len(matrix)
    for k in range(size):
        pivot = 1.0 / matrix[k, k] if matrix[k, k] > 0.0 else math.nan
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] *= pivot
        for i in range(size):
            factor = matrix[i, k]
            if i != k and factor != 0.0:
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]


@kernel
def solve(system: Array) -> None:
    """Turn B into A^-1 B in the matrix [A | B], and spoil A. That must be positive definite."""
    size, width = system.shape
    for k in range(size):
        pivot = 1.0 / system[k, k] if system[k, k] > 0.0 else math.nan
        for j in range(k + 1, width):
            system[k, j] *= pivot
        for i in range(k + 1, size):
            _take_away(system[i, k + 1 :], system[k, k + 1 :], system[i, k])
    for k in range(size - 1, 0, -1):
        for i in range(k):
            _take_away(system[i, size:], system[k, size:], system[i, k])


@kernel
def _take_away(target: Array, source: Array, factor: float) -> None:
    for j in range(len(target)):
        target[j] -= factor * source[j]


@kernel
def clip_and_slack(
    source: Array, lower: Array, upper: Array, rows: Array, floors: Array, point: Array
) -> float:
    """Clip `source` into `point`; return the least of rows @ point - floors, or NaN for a NaN."""
    for i in range(len(point)):
        if math.isnan(source[i]):
            return math.nan
        point[i] = min(max(source[i], lower[i]), upper[i])
    least = math.inf
    for row in range(len(rows)):
        slack = inner(rows[row], point) - floors[row]
        if math.isnan(slack):
            return math.nan
        least = min(least, slack)
    return least
