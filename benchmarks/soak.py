"""Run the filter and its watchdog in real time under random faults. Prints Markdown.

The demo arm, with its shipped parameters and rigid-body dynamics, chases the ball and the floor.
The exit code is 1 if the filter's memory grew, or after contact or a crossed joint limit, whose
trace is kept.
"""

import argparse
import contextlib
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sensor_msgs.msg import JointState
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker, MarkerArray

from benchmarks.black_box import BlackBox
from benchmarks.tables import table
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.contact import Closest, ContactJudge
from cbf_safety_filter.sim.nominal import damped_pseudoinverse
from cbf_safety_filter.sim.plant_choice import default_position
from cbf_safety_filter.sim.plants import ServoPlant
from testbed.dds.cell import Cell
from testbed.dds.network import Network

_URDF, _CONFIG = share_path("urdf/arm.urdf"), share_path("config/arm.yaml")
_PARAMETERS = load_parameters(_CONFIG)
_MOST_GROWTH = 2.0  # MB, after the first tenth of the run


class Chaser:
    """Sends the tool at up to 1 m/s to a new place every two seconds, most often a bad one."""

    def __init__(self, robot: Robot, seed: int) -> None:
        self._robot, self._seed = robot, seed
        self._home = default_position(robot, _PARAMETERS)

    def __call__(self, position: Array, velocity: Array, t: float) -> Array:
        turn = int(t / 2.0)
        if turn % 3 == 2:
            return np.clip(3.0 * (self._home - position), -2.0, 2.0)
        random = np.random.default_rng([self._seed, turn])
        goal = np.array(_PARAMETERS.obstacles["ball"].position) + random.uniform(-0.25, 0.25, 3)
        error = 10.0 * (goal - self._robot.frame_position(position, "tool0"))
        inverse = damped_pseudoinverse(self._robot.frame_jacobian(position, "tool0"))
        return inverse @ error / max(1.0, float(np.linalg.norm(error)))


class Soak:
    """One filter process, and the faults that can be done to it.

    Attributes:
        takeovers: Seconds from each freeze or kill of a moving arm's filter to the first zeros.
    """

    def __init__(self, network: Network, plant: ServoPlant, seed: int, time_limit: float) -> None:
        self._probe, self._random = network.probe, np.random.default_rng(seed)
        self.filter, _ = (
            network.start(name, {"urdf": str(_URDF)}, files=[_CONFIG], time_limit=time_limit)
            for name in ("safety_filter", "watchdog")
        )
        self.cell = Cell(network.probe, plant)
        self.cell.connect(self.filter)
        self.cell.nominal = Chaser(plant.robot, seed)
        self._feed = network.probe.publisher(MarkerArray, "obstacles")
        network.probe.node.create_subscription(
            MarkerArray, "safety_filter/markers", lambda _: None, 1, raw=True
        )
        self.takeovers: list[float] = []
        self.black_box = BlackBox(self.cell, _PARAMETERS)
        self.faults: dict[str, Callable[[], None]] = {
            "silent nominal": lambda: self._replace("nominal", None),
            "NaN nominal": lambda: self._replace("nominal", lambda *_: [math.nan] * 6),
            "short nominal": lambda: self._replace("nominal", lambda *_: [1.0] * 5),
            "silent states": lambda: self._replace("send_state", lambda _: None),
            "NaN states": lambda: self._spoil("position", lambda _: [math.nan] * 6),
            "jumping states": lambda: self._spoil(
                "position", lambda old: self._random.normal(old, 1.0).tolist()
            ),
            "no velocities": lambda: self._spoil("velocity", lambda _: []),
            "markers": lambda: self._send_markers("base_link"),
            "markers in no frame": lambda: self._send_markers("nowhere"),
            "stop and resume": self._stop_and_resume,
            "freeze": self._freeze,
        }
        self.cell.run_in_real_time()

    def episode(self) -> None:
        """Run undisturbed for a while, then with one fault."""
        self._probe.spin(self._random.uniform(0.5, 2.5))
        name = list(self.faults)[self._random.integers(len(self.faults))]
        self.black_box.events.append((self.cell.plant.time, name))
        self.faults[name]()

    def silence(self, number: int) -> None:
        """Send the filter a signal while the arm moves, and time the watchdog."""
        commands = self.cell.commands
        self._probe.wait_until(lambda: commands[-1].any())
        sent = time.monotonic()
        self.filter.signal(number)
        self._probe.wait_until(lambda: not commands[-1].any())
        self.takeovers.append(time.monotonic() - sent)

    def _linger(self) -> None:
        self._probe.spin(self._random.uniform(0.05, 1.0))

    def _replace(self, attribute: str, value: Any) -> None:
        original = getattr(self.cell, attribute)
        setattr(self.cell, attribute, value)
        self._linger()
        setattr(self.cell, attribute, original)

    def _spoil(self, field: str, change: Callable[[Any], list[float]]) -> None:
        def send(state: JointState) -> None:
            setattr(state, field, change(getattr(state, field)))
            self.cell.states.publish(state)

        self._replace("send_state", send)

    def _send_markers(self, frame: str) -> None:
        """Short-lived spheres out of reach, under ids that never return."""
        markers = [
            Marker(id=int(n), type=Marker.SPHERE) for n in self._random.integers(1e9, size=5)
        ]
        for marker in markers:
            marker.header.frame_id, marker.pose.position.z = frame, 3.0
            marker.scale.x = marker.scale.y = marker.scale.z = 0.1
            marker.lifetime.nanosec = 500_000_000
        self._feed.publish(MarkerArray(markers=markers))
        self._linger()

    def _stop_and_resume(self) -> None:
        self._probe.call(Trigger, "safety_filter/stop")
        self._linger()
        self._probe.call(Trigger, "safety_filter/resume")

    def _freeze(self) -> None:
        self.silence(signal.SIGSTOP)
        self._linger()
        self.filter.signal(signal.SIGCONT)


def main() -> int:
    """Return 1 if the soak failed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10.0, help="default: 10")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--busy", action="store_true", help="keep every core busy meanwhile")
    parser.add_argument("--output", type=Path, default=Path("out/soak"), help="for the traces")
    arguments = parser.parse_args()
    duration, robot = 60.0 * arguments.minutes, Robot.load(_URDF, _PARAMETERS)

    memory, statuses = [], Counter[str]()
    with tempfile.TemporaryDirectory() as folder, Network(folder) as network:
        soak = Soak(network, _plant(robot), arguments.seed, time_limit=duration + 400.0)
        end = time.monotonic() + duration
        with _busy_cores((os.cpu_count() or 1) * arguments.busy, duration + 60.0):
            while time.monotonic() < end:
                soak.episode()
                memory.append(soak.filter.memory)
                statuses.update({status.message for status in soak.cell.statuses})
                del soak.cell.statuses[:-1]
            soak.black_box.events.append((soak.cell.plant.time, "kill"))
            soak.silence(signal.SIGKILL)
            network.probe.spin(1.0)

    judge = ContactJudge(robot, _PARAMETERS.obstacles)
    motion = np.array(soak.cell.times), np.array(soak.cell.path)
    closest, own = judge.sweep(*motion), judge.self_sweep(*motion)
    room = np.minimum(motion[1] - robot.lower, robot.upper - motion[1]).min(axis=1)
    worst = {
        "contact": (closest.clearance, closest.time),
        "self-contact": (own.clearance, own.time),
        "limit": (room.min(), motion[0][room.argmin()]),
    }
    violations = {name: t for name, (least, t) in worst.items() if least <= 0.0}
    for name, t in violations.items():
        account = soak.black_box.save(t, arguments.output / f"{name}_{arguments.seed}.npz")
        print(f"FAILED: {name} at {t:.2f} s. {account}")
    unfiltered = _unfiltered(judge, robot, arguments.seed)
    settled = memory[len(memory) // 10 :]
    takeovers = 1e3 * np.array(soak.takeovers)
    rows = [
        ("Faults", len(memory)),
        ("Statuses seen", ", ".join(f"`{word}`" for word in sorted(statuses))),
        ("Least clearance from obstacles", _describe(closest)),
        ("The same in 10 s without the filter", f"{1e3 * unfiltered:.1f} mm"),
        ("Least clearance between links", _describe(own)),
        ("Nearest approach to a joint limit", f"{1e3 * room.min():.1f} mrad"),
        (
            "Memory after a tenth of the run, and its peak",
            f"{settled[0]:.1f}, {max(settled):.1f} MB",
        ),
        (
            f"From {len(takeovers) - 1} freezes and a kill to zeros: median, worst",
            f"{np.median(takeovers):.0f}, {takeovers.max():.0f} ms",
        ),
    ]
    title = f"Soak of {arguments.minutes:g} minutes" + ", every core busy" * arguments.busy
    print(table([title, "Result"], rows))
    return int(bool(violations) or max(settled) > settled[0] + _MOST_GROWTH)


@contextlib.contextmanager
def _busy_cores(count: int, time_limit: float) -> Iterator[None]:
    """Run processes that only spin, at the filter's own priority."""
    spin = f"import signal\nsignal.alarm({math.ceil(time_limit)})\nwhile True: pass"
    processes = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(count)]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def _describe(closest: Closest) -> str:
    return f"{1e3 * closest.clearance:.1f} mm, {closest.link} / {closest.other}"


def _plant(robot: Robot) -> ServoPlant:
    return ServoPlant(robot, default_position(robot, _PARAMETERS), gain=_PARAMETERS.servo.gain)


def _unfiltered(judge: ContactJudge, robot: Robot, seed: int) -> float:
    plant, chaser, path = _plant(robot), Chaser(robot, seed), []
    while plant.time < 10.0:
        plant.send(chaser(plant.position, plant.velocity, plant.time))
        path += plant.advance(0.01)
    return judge.sweep(*map(np.array, zip(*path, strict=True))).clearance


if __name__ == "__main__":
    sys.exit(main())
