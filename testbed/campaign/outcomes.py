"""Run one episode with and without the filter, and say what was violated."""

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter import SafetyFilter, Status
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.sim.contact import Closest
from cbf_safety_filter.sim.loop import Run, simulate
from cbf_safety_filter.sim.plants import Plant
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.supervision.takeover import TAKEOVER_PERIOD, LastRamp
from testbed.campaign.episodes import Campaign, Episode, draw_episode

TOLERANCE = 0.002  # m; of a reported clearance. Contact is never missed.

_COASTING = 1.0  # s after the filter's last command
_TWIN_STRETCH = 0.5  # s between looks at a twin
_ROUNDING = 1e-12  # of a command
_FAULTS = (
    Status.INVALID_NOMINAL,
    Status.INVALID_STATE,
    Status.SOLVER_FAILED,
    Status.INTERNAL_ERROR,
)


class Excess(NamedTuple):
    """The furthest past a limit, in SI units and negative within it, with where and when.

    The time is that of the first crossing, if there is one.
    """

    amount: float
    joint: str
    time: float


@dataclass(frozen=True)
class Outcome:
    """What happened in an episode.

    Attributes:
        excesses: Of the arm's `position`, and of the commands' `speed`, `acceleration` and `jerk`.
        saturated: Seconds for which a motor was at its effort limit.
        speed: The arm's mean speed in joint space, rad/s.
        twin_speed: The same without the filter.
        twin_violations: What the arm does without the filter, in the first half second with any.
    """

    number: int
    kind: str
    settings: dict[str, Any]
    duration: float
    obstacle: Closest
    own: Closest
    excesses: dict[str, Excess]
    statuses: Counter[str]
    saturated: float
    speed: float
    twin_speed: float
    twin_violations: tuple[str, ...]

    @property
    def violations(self) -> list[str]:
        """Each broken promise, in words."""
        found = [
            f"{kind} {c.link} / {c.other} {1e3 * c.clearance:.1f} mm {self._when(c.time)}"
            for kind, c in (("contact", self.obstacle), ("self-contact", self.own))
            if c.clearance <= 0.0
        ]
        found += [
            f"{kind} limit of {e.joint} passed by {e.amount:.3g}, first {self._when(e.time)}"
            for kind, e in self.excesses.items()
            if not e.amount <= 0.0
        ]
        return found + [f"{self.statuses[s]} steps {s}" for s in _FAULTS if self.statuses[s]]

    def _when(self, t: float) -> str:
        return f"at {t:.3f} s" + " (after the filter's end)" * (t > self.duration)


def run_episode(campaign: Campaign, number: int, traces: Path | None = None) -> Outcome:
    """Run and judge episode `number`, and save its trace in the folder `traces`, if given."""
    return play(campaign, number, traces)[0]


def play(campaign: Campaign, number: int, traces: Path | None) -> tuple[Outcome, Episode, Run]:
    """Like `run_episode`, with what the outcome was taken from.

    The episode ends as if the filter were killed. The arm gets the watchdog's commands, or keeps
    its last position command, and is judged until it rests.
    """
    episode = draw_episode(campaign, number)
    arm, judge, plant = episode.arm, episode.judge, episode.new_plant()
    safety = SafetyFilter.from_urdf(arm.urdf, episode.parameters, arm.package_dirs)
    trace, times, path = simulate(
        safety,
        plant,
        episode.nominal,
        episode.duration,
        sensor=episode.sensor,
        other_joints=episode.gripper,
    )
    speed, saturated = (
        _length(plant.robot, times, path) / episode.duration,
        getattr(plant, "saturated", 0.0),
    )
    if not campaign.sag:  # a sagging arm never rests under zeros
        stopping = [] if campaign.position else take_over(safety, plant, trace.command[-1])
        later, coasted = zip(*stopping, *plant.advance(_COASTING), strict=True)
        times, path = np.append(times, later), np.vstack((path, coasted))
    if traces is not None:
        trace.save(traces / f"episode_{number}.npz")
    excesses = {"position": _position_excess(plant.robot, times, path)}
    outcome = Outcome(
        number,
        campaign.kind(number),
        episode.settings,
        episode.duration,
        judge.sweep(times, path, TOLERANCE),
        judge.self_sweep(times, path, TOLERANCE),
        excesses | command_excesses(episode, plant.robot, trace),
        Counter(trace.status),
        saturated,
        speed,
        *_run_twin(episode, safety),
    )
    return outcome, episode, Run(trace, times, path)


def take_over(safety: SafetyFilter, plant: Plant, command: Array) -> list[tuple[float, Array]]:
    """Send what the watchdog would after the filter's last command, up to its first zeros."""
    ramp, takeover = LastRamp(command, safety.motor_stop_time()), safety.parameters.servo.takeover
    samples = plant.advance(takeover) if takeover else []
    begun = plant.time
    while (command := ramp.after(plant.time - begun)).any():
        plant.send(command)
        samples += plant.advance(TAKEOVER_PERIOD)
    plant.send(command)
    return samples


def command_excesses(episode: Episode, robot: Robot, trace: Trace) -> dict[str, Excess]:
    """Difference the commands over the fixed period, as a robot does, starting from rest."""
    rate, limits = episode.parameters.rate, episode.settings["parameters"]["limits"]
    values, rounding, found = trace.command, _ROUNDING, {}
    if episode.parameters.command_interface == "position":
        values, rounding = (
            rate * np.diff(values, axis=0, prepend=trace.position[:1]),
            rate * rounding,
        )
    for name, limit in (
        ("speed", robot.velocity_limit),
        ("acceleration", robot.acceleration_limit),
        ("jerk", limits.get("jerk", math.inf)),
    ):
        found[name] = _excess(robot, trace.time, np.abs(values) - limit - rounding)
        values, rounding = rate * np.diff(values, axis=0, prepend=0.0), 2.0 * rate * rounding
    return found


def _run_twin(episode: Episode, safety: SafetyFilter) -> tuple[float, tuple[str, ...]]:
    plant, judge, travel = episode.new_plant(), episode.judge, 0.0
    found: tuple[str, ...] = ()
    while not found and plant.time + _TWIN_STRETCH < episode.duration + 1e-6:
        _, times, path = simulate(safety, plant, episode.nominal, _TWIN_STRETCH, filtered=False)
        travel += _length(plant.robot, times, path)
        checks = {
            "contact": judge.touches(times, path),
            "self-contact": judge.touches_itself(times, path),
            "limit": _position_excess(plant.robot, times, path).amount > 0.0,
        }
        found = tuple(name for name, violated in checks.items() if violated)
    return travel / plant.time, found


def _position_excess(robot: Robot, times: Array, path: Array) -> Excess:
    return _excess(robot, times, np.maximum(robot.lower - path, path - robot.upper))


def _excess(robot: Robot, times: Array, amounts: Array) -> Excess:
    worst, joint = np.unravel_index(np.argmax(amounts), amounts.shape)
    first = min(np.flatnonzero(amounts[:, joint] > 0.0), default=worst)
    return Excess(float(amounts[worst, joint]), robot.joint_names[joint], float(times[first]))


def _length(robot: Robot, times: Array, path: Array) -> float:
    """What a twin covers beyond the speed limits does not count."""
    steps = np.minimum(
        np.abs(np.diff(path, axis=0)), np.outer(np.diff(times), robot.velocity_limit)
    )
    return float(np.linalg.norm(steps, axis=1).sum())
