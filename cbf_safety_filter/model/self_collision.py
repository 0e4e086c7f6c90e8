"""Decide from their geometry which link pairs to keep apart, and by how much."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model import meshes
from cbf_safety_filter.model.capsules import Cover
from cbf_safety_filter.model.link_pair import Body, LinkPair

Pair = tuple[str, str]

APART = 0.008  # m: the real gap from which a pose counts as one that the arm should reach
LEAST_GAP = 0.004  # m: capsules are kept at least this far apart, whatever the margin

_FILTER_RESERVE = 0.002  # m: the filter keeps this much more than the margin
_POSES = 256
_SPARED = 0.95  # the share of apart poses that a margin must leave within reach
_HINDERED = 0.88  # with a smaller share left at LEAST_GAP, the capsules are fitted closer
_HARDLY_EVER = 0.05  # of all poses
_REFITS = 2


@dataclass(frozen=True)
class Verdict:
    """What becomes of a pair.

    Attributes:
        ignored: Why it is left out; empty if it is kept apart.
        unprotected: It is left out although it may touch in some poses and not in others.
        margin_cap: The largest margin to apply to it, m.
        reachable: The share of its apart poses that the capsules permit at the least margin.
    """

    ignored: str = ""
    unprotected: bool = False
    margin_cap: float = 0.0
    reachable: float = 1.0


def judge_pairs(pairs: Mapping[Pair, LinkPair], tolerance: float) -> dict[Pair, Verdict]:
    """Return a verdict on each pair. Bodies whose capsules are in the way get a closer cover."""
    verdicts: dict[Pair, Verdict] = {}
    apart: dict[Pair, Array] = {}
    for names, pair in pairs.items():
        poses = pair.chain.poses(pair.chain.spread(_POSES)).second
        gaps = _least_gaps(pair, poses)
        lowest = poses[gaps.argmin()]
        touches = gaps.min() <= 0 and pair.within(lowest, 0.0)
        is_hindered = np.mean(gaps >= LEAST_GAP) < _HINDERED
        if not touches and pair.never_touch(patience=4 if is_hindered else 1):
            verdicts[names] = Verdict("never touch")
            continue
        free = [
            gap > APART or not pair.within(at, APART) for at, gap in zip(poses, gaps, strict=True)
        ]
        if np.mean(free) > _HARDLY_EVER:
            apart[names] = poses[free]
        else:
            verdicts[names] = _always_close(pair, poses)

    _fit_closer([(pairs[names], poses) for names, poses in apart.items()], tolerance)
    verdicts.update({names: _measure(pairs[names], poses) for names, poses in apart.items()})
    return {names: verdicts[names] for names in pairs}


def _least_gaps(pair: LinkPair, poses: Array) -> Array:
    return pair.capsule_gaps(poses).min(axis=(1, 2))


def _always_close(pair: LinkPair, poses: Array) -> Verdict:
    if all(pair.within(pose, 0.0) for pose in poses):
        return Verdict("always touch")
    return Verdict(f"nearly always within {APART * 1000:g} mm", unprotected=True)


def _measure(pair: LinkPair, apart: Array) -> Verdict:
    gaps = _least_gaps(pair, apart)
    # Links that always pass close to each other get half their usual gap as room to move in.
    widest = max(min(float(np.quantile(gaps, 1 - _SPARED)), float(np.median(gaps)) / 2), LEAST_GAP)
    return Verdict(margin_cap=widest - _FILTER_RESERVE, reachable=float(np.mean(gaps >= LEAST_GAP)))


def _fit_closer(apart: list[tuple[LinkPair, Array]], tolerance: float) -> None:
    """Refit the links of hindered pairs, so that their capsules stay out of the gap between."""
    from cbf_safety_filter.model.fitting import fit_capsules  # loads SciPy
    from cbf_safety_filter.model.solid import Solid

    solids: dict[Body, Solid] = {}
    given_room: set[LinkPair] = set()
    for _ in range(_REFITS):
        hindered = {pair: at for pair, at in apart if _measure(pair, at).reachable < _HINDERED}
        bodies = dict.fromkeys(body for pair in hindered for body in (pair.first, pair.second))
        solids |= {b: Solid(meshes.triangles(b.collisions)) for b in bodies if b not in solids}
        for pair in [pair for pair in hindered if pair not in given_room]:
            given_room.add(pair)
            poses = _wider_poses(pair, hindered[pair])
            first, second = solids[pair.first], solids[pair.second]
            first.make_room(second, poses, 1.5 * LEAST_GAP, tolerance)
            second.make_room(first, np.linalg.inv(poses).astype(float), 1.5 * LEAST_GAP, tolerance)
        for body in bodies:
            if body.cover.overshoot > 0:
                body.cover = Cover(*fit_capsules(solids[body], tolerance, body.cover.axes))


def _wider_poses(pair: LinkPair, poses: Array) -> Array:
    """Leave out the narrowest poses: to spare them as well would take many more capsules."""
    poses = poses[np.argsort(_least_gaps(pair, poses))]
    real = np.array([pair.real_gap(pose) for pose in poses])
    return poses[real >= 0.9 * np.quantile(real, 0.25)]
