"""Time the step of each command interface against a barrier, taking turns in one process."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.tables import table
from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.loop import Nominal
from cbf_safety_filter.sim.plants import EffortPlant, LagPlant, Plant, PositionPlant
from testbed.robots import PANDA

_STEPS = 600
_DELAY, _LAG = 0.01, 0.05  # s
_WALL = {"type": "plane", "position": [0.5, 0.0, 0.0], "normal": [-1.0, 0.0, 0.0]}


def main() -> None:
    """Print the medians, and each one over that of velocity commands."""
    loops = {
        f"Panda at a wall, {name}": _panda(name) for name in ("velocity", "position", "effort")
    }
    loops["Cart-pole at its band's edge"] = _cart_pole()
    times = np.array([[next(loop) for loop in loops.values()] for _ in range(_STEPS)])
    medians = 1e6 * np.median(times[_STEPS // 3 :], axis=0)
    rows = [[n, f"{t:.0f}", f"{t / medians[0]:.2f}"] for n, t in zip(loops, medians, strict=True)]
    print(table(["Commands", "Median step, us", "Ratio"], rows), flush=True)


def _panda(interface: str) -> Iterator[float]:
    servo = {"delay": _DELAY, "rotor_inertia": 0.1, "time_constant": _LAG}
    values = {"joints": PANDA.joints, "command_interface": interface, "servo": servo}
    values |= {"rate": 200.0, "obstacles": {"wall": _WALL}}
    safety = SafetyFilter.from_urdf(PANDA.urdf, values, PANDA.package_dirs)
    robot, goal = safety.robot, PANDA.home + np.array([0.0, 1.2, 0.0, 0.9, 0.0, 0.0, 0.0])
    if interface == "effort":
        return _steps(
            safety,
            EffortPlant(robot, PANDA.home, delay=_DELAY),
            lambda q, dq, t: robot.gravity(q) + robot.inertia(q) @ (20.0 * (goal - q) - 10.0 * dq),
        )
    kind = PositionPlant if interface == "position" else LagPlant
    plant = kind(robot, PANDA.home, delay=_DELAY, time_constant=_LAG)
    return _steps(safety, plant, lambda q, dq, t: goal if kind is PositionPlant else 2 * (goal - q))


def _cart_pole() -> Iterator[float]:
    files = share_path("urdf/cart_pole.urdf"), share_path("config/cart_pole.yaml")
    safety = SafetyFilter.from_urdf(*files)
    plant = EffortPlant(safety.robot, (0.0, np.pi), delay=_DELAY)
    return _steps(safety, plant, lambda q, dq, t: np.array([15.0 * np.sign(np.cos(2.0 * t))]))


def _steps(safety: SafetyFilter, plant: Plant, nominal: Nominal) -> Iterator[float]:
    while True:
        state = plant.position, plant.velocity
        wish, start = nominal(*state, plant.time), time.perf_counter()
        command = safety.step(*state, wish, plant.time).command
        yield time.perf_counter() - start
        plant.send(command)
        plant.advance(1.0 / safety.parameters.rate)
