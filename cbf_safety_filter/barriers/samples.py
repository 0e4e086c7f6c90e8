"""What every kind of barrier hands to the program: samples of h and its gradient."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.knots import Knots
from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.geometry.vectors import store
from cbf_safety_filter.prediction import Paths

ALLOWANCE = 0.00075
"""Added to every margin, m, so that the errors of sampling and linearising stay outside it."""

SAMPLE = np.dtype(
    [
        # Which barrier. A kind gives `link` and `other` their meaning, and keeps a pair together.
        ("kind", np.int64),
        ("link", np.int64),
        ("other", np.int64),
        # Where: `fraction` of the way from a node of the paths to the next. Both are 0 at present.
        ("node", np.int64),
        ("fraction", np.float64),
        ("h", np.float64),
        ("tolerance", np.float64),  # how far h may fall below zero with no harm
        ("margin", np.float64),  # and how far before a contact, or a limit
        ("sight", np.float64),  # the h beyond which the barrier would not be sampled
        ("closing", np.float64),  # how fast h falls while the state stands still
        ("clearance", np.float64),  # for `FilterResult.clearance`; infinite if it does not count
        ("energy", np.float64),  # allowed at h = 0, J; infinite for a barrier with no energy term
        ("broken", np.bool_),  # the state is one to recover from
        ("restored", np.bool_),  # a broken barrier is led back to zero, and not merely held
        ("point", np.float64, 3),  # of a pair of shapes: on the link
        ("normal", np.float64, 3),  # from the other shape to the link; else zero
    ],
    align=True,
)

_TALLY = np.dtype(
    [
        ("kind", np.int64),  # that is now sampling
        ("found", np.int64),  # may exceed the room
        ("watched", np.float64),  # at present, obstacles up to this h count whatever the sight
    ],
    align=True,
)


@by_reference
class Samples(NamedTuple):
    """The first `tally.found` of `records`, and dh/dq for each. `tally` holds one record."""

    tally: Records
    records: Records
    jacobians: Array


class BarrierKind(Protocol):
    """A family of barriers, such as the joint limits."""

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Add a sample wherever a barrier is within its sight, at the knots or at the nodes."""

    def names(self, sample: np.void) -> tuple[str, ...]:
        """Return the parts of a sample's name, such as ("forearm", "table")."""


def new_samples(size: int, room: int) -> Samples:
    """Return `room` for the samples of a state of `size` joints."""
    return Samples(np.zeros(1, _TALLY), np.zeros(room, SAMPLE), np.zeros((room, size)))


@kernel
def add_sample(
    samples: Samples, link: int, other: int, node: int, fraction: float, h: float
) -> int:
    """Count a sample and return its index, or -1 if there is no room.

    Its gradient is zero. It stands still, is always in sight, unreported and has no energy term.
    """
    tally = samples.tally[0]
    index: int = tally.found
    tally.found += 1
    if index >= len(samples.records):
        return -1
    sample = samples.records[index]
    sample.kind, sample.link, sample.other = tally.kind, link, other
    sample.node, sample.fraction, sample.h = node, fraction, h
    sample.tolerance = sample.margin = ALLOWANCE
    sample.sight = sample.clearance = sample.energy = np.inf
    sample.closing, sample.broken, sample.restored = 0.0, h < -ALLOWANCE, False
    store(sample.normal, (0.0, 0.0, 0.0))
    for i in range(samples.jacobians.shape[1]):
        samples.jacobians[index, i] = 0.0
    return index


@kernel
def is_present(sample: Any) -> bool:
    """Tell whether a sample is of the measured state."""
    return bool(sample.node == 0 and sample.fraction == 0.0)
