"""The paper's energy barriers, divided by alpha_e so that they are lengths."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.matrices import copy, inner, invert, quadratic
from cbf_safety_filter.velocity.commands import Commands

NONE, APPROACH, TOTAL = range(3)

ENERGY = np.dtype(
    [
        ("kind", np.int64),
        ("alpha_e", np.float64),
        ("least_mobility", np.float64),
        ("commanded", np.float64),  # kinetic energy at the last command, over alpha_e
        ("measured", np.float64),  # at the measured velocity
        ("most", np.float64),  # and the most of these and of any next command
    ],
    align=True,
)

# D_h grows without bound where a joint barely moves a point, and would then charge the whole
# arm's energy to a pair that hardly approaches. It is capped at the arm's inertia on this lever.
_SHORTEST_LEVER = 0.1


class Energy(NamedTuple):
    """One record of settings and results, D and its inverse."""

    state: Records
    inertia: Array
    inverse: Array


def new_energy(size: int, kind: int) -> Energy:
    """Return room for `size` joints, with a unit inertia."""
    state = np.zeros(1, ENERGY)
    state["kind"] = kind
    return Energy(state, np.eye(size), np.eye(size))


@kernel
def update_energy(energy: Energy, commands: Commands, velocity: Array) -> None:
    """Work out what depends on this step's inertia."""
    state = energy.state[0]
    if state.kind == NONE:
        return
    trace = kick = 0.0
    for i in range(len(velocity)):
        trace += energy.inertia[i, i]
        copy(energy.inverse[i], energy.inertia[i])
        change = commands.acceleration_limit[i] * commands.clock[0].elapsed
        kick += change * math.sqrt(0.5 * energy.inertia[i, i] / state.alpha_e)
    invert(energy.inverse)
    state.least_mobility = _SHORTEST_LEVER**2 / trace
    state.commanded = 0.5 * quadratic(energy.inertia, commands.previous) / state.alpha_e
    state.measured = 0.5 * quadratic(energy.inertia, velocity) / state.alpha_e
    state.most = max((math.sqrt(state.commanded) + kick) ** 2, state.measured)


@kernel
def approach_length(energy: Energy, jacobian: Array, speed: float) -> float:
    """Return D_h speed^2 / (2 alpha_e), with D_h = 1 / (J_h D^-1 J_h') as in Theorem 4."""
    state = energy.state[0]
    mobility = max(quadratic(energy.inverse, jacobian), state.least_mobility)
    return float(0.5 * speed * speed / (mobility * state.alpha_e))


@kernel
def measured_length(energy: Energy, jacobian: Array, velocity: Array) -> float:
    """Return the energy that counts against a barrier at the measured velocity, over alpha_e."""
    state = energy.state[0]
    if state.kind == APPROACH:
        return approach_length(energy, jacobian, min(inner(jacobian, velocity), 0.0))
    return float(state.measured)


@kernel
def commanded_length(energy: Energy, commands: Commands, jacobian: Array, gradient: Array) -> float:
    """Return the same for the last command, and write its derivative by the command.

    The total energy counts as fixed, and `choice.within_energy` bounds it exactly. Its tangent
    would let a command that merely turns claim to have shed energy, and spend that on approach.
    """
    state, rate = energy.state[0], inner(jacobian, commands.previous)
    length = slope = 0.0
    if state.kind == TOTAL:
        length = max(state.commanded, state.measured)
    elif state.kind == APPROACH and rate < 0.0:
        length = approach_length(energy, jacobian, rate)
        slope = 2.0 * length / rate
    for i in range(len(gradient)):
        gradient[i] = slope * jacobian[i]
    return length
