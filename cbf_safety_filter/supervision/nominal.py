"""The latest nominal command, for as long as it holds."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import suggest
from cbf_safety_filter.result import Status
from cbf_safety_filter.supervision.faults import Fault, NodeStatus


class Nominal:
    """Each message replaces the one before. A bad one leaves no command, not the old one.

    `joints` are the commanded ones, and `known` all that a message may name.

    Attributes:
        resting: What leaves each joint at rest. Keep it up to date under position commands.
    """

    def __init__(self, joints: Sequence[str], known: Iterable[str], timeout: float) -> None:
        self.resting: Array | None = np.zeros(len(joints))
        self._index = {name: index for index, name in enumerate(joints)}
        self._known = set(known)
        self._timeout = timeout
        self._silent = Fault(NodeStatus.NOMINAL_SILENT, f"No nominal command in {timeout:g} s.")
        self._latest: Array | Fault = self._silent
        self._seen = -math.inf

    def read(self, values: Sequence[float], now: float) -> None:
        """Take one value for each commanded joint, in their order."""
        if len(values) != len(self._index):
            self.refuse(f"has {len(values)} values for {len(self._index)} joints.", now)
        else:
            self._take(values, now)

    def read_named(self, names: Sequence[str], values: Sequence[float], now: float) -> None:
        """Take values by name. Joints left out rest; the URDF's other joints are skipped."""
        unknown = [name for name in names if name not in self._known]
        if unknown:
            self.refuse(f"names '{unknown[0]:.80}'. {suggest(unknown[0][:80], self._index)}", now)
        elif names and self._index.keys().isdisjoint(names):
            return  # meant for the gripper or the other arm
        elif len(names) != len(values):
            self.refuse(f"has {len(values)} values for {len(names)} names.", now)
        elif len(set(names)) != len(names):
            self.refuse("names a joint twice.", now)
        elif self.resting is not None:  # else there is no state, and so no use for a nominal
            given = dict(zip(names, values, strict=True))
            rests = zip(self._index, self.resting.tolist(), strict=True)
            self.read([given.get(name, rest) for name, rest in rests], now)

    def refuse(self, reason: str, now: float) -> None:
        """Take a message that cannot be used. `reason` continues "The nominal"."""
        self._latest, self._seen = Fault(Status.INVALID_NOMINAL, f"The nominal {reason}"), now

    def current(self, now: float) -> Array | Fault:
        """Return the latest message's values, or why there are none."""
        return self._latest if now - self._seen <= self._timeout else self._silent

    def command(self, position: Array, velocity: Array, now: float) -> Array | Fault:
        """Return the command for an arm in this state, or why there is none."""
        return self.current(now)

    def _take(self, values: Sequence[float], now: float) -> None:
        if all(map(math.isfinite, values)):
            self._latest, self._seen = np.array(values, dtype=np.float64), now
        else:
            self.refuse("is not finite.", now)
