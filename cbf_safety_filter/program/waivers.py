"""The depth that each pair inside its margin is let off.

Being inside a margin is no reason to move. A pair that is found there, because it started so or
something came near, has its margin lowered to where it is, and regains it as it leaves. A waiver
is remembered and never grows, or noise would ratchet the pair through its margin.
"""

from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Records
from cbf_safety_filter.compiled import kernel

_ROOM = 256  # pairs. Any more are only held where they are

_WAIVER = np.dtype(
    [
        *((name, np.int64) for name in ("kind", "link", "other")),
        ("depth", np.float64),
        ("steps_left", np.int64),  # it lapses once its pair is outside the margin for a step
    ],
    align=True,
)


def new_waivers() -> Records:
    """Return room for the waivers."""
    return np.zeros(_ROOM, _WAIVER)


@kernel
def age_waivers(waivers: Records) -> None:
    """Begin a step."""
    for index in range(len(waivers)):
        waivers[index].steps_left = max(waivers[index].steps_left - 1, 0)


@kernel
def waived_depth(sample: Any, depth: float, waivers: Records) -> float:
    """Return, and remember, what the pair of `sample` is let off when it is `depth` inside."""
    if depth <= 0.0 or sample.restored:
        return 0.0
    # A little more than the depth, so that a motion which keeps the gap meets no resistance.
    present = depth + min(0.5 * sample.tolerance, max(0.25 * (sample.margin - depth), 0.0))
    slot, granted = -1, 0.0
    for index in range(len(waivers)):
        if not waivers[index].steps_left:
            slot = index
        elif same_pair(waivers[index], sample):
            slot, granted = index, waivers[index].depth
            break
    if granted == 0.0 and depth <= sample.tolerance:
        return 0.0
    granted = min(granted, present) if granted else present
    if slot < 0:
        granted = 0.0
    else:
        waiver = waivers[slot]
        waiver.kind, waiver.link, waiver.other = sample.kind, sample.link, sample.other
        waiver.depth, waiver.steps_left = granted, 2
    # Deeper than that, the pair stays a tolerance short: it is held, and led back if it moves.
    return float(max(granted, depth - sample.tolerance))


@kernel
def same_pair(a: Any, b: Any) -> bool:
    """Tell whether two samples, or waivers, are of one barrier."""
    return bool(a.kind == b.kind and a.link == b.link and a.other == b.other)
