"""The stretches of a run in which the filter did something other than pass the nominal."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.result import Status
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.supervision.faults import NodeStatus

KINDS = {
    "barrier": ("Barrier acts", "#f0a30a"),
    "limit": ("Speed, acceleration or effort limit", "#7d9fc9"),
    "fault": ("Fault or stop", "#d93a3a"),
}
"""The label and colour of each kind of intervention."""

_KIND_OF: dict[str, str] = {
    "": "",
    Status.OK.value: "",
    NodeStatus.NOMINAL_SILENT.value: "",
    Status.LIMITED.value: "limit",
    Status.FILTERED.value: "barrier",
    Status.BLOCKED.value: "barrier",
    Status.RECOVERING.value: "barrier",
}


class Episode(NamedTuple):
    """The steps from `first` to before `last`, which share a status and a limiting constraint.

    `start` and `end` are seconds from the start of the run. `kind` is a key of KINDS, or empty.
    """

    first: int
    last: int
    start: float
    end: float
    status: str
    limiting: str
    kind: str


def find_episodes(trace: Trace) -> list[Episode]:
    """Split the whole run. A status that this release does not know counts as a fault."""
    time = np.append(trace.time, trace.time[-1]) - trace.time[0]
    episodes, first = [], 0
    for (status, limiting), steps in groupby(zip(trace.status, trace.limiting, strict=True)):
        last = first + sum(1 for _ in steps)
        span, kind = time[[first, last]].tolist(), _KIND_OF.get(status, "fault")
        episodes.append(Episode(first, last, span[0], span[1], status, limiting, kind))
        first = last
    return episodes
