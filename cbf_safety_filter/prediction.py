"""What an actuation tells the rest of a step: what may be chosen, and what would follow.

Whatever the commands are, a step chooses a *rate* x: a velocity for each of the m commanded joints.
The state has n >= m joints. Symbols are those of docs/sampled-filter.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.compiled import by_reference, kernel

TIMING = np.dtype(
    [
        ("elapsed", np.float64),  # since the last step, s
        ("fastest_decay", np.float64),  # the largest alpha at which the loop is steady, 1/s
        ("reaction", np.float64),  # from a command to its full effect, s
        ("lookahead", np.float64),  # what moves counts as being where it will be after this time
        ("retreat", np.float64),  # the speed at which a broken barrier may move a resting arm
    ],
    align=True,
)

NODE = np.dtype(
    [
        ("path", np.int64),
        ("time", np.float64),  # from now, s
        ("final", np.bool_),  # the planned stop ends here
        ("weight", np.float64),  # how much the rate moves it, compared with a final node
        ("slack", np.float64),  # the share of each margin that its path may use up
    ],
    align=True,
)


@by_reference
class Choices(NamedTuple):
    """The rates that the limits allow next, and three that matter. All are (m,).

    Attributes:
        lower, upper: The bounds from the speed, acceleration and jerk limits.
        previous: The last rate.
        braking: x_b, the next rate of the planned stop.
        hard_braking: The next rate of the quickest stop. It is within every limit.
        freedom: How far the rate can be from `braking`.
        loads, least_load, most_load: The other limits, as least <= loads @ x <= most.
    """

    lower: Array
    upper: Array
    previous: Array
    braking: Array
    hard_braking: Array
    freedom: Array
    loads: Array
    least_load: Array
    most_load: Array


@by_reference
class Paths(NamedTuple):
    """Where the arm may go under the planned stop: lines between nodes. Node 0 is the present.

    Attributes:
        starts: Path k has the nodes from `starts[k]` up to `starts[k + 1]`.
        positions: q_s, (nodes, n).
        overruns: How far the servo's lag has carried each joint past its commands.
        drifts: How far the node moves in a step under x_b. Zero if the stop merely goes on.
        sensitivities: S_s, (nodes, n, m), the node's derivative by the rate.
        leeway: (n,), the most that the rate can move each joint at any node.
    """

    starts: IndexArray
    nodes: Records
    positions: Array
    overruns: Array
    drifts: Array
    sensitivities: Array
    leeway: Array


@by_reference
class Motion(NamedTuple):
    """The velocities of all n joints, for the energy.

    Attributes:
        inertia: D, (n, n).
        measured, error: The measured velocity, and a bound on its noise.
        expected: (paths, n), the velocity on each path before the next command.
        slowing: How much of that x_b takes away.
        response: (n, m), its derivative by the rate.
        sinking: The velocity that no command explains, as when a servo sags.
    """

    inertia: Array
    measured: Array
    error: Array
    expected: Array
    slowing: Array
    response: Array
    sinking: Array


@by_reference
class Prediction(NamedTuple):
    """Written by the actuation alone. `timing` holds one record."""

    timing: Records
    choices: Choices
    paths: Paths
    motion: Motion


def new_prediction(n: int, m: int, lengths: Sequence[int]) -> Prediction:
    """Return room for paths of so many nodes each. One of a single node is no planned stop."""
    starts = np.cumsum([0, *lengths], dtype=np.int64)
    count = starts[-1]
    nodes = np.zeros(count, NODE)
    nodes["path"] = np.repeat(np.arange(len(lengths)), lengths)
    nodes["final"][starts[1:] - 1] = np.greater(lengths, 1)
    lower, upper, previous, braking, hard_braking, freedom = np.zeros((6, m))
    loads, least, most = np.zeros((n, m)), np.full(n, -np.inf), np.full(n, np.inf)
    choices = Choices(lower, upper, previous, braking, hard_braking, freedom, loads, least, most)
    positions, overruns, drifts = np.zeros((3, count, n))
    paths = Paths(starts, nodes, positions, overruns, drifts, np.zeros((count, n, m)), np.zeros(n))
    measured, error, slowing, sinking = np.zeros((4, n))
    expected = np.zeros((len(lengths), n))
    motion = Motion(np.eye(n), measured, error, expected, slowing, np.eye(n, m), sinking)
    return Prediction(np.zeros(1, TIMING), choices, paths, motion)


@kernel
def measure_leeway(choices: Choices, paths: Paths) -> None:
    """Write `choices.freedom` and `paths.leeway`, once all else is known."""
    for j in range(len(choices.freedom)):
        braking = choices.braking[j]
        choices.freedom[j] = max(choices.upper[j] - braking, braking - choices.lower[j])
    for i in range(len(paths.leeway)):
        paths.leeway[i] = 0.0
        for node in range(len(paths.nodes)):
            most = abs(paths.drifts[node, i])
            for j in range(len(choices.freedom)):
                most += abs(paths.sensitivities[node, i, j]) * choices.freedom[j]
            paths.leeway[i] = max(paths.leeway[i], most)
