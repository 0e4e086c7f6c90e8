"""How fast barriers may fall in this step, and so how far they must be looked for."""

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.body import Body
from cbf_safety_filter.barriers.knots import Knots, lay_knots
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.prediction import Prediction
from cbf_safety_filter.program.energy import Energy, weigh_motion

_LARGEST_DECAY = 0.25
_SAFETY_FACTOR = 1.5  # on how far one command can move the paths


@pinned
@kernel
def look_ahead(
    prediction: Prediction, alpha: float, body: Body, levers: Array, energy: Energy, knots: Knots
) -> float:
    """Write `energy` and `knots`. Return gamma, the share of a small H that the step may take.

    Safety needs a sight beyond what one command, and joints of unequal lag, can take. The part
    that grows with speed starts the braking early, which leaves room for errors in the model.
    """
    timing, paths, motion = prediction.timing[0], prediction.paths, prediction.motion
    decay: float = min(min(alpha, timing.fastest_decay) * timing.elapsed, _LARGEST_DECAY)
    weigh_motion(motion, prediction.choices, energy)
    search = knots.search[0]
    search.lookahead = timing.lookahead
    search.window, search.beyond = energy.terms[0].measured, energy.terms[0].most
    furthest = 0.0
    for i in range(len(levers)):
        overrun, speed = 0.0, max(abs(motion.measured[i]), abs(motion.expected[0, i]))
        for node in range(len(paths.nodes)):
            if paths.nodes[node].final:
                overrun = max(overrun, abs(paths.overruns[node, i]))
        knots.leeway[i], knots.overruns[i] = _SAFETY_FACTOR * paths.leeway[i], overrun
        needed = knots.leeway[i] + 0.5 * overrun
        furthest += levers[i] * needed
        knots.reach[i] = needed + 0.5 * speed / alpha
        taken = paths.leeway[i] + abs(motion.sinking[i]) * timing.elapsed
        knots.joint_sights[i] = taken / decay
    lay_knots(paths, body, levers, furthest, knots)
    return decay
