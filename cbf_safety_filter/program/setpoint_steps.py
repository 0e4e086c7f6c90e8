"""Bound what one step of a position command can do to joints of unequal lag.

Along a wall, the quick joints may reach their setpoints while the slow ones have yet to. The rows
count that loss, but not how the next rate adds to it, and the end of the path never shows it. It
is not linear in the rate, so it is bounded after the program.
"""

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.samples import Samples
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.prediction import Prediction
from cbf_safety_filter.program.barrier_rows import unequal_lags
from cbf_safety_filter.program.rows import NOBODY

_CREEP = 0.01  # m/s of loss that is always allowed, so that a pair inside its margin can leave


@pinned
@kernel
def shorten_step(prediction: Prediction, samples: Samples, rate: Array) -> int:
    """Draw `rate` towards x_b until no pair can lose half its margin. Return the one that asked."""
    paths, braking = prediction.paths, prediction.choices.braking
    time = 0.5 * min(prediction.timing[0].reaction, paths.nodes[paths.starts[1] - 1].time)
    share, owner, least_room = 1.0, NOBODY, _CREEP * prediction.timing[0].elapsed
    for index in range(samples.tally[0].found):
        sample, towards, away = samples.records[index], 0.0, 0.0
        for i in range(len(rate)):
            gain = time * samples.jacobians[index, i] * (rate[i] - braking[i])
            towards, away = towards + max(-gain, 0.0), away + max(gain, 0.0)
        room = sample.h + 0.5 * sample.margin
        room = max(room - unequal_lags(paths, sample, samples.jacobians[index]), least_room)
        if sample.margin > 0.0 and share * min(towards, away) > room:
            share, owner = room / min(towards, away), index
    for i in range(len(rate) if owner != NOBODY else 0):
        rate[i] = braking[i] + share * (rate[i] - braking[i])
    return owner
