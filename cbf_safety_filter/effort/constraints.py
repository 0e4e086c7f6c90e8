"""The barriers and limits as linear constraints on the acceleration.

Braking as ddq = -dq / tau follows the straight line from q to the rest point r = q + tau dq, and
leaves r where it is. Under any other acceleration r moves at c = dq + tau ddq. So a barrier on r
has relative degree one, also at rest, and c = 0 always satisfies it. docs/theory.md has the rest.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.band import JointBand
from cbf_safety_filter.barriers.barrier_set import ALLOWANCE, BarrierSet
from cbf_safety_filter.barriers.joint_limits import limit_margins
from cbf_safety_filter.effort.prediction import Forecast
from cbf_safety_filter.effort.tuning import Tuning
from cbf_safety_filter.model.robot import Robot

STANDOFF = 0.002
"""Joint travel, rad or m, that is kept short of h = 0, for what the prediction misses."""

_RECOVERY_SPEED = 0.2  # rad/s or m/s, at which a broken barrier is restored
_SPEED_SHARE = 0.95  # of a speed limit; the rest is for what the prediction misses
_BAND_SHARE = 0.95  # of a band's half-width, likewise
_FLAT = 1e-5  # a shorter gradient is the rounding of a URDF's angles
_SHORT_LEVER = 0.02  # m/rad

_KNOT_SPACING = 0.04  # m; a knot watches this far, and leaves further shapes to the rest point
_MOST_KNOTS = 32  # on a longer path they spread out, and watch further
_REST_RANGE = 0.3  # m, and twice the distance in which alpha_e takes up the energy


class Rows(NamedTuple):
    """normals @ ddq >= floors, and the name of each row."""

    normals: Array
    floors: Array
    name: Callable[[int], str]


class JointLimits:
    """Position limits, the edges of bands, and speed limits."""

    def __init__(self, robot: Robot, bands: Sequence[JointBand], margin: float) -> None:
        self._robot = robot
        self._bands = bands
        margins = limit_margins(robot, margin)
        self._lower, self._upper = robot.lower + margins, robot.upper - margins
        axes = np.eye(len(robot.joint_names))
        band_axes = axes[[band.joint for band in bands]]
        self._speed_normals = np.vstack((axes, -axes))
        self._normals = np.vstack((axes, -axes, band_axes, -band_axes))
        self._speed_names = [f"{name} / speed limit" for name in robot.joint_names] * 2
        self._names = [
            f"{name} / {side} limit" for side in ("lower", "upper") for name in robot.joint_names
        ] + [band.name for band in bands] * 2

    def passed(self, position: Array) -> bool:
        """Tell whether a joint is beyond a position limit."""
        return bool(np.any((position < self._robot.lower) | (position > self._robot.upper)))

    def position_rows(self, forecast: Forecast, tuning: Tuning) -> Rows:
        """Keep the rest point within the limits and the bands.

        A band's two edges get a row each, since its own gradient vanishes in the middle, where a
        fast joint must already start to brake.
        """
        velocity, travel = forecast.velocity, tuning.braking_time * forecast.velocity
        rest = forecast.position + travel
        widths = np.array([band.half_width for band in self._bands])
        joints = [band.joint for band in self._bands]
        offsets = (
            np.array([band.offset(forecast.position) for band in self._bands]) + travel[joints]
        )
        inner = _BAND_SHARE * widths
        h = np.concatenate(
            (rest - self._lower, self._upper - rest, inner + offsets, inner - offsets)
        )
        rates = self._normals @ velocity
        floors = _least_rate(h, rates, tuning.alpha)
        if self._bands:
            mobility = np.diag(np.linalg.inv(tuning.metric(forecast.inertia)))[joints]
            band_h = widths**2 - np.array([np.minimum(offsets, 0), np.maximum(offsets, 0)]) ** 2
            edges = slice(2 * len(rest), None)
            floors[edges] = _within_energy(floors[edges], (band_h * mobility).ravel(), tuning)
        return Rows(self._normals, (floors - rates) / tuning.response_time, self._names.__getitem__)

    def speed_rows(self, forecast: Forecast, tuning: Tuning) -> Rows:
        """Let each speed approach its limit no faster than the loop's bandwidth."""
        limit, velocity = _SPEED_SHARE * self._robot.velocity_limit, forecast.velocity
        floors = -tuning.bandwidth * np.concatenate((limit + velocity, limit - velocity))
        return Rows(self._speed_normals, floors, self._speed_names.__getitem__)


class BrakingPath:
    """The barriers, sampled at the measured position and along the line to the rest point.

    Attributes:
        clearance: `FilterResult.clearance`.
        inside: Whether the robot is inside a margin.
        h, jacobian: The barriers at the measured position that bound the energy. Pairs of links do
            not, because some are always close.
    """

    def __init__(
        self, barriers: BarrierSet, position: Array, centre: Forecast, tuning: Tuning
    ) -> None:
        self._barriers, self._centre, self._tuning = barriers, centre, tuning
        self.clearance = barriers.clearance(position)
        travel = tuning.braking_time * centre.velocity
        length = float(barriers.levers @ np.abs(travel))
        count = min(math.ceil(length / _KNOT_SPACING) + 1, _MOST_KNOTS)
        fractions = np.arange(count + 1) / count
        barriers.knots.positions[: count + 1] = centre.position + fractions[:, None] * travel
        barriers.knots.positions[0] = position
        barriers.knots.ranges[:count] = max(_KNOT_SPACING, length / count)
        metric = tuning.metric(centre.inertia)
        sight = _REST_RANGE + float(centre.velocity @ metric @ centre.velocity) / tuning.alpha_e
        barriers.knots.ranges[count] = sight
        found = barriers.sample(count + 1, sight, tuning.braking_time + 1 / tuning.alpha)
        samples, jacobians = barriers.findings.samples[:found], barriers.findings.jacobians[:found]

        lengths = np.sqrt(np.einsum("ij,ij->i", jacobians, jacobians))
        now = samples["knot"] == 0
        self.inside = bool(np.any(samples["h"][now] < -ALLOWANCE))
        outside = now & ~samples["neighbours"]
        self.h, self.jacobian = samples["h"][outside], jacobians[outside]
        ahead = np.flatnonzero(~now & (lengths > _FLAT))
        self._samples, self._lengths = samples.take(ahead), lengths[ahead]
        self._normals = jacobians.take(ahead, axis=0) / self._lengths[:, None]
        self._fractions = fractions[self._samples["knot"]]

        # In joint travel, a hair of depth is a long way where the joints hardly move a pair. That
        # must not set the robot in motion, so a retreat counts only as far as it is of use.
        room = self._samples["h"] / self._lengths - STANDOFF
        use = self._lengths**2 / (self._lengths**2 + _SHORT_LEVER**2)
        self._room = np.maximum(room, use * room)

    def energy_barrier(self, velocity: Array, inertia: Array, total: bool) -> float:
        """Return the least alpha_e h - energy, with the total energy or that of approach."""
        metric, alpha_e = self._tuning.metric(inertia), self._tuning.alpha_e
        if total:
            return float(
                alpha_e * self.h.min(initial=math.inf) - 0.5 * velocity @ metric @ velocity
            )
        mobility = np.einsum("ij,ij->i", self.jacobian @ np.linalg.inv(metric), self.jacobian)
        approach = np.minimum(self.jacobian @ velocity, 0.0)
        energy = 0.5 * approach**2 / np.maximum(mobility, np.finfo(float).tiny)
        return float(np.min(alpha_e * self.h - energy, initial=math.inf))

    def least_h(self, velocity: Array) -> float:
        """Return the least barrier on the path, and at the end of each barrier's tangent."""
        tangents = self.h + self._tuning.braking_time * np.minimum(self.jacobian @ velocity, 0.0)
        ahead = self._samples["h"][~self._samples["neighbours"]]
        return float(min(ahead.min(initial=math.inf), tangents.min(initial=math.inf)))

    def rows(self, forecast: Forecast) -> Rows:
        """Keep every point of the path safe, and bound the energy of approach of its end.

        Barriers are divided by the length of their gradient, so they are in units of joint travel.
        """
        tuning, normals, fractions = self._tuning, self._normals, self._fractions
        times = tuning.braking_time * fractions
        rates, closing = normals @ forecast.velocity, self._samples["closing"] / self._lengths
        h = self._room - times * closing
        h += normals @ (forecast.position - self._centre.position)
        h += times * (normals @ (forecast.velocity - self._centre.velocity))

        # A point short of the end moves at (1 - fraction) dq + fraction c. It may always slide
        # along the path as it does under braking, and it needs no lower gain than braking has.
        at_end = fractions == 1.0
        alpha = np.where(at_end, tuning.alpha, max(tuning.alpha, 1 / tuning.braking_time))
        own = _least_rate(h, rates, alpha)
        mobility = np.linalg.inv(tuning.metric(forecast.inertia))
        bounded = at_end & ~self._samples["neighbours"]
        ends = normals[bounded]
        room = (h * self._lengths)[bounded] * np.einsum("ij,ij->i", ends @ mobility, ends)
        own[bounded] = _within_energy(own[bounded], room, tuning)
        own += closing
        floors = np.minimum((own - (1 - fractions) * rates) / fractions, np.maximum(own, 0.0))
        return Rows(normals, (floors - rates) / tuning.response_time, self._name)

    def _name(self, row: int) -> str:
        return self._barriers.name(self._samples[row])


def _least_rate(h: Array, rates: Array, alpha: Array | float) -> Array:
    """-alpha h, but a broken barrier asks for no more than twice the braking and a slow retreat."""
    return np.minimum(-alpha * h, _RECOVERY_SPEED + np.maximum(-rates, 0.0))


def _within_energy(floors: Array, h_times_mobility: Array, tuning: Tuning) -> Array:
    """Raise `floors` to the approach speed at which D_h dh^2 / 2 = alpha_e h."""
    return np.maximum(floors, -np.sqrt(2 * tuning.alpha_e * np.maximum(h_times_mobility, 0.0)))
