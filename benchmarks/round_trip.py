"""The node's state-to-command round trip at 500 Hz, beside a bare rclpy relay. Prints Markdown.

The demo arm sweeps its tool at the ball, in closed loop among 20 obstacles. The clock runs from
just before a state is published until its command has been taken, in one process that has no
executor. A nominal follows each command. The contenders take turns, each time in a new process.
A second table has the slowest round trips while another process keeps making calls on the node.
"""

import argparse
import math
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from visualization_msgs.msg import MarkerArray

from benchmarks import camera
from benchmarks.caller import SCENE
from benchmarks.tables import table
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.nodes.common.message_pump import MessagePump
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.camera import with_camera
from cbf_safety_filter.sim.plant_choice import default_position
from cbf_safety_filter.sim.plants import IdealPlant
from testbed.dds.network import START_PATIENCE, Network

RATE = 500.0
_URDF, _CONFIG = share_path("urdf/arm.urdf"), share_path("config/arm.yaml")
_SETTLING = 0.5  # s at the start of a run that are not counted
_LOST = 0.5  # s without an answer
_WATCHED = {
    "safety_filter/status": DiagnosticStatus,
    "safety_filter/markers": MarkerArray,
    "/diagnostics": DiagnosticArray,
}
_CONTENDERS = {
    "bare relay": ("benchmarks.relay", False),
    "safety_filter": ("safety_filter", False),
    "safety_filter, with status, markers and diagnostics read": ("safety_filter", True),
}
_CALLS = {
    "none": "",
    "a new client lists the parameters, as a `ros2` command does": "client",
    "the same, from a client that loads config/fastdds_udp.xml": "udp client",
    "`margin` is changed": "parameter",
    "a part is attached or detached": "attachment",
    "an obstacle is placed": "obstacle",
    f"a scene of {SCENE} markers is placed": "scene",
}


class Run(NamedTuple):
    """One process's figures: seconds, MB, and the share of commands that it changed."""

    trips: list[float]
    ready: float
    answered: float
    memory: float
    changed: float
    cloud_rate: float


def main(seconds: float = 5.0, rounds: int = 3) -> None:
    """Print the tables."""
    runs: dict[str, list[Run]] = {name: [] for name in _CONTENDERS}
    with tempfile.TemporaryDirectory() as folder:
        _measure("safety_filter", False, 0.1, folder)  # fills the caches
        for _ in range(rounds):
            for name, contender in _CONTENDERS.items():
                runs[name].append(_measure(*contender, seconds, folder))
        called = {
            name: _measure("safety_filter", False, seconds * rounds, folder, call)
            for name, call in _CALLS.items()
        }
    trips = {name: np.concatenate([run.trips for run in each]) for name, each in runs.items()}
    rows = [
        [
            name,
            f"{np.median(trips[name]) * 1e6:.0f}",
            f"{np.percentile(trips[name], 99) * 1e6:.0f}",
            f"{np.median(trips[name]) / np.median(trips['bare relay']):.2f}",
            f"{np.mean([run.changed for run in each]):.0%}",
            f"{np.median([run.ready for run in each]):.2f}",
            f"{max(run.answered for run in each):.1f}",
            f"{max(run.memory for run in each):.0f}",
        ]
        for name, each in runs.items()
    ]
    header = ["Median, us", "p99, us", "Ratio", "Commands changed", "Ready, s"]
    header += ["First command, s, at worst", "Memory, MB"]
    print(table([f"Round trip at {RATE:g} Hz", *header], rows))
    rows = [
        [
            name,
            f"{np.percentile(run.trips, 99) * 1e3:.2f}",
            f"{max(run.trips) * 1e3:.2f}",
            f"{sum(trip > 1.0 / RATE for trip in run.trips)} of {len(run.trips)}",
            f"{run.memory:.0f}",
        ]
        for name, run in called.items()
    ]
    header = ["Calls, three a second", "p99, ms", "Worst, ms", "Over a period", "Memory, MB"]
    print(f"\n{table(header, rows)}")


def with_clouds(seconds: float = 5.0, rounds: int = 3) -> None:
    """Print the round trip without a camera and with one, which take turns."""
    with tempfile.TemporaryDirectory() as folder:
        _measure("safety_filter", False, 0.1, folder, "camera")  # fills the caches
        runs = [
            [_measure("safety_filter", False, seconds, folder, call) for call in ("", "camera")]
            for _ in range(rounds)
        ]
    rows, tails = [], []
    for name, each in zip(("none", f"{camera.RATE:g} Hz"), zip(*runs, strict=True), strict=True):
        median, p99 = 1e6 * np.percentile(np.concatenate([run.trips for run in each]), [50, 99])
        tails.append(p99)
        rate = np.mean([run.cloud_rate for run in each])
        rows.append([name, f"{rate:.1f}", f"{median:.0f}", f"{p99:.0f}", f"{p99 / tails[0]:.2f}"])
    header = ["640 x 480 clouds", "Taken in, Hz", "Median, us", "p99, us", "Ratio of p99"]
    print(table(header, rows))


def _cloud_rate(output: str) -> float:
    counts = np.array(re.findall(r"Taken (\d+) at ([\d.]+)", output), float)
    return float(np.divide(*(counts[-1] - counts[0]))) if len(counts) > 1 else 0.0


def _clutter() -> dict[str, Any]:
    """Eighteen spheres around the arm, which join the file's ball and floor."""
    angles = np.linspace(0.0, math.tau, 18, endpoint=False)
    centres = [
        [0.95 * math.cos(a), 0.95 * math.sin(a), 0.5 + 0.3 * math.sin(5 * a)] for a in angles
    ]
    return {
        f"sphere_{number}": {"type": "sphere", "position": centre, "radius": 0.06}
        for number, centre in enumerate(centres)
    }


def _measure(executable: str, watched: bool, seconds: float, folder: str, call: str = "") -> Run:
    parameters = load_parameters(_CONFIG)
    robot = Robot.load(_URDF, parameters)
    plant = IdealPlant(robot, default_position(robot, parameters))
    with Network(folder) as network:
        # A warm start includes Python's bytecode, which not every installer writes.
        network.environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        node = network.probe.node
        states = node.create_publisher(JointState, "joint_states", 1)
        nominals = node.create_publisher(Float64MultiArray, "cmd_vel_joint", 1)
        answers: list[tuple[float, Any]] = []
        node.create_subscription(
            Float64MultiArray,
            "forward_velocity_controller/commands",
            lambda command: answers.append((time.monotonic(), command.data)),
            1,
        )
        pump = MessagePump(node)
        if watched:  # by a node that never spins, so that reading costs this process no time
            watcher = rclpy.create_node("watcher", context=node.context)
            for topic, message_type in _WATCHED.items():
                watcher.create_subscription(message_type, topic, lambda _: None, 1)

        started = time.monotonic()
        settings = {"urdf": str(_URDF), "rate": RATE, "obstacles": _clutter()}
        if call == "camera":
            urdf = with_camera(_URDF.read_text(), "base_link", camera.FRAME, camera.POSE)
            clouds = {"camera": {"topic": camera.TOPIC}}
            settings |= {"urdf": "", "robot_description": urdf, "point_clouds": clouds}
        process = network.start(executable, settings, files=[_CONFIG])
        state = JointState(name=robot.joint_names)
        ready = math.inf
        while not answers or math.isinf(ready):
            if "Ready" in process.output:
                ready = min(ready, time.monotonic() - started)
            if not process.running or time.monotonic() > started + START_PATIENCE:
                raise RuntimeError(f"{executable} did not start.")
            states.publish(state)
            pump.deliver(math.inf)
        answered = answers[0][0] - started
        if call:
            network.environment["PYTHONPATH"] += f":{Path(__file__).parents[1]}"
            if call == "udp client":
                profile = str(share_path("config/fastdds_udp.xml"))
                network.environment["FASTRTPS_DEFAULT_PROFILES_FILE"] = profile
            module = "benchmarks.camera" if call == "camera" else "benchmarks.caller"
            caller = network.run([sys.executable, "-m", module, call.split()[-1]])
            while caller.running and "Ready" not in caller.output:
                state.position, state.velocity = plant.position.tolist(), plant.velocity.tolist()
                states.publish(state)
                time.sleep(0.01)

        trips, changed, nominal = [], [], Float64MultiArray(data=[0.0] * 6)
        while plant.time < _SETTLING + seconds:
            state.position, state.velocity = plant.position.tolist(), plant.velocity.tolist()
            time.sleep(-time.monotonic() % (1.0 / RATE))
            pump.deliver(0.0)  # a command that is here already answers no state of ours
            answers.clear()
            sent = time.monotonic()
            states.publish(state)
            while not answers and time.monotonic() < sent + _LOST:
                pump.deliver(sent + _LOST)
            if plant.time > _SETTLING:
                trips.append(answers[0][0] - sent if answers else _LOST)
                changed.append(bool(answers) and answers[0][1] != nominal.data)
            if answers:
                plant.send(answers[0][1])
            plant.advance(1.0 / RATE)
            nominal.data[0] = math.sin(2.0 * plant.time)
            nominals.publish(nominal)
        if call and (not caller.running or "unanswered" in caller.output):
            raise RuntimeError(f"A call failed:\n{caller.output}")
        clouds_a_second = _cloud_rate(caller.output) if call else 0.0
        return Run(trips, ready, answered, process.memory, float(np.mean(changed)), clouds_a_second)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.round_trip", description=__doc__)
    parser.add_argument("--seconds", type=float, default=5.0, help="of each run (default: 5)")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each node (default: 3)")
    main(**vars(parser.parse_args()))
