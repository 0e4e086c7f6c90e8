"""Section IV: the energy barrier h_D of a fully actuated robot, and the filters that keep it.

`actuation` defaults to the identity. Every filter here raises `SingularActuationError` unless B
is invertible, and `CouplingLostError` at rest outside the safe set, where its QP has no solution.
"""

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.laws.explicit import ClassK, as_vector, explicit_cbf_qp


class SingularActuationError(SafetyFilterError):
    """A law for fully actuated robots was given an actuation matrix with no inverse."""


def energy_barrier(*, velocity: ArrayLike, h: float, inertia: ArrayLike, alpha_e: float) -> float:
    """Definition 2: h_D = alpha_e h - dq' D dq / 2."""
    dq = as_vector(velocity)
    return float(alpha_e * h - 0.5 * dq @ _as_matrix(inertia, len(dq)) @ dq)


def bounded_energy_barrier(
    *, velocity: ArrayLike, h: float, inertia_bound: float, alpha_e: float
) -> float:
    """Corollary 1: alpha_e h - c_u |dq|^2, at most h_D if c_u >= lambda_max(D) / 2."""
    return energy_barrier(velocity=velocity, h=h, inertia=2 * inertia_bound, alpha_e=alpha_e)


def energy_barrier_rate(
    torque: ArrayLike,
    *,
    velocity: ArrayLike,
    jacobian: ArrayLike,
    gravity: ArrayLike,
    alpha_e: float,
    actuation: ArrayLike | None = None,
) -> float:
    """The derivative of h_D along the dynamics: dq' (alpha_e J_h' + G - B u). C drops out."""
    dq = as_vector(velocity)
    applied = _as_matrix(actuation, len(dq)) @ as_vector(torque)
    return float(dq @ (alpha_e * as_vector(jacobian) + as_vector(gravity) - applied))


def energy_torque(
    nominal: ArrayLike,
    *,
    velocity: ArrayLike,
    h: float,
    jacobian: ArrayLike,
    inertia: ArrayLike,
    gravity: ArrayLike,
    alpha_e: float,
    alpha: ClassK,
    actuation: ArrayLike | None = None,
) -> Array:
    """Theorem 2: the torque nearest `nominal` with dh_D/dt >= -alpha(h_D)."""
    dq = as_vector(velocity)
    return explicit_cbf_qp(
        nominal,
        h=energy_barrier(velocity=dq, h=h, inertia=inertia, alpha_e=alpha_e),
        drift=float(dq @ (alpha_e * as_vector(jacobian) + as_vector(gravity))),
        input_gain=-dq @ _invertible(actuation, len(dq)),
        alpha=alpha,
    )


def energy_torque_bounded(
    nominal: ArrayLike,
    *,
    velocity: ArrayLike,
    h: float,
    jacobian: ArrayLike,
    inertia_bound: float,
    gravity: ArrayLike,
    alpha_e: float,
    alpha: ClassK,
    actuation: ArrayLike | None = None,
) -> Array:
    """Corollary 1, first form: Theorem 2 with c_u |dq|^2 in place of the kinetic energy."""
    return energy_torque(
        nominal,
        velocity=velocity,
        h=h,
        jacobian=jacobian,
        inertia=2 * inertia_bound,
        gravity=gravity,
        alpha_e=alpha_e,
        alpha=alpha,
        actuation=actuation,
    )


def energy_torque_model_free(
    nominal: ArrayLike,
    *,
    velocity: ArrayLike,
    h: float,
    jacobian: ArrayLike,
    inertia_bound: float,
    gravity_bound: float,
    alpha_e: float,
    alpha: ClassK,
    actuation: ArrayLike | None = None,
) -> Array:
    """Corollary 1, second form: also -`gravity_bound` |dq| in place of G' dq.

    The paper uses one c_u for both bounds. They are separate here because one is in kg m^2 and
    the other, which is at least |G|, in N m.
    """
    dq = as_vector(velocity)
    speed = float(np.linalg.norm(dq))
    worst_gravity = -gravity_bound * dq / speed if speed else dq
    return energy_torque_bounded(
        nominal,
        velocity=dq,
        h=h,
        jacobian=jacobian,
        inertia_bound=inertia_bound,
        gravity=worst_gravity,
        alpha_e=alpha_e,
        alpha=alpha,
        actuation=actuation,
    )


def energy_velocity(
    nominal: ArrayLike,
    *,
    velocity: ArrayLike,
    h: float,
    jacobian: ArrayLike,
    inertia: ArrayLike,
    gravity: ArrayLike,
    gain: ArrayLike,
    alpha_e: float,
    alpha: ClassK,
    actuation: ArrayLike | None = None,
) -> Array:
    """Theorem 3: the velocity command nearest `nominal` with dh_D/dt >= -alpha(h_D).

    The servo is u = -K_vel (dq - command). `gain` is K_vel: a matrix, its diagonal or one number.
    Pass zeros as `gravity` for a servo that compensates it, and 2 c_u as `inertia` for the bound
    of Corollary 1.
    """
    dq = as_vector(velocity)
    power_gain = dq @ _invertible(actuation, len(dq)) @ _as_matrix(gain, len(dq))
    return explicit_cbf_qp(
        nominal,
        h=energy_barrier(velocity=dq, h=h, inertia=inertia, alpha_e=alpha_e),
        drift=float(dq @ (alpha_e * as_vector(jacobian) + as_vector(gravity) + power_gain)),
        input_gain=-power_gain,
        alpha=alpha,
    )


def _as_matrix(values: ArrayLike | None, size: int) -> Array:
    """A matrix, from itself, from its diagonal, or from one number. None is the identity."""
    array = np.asarray(1.0 if values is None else values, dtype=np.float64)
    return array if array.ndim == 2 else array * np.eye(size)


def _invertible(actuation: ArrayLike | None, size: int) -> Array:
    matrix = _as_matrix(actuation, size)
    if actuation is not None and (
        matrix.shape != (size, size)
        or not np.isfinite(matrix).all()
        or np.linalg.matrix_rank(matrix) < size
    ):
        raise SingularActuationError(
            f"The actuation matrix B is singular: this law needs an invertible {size} x {size} "
            "one. For a robot with passive joints, use `underactuated_torque`."
        )
    return matrix
