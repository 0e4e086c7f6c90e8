"""Section V: the barrier as a coordinate with dynamics of its own, for any actuation matrix.

The paper completes h to a chart (w, h) and eliminates w by a Schur complement. The result does
not depend on w, so no chart is needed: multiplying the equations of motion by D_h J_h D^-1, with
D_h = 1 / (J_h D^-1 J_h'), gives the same

    D_h ddh + C_h dq + G_h = B_h u.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pinocchio as pin
from numpy.typing import ArrayLike

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.laws.explicit import ClassK, CouplingLostError, as_vector, explicit_cbf_qp

_COUPLING_TOLERANCE = 1e-9
_DIFFERENCE_STEP = 1e-6


class RigidBodyTerms(NamedTuple):
    """D ddq + C dq + G = B u at one state."""

    inertia: Array
    """D, (k, k)."""
    coriolis: Array
    """C, (k, k), such that dD/dt = C + C'."""
    gravity: Array
    """G, (k,)."""
    actuation: Array
    """B, (k, m)."""


class BarrierDynamics(NamedTuple):
    """D_h ddh + C_h dq + G_h = B_h u at one state."""

    inertia: float
    """D_h."""
    inertia_rate: float
    """dD_h/dt."""
    coriolis: float
    """C_h dq."""
    gravity: float
    """G_h."""
    actuation: Array
    """B_h, (m,)."""


class BarrierBounds(NamedTuple):
    """Bounds on `BarrierDynamics` over the safe set, each in its own unit."""

    inertia: float
    """At least D_h / 2."""
    inertia_rate: float
    """At least |dD_h/dt| / |dq|."""
    coriolis: float
    """At least |C_h dq| / |dq|^2."""
    gravity: float
    """At least |G_h|."""


def rigid_body_terms(
    model: pin.Model, position: ArrayLike, velocity: ArrayLike, actuation: ArrayLike
) -> RigidBodyTerms:
    """Evaluate any Pinocchio model at a configuration (nq,) and a velocity (nv,)."""
    q, dq, data = as_vector(position), as_vector(velocity), model.createData()
    upper = np.triu(np.atleast_2d(pin.crba(model, data, q)))
    return RigidBodyTerms(
        inertia=upper + np.triu(upper, 1).T,
        coriolis=np.array(pin.computeCoriolisMatrix(model, data, q, dq), ndmin=2),
        gravity=np.array(pin.computeGeneralizedGravity(model, data, q)),
        actuation=np.asarray(actuation, dtype=np.float64).reshape(model.nv, -1),
    )


def barrier_terms(
    model: pin.Model,
    barrier: Callable[[Array], tuple[float, ArrayLike]],
    position: ArrayLike,
    velocity: ArrayLike,
) -> tuple[float, Array, Array]:
    """Return h, J_h and dJ_h/dt of any `barrier(q) -> (h, J_h)`, the last by central difference."""
    q, dq = as_vector(position), as_vector(velocity)
    time = _DIFFERENCE_STEP / max(float(np.linalg.norm(dq)), _DIFFERENCE_STEP)
    after, before = (as_vector(barrier(pin.integrate(model, q, t * dq))[1]) for t in (time, -time))
    h, jacobian = barrier(q)
    return float(h), as_vector(jacobian), (after - before) / (2 * time)


def barrier_dynamics(
    terms: RigidBodyTerms, *, velocity: ArrayLike, jacobian: ArrayLike, jacobian_rate: ArrayLike
) -> BarrierDynamics:
    """Reduce the robot's dynamics to those of the barrier.

    Raises:
        CouplingLostError: J_h is zero, so that h is no coordinate and D_h is infinite.
    """
    dq, gradient, gradient_rate = map(as_vector, (velocity, jacobian, jacobian_rate))
    response = np.linalg.solve(terms.inertia, gradient)
    mobility = float(gradient @ response)
    if mobility == 0:
        raise CouplingLostError(
            "Coupling lost: the barrier's gradient is zero, so D_h is infinite."
        )
    inertia = 1 / mobility
    mobility_rate = 2 * float(gradient_rate @ response - response @ terms.coriolis @ response)
    return BarrierDynamics(
        inertia=inertia,
        inertia_rate=-inertia * inertia * mobility_rate,
        coriolis=inertia * float(response @ terms.coriolis @ dq - gradient_rate @ dq),
        gravity=inertia * float(response @ terms.gravity),
        actuation=inertia * (response @ terms.actuation),
    )


def underactuated_barrier(
    *,
    velocity: ArrayLike,
    h: float,
    jacobian: ArrayLike,
    jacobian_rate: ArrayLike,
    inertia: ArrayLike,
    alpha_e: float,
) -> float:
    """Theorem 4's barrier, alpha_e h - D_h dh^2 / 2. It is finite also where J_h is zero."""
    normal, _ = _unit_gradient(jacobian, jacobian_rate)
    if not normal.any():
        return alpha_e * h
    mobility = normal @ np.linalg.solve(np.asarray(inertia, dtype=np.float64), normal)
    return float(alpha_e * h - 0.5 * (normal @ as_vector(velocity)) ** 2 / mobility)


def underactuated_torque(
    nominal: ArrayLike,
    *,
    velocity: ArrayLike,
    h: float,
    jacobian: ArrayLike,
    jacobian_rate: ArrayLike,
    terms: RigidBodyTerms,
    alpha_e: float,
    alpha: ClassK,
) -> Array:
    """Theorem 4: the input nearest `nominal` under which its barrier falls no faster than alpha.

    Raises:
        CouplingLostError: B_h is zero, as when the cart-pole's pole is horizontal, or h is at
            rest outside the safe set.
    """
    dq = as_vector(velocity)
    normal, normal_rate = _unit_gradient(jacobian, jacobian_rate)
    if not normal.any():
        no_gain = np.zeros(terms.actuation.shape[1])
        return explicit_cbf_qp(nominal, h=alpha_e * h, drift=0.0, input_gain=no_gain, alpha=alpha)
    reduced = barrier_dynamics(terms, velocity=dq, jacobian=normal, jacobian_rate=normal_rate)
    if np.linalg.norm(reduced.actuation) <= _COUPLING_TOLERANCE * np.linalg.norm(terms.actuation):
        raise CouplingLostError(
            "Coupling lost: B_h is zero, so the barrier is not inertially coupled with the input."
        )
    speed = float(normal @ dq)
    power = speed * (reduced.coriolis + reduced.gravity - 0.5 * reduced.inertia_rate * speed)
    return explicit_cbf_qp(
        nominal,
        h=alpha_e * h - 0.5 * reduced.inertia * speed**2,
        drift=power + alpha_e * float(as_vector(jacobian) @ dq),
        input_gain=-speed * reduced.actuation,
        alpha=alpha,
    )


def underactuated_torque_bounded(
    nominal: ArrayLike,
    *,
    velocity: ArrayLike,
    h: float,
    jacobian: ArrayLike,
    coupling: ArrayLike,
    bounds: BarrierBounds,
    alpha_e: float,
    alpha: ClassK,
) -> Array:
    """The remark after Theorem 4: of the model, only `coupling` (B_h) and `bounds` are needed.

    The paper's first term, c_l dh^2 / 2, uses a bound on D_h where dD_h/dt appears. Here it is
    `bounds.inertia_rate` |dq| dh^2 / 2, so that this constraint implies that of Theorem 4.
    """
    dq = as_vector(velocity)
    rate, speed = float(as_vector(jacobian) @ dq), float(np.linalg.norm(dq))
    worst_force = (
        0.5 * bounds.inertia_rate * speed * abs(rate) + bounds.coriolis * speed**2 + bounds.gravity
    )
    return explicit_cbf_qp(
        nominal,
        h=alpha_e * h - bounds.inertia * rate**2,
        drift=alpha_e * rate - abs(rate) * worst_force,
        input_gain=-rate * as_vector(coupling),
        alpha=alpha,
    )


def _unit_gradient(jacobian: ArrayLike, jacobian_rate: ArrayLike) -> tuple[Array, Array]:
    """Return the direction of J_h and its derivative, or zeros if J_h is zero and stays so.

    D_h dh^2 depends on the direction of J_h alone. Working with that keeps every term finite as
    J_h passes through zero, where it grows along its own derivative.
    """
    gradient, gradient_rate = as_vector(jacobian), as_vector(jacobian_rate)
    length, growth = float(np.linalg.norm(gradient)), float(np.linalg.norm(gradient_rate))
    if not np.isfinite(length + growth):
        raise SafetyFilterError("The barrier's gradient is not finite.")
    if length == 0:
        return gradient_rate / (growth or 1.0), np.zeros_like(gradient)
    normal = gradient / length
    return normal, (gradient_rate - normal * (normal @ gradient_rate)) / length
