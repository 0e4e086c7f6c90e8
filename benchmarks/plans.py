"""How much the filter gets in the way of collision-free plans. Prints Markdown.

Each plan is a smooth move through random joint positions. Boxes, cylinders and spheres are then
pushed up to what the arm sweeps, as a planner would leave them. coal judges gaps and contact.
"""

import argparse
import logging
import sys
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.tables import table
from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.sim.contact import ContactJudge
from testbed.plans import RATE, SERVO, Plan, arrival_time, eased
from testbed.robots import ARMS, Arm

MARGIN = 0.002  # m
GAPS = (0.006, 0.012)  # m, between the plan and each obstacle

_OBSTACLES = 8
_SPREAD = 0.8  # rad, of the waypoints about the home pose
_ACCELERATION = 3.0  # rad/s^2
_SPEED_SHARE = 0.8
_POINTS = 301


def _draw_plan(safety: SafetyFilter, arm: Arm, random: np.random.Generator) -> Plan:
    """Return a move that keeps the arm's own links the least of GAPS apart."""
    robot = safety.robot

    def apart(position: Array) -> float:
        return float(safety.barriers.linearize(position, GAPS[0]).h.min(initial=np.inf))

    while True:
        waypoints = arm.home + random.uniform(-_SPREAD, _SPREAD, (3, len(arm.home)))
        positions = CubicSpline([0.0, 0.5, 1.0], waypoints)(eased(_POINTS))
        within = (positions > robot.lower + 0.1) & (positions < robot.upper - 0.1)
        if within.all() and min(map(apart, positions)) > GAPS[0] - MARGIN:
            break
    speeds = np.gradient(positions, 1.0 / (_POINTS - 1), axis=0)
    peak = np.abs(np.gradient(speeds, 1.0 / (_POINTS - 1), axis=0)).max()
    at_speed = (np.abs(speeds) / (_SPEED_SHARE * robot.velocity_limit)).max()
    return Plan(np.linspace(0.0, max(at_speed, np.sqrt(peak / _ACCELERATION)), _POINTS), positions)


def _draw_obstacle(
    safety: SafetyFilter, judge: ContactJudge, plan: Plan, random: np.random.Generator
) -> Obstacle:
    """Slide a shape in from afar, until it is one of GAPS from the plan.

    The filter's distances never exceed the truth, so they are safe steps. coal takes the last.
    """
    moving = [link for link in safety.barriers.links if safety.robot.moves(link)]
    links = moving[len(moving) // 2 :]
    while True:
        radius, length = random.uniform(0.01, 0.05), random.uniform(0.05, 0.3)
        kinds: list[dict[str, Any]] = [
            {"type": "box", "size": (0.01, 4 * radius, length)},
            {"type": "cylinder", "radius": radius, "length": length},
            {"type": "sphere", "radius": radius},
        ]
        shape = kinds[random.integers(3)] | {"rpy": random.uniform(-np.pi, np.pi, 3)}
        aim = safety.robot.frame_position(random.choice(plan.positions), random.choice(links))
        direction = random.normal(size=3)
        away, gap = 2.5, random.uniform(*GAPS)
        for _ in range(20):
            place = aim + away * direction / np.linalg.norm(direction)
            safety.set_obstacle("new", shape | {"position": place})
            found, nearest = _nearest(safety, plan.positions)
            if found < gap + 0.001:
                break
            away -= found - gap
        obstacle = safety.obstacles["new"]
        safety.remove_obstacle("new")
        judge.set_obstacles({"new": obstacle})
        if found > gap - 0.001 and judge.clearance(nearest) < GAPS[1] + 0.002:
            return obstacle


def _nearest(safety: SafetyFilter, positions: Array) -> tuple[float, Array]:
    gaps = [safety.barriers.clearance(position) for position in positions]
    return min(gaps), positions[np.argmin(gaps)]


def _measure(arm: Arm, count: int) -> list[str]:
    values = {"joints": arm.joints, "rate": RATE, "margin": MARGIN, "servo": SERVO}
    safety = SafetyFilter.from_urdf(arm.urdf, values, arm.package_dirs)
    judge, ratios, contacts = ContactJudge(arm.robot(), {}), [], 0
    for seed in range(count):
        random = np.random.default_rng(seed)
        plan = _draw_plan(safety, arm, random)
        scene = {f"o{k}": _draw_obstacle(safety, judge, plan, random) for k in range(_OBSTACLES)}
        for name, obstacle in scene.items():
            safety.set_obstacle(name, obstacle)
        safety.reset()
        seconds, path = arrival_time(plan, safety)
        ratios.append(seconds / arrival_time(plan, None)[0])
        judge.set_obstacles(scene)
        contacts += judge.touches(np.arange(len(path)) / RATE, path)
        for name in scene:
            safety.remove_obstacle(name)
    median, ninth = np.sort(ratios)[[count // 2, count * 9 // 10]]
    arrived = f"{np.isfinite(ratios).sum()} of {count}"
    return [arm.name, arrived, str(contacts), f"{median:.2f}", f"{ninth:.2f}"]


def main() -> int:
    """Return 1 after a contact."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.plans", description=__doc__)
    parser.add_argument("--robots", nargs="+", choices=ARMS, default=("ur5", "panda", "so101"))
    parser.add_argument("--plans", type=int, default=20, help="for each arm (default: 20)")
    arguments = parser.parse_args()
    if arguments.plans < 1:
        parser.error("--plans must be positive")
    logging.disable(logging.WARNING)
    rows = [_measure(ARMS[name], arguments.plans) for name in arguments.robots]
    header = ["Arm", "Arrive", "Touch", "Time over unfiltered, median", "90th percentile"]
    print(table(header, rows))
    return int(any(row[2] != "0" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
