"""The closed loop that tests, campaigns and tools share: measure, filter, send, advance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.result import FilterResult, Status
from cbf_safety_filter.sim.plants import Plant
from cbf_safety_filter.sim.trace import Trace, TraceRecorder

if TYPE_CHECKING:
    from cbf_safety_filter.filter import SafetyFilter

Nominal = Callable[[Array, Array, float], Array]
"""Position, velocity and time in; the wished command out."""

Sensor = Callable[[Array, Array], tuple[Array, Any]]
"""The true position and velocity in; the measured ones out. The velocity may be None."""

OtherJoints = Callable[[float], Mapping[str, float]]
"""Time in; the positions of joints outside the state, such as a gripper's, out."""


class Run(NamedTuple):
    """A finished simulation.

    Attributes:
        trace: What the filter saw and did at each control step.
        times: (k,) s, at the start and after each of the plant's integration steps.
        path: (k, n) true positions at those times. Judge contact and limits on these.
    """

    trace: Trace
    times: Array
    path: Array


def simulate(
    safety: SafetyFilter,
    plant: Plant,
    nominal: Nominal,
    duration: float,
    *,
    filtered: bool = True,
    sensor: Sensor | None = None,
    other_joints: OtherJoints | None = None,
) -> Run:
    """Run the loop at the filter's rate for `duration` seconds, from the plant's present state.

    Nothing is reset, so a second call carries on from the first. With `filtered` false, the
    nominal goes straight to the plant.
    """
    rate = safety.parameters.rate
    recorder = TraceRecorder.of(safety)
    waypoints = [(plant.time, plant.position)]
    for _ in range(round(duration * rate)):
        t, position, velocity = plant.time, plant.position, plant.velocity
        if sensor is not None:
            position, velocity = sensor(position, velocity)
        if other_joints is not None:
            safety.set_other_joints(other_joints(t))
        wish = nominal(position, velocity, t)
        result = (
            safety.step(position, velocity, wish, t) if filtered else FilterResult(wish, Status.OK)
        )
        recorder.add(t, position, velocity, wish, result)
        plant.send(result.command)
        waypoints += plant.advance(1.0 / rate)
    times, path = zip(*waypoints, strict=True)
    return Run(recorder.finish(), np.array(times), np.array(path))
