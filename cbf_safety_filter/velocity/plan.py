"""The first half of a step: from the measured state to the knots of the stopping paths."""

from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.findings import Knots
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.velocity.commands import Commands, begin_step
from cbf_safety_filter.velocity.energy import Energy, update_energy
from cbf_safety_filter.velocity.knots import choose_knots
from cbf_safety_filter.velocity.stopping import (
    LAGGING_END,
    ServoModel,
    StoppingPaths,
    integrate,
    longest_lag,
    measure_leeway,
    start_paths,
)

TUNING = np.dtype(
    [("alpha", np.float64), ("delay", np.float64), ("spacing", np.float64), ("coupled", np.bool_)],
    align=True,
)

_FURTHEST_SIGHT = 0.15  # m, unless safety needs more
_SAFETY_FACTOR = 1.5  # on how far one command can move the paths
_HEAD_START = 0.25  # s: how long before it must the arm starts to give way to a moving obstacle


class Plan(NamedTuple):
    """All that `predict` reads and writes. `summary` is the rows', `search` the barriers'."""

    tuning: Records
    levers: Array
    commands: Commands
    servo: ServoModel
    energy: Energy
    paths: StoppingPaths
    knots: Knots
    places: Records
    summary: Records
    search: Records


@pinned
@kernel
def predict(plan: Plan, node: int, position: Array, velocity: Array, t: float) -> tuple[int, int]:
    """Predict from `node`, 0 at first. Return the node reached and the number of knots.

    There are no knots until the path is complete: evaluate the servo's model at the node reached,
    and call again.
    """
    tuning, commands = plan.tuning[0], plan.commands
    if node == 0:
        begin_step(commands, velocity, t)
        update_energy(plan.energy, commands, velocity)
        start_paths(commands, plan.servo, tuning.delay, position, velocity, plan.paths)
        _set_gains(plan, longest_lag(plan.servo))
    node = integrate(commands, plan.servo, tuning.coupled, node, plan.paths)
    if node < LAGGING_END:
        return node, 0
    measure_leeway(commands, plan.paths)
    far = _set_sight(plan, velocity)
    return node, choose_knots(plan.paths, plan.levers, tuning.spacing, far, plan.knots, plan.places)


@kernel
def _set_gains(plan: Plan, lag: float) -> None:
    tuning, summary, commands = plan.tuning[0], plan.summary[0], plan.commands
    clock = commands.clock[0]
    # A servo faster than declared feeds the command back through the predicted lag, with a loop
    # gain of alpha * lag. The time to stop damps that loop; at a crawl alpha must be lowered.
    stable = 0.5 * (1.0 + clock.stop_time / (tuning.delay + 2.0 * clock.hold)) / lag
    summary.decay = min(min(tuning.alpha, stable) * clock.elapsed, 0.25)
    plan.search[0].lookahead = tuning.delay + lag + _HEAD_START


@kernel
def _set_sight(plan: Plan, velocity: Array) -> float:
    """Tell the search how far to look, and return the furthest sight.

    Safety needs a sight beyond what one command, and joints of unequal lag, can take. The part
    that grows with speed starts the braking early, which leaves room for errors in the model.
    """
    search, state, leeway = plan.search[0], plan.energy.state[0], plan.paths.leeway
    search.paced, search.window, search.beyond = True, state.measured, state.most
    far = 0.0
    for i in range(len(velocity)):
        speed = max(abs(velocity[i]), abs(plan.commands.previous[i]))
        needed = _SAFETY_FACTOR * leeway[i] + 0.5 * abs(plan.paths.overruns[LAGGING_END, i])
        plan.knots.reach[i] = needed + 0.5 * speed / plan.tuning[0].alpha
        far += plan.levers[i] * needed
    return max(far, _FURTHEST_SIGHT)
