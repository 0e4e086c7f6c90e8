"""The first half of a step: from the measured state to the knots of the stopping paths."""

from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.proximity import Knots
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.velocity.commands import Commands, begin_step
from cbf_safety_filter.velocity.energy import Energy, update_energy
from cbf_safety_filter.velocity.knots import choose_knots
from cbf_safety_filter.velocity.stopping import (
    LAGGING_END,
    ServoModel,
    StoppingPaths,
    integrate,
    longest_lag,
    start_paths,
)

TUNING = np.dtype(
    [("alpha", np.float64), ("delay", np.float64), ("spacing", np.float64), ("coupled", np.bool_)],
    align=True,
)

_LEAST_INFLUENCE = 0.15  # m
_HEAD_START = 0.25  # s: how long before it must the arm starts to give way to a moving obstacle


class Plan(NamedTuple):
    """All that `predict` reads and writes. `summary` is the rows' own."""

    tuning: Records
    levers: Array
    commands: Commands
    servo: ServoModel
    energy: Energy
    paths: StoppingPaths
    knots: Knots
    places: Records
    summary: Records


@kernel
def predict(plan: Plan, node: int, position: Array, velocity: Array, t: float) -> tuple[int, int]:
    """Predict from `node`, 0 at first. Return the node reached and the number of knots.

    There are no knots until the path is complete: evaluate the servo's model at the node reached,
    and call again.
    """
    tuning, summary, commands = plan.tuning[0], plan.summary[0], plan.commands
    if node == 0:
        begin_step(commands, velocity, t)
        update_energy(plan.energy, commands, velocity)
        start_paths(commands, plan.servo, tuning.delay, position, velocity, plan.paths)
        _set_gains(plan, longest_lag(plan.servo))
    node = integrate(commands, plan.servo, tuning.coupled, node, plan.paths)
    if node < LAGGING_END:
        return node, 0
    state = plan.energy.state[0]
    return node, choose_knots(
        plan.paths,
        plan.levers,
        tuning.spacing,
        summary.influence,
        max(state.commanded, state.measured),
        plan.knots,
        plan.places,
    )


@kernel
def _set_gains(plan: Plan, lag: float) -> None:
    tuning, summary, commands = plan.tuning[0], plan.summary[0], plan.commands
    clock = commands.clock[0]
    # A servo faster than declared feeds the command back through the predicted lag, with a loop
    # gain of alpha * lag. The time to stop damps that loop; at a crawl alpha must be lowered.
    stable = 0.5 * (1.0 + clock.stop_time / (tuning.delay + 2.0 * clock.hold)) / lag
    summary.decay = min(min(tuning.alpha, stable) * clock.elapsed, 0.25)
    # One step moves the end of a stopping path by less than three steps' travel.
    speed = 0.0
    for i in range(len(plan.levers)):
        speed += plan.levers[i] * max(abs(commands.lower[i]), abs(commands.upper[i]))
    summary.influence = max(_LEAST_INFLUENCE, 3.0 * clock.hold * speed)
    summary.lookahead = tuning.delay + lag + _HEAD_START
