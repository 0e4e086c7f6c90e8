"""Follow a trajectory on a clock that waits for the arm."""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.parameters.companions import FollowerParameters
from cbf_safety_filter.trajectories.trajectory import Trajectory

_FREE_SHARE = 1 / 3  # of `max_lag`: left to the servo's own lag, without slowing
_LEAST_ADVANCE = 0.02  # s of trajectory that count as progress
_LEAST_APPROACH = 0.01  # rad or m of error removed that count as progress


class Outcome(str, Enum):
    """How a trajectory ended."""

    SUCCEEDED = "succeeded"
    CANCELED = "canceled"
    PREEMPTED = "preempted"
    REJECTED = "rejected"
    BLOCKED_TOO_LONG = "blocked_too_long"
    PATH_TOLERANCE_VIOLATED = "path_tolerance_violated"
    GOAL_TOLERANCE_VIOLATED = "goal_tolerance_violated"
    STATE_LOST = "state_lost"
    SHUT_DOWN = "shut_down"


class Tolerance(NamedTuple):
    """The largest errors allowed, one a joint; infinite where there is no bound."""

    position: Array
    velocity: Array


class Tolerances(NamedTuple):
    """Bounds along the path and at the goal, and the time allowed for meeting the latter, s."""

    path: Tolerance
    goal: Tolerance
    goal_time: float = math.inf

    @classmethod
    def default(cls, parameters: FollowerParameters, count: int) -> "Tolerances":
        """Return the bounds that hold unless a goal brings its own."""
        return cls(
            Tolerance(np.full(count, math.inf), np.full(count, math.inf)),
            Tolerance(
                np.full(count, parameters.goal_tolerance),
                np.full(count, parameters.stopped_velocity),
            ),
        )


class Follower:
    """One execution of a trajectory: dq = pace dq_d + gain (q_d - q), with q_d read at `clock`.

    The clock runs at `pace` times real time. The pace falls from one to zero as the arm falls
    behind, so an arm that the filter holds back resumes along the path and cuts no corner. It does
    not fall in the first `unpaced` seconds, since a stream's next message will not wait either.

    Attributes:
        clock: Time along the trajectory, s. It runs on after the end, while the arm settles.
        desired_position, desired_velocity: The slowed trajectory at `clock`.
        position, velocity: The arm's, at the last step.
        error: `desired_position` minus `position`.
        outcome: None until the trajectory has ended; then `detail` may say more.
    """

    def __init__(
        self,
        names: Sequence[str],
        trajectory: Trajectory,
        parameters: FollowerParameters,
        tolerances: Tolerances,
        unpaced: float = 0.0,
    ) -> None:
        self.names = list(names)
        self.trajectory = trajectory
        self.clock = 0.0
        self.pace = 1.0
        self.desired_position, self.desired_velocity = trajectory.sample(0.0)
        self.position, self.velocity = self.desired_position, self.desired_velocity
        self.error: Array = np.zeros(len(names))
        self.outcome: Outcome | None = None
        self.detail = ""
        self._parameters = parameters
        self._tolerances = tolerances
        self._unpaced = unpaced
        self._last_progress = (0.0, math.inf)  # the clock and the size of the error
        self._stalled_for = 0.0

    @property
    def blocked(self) -> bool:
        """Whether the arm has stopped making progress. The follower keeps trying."""
        return self._stalled_for >= self._parameters.blocked_after

    @property
    def progress(self) -> str:
        """Where the arm last made progress, in words."""
        clock, _ = self._last_progress
        return f"No progress since {clock:.2f} s of {self.trajectory.duration:.2f} s."

    def step(self, position: Array, velocity: Array, elapsed: float) -> Array:
        """Return the nominal velocities, `elapsed` seconds after the last step; zero once ended."""
        if self.outcome is not None:
            return np.zeros_like(position)
        self.position, self.velocity = position, velocity
        ended = self.clock >= self.trajectory.duration
        self.clock += elapsed if ended else self.pace * elapsed
        before = self.desired_position
        self.desired_position, planned_velocity = self.trajectory.sample(self.clock)
        self.error = self.desired_position - position
        pace, self.pace = self.pace, self._pace(planned_velocity)
        # The mean over the step misses nothing of a trajectory that lasts only a step or two.
        self.desired_velocity = (self.desired_position - before) / max(elapsed, 1e-6)
        if self.pace < pace:
            self.desired_velocity *= self.pace / pace
        self._watch_progress(elapsed)
        self._judge(ended, self.desired_velocity - velocity)
        if self.outcome is not None:
            return np.zeros_like(position)
        # However far off the arm starts, it approaches at no more than gain * max_lag.
        excess = max(1.0, float(np.abs(self.error).max()) / self._parameters.max_lag)
        return self.desired_velocity + self._parameters.tracking_gain * self.error / excess

    def end(self, outcome: Outcome, detail: str = "") -> None:
        """End the trajectory here."""
        self.outcome, self.detail = outcome, detail

    def _pace(self, planned_velocity: Array) -> float:
        if self.clock < self._unpaced:
            return 1.0
        lag = self.error
        # A servo that brakes late runs ahead along the path. Waiting for it would pull it back.
        along = float(lag @ planned_velocity)
        if along < 0 and np.abs(lag).max() < self._parameters.max_lag:
            lag = lag - along / float(planned_velocity @ planned_velocity) * planned_velocity
        room = 1.0 - float(np.abs(lag).max()) / self._parameters.max_lag
        return min(1.0, max(0.0, room / (1.0 - _FREE_SHARE)))

    def _watch_progress(self, elapsed: float) -> None:
        clock = min(self.clock, self.trajectory.duration)
        size = float(np.linalg.norm(self.error))
        last_clock, last_size = self._last_progress
        approached = size < max(0.9 * last_size, last_size - _LEAST_APPROACH)
        if approached or clock > last_clock + _LEAST_ADVANCE:
            self._last_progress, self._stalled_for = (clock, size), 0.0
        else:
            self._stalled_for += elapsed

    def _judge(self, ended: bool, velocity_error: Array) -> None:
        overtime = self.clock - self.trajectory.duration
        tolerance = self._tolerances.goal if ended else self._tolerances.path
        violation = self._violation(tolerance, velocity_error)
        patience = self._parameters.blocked_after + (self._parameters.blocked_timeout or math.inf)
        if violation and not ended:
            self.end(Outcome.PATH_TOLERANCE_VIOLATED, violation)
        elif ended and not violation:
            self.end(Outcome.SUCCEEDED)
        elif ended and overtime > self._tolerances.goal_time:
            self.end(Outcome.GOAL_TOLERANCE_VIOLATED, violation)
        elif self._stalled_for >= patience:
            self.end(Outcome.BLOCKED_TOO_LONG, self.progress)

    def _violation(self, tolerance: Tolerance, velocity_error: Array) -> str:
        for kind, errors, bounds in zip(
            Tolerance._fields, (self.error, velocity_error), tolerance, strict=True
        ):
            for name, error, bound in zip(self.names, np.abs(errors), bounds, strict=True):
                if error > bound:
                    return f"The {kind} of '{name}' is off by {error:.3g}; {bound:g} is allowed."
        return ""
