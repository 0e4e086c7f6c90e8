"""The paper's Example 1: the kinematic barrier is safe only while alpha is small."""

import functools
import math
from collections.abc import Callable, Sequence

from cbf_safety_filter.tools.paper.outcome import Outcome, mark_boundary, two_plots
from cbf_safety_filter.tools.paper.reach import COLUMNS, IN_AND_OUT, Reach, kinematic_reach

_RATE, _DURATION = 500.0, 2.5
_RESOLUTION = 1.02  # the ratio at which the search for the threshold ends


def run(alphas: Sequence[float] = (0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0)) -> Outcome:
    """Run once for each alpha, in rising order, and search for the one that just touches."""
    reach = functools.cache(functools.partial(kinematic_reach, IN_AND_OUT, _DURATION, _RATE))
    title = "1. The kinematic barrier over alpha"
    figure, over_time, least = two_plots(
        title, ("Time, s", "Clearance, mm"), ("alpha, 1/s", "Least clearance, mm")
    )
    for alpha in alphas:
        over_time.plot(reach(alpha).times, reach(alpha).clearance, label=f"alpha = {alpha:g}")
    over_time.legend(frameon=False, fontsize="small", loc=(0.76, 0.1))
    least.semilogx(alphas, [reach(alpha).clearance.min() for alpha in alphas], "o-")
    least.set_xticks(alphas, [f"{alpha:g}" for alpha in alphas])
    mark_boundary(over_time, 0.0)
    mark_boundary(least, 0.0)

    threshold = _threshold(reach, alphas)
    finding = "These values of alpha are all safe or all unsafe."
    if threshold is not None:
        finding = f"The tool stays outside the sphere up to alpha = {threshold:.1f}/s."
        least.axvline(threshold, color="grey", linewidth=0.8)
    return Outcome(
        title,
        f"Lemma 2 as printed, at {_RATE:g} Hz. The path turns at a point inside the sphere.",
        [("alpha, 1/s", *COLUMNS), *((f"{a:g}", *reach(a).cells()) for a in alphas)],
        finding,
        figure,
    )


def _threshold(reach: Callable[[float], Reach], alphas: Sequence[float]) -> float | None:
    """Bisect between the first unsafe alpha and the one before it."""
    unsafe = min((a for a in alphas if reach(a).clearance.min() < 0), default=None)
    if unsafe is None or unsafe == alphas[0]:
        return None
    safe = max(alpha for alpha in alphas if alpha < unsafe)
    while unsafe / safe > _RESOLUTION:
        middle = math.sqrt(safe * unsafe)
        safe, unsafe = (safe, middle) if reach(middle).clearance.min() < 0 else (middle, unsafe)
    return safe
