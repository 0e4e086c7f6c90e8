"""Decide from their geometry which link pairs to keep apart, and by how much."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbf_safety_filter.model.link_pair import LinkPair, Zone

Pair = tuple[str, str]

APART = 0.004  # m: the gap from which a pose counts as one that the arm should reach

_POSES = 512
_SPARED = 0.95  # the share of apart poses that a margin must leave within reach
_RESERVE = 0.001  # m: the filter keeps up to this much more than a margin
_HARDLY_EVER = 0.05  # of all poses
_OFTEN_NEAR = 0.1  # m: a pair that is usually further apart costs little to watch
_ZONE_GAP = 0.021  # m: enough for the default margin
_SEARCH_ROUNDS = 6
_SEARCHED = 16  # poses, from each of which a round tries as many again


@dataclass(frozen=True)
class Verdict:
    """What becomes of a pair.

    Attributes:
        ignored: Why it is left out; empty if it is kept apart.
        unprotected: It is left out although it may touch in some poses and not in others.
        margin_cap: The largest margin to apply to it, m.
        zones: Where it need not be watched.
    """

    ignored: str = ""
    unprotected: bool = False
    margin_cap: float = 0.0
    zones: Sequence[Zone] = ()


def judge_pair(pair: LinkPair) -> Verdict:
    """Return the verdict on a pair that nothing else rules out."""
    values = pair.chain.spread(_POSES)
    gaps = pair.gaps(values)
    if gaps.min() > 0 and pair.never_touch():
        return Verdict("never touch")
    if not gaps.any():
        return Verdict("always touch")
    apart = gaps[gaps > APART]
    if len(apart) <= _HARDLY_EVER * _POSES:
        return Verdict(f"nearly always within {APART * 1000:g} mm", unprotected=True)
    # Links that always pass close to each other get half their usual gap as room to move in.
    widest = min(float(np.quantile(apart, 1 - _SPARED)), float(np.median(apart)) / 2)
    zone_gap = min(widest, _ZONE_GAP) + _RESERVE
    near = values[gaps < zone_gap + _RESERVE]
    is_often_near = np.median(apart) < _OFTEN_NEAR
    zones = pair.free_zones(zone_gap, near) if is_often_near else []
    return Verdict(margin_cap=widest - _RESERVE, zones=zones)


def can_collide(pair: LinkPair) -> bool:
    """Tell whether a search finds the links in contact, although they are often apart."""
    chain, random = pair.chain, np.random.default_rng(0)
    values = chain.spread(_POSES)
    gaps = pair.gaps(values)
    if np.mean(gaps > APART) <= _HARDLY_EVER:
        return False
    for round_ in range(_SEARCH_ROUNDS):
        if gaps.min() <= 0:
            break
        nearest = np.repeat(values[np.argsort(gaps)[:_SEARCHED]], _SEARCHED, axis=0)
        spread = 0.15 * 0.6**round_ * (chain.upper - chain.lower)
        values = np.clip(random.normal(nearest, spread), chain.lower, chain.upper)
        gaps = pair.gaps(values)
    return bool(gaps.min() <= 0)
