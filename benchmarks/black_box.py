"""Records a soak from the robot's side, so that a violation can be explained afterwards."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.result import FilterResult
from cbf_safety_filter.sim.trace import TraceRecorder
from testbed.dds.cell import Cell, values_of

_BEFORE, _AFTER = 6.0, 2.0  # s kept around a violation


class BlackBox:
    """Notes each command that reaches the plant, with the true state and the latest status.

    Attributes:
        events: The plant's time and the name of each fault that was caused.
    """

    def __init__(self, cell: Cell, parameters: Parameters) -> None:
        self._cell, self._parameters = cell, parameters
        self._steps: list[tuple] = []
        self.events: list[tuple[float, str]] = []
        self._send, cell.plant.send = cell.plant.send, self._record

    def save(self, t: float, path: Path) -> str:
        """Write the trace around time `t` for `report`, and return what led up to it."""
        robot = self._cell.plant.robot
        names = robot.joint_names
        recorder = TraceRecorder(names, names, robot.description.xml, self._parameters)
        for now, position, velocity, command, status in self._steps:
            if t - _BEFORE <= now <= t + _AFTER:
                values = values_of(status) if status else {}
                word = status.message if status else ""
                result = FilterResult(command, word, values.get("limiting", ""))
                recorder.add(now, position, velocity, None, result)
        trace = recorder.finish()
        path.parent.mkdir(parents=True, exist_ok=True)
        trace.save(path)
        arrivals = np.append(trace.time[trace.time < t], t)
        gaps = np.diff(arrivals, prepend=arrivals[0])
        faults = (f"{name} at {at:.2f} s" for at, name in self.events if t - _BEFORE <= at <= t)
        return (
            f"Trace: {path}. Faults before it: {', '.join(faults) or 'none'}. The longest wait for "
            f"a command was {1e3 * gaps.max():.0f} ms, until {arrivals[gaps.argmax()]:.2f} s."
        )

    def _record(self, command: ArrayLike) -> None:
        plant, statuses = self._cell.plant, self._cell.statuses
        status = statuses[-1] if statuses else None
        self._steps.append((plant.time, plant.position, plant.velocity, command, status))
        self._send(command)
