"""Time one contender on one case, in a process of its own.

Each line of input starts a round, whose figures are printed as a line of JSON.
Arguments: the contender, its option, the case's folder, and the wall-clock time of the launch.
"""

import json
import math
import pickle
import re
import sys
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.step.case import DELAY, DURATION, RATE, TIME_CONSTANT, Array, Case

OURS = "ours"
CASE_FILE = "case.pickle"

_STATES_FILE = "states.npy"
_PEER_BUDGET = 2.0  # s of stepping; a slow peer gets every n-th state
_FEWEST_STEPS = 10
_CHANGED = 0.01  # rad/s; above the peers' solver tolerances


class Figures(NamedTuple):
    """Step times and start-up in s, peak memory in MB, and the share of steps filtered."""

    median: float
    p99: float
    worst: float
    steps: int
    active: float
    start_up: float
    memory: float


Round = tuple[Sequence[float], Sequence[bool]]
"""The time of each step, and whether a barrier changed its command."""


def _ours(case: Case, servo: str, folder: Path) -> Callable[[], Round]:
    """A round runs in closed loop, and leaves its states for the peers."""
    from cbf_safety_filter import SafetyFilter, Status
    from cbf_safety_filter.sim.plants import LagPlant, Plant, ServoPlant

    safety = SafetyFilter.from_urdf(case.urdf, case.parameters(servo), case.package_dirs)

    def run() -> Round:
        safety.reset()
        plant: Plant = (
            ServoPlant(safety.robot, case.home, delay=DELAY, gain=case.gain)
            if servo == "gain"
            else LagPlant(safety.robot, case.home, delay=DELAY, time_constant=TIME_CONSTANT)
        )
        states = np.empty((round(DURATION * RATE), 3, len(case.joints)))
        times, active = [], []
        for state in states:
            position, velocity, t = plant.position, plant.velocity, plant.time
            nominal = case.nominal(position, t)
            start = time.perf_counter()
            result = safety.step(position, velocity, nominal, t)
            times.append(time.perf_counter() - start)
            if result.status in (Status.INTERNAL_ERROR, Status.INVALID_STATE):
                raise SystemExit(f"{result.status}: {result.detail}")
            active.append(result.status not in (Status.OK, Status.LIMITED))
            state[:] = position, velocity, nominal
            plant.send(result.command)
            plant.advance(1.0 / RATE)
        if servo == "time_constant":
            np.save(folder / _STATES_FILE, states)
        return times, active

    return run


def _peer(case: Case, peer: str, option: str, folder: Path) -> Callable[[], Round]:
    """A round steps through the states of our closed loop."""
    step = import_module(f"benchmarks.step.with_{peer}").build(case, option)
    states: Array = np.load(folder / _STATES_FILE)

    def timed(index: int) -> tuple[float, bool]:
        position, velocity, nominal = states[index]
        start = time.perf_counter()
        command = step(position, velocity, nominal, index / RATE)
        elapsed = time.perf_counter() - start
        return elapsed, not np.allclose(command, nominal, rtol=0.0, atol=_CHANGED)

    def run() -> Round:
        stride = math.ceil(timed(len(states) // 4)[0] * len(states) / _PEER_BUDGET)
        indices = range(0, len(states), min(stride, len(states) // _FEWEST_STEPS))
        times, active = zip(*map(timed, indices), strict=True)
        return times, active

    timed(0)
    return run


def _peak_memory() -> float:
    """Return MB. Unlike getrusage's figure, this one is not inherited from the parent."""
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e6


def main(contender: str, option: str, place: str, launched: str) -> None:
    folder, answers = Path(place), sys.stdout
    sys.stdout = sys.stderr  # a peer may print
    case = pickle.loads((folder / CASE_FILE).read_bytes())
    run = (
        _ours(case, option, folder) if contender == OURS else _peer(case, contender, option, folder)
    )
    start_up = time.time() - float(launched)
    for _ in sys.stdin:
        times, active = run()
        median, p99, worst = np.percentile(times, [50, 99, 100])
        share, memory = float(np.mean(active)), _peak_memory()
        figures = Figures(median, p99, worst, len(times), share, start_up, memory)
        print(json.dumps(figures), file=answers, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
