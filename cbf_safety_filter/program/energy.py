"""The paper's energies, divided by alpha_e so that they are lengths."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.geometry.matrices import copy, inner, invert, quadratic
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.prediction import Choices, Motion

NONE, APPROACH, TOTAL = range(3)
KINDS = {"kinematic": NONE, "energy": APPROACH, "total_energy": TOTAL}

_TERMS = np.dtype(
    [
        ("kind", np.int64),
        ("alpha_e", np.float64),
        ("bounded", np.bool_),  # 2 c_u I stands in for D
        ("least_mobility", np.float64),
        ("expected", np.float64),  # all kinetic energy before the next command, over alpha_e
        ("measured", np.float64),  # at the measured velocity
        ("most", np.float64),  # and the most of these and of any next command
    ],
    align=True,
)

# D_h grows without bound where a joint barely moves a point, and would then charge the whole
# arm's energy to a pair that hardly approaches. It is capped at the arm's inertia on this lever.
_SHORTEST_LEVER = 0.1
_CONTACT_SHARE = 0.8  # of an allowed energy. The rest is for the servo, which lags as it slows
_FALLBACK_FORCE = 100.0  # N


@by_reference
class Energy(NamedTuple):
    """One record of settings and results, D and its inverse."""

    terms: Records
    inertia: Array
    inverse: Array


def new_energy(size: int, kind: int, bound: float | None) -> Energy:
    """Return room for `size` joints. `bound` is c_u, if it is used."""
    terms = np.zeros(1, _TERMS)
    terms["kind"], terms["bounded"] = kind, bound is not None
    return Energy(terms, np.eye(size) * 2.0 * (bound or 0.5), np.eye(size))


def default_alpha_e(robot: Robot, levers: Array) -> float:
    """Return the force, N, that the weakest joint can apply at the end of its longest lever."""
    forces = robot.effort_limit / levers[: len(robot.effort_limit)]
    forces = forces[np.isfinite(forces) & (forces > 0.0)]
    return float(forces.min()) if len(forces) else _FALLBACK_FORCE


@kernel
def weigh_motion(motion: Motion, choices: Choices, energy: Energy) -> None:
    """Write what depends on this step's inertia and velocities."""
    terms, size = energy.terms[0], len(motion.measured)
    if terms.kind == NONE:
        return
    trace = kick = 0.0
    for i in range(size):
        if not terms.bounded:
            copy(energy.inertia[i], motion.inertia[i])
        copy(energy.inverse[i], energy.inertia[i])
        trace += energy.inertia[i, i]
        for j in range(len(choices.previous)):
            change = max(
                choices.upper[j] - choices.previous[j], choices.previous[j] - choices.lower[j]
            )
            kick += abs(motion.response[i, j]) * change * math.sqrt(energy.inertia[i, i])
    invert(energy.inverse)
    terms.least_mobility = _SHORTEST_LEVER**2 / trace
    terms.measured, terms.expected = total_energy(energy, motion.measured), 0.0
    for path in range(len(motion.expected)):
        terms.expected = max(terms.expected, total_energy(energy, motion.expected[path]))
    kick *= math.sqrt(0.5 / terms.alpha_e)
    terms.most = max((math.sqrt(terms.expected) + kick) ** 2, terms.measured)


@kernel
def total_energy(energy: Energy, velocity: Array) -> float:
    """Return Theorem 3's dq' D dq / 2, over alpha_e."""
    return float(0.5 * quadratic(energy.inertia, velocity) / energy.terms[0].alpha_e)


@kernel
def approach_energy(energy: Energy, jacobian: Array, velocity: Array) -> tuple[float, float]:
    """Return Theorem 4's D_h dh^2 / 2 while h falls, over alpha_e, and its derivative by dh."""
    terms, rate = energy.terms[0], inner(jacobian, velocity)
    if rate >= 0.0:
        return 0.0, 0.0
    mobility = max(quadratic(energy.inverse, jacobian), terms.least_mobility)  # 1 / D_h
    slope = rate / (mobility * terms.alpha_e)
    return 0.5 * slope * rate, slope


@kernel
def contact_speed(energy: Energy, jacobian: Array, h: float, allowed: float, alpha: float) -> float:
    """Return the most -dh at `h` from a contact that may have the `allowed` energy."""
    mobility, allowed = quadratic(energy.inverse, jacobian), _CONTACT_SHARE * allowed
    by_energy = math.sqrt(2.0 * mobility * (allowed + energy.terms[0].alpha_e * h))
    return min(by_energy, math.sqrt(2.0 * mobility * allowed) + 0.5 * alpha * h)


@kernel
def measured_energy(energy: Energy, jacobian: Array, motion: Motion) -> float:
    """Return the energy that counts against a barrier at the measured velocity, over alpha_e."""
    if energy.terms[0].kind == APPROACH:
        return approach_energy(energy, jacobian, motion.measured)[0]
    return float(energy.terms[0].measured)


@kernel
def expected_energy(energy: Energy, jacobian: Array, velocity: Array) -> tuple[float, float]:
    """Return the same for an expected velocity, and its derivative by dh.

    The total energy counts as fixed, and `ladder.within_energy` bounds it exactly. Its tangent
    would let a command that merely turns claim to have shed energy, and spend that on approach.
    """
    terms = energy.terms[0]
    if terms.kind == APPROACH:
        return approach_energy(energy, jacobian, velocity)
    return max(terms.expected, terms.measured), 0.0
