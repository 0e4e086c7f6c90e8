"""Time the intake of a cloud, a step among points, and the round trip. Prints Markdown.

The first two are of this process's CPU time, and the contenders take turns.
"""

import math
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.step.case import DELAY, DURATION, FLOOR, RATE, TIME_CONSTANT, Array, Case
from benchmarks.step.scenes import build_case
from benchmarks.tables import table
from cbf_safety_filter import SafetyFilter, Status
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.camera import DepthCamera, RobotSurface, looking_at, obstacle_surface
from cbf_safety_filter.sim.plants import LagPlant

POINTS = 100_000
_EYE = looking_at([1.2, 0.9, 1.3], [0.1, 0.0, 0.2])
_CLOUDS, _ROUNDS = 20, 3


def main() -> None:
    """Print the tables."""
    cases = {"UR5": build_case(6, 20), "Panda": build_case(7, 20)}
    header = ["A 640 x 480 cloud", "`set_points`, ms", "cKDTree, ms", "Ratio", "Cells"]
    print(table(header, ([name, *_intake(case)] for name, case in cases.items())), end="\n\n")
    header = ["A step", "Median, us", "p99, us", "Ratio of medians", "Steps filtered"]
    print(table(header, (row for name, case in cases.items() for row in _steps(name, case))))
    if find_spec("rclpy") is not None:
        from benchmarks import round_trip

        print()
        round_trip.with_clouds()


def _filter(case: Case, **changes: Any) -> SafetyFilter:
    values = case.parameters("time_constant") | changes
    return SafetyFilter.from_urdf(case.urdf, values, case.package_dirs)


def _scene(case: Case) -> Array:
    return obstacle_surface(load_parameters(case.parameters("time_constant")).obstacles.values())


def _seconds(call: Callable[..., object], *arguments: Any) -> float:
    start = time.process_time()
    call(*arguments)
    return time.process_time() - start


def _intake(case: Case) -> list[str]:
    """A noisy camera sees the arm, the spheres and a floor that fills the rest of its picture."""
    safety, camera, rng = _filter(case, obstacles={}), DepthCamera(), np.random.default_rng(0)
    arm, scene, times = RobotSurface(safety.robot), _scene(case), []
    for number in range(_CLOUDS):
        position = case.home + case.amplitude * math.sin(0.1 * number)
        cloud = camera.points(camera.depths(_EYE, np.concatenate([scene, arm.at(position)])), rng)
        ours = _seconds(safety.set_points, "camera", cloud, position, _EYE)
        times.append((ours, _seconds(cKDTree, cloud[np.isfinite(cloud[..., 2])])))
    ours, theirs = np.median(times, axis=0)
    tree = safety.barriers.clouds.sources["camera"].tree
    cells = len(tree.balls) if tree else 0
    return [f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", f"{ours / theirs:.2f}", f"{cells:,}"]


def _steps(name: str, case: Case) -> list[list[str]]:
    """The step benchmark's swing: among its solids, and among points on the same solids."""
    rng = np.random.default_rng(0)
    spheres = case.obstacles[rng.integers(len(case.obstacles), size=POINTS)]
    directions = rng.normal(size=(POINTS, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    on_spheres = spheres[:, :3] + spheres[:, 3:] * directions
    on_floor = rng.uniform([-1.0, -1.0, FLOOR], [1.0, 1.0, FLOOR], (POINTS * 4 // 5, 3))
    with_floor = np.vstack([on_floor, on_spheres[: POINTS // 5]])
    solids = case.parameters("time_constant")["obstacles"]
    solids.pop("floor")
    filters = {"20 spheres": _filter(case, obstacles=solids)}
    for scene, points in (
        ("on them", on_spheres),
        ("on them and a floor, with 2 mm of noise", rng.normal(with_floor, 0.002)),
    ):
        filters[f"{POINTS:,} points {scene}"] = safety = _filter(case, obstacles={})
        safety.set_points("scan", points)
    runs: dict[str, list[tuple[float, bool]]] = {scene: [] for scene in filters}
    for _ in range(_ROUNDS):
        for scene, safety in filters.items():
            runs[scene] += _swing(case, safety)
    rows, base = [], np.median(runs["20 spheres"], axis=0)[0]
    for scene, run in runs.items():
        times, filtered = np.transpose(run)
        median, p99 = np.percentile(times, [50, 99])
        figures = f"{1e6 * median:.0f}", f"{1e6 * p99:.0f}", f"{median / base:.2f}"
        rows.append([f"{name}, {scene}", *figures, f"{filtered.mean():.0%}"])
    return rows


def _swing(case: Case, safety: SafetyFilter) -> list[tuple[float, bool]]:
    plant = LagPlant(safety.robot, case.home, delay=DELAY, time_constant=TIME_CONSTANT)
    safety.reset()
    steps = []
    for _ in range(round(DURATION * RATE)):
        position, velocity, t = plant.position, plant.velocity, plant.time
        nominal, start = case.nominal(position, t), time.process_time()
        result = safety.step(position, velocity, nominal, t)
        steps.append(
            (time.process_time() - start, result.status not in (Status.OK, Status.LIMITED))
        )
        if result.status is Status.INTERNAL_ERROR:
            raise SystemExit(result.detail)
        plant.send(result.command)
        plant.advance(1.0 / RATE)
    return steps


if __name__ == "__main__":
    main()
