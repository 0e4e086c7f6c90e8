"""Fit a delay, a first-order lag and a gain to one joint's response.

The model's velocity is compared with the measured one (an output-error fit), so noise on the
measurement does not bias it, and nothing is resampled, so the delay need be no whole number of
periods. With v the velocity and u the command:

    lag dv/dt + v = gain u(t - delay) + sum_i weight_i load_i(t)
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.tools.bags import Signal, latest

MAX_DELAY = 0.5
MAX_LAG = 2.0
_LEAST_LAG = 1e-4
_MAX_SAMPLES = 30_000
_BLOCKS = 20
_START_DELAYS = (0.004, 0.015, 0.04, 0.1, 0.25)
_START_LAGS = (0.005, 0.03, 0.15)


class Estimate(NamedTuple):
    """A fitted value and its standard error."""

    value: float
    error: float

    @property
    def high(self) -> float:
        """Two standard errors above the value."""
        return self.value + 2.0 * self.error


class JointFit(NamedTuple):
    """One joint's fitted response.

    Attributes:
        delay: s.
        lag: s.
        gain: Steady velocity for each unit of command; 1 for a servo that follows.
        weights: One for each load.
        residual: Root mean square of what the model leaves unexplained, rad/s or m/s.
        explained: The share of the velocity's variance that the model explains.
    """

    delay: Estimate
    lag: Estimate
    gain: Estimate
    weights: list[Estimate]
    residual: float
    explained: float


def lagged(signal: Signal, lag: float, time: Array) -> Array:
    """Return the exact response of a first-order lag, settled at the signal's first value.

    Each step of the signal leaves a decaying exponential. Their running sums are taken over
    logarithms, rises and falls apart, because exp(t / lag) overflows within seconds.
    """
    steps = np.diff(signal.values, prepend=signal.values[0])
    index = np.maximum(latest(signal.time, time), 0)
    age = np.maximum(time, signal.time[0]) / lag
    response = signal.values[index]
    for sign in (1.0, -1.0):
        sizes = np.log(np.maximum(sign * steps, 1e-300)) + signal.time / lag
        response = response - sign * np.exp(np.logaddexp.accumulate(sizes)[index] - age)
    return response


def fit_joint(
    command: Signal,
    velocity: Signal,
    loads: tuple[Signal, ...] = (),
    tied_weight: Callable[[float], float] | None = None,
) -> JointFit:
    """Fit the model above. `tied_weight` gives the only load's weight from the lag."""
    time, measured = _liveliest(command, velocity)
    command, *spans = (_span(signal, time) for signal in (command, *loads))

    def terms(delay: float, lag: float) -> tuple[Array, Array]:
        """Return the terms of unknown weight, and what they should add up to."""
        columns = [lagged(command, lag, time - delay), *(lagged(s, lag, time) for s in spans)]
        target = measured - tied_weight(lag) * columns.pop() if tied_weight else measured
        # The last term absorbs the motion that was under way when the recording began.
        return np.column_stack([*columns, np.exp((time[0] - time) / lag)]), target

    def misfit(timing: Array) -> Array:
        columns, target = terms(*timing)
        return columns @ np.linalg.lstsq(columns, target, rcond=None)[0] - target

    starts = [np.array([delay, lag]) for delay in _START_DELAYS for lag in _START_LAGS]
    start = min(starts, key=lambda timing: float(np.sum(misfit(timing) ** 2)))
    bounds = ([0.0, _LEAST_LAG], [MAX_DELAY, MAX_LAG])
    timing = least_squares(misfit, start, bounds=bounds, x_scale=0.01, ftol=1e-6, xtol=1e-6).x

    columns, target = terms(*timing)
    weights = np.linalg.lstsq(columns, target, rcond=None)[0]
    residuals = columns @ weights - target
    slopes = []
    period = float(np.median(np.diff(time)))  # a smaller change may fall between two samples
    for change in np.diag([period, period]):
        moved, moved_target = terms(*(timing + change))
        slopes.append((moved @ weights - moved_target - residuals) / period)
    errors = _standard_errors(np.column_stack([*slopes, columns[:, :-1]]), residuals)
    delay, lag, gain, *others = map(
        Estimate, [*timing.tolist(), *weights[:-1].tolist()], errors.tolist()
    )
    variance = float(np.mean(residuals**2))
    explained = 1.0 - variance / max(float(np.var(measured)), 1e-30)
    return JointFit(delay, lag, gain, others, variance**0.5, explained)


def _liveliest(command: Signal, velocity: Signal) -> Signal:
    """Return the velocities under known commands; of very many, the stretch that changes most."""
    known = velocity.time >= command.time[0] + MAX_DELAY
    time, values = velocity.time[known], velocity.values[known]
    if len(time) <= _MAX_SAMPLES:
        return Signal(time, values)
    change = np.cumsum(np.abs(np.diff(command.at(time), prepend=0.0)))
    first = int(np.argmax(change[_MAX_SAMPLES:] - change[:-_MAX_SAMPLES]))
    return Signal(time[first : first + _MAX_SAMPLES], values[first : first + _MAX_SAMPLES])


def _span(signal: Signal, time: Array) -> Signal:
    """Return the part of a signal that can act during `time`."""
    first, last = np.maximum(latest(signal.time, np.array([time[0] - MAX_DELAY, time[-1]])), 0)
    return Signal(signal.time[first : last + 1], signal.values[first : last + 1])


def _standard_errors(slopes: Array, residuals: Array) -> Array:
    """Return how far the estimates move when stretches of the data are left out in turn.

    The textbook formula takes the residuals for white noise and is far too hopeful when they are
    the model's own error. This jackknife is not, and the larger of the two is returned.
    """
    normal = slopes.T @ slopes + 1e-12 * np.eye(slopes.shape[1])
    textbook = np.abs(np.diag(np.linalg.inv(normal))) * np.mean(residuals**2)
    blocks = zip(np.array_split(slopes, _BLOCKS), np.array_split(residuals, _BLOCKS), strict=True)
    shifts = [np.linalg.lstsq(normal - s.T @ s, s.T @ r, rcond=None)[0] for s, r in blocks]
    return np.sqrt(np.maximum(textbook, np.sum(np.square(shifts), axis=0)))
