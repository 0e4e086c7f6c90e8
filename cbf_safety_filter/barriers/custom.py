"""Barriers of your own: any h(q) with its gradient."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.knots import Knots
from cbf_safety_filter.barriers.samples import ALLOWANCE, Samples, add_sample
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.geometry.matrices import copy
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.prediction import Paths


class Barrier(Protocol):
    """A smooth function of the joint positions that the filter keeps non-negative.

    It is called several times a step, also at predicted positions, so it must keep no state.
    `margin` does not apply to it: build your own into h.
    """

    @property
    def name(self) -> str:
        """What `FilterResult.limiting` calls it."""

    def evaluate(self, position: Array) -> tuple[float, Array]:
        """Return h and dh/dq, in `SafetyFilter.joint_names` order."""


class EndEffectorSphere:
    """The paper's Example 1: h = |x - center|^2 - radius^2 in m^2, x being a link's origin."""

    def __init__(self, robot: Robot, link: str, center: Sequence[float], radius: float) -> None:
        robot.frame_id(link)  # refuses an unknown link now, and not in a step
        self.name = f"{link} / sphere"
        self._robot = robot
        self._link = link
        self._center = np.array(center, dtype=np.float64)
        self._radius = radius

    def evaluate(self, position: Array) -> tuple[float, Array]:
        """Return h and dh/dq."""
        offset = self._robot.frame_position(position, self._link) - self._center
        gradient = 2.0 * offset @ self._robot.frame_jacobian(position, self._link)
        return float(offset @ offset) - self._radius**2, gradient


class CustomBarrier:
    """The kind that one `Barrier` makes."""

    def __init__(self, barrier: Barrier, size: int) -> None:
        h, gradient = barrier.evaluate(np.zeros(size))
        if np.ndim(h) != 0 or np.shape(gradient) != (size,):
            raise ParameterError(
                f"Barrier '{barrier.name}' must return a number and a gradient of {size} values."
            )
        self._barrier = barrier

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Sample at every knot."""
        for knot in range(knots.search["count"][0]):
            h, gradient = self._barrier.evaluate(knots.positions[knot].copy())
            gradient = np.array(gradient, np.float64)
            if not (math.isfinite(h) and np.isfinite(gradient).all()):
                raise ValueError(f"barrier '{self._barrier.name}' returned a non-finite value")
            if gradient.shape != samples.jacobians.shape[1:]:  # a kernel checks no bounds
                raise ValueError(f"barrier '{self._barrier.name}' changed its gradient's length")
            _record(knots.places, knot, float(h), gradient, samples)

    def load_kernel(self, knots: Knots, samples: Samples) -> None:
        """Compile ahead of a step, which then discards the sample."""
        _record(knots.places, 0, math.inf, np.zeros(samples.jacobians.shape[1]), samples)

    def names(self, sample: np.void) -> tuple[str, ...]:
        """Return the barrier's name."""
        return (self._barrier.name,)


@pinned
@kernel
def _record(places: Records, knot: int, h: float, gradient: Array, samples: Samples) -> None:
    index = add_sample(samples, 0, 0, places[knot].node, places[knot].fraction, h - ALLOWANCE)
    if index >= 0:
        samples.records[index].clearance, samples.records[index].energy = h, 0.0
        copy(samples.jacobians[index], gradient)
