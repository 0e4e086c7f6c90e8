"""Time one contender on one case, in a process of its own, and print the figures as JSON.

Arguments: the contender, its option, the case's folder, and the wall-clock time of the launch.
"""

import json
import math
import pickle
import re
import sys
import time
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


def _run_ours(case: Case, servo: str, folder: Path) -> tuple[float, list[float], list[bool]]:
    """Run in closed loop, and leave the states for the peers."""
    from cbf_safety_filter import SafetyFilter, Status
    from cbf_safety_filter.sim.plants import LagPlant, Plant, ServoPlant

    safety = SafetyFilter.from_urdf(case.urdf, case.parameters(servo), case.package_dirs)
    ready = time.time()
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
    return ready, times, active


def _run_peer(
    case: Case, peer: str, option: str, folder: Path
) -> tuple[float, list[float], list[bool]]:
    """Step through the states of our closed loop."""
    step = import_module(f"benchmarks.step.with_{peer}").build(case, option)
    states: Array = np.load(folder / _STATES_FILE)

    def timed(index: int) -> tuple[float, bool]:
        position, velocity, nominal = states[index]
        start = time.perf_counter()
        command = step(position, velocity, nominal, index / RATE)
        elapsed = time.perf_counter() - start
        return elapsed, not np.allclose(command, nominal, rtol=0.0, atol=_CHANGED)

    timed(0)
    ready = time.time()
    stride = math.ceil(timed(len(states) // 4)[0] * len(states) / _PEER_BUDGET)
    indices = range(0, len(states), min(stride, len(states) // _FEWEST_STEPS))
    times, active = zip(*map(timed, indices), strict=True)
    return ready, list(times), list(active)


def _peak_memory() -> float:
    """Return MB. Unlike getrusage's figure, this one is not inherited from the parent."""
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e6


def main(contender: str, option: str, place: str, launched: str) -> None:
    folder = Path(place)
    case = pickle.loads((folder / CASE_FILE).read_bytes())
    if contender == OURS:
        ready, times, active = _run_ours(case, option, folder)
    else:
        ready, times, active = _run_peer(case, contender, option, folder)
    median, p99, worst = np.percentile(times, [50, 99, 100])
    share, start_up = float(np.mean(active)), ready - float(launched)
    print(json.dumps(Figures(median, p99, worst, len(times), share, start_up, _peak_memory())))


if __name__ == "__main__":
    main(*sys.argv[1:])
