"""Run one episode with and without the filter, and say what was violated."""

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cbf_safety_filter import SafetyFilter, Status
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.sim.contact import Closest
from cbf_safety_filter.sim.loop import simulate
from testbed.campaign.episodes import DURATION, Campaign, draw_episode

TOLERANCE = 0.002  # m; of a reported clearance. Contact is never missed.

_COASTING = 1.0  # s after the filter's last command, under a watchdog's zeros
_ROUNDING = 1e-9
_FAULTS = (
    Status.INVALID_NOMINAL,
    Status.INVALID_STATE,
    Status.SOLVER_FAILED,
    Status.INTERNAL_ERROR,
)


@dataclass(frozen=True)
class Outcome:
    """What happened in an episode. Each excess is in SI units, and negative within its limit.

    Attributes:
        start_clearance: The filter's own clearance at the start, m.
        travel: The length of the arm's path in joint space, rad.
        twin_travel: The same without the filter.
        twin_violations: What the arm does without the filter.
    """

    number: int
    settings: str
    obstacle: Closest
    own: Closest
    position_excess: float
    speed_excess: float
    acceleration_excess: float
    statuses: Counter[str]
    start_clearance: float
    travel: float
    twin_travel: float
    twin_violations: tuple[str, ...]

    @property
    def violations(self) -> list[str]:
        """Each broken promise, in words."""
        found = [
            f"{kind} {c.link} / {c.other} {1e3 * c.clearance:.1f} mm at {c.time:.3f} s"
            + " (under the watchdog's zeros)" * (c.time > DURATION)
            for kind, c in (("contact", self.obstacle), ("self-contact", self.own))
            if c.clearance <= 0.0
        ]
        excesses = {
            "position": self.position_excess,
            "speed": self.speed_excess,
            "acceleration": self.acceleration_excess,
        }
        found += [f"{k} limit passed by {x:.3g}" for k, x in excesses.items() if not x <= _ROUNDING]
        return found + [f"{self.statuses[s]} steps {s}" for s in _FAULTS if self.statuses[s]]


def run_episode(campaign: Campaign, number: int, traces: Path | None = None) -> Outcome:
    """Run and judge episode `number`, and save its trace in the folder `traces`, if given.

    The episode ends as if the filter were killed: the arm gets zeros, and is judged until it rests.
    """
    episode = draw_episode(campaign, number)
    arm, judge, plant = episode.arm, episode.judge, episode.new_plant()
    robot = plant.robot
    safety = SafetyFilter.from_urdf(arm.urdf, episode.parameters, arm.package_dirs)
    trace, times, path = simulate(safety, plant, episode.nominal, DURATION, sensor=episode.sensor)
    travel = _length(path)
    if not campaign.sag:  # a sagging arm never rests under zeros
        plant.send(np.zeros(len(arm.joints)))
        later, coasted = zip(*plant.advance(_COASTING), strict=True)
        times, path = np.append(times, later), np.vstack((path, coasted))
    if traces is not None:
        trace.save(traces / f"episode_{number}.npz")

    twin = simulate(safety, episode.new_plant(), episode.nominal, DURATION, filtered=False)
    twin_checks = {
        "contact": judge.sweep(twin.times, twin.path, math.inf).clearance <= 0.0,
        "self-contact": judge.self_sweep(twin.times, twin.path, math.inf).clearance <= 0.0,
        "limit": _position_excess(robot, twin.path) > 0.0,
    }
    changes = np.abs(np.diff(trace.command, axis=0, prepend=0.0)) * episode.parameters.rate
    return Outcome(
        number,
        episode.settings,
        judge.sweep(times, path, TOLERANCE),
        judge.self_sweep(times, path, TOLERANCE),
        _position_excess(robot, path),
        float(np.max(np.abs(trace.command) - robot.velocity_limit)),
        float(np.max(changes - robot.acceleration_limit)),
        Counter(trace.status),
        float(trace.clearance[0]),
        travel,
        _length(twin.path),
        tuple(name for name, violated in twin_checks.items() if violated),
    )


def _position_excess(robot: Robot, path: Array) -> float:
    return float(np.max(np.maximum(robot.lower - path, path - robot.upper)))


def _length(path: Array) -> float:
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())
