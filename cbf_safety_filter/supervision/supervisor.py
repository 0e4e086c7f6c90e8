"""Decides when a command is due, and whether it is a filtered one or a stop."""

import math
from collections.abc import Sequence

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.estimation import CheckedState
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.result import FilterResult, Status
from cbf_safety_filter.supervision.cloud_feed import CloudFeed
from cbf_safety_filter.supervision.faults import Fault, NodeStatus
from cbf_safety_filter.supervision.frames import Frames
from cbf_safety_filter.supervision.joint_states import JointStates
from cbf_safety_filter.supervision.nominal import Nominal
from cbf_safety_filter.supervision.obstacle_feed import ObstacleFeed
from cbf_safety_filter.supervision.scene_edits import SceneEdits
from cbf_safety_filter.supervision.scene_feed import SceneFeed
from cbf_safety_filter.supervision.timing import (
    HEARTBEAT_PERIOD,
    Pacer,
    SimulatedTime,
    watchdog_timeout,
)
from cbf_safety_filter.supervision.twists import TwistNominal

_ROUTINE = (Status.OK, Status.LIMITED, Status.FILTERED, Status.BLOCKED, Status.RECOVERING)
_NEVER_LATCHED = (
    *_ROUTINE,
    Status.INFEASIBLE,  # these three are still filtered, which a stop would not be
    Status.EFFORT_EXHAUSTED,
    Status.COUPLING_LOST,
    Status.STOPPED,
    NodeStatus.NOMINAL_SILENT,
    NodeStatus.WAITING_FOR_CONTROLLER,
)
_SHORTEST_PERIOD = 0.001  # s, for commands that no state triggers
_BACKLOG = 0.05  # s after a stall in which states from before it may still arrive


class Supervisor:
    """Feed it inputs, and call `poll` after each batch of them, at `deadline`, and every 10 ms.

    Attributes:
        result: That of the latest command.
        fault: What is wrong with the inputs. It takes precedence over `result.status`.
        state: The position and velocity behind the latest command, if they were usable.
        latch: Set it to stop the arm until `resume`. With `latch_faults`, every fault does.
        hold: Set it to stop the arm while its controller is not listening, and then `release`.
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
        if parameters.nominal_type == "TwistStamped":
            self.nominal = TwistNominal(safety, self.frames)
        self.feed = ObstacleFeed(safety, self.frames)
        self.scene, self.edits = SceneFeed(safety), SceneEdits(safety)
        self.clouds = CloudFeed(safety, self.frames)
        self.result = FilterResult(np.zeros(len(safety.command_names)), Status.STOPPED)
        self.fault: Fault | None = self.states.fault(0.0)
        self.state: tuple[Array, Array] | None = None
        self.latch: Fault | None = None
        self.hold: Fault | None = None
        self.deadline = -math.inf
        self.state_count = 0
        self._interface = parameters.command_interface
        self._latches = parameters.latch_faults
        self._has_run = False
        self._cause: Fault | None = None
        if self._interface == "position":
            self.nominal.resting = None
        self._period = max(1.0 / parameters.rate, _SHORTEST_PERIOD)
        self._late = max(2.5 * self._period, 0.02)
        self._overruled_after = watchdog_timeout(parameters) - HEARTBEAT_PERIOD
        self._pacer = Pacer(parameters.rate)
        self._simulated = SimulatedTime(parameters.rate) if parameters.use_sim_time else None
        self._polled = math.inf
        self._measured = self._stall_ends = -math.inf
        self._stall: Fault | None = None
        self._posture: Array | None = None  # the last usable position
        self._forgotten = False  # the filter has given no command since its reset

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

    def work(self, has_time: bool = True) -> bool:
        """Take one small step of bringing the scene up to date, if there is one to take.

        `has_time` is as for `SceneEdits.work`.
        """
        return self.edits.work(has_time) or self.scene.work() or self.feed.work()

    def poll(self, now: float) -> Array | None:
        """Return the command to send now, if one is due."""
        if self.is_overruled(now):
            self._after_stall(now)
        self._polled = now
        if self.states.take_fresh():
            self.state_count += 1
            self._measured = now
            self.frames.record(self.states.stamp, self.states.checked.position)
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

    def is_overruled(self, now: float) -> bool:
        """Return whether the last poll is so long ago that the watchdog has taken over.

        Ask just before sending a command. If so, drop it and poll again.
        """
        return now - self._polled > self._overruled_after

    def resume(self) -> Fault | None:
        """Clear the latch. With `latch_faults`, return a fault that lasts, and stay latched."""
        if self._latches and self._cause and self._has_run:
            self._latch(self._cause)
            return self._cause
        self.latch = None
        return None

    def release(self) -> None:
        """End a `hold`. The arm has not followed the commands, so go on from its state."""
        if self.hold:
            self.hold = None
            self._reset()

    def _reset(self) -> None:
        self.safety.reset()
        self._forgotten = True

    def _after_stall(self, now: float) -> None:
        """This process stood still for long enough that the watchdog has been in charge.

        Carrying on from the last command, or from a state that was queued meanwhile, would jerk an
        arm that has been stopped. Efforts do not build on the last one, so they go straight on.
        """
        self._reset()
        stall = Fault(NodeStatus.STALLED, f"The filter did not run for {now - self._polled:.3f} s.")
        if self._interface != "effort":
            self._stall, self._stall_ends = stall, now + _BACKLOG
        if self._interface == "velocity" and self.state is not None:
            position = self.state[0]  # the watchdog's zeros are the last commands
            self.result = self.safety.stop(self.time(now), position, np.zeros_like(position))
        if self._latches and self._has_run and not self.latch:
            self._latch(stall)

    def _command(self, now: float) -> Array | None:
        t, checked = self.time(now), self.states.checked
        state_fault = self._stall if now < self._stall_ends else self.states.fault(now)
        self._cause = state_fault or self._scene_fault(now)
        self.fault = self.latch or state_fault or self.hold or self._cause
        self.state = None if state_fault else (checked.position, checked.velocity)
        if self.state is None:
            if self._interface == "effort" and self._posture is None:
                return None  # without a posture, no effort is known to be safe
            # A filter that knows no posture would stop efforts with zeros, which drop the arm.
            reminds = self._interface == "effort" and self._forgotten
            self.result = self.safety.stop(t, self._posture if reminds else None)
        elif self.fault:
            self.result = self.safety.stop_checked(checked, t)
        else:
            self._filter(checked, t, now)
        self._forgotten = False
        self._posture = self._posture if self.state is None else checked.position
        if self._latches and not self.latch:
            self._latch_any_fault()
        command = self.result.command
        if self._interface == "position":
            if self.hold or not len(command):
                # Another controller may be moving the arm, and an old target would pull it back.
                self.nominal.resting = None
                return None
            self.nominal.resting = command
        return command

    def _scene_fault(self, now: float) -> Fault | None:
        fault = self.edits.fault() or self.scene.fault(now) or self.feed.fault(now)
        return fault or self.clouds.fault(now)

    def _filter(self, state: CheckedState, t: float, now: float) -> None:
        nominal = self.nominal.command(state.position, state.velocity, now)
        wish = None if isinstance(nominal, Fault) else nominal
        if now > self._measured:
            # A state is late. Holding the command until the timeout could carry the arm past the
            # point where it must brake, so keep filtering where it should be, without speeding up.
            state = state._replace(
                position=state.position + (now - self._measured) * state.velocity
            )
            if self._interface == "position":
                wish = None
            elif wish is not None and self._interface == "velocity":
                last = self.result.command
                wish = np.clip(wish, np.minimum(last, 0.0), np.maximum(last, 0.0))
        self.result = self.safety.step_checked(state, wish, t)
        if isinstance(nominal, Fault) and self.result.status in _ROUTINE:
            self.fault = nominal
        self._has_run = True

    def _latch_any_fault(self) -> None:
        """What is missing before the first filtered command is start-up, and no fault."""
        fault = self.fault or Fault(self.result.status, self.result.detail)
        if self._has_run and fault.status not in _NEVER_LATCHED:
            self._latch(fault)

    def _latch(self, fault: Fault) -> None:
        self.latch = fault._replace(detail=f"{fault.detail} Latched until `resume` is called.")
