"""Lemma 1: the closed form of a CBF-QP with one constraint. Every other law reduces to it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import SafetyFilterError

ClassK = float | Callable[[float], float]


class CouplingLostError(SafetyFilterError):
    """The input has no influence on a barrier, so no input can keep it."""


def explicit_cbf_qp(
    nominal: ArrayLike, *, h: float, drift: float, input_gain: ArrayLike, alpha: ClassK
) -> Array:
    """Lemma 1: the input nearest `nominal` with drift + input_gain . u >= -alpha(h).

    `drift` is L_f h and `input_gain` is L_g h.

    Raises:
        CouplingLostError: The constraint is broken and L_g h is zero, so the QP has no solution.
        SafetyFilterError: An argument is not finite.
    """
    command = np.array(nominal, dtype=np.float64, ndmin=1)
    gain = as_vector(input_gain)
    with np.errstate(all="ignore"):
        psi = drift + gain @ command + (alpha(h) if callable(alpha) else alpha * h)
        if not np.isfinite(psi):
            raise SafetyFilterError("A law was given a value that is not finite.")
        if psi < 0:
            command -= gain * (psi / (gain @ gain))
    if not np.isfinite(command).all():
        raise CouplingLostError(
            f"Coupling lost: the barrier condition fails by {-psi:.3g} and the input has no "
            "influence on it (L_g h = 0), as at rest outside the safe set."
        )
    return command


def as_vector(values: ArrayLike) -> Array:
    """Return a list, a row or a column as a flat array."""
    return np.asarray(values, dtype=np.float64).ravel()
