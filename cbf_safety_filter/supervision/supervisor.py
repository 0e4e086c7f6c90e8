"""Decides when a command is due, and whether it is a filtered one or a stop."""

import math
from collections.abc import Sequence

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.result import FilterResult, Status
from cbf_safety_filter.supervision.faults import Fault, NodeStatus
from cbf_safety_filter.supervision.frames import Frames
from cbf_safety_filter.supervision.joint_states import JointStates
from cbf_safety_filter.supervision.nominal import Nominal
from cbf_safety_filter.supervision.obstacle_feed import ObstacleFeed
from cbf_safety_filter.supervision.timing import (
    HEARTBEAT_PERIOD,
    Pacer,
    SimulatedTime,
    watchdog_timeout,
)

_ROUTINE = (Status.OK, Status.LIMITED, Status.FILTERED, Status.BLOCKED, Status.RECOVERING)
_SHORTEST_PERIOD = 0.001  # s, for commands that no state triggers
_BACKLOG = 0.05  # s after a stall in which states from before it may still arrive


class Supervisor:
    """Feed it inputs, and call `poll` after each batch of them, at `deadline`, and every 10 ms.

    Attributes:
        result: That of the latest command.
        fault: What is wrong with the inputs. It takes precedence over `result.status`.
        state: The position and velocity behind the latest command, if they were usable.
        latch: Set it to stop the arm, and clear it to resume.
        hold: Likewise, for a cause that matters less than a bad state.
        deadline: When a command is due even if no state comes.
        state_count: Complete states so far.
    """

    def __init__(self, safety: SafetyFilter) -> None:
        parameters = safety.parameters
        self.safety = safety
        self.states = JointStates(safety.robot, parameters)
        self.nominal = Nominal(
            safety.command_names, safety.robot.description.joints, parameters.nominal_timeout
        )
        self.frames = Frames(safety.robot, parameters.transform_timeout)
        self.feed = ObstacleFeed(safety, self.frames)
        self.result = FilterResult(np.zeros(len(safety.command_names)), Status.STOPPED)
        self.fault: Fault | None = self.states.fault(0.0)
        self.state: tuple[Array, Array] | None = None
        self.latch: Fault | None = None
        self.hold: Fault | None = None
        self.deadline = -math.inf
        self.state_count = 0
        self._is_velocity = parameters.command_interface == "velocity"
        self._period = max(1.0 / parameters.rate, _SHORTEST_PERIOD)
        self._late = max(2.5 * self._period, 0.02)
        self._overruled_after = watchdog_timeout(parameters) - HEARTBEAT_PERIOD
        self._pacer = Pacer(parameters.rate)
        self._simulated = SimulatedTime(parameters.rate) if parameters.use_sim_time else None
        self._polled = math.inf
        self._measured = self._stall_ends = -math.inf
        self._stall: Fault | None = None
        self._had_state = False

    def time(self, now: float) -> float:
        """Return the filter's time."""
        return now if self._simulated is None else self._simulated.t

    def read_state(
        self,
        names: Sequence[str],
        positions: Sequence[float],
        velocities: Sequence[float],
        stamp: float,
        now: float,
    ) -> None:
        """Take a joint state message."""
        if moved := self.states.read(names, positions, velocities, stamp, now):
            self.safety.set_other_joints(moved)

    def poll(self, now: float) -> Array | None:
        """Return the command to send now, if one is due."""
        if now - self._polled > self._overruled_after:
            self._after_stall(now)
        self._polled = now
        if self.states.take_fresh():
            self.state_count += 1
            self._measured = now
            self.frames.record(self.states.stamp, self.states.arrays()[0])
            if self._simulated is not None:
                self._simulated.read(self.states.stamp, now)
            if self._pacer.admit(self.time(now)):
                self.deadline = now + self._late
                return self._command(now)
        if now < self.deadline:
            return None
        self.deadline = max(self.deadline + self._period, now + 0.5 * self._period)
        if self._simulated is not None and self.states.fault(now) is None:
            return None  # the simulator is merely slow
        return self._command(now)

    def _after_stall(self, now: float) -> None:
        """This process stood still for long enough that the watchdog has been in charge.

        Carrying on from the last command, or from a speed that was queued meanwhile, would jerk an
        arm that has been stopped. Efforts do not build on the last one, so they go straight on.
        """
        self.safety.reset()
        if self._is_velocity:
            detail = f"The filter did not run for {now - self._polled:.3f} s."
            self._stall, self._stall_ends = Fault(NodeStatus.STALLED, detail), now + _BACKLOG
            self.result = self.safety.stop(self.time(now))

    def _command(self, now: float) -> Array | None:
        t = self.time(now)
        state_fault = self._stall if now < self._stall_ends else self.states.fault(now)
        self.fault = self.latch or state_fault or self.hold or self.feed.fault(now)
        self.state = None if state_fault else self.states.arrays()
        if self.state is None:
            if not (self._is_velocity or self._had_state):
                return None  # without a posture, no effort is known to be safe
            self.result = self.safety.stop(t)
        elif self.fault:
            self.result = self.safety.stop(t, *self.state)
        else:
            self._filter(*self.state, t, now)
        self._had_state |= self.state is not None
        return self.result.command

    def _filter(self, position: Array, velocity: Array, t: float, now: float) -> None:
        nominal = self.nominal.current(now)
        wish = None if isinstance(nominal, Fault) else nominal
        if now > self._measured:
            # A state is late. Holding the command until the timeout could carry the arm past the
            # point where it must brake, so keep filtering where it should be, without speeding up.
            position = position + (now - self._measured) * velocity
            if wish is not None and self._is_velocity:
                last = self.result.command
                wish = np.clip(wish, np.minimum(last, 0.0), np.maximum(last, 0.0))
        self.result = self.safety.step(position, velocity, wish, t)
        if isinstance(nominal, Fault) and self.result.status in _ROUTINE:
            self.fault = nominal
