"""Real node processes and a probe to talk to them, on loopback and a domain of their own.

with Network(folder) as network:
    node = network.start("safety_filter", {"rate": 100})
    commands = network.probe.listen(Float64MultiArray, "forward_velocity_controller/commands")
    network.probe.wait_until(lambda: commands)
"""

import fcntl
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import rclpy
import yaml
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

import cbf_safety_filter

DOMAINS = range(20, 60)
PATIENCE = 30.0
"""Seconds to wait for what should happen at once. Only a failing test waits this long."""
START_PATIENCE = 240.0
"""Seconds to wait for a filter, which may have to compile its kernels on a busy machine."""

# An alarm survives exec, so it ends the process even if the one that started it is killed.
# An ignored SIGINT survives too, and a shell's background jobs start with one.
_WITH_ALARM = (
    "import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_DFL); "
    "signal.alarm(int(sys.argv[1])); os.execvp(sys.argv[2], sys.argv[2:])"
)


class Process:
    """A child process whose output goes to a file."""

    def __init__(
        self, command: Sequence[Any], environment: Mapping[str, str], log: Path, time_limit: float
    ) -> None:
        self._log = log
        with log.open("wb") as file:
            self.popen = subprocess.Popen(
                [sys.executable, "-S", "-c", _WITH_ALARM, str(int(time_limit)), *map(str, command)],
                env=environment,
                cwd=log.parent,
                stdout=file,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    @property
    def output(self) -> str:
        """What it has printed so far."""
        return self._log.read_text(errors="replace")

    @property
    def running(self) -> bool:
        """Whether it has not exited."""
        return self.popen.poll() is None

    @property
    def memory(self) -> float:
        """Its resident memory, MB."""
        pages = int(Path(f"/proc/{self.popen.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    def signal(self, number: int) -> None:
        """Send it a signal."""
        self.popen.send_signal(number)

    def wait(self, timeout: float = PATIENCE) -> int:
        """Return the exit code."""
        return self.popen.wait(timeout)

    def end(self) -> None:
        """Ask first, because a killed process leaves its shared memory behind."""
        if self.running:
            self.signal(signal.SIGCONT)
            self.signal(signal.SIGINT)
            try:
                self.wait(10.0)
            except subprocess.TimeoutExpired:
                os.killpg(self.popen.pid, signal.SIGKILL)
                self.wait()


class Probe:
    """An rclpy node in the caller's own thread. Callbacks run only while it spins or waits."""

    def __init__(self, domain: int) -> None:
        self._context = rclpy.Context()
        rclpy.init(
            args=[],
            context=self._context,
            domain_id=domain,
            signal_handler_options=SignalHandlerOptions.NO,
        )
        self.node = rclpy.create_node(
            "probe", context=self._context, start_parameter_services=False
        )
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)

    def publisher(self, message_type: type, topic: str, qos: Any = 10) -> Any:
        """Return a new publisher."""
        return self.node.create_publisher(message_type, topic, qos)

    def listen(self, message_type: type, topic: str, qos: Any = 1000) -> list[Any]:
        """Return a list that fills with the topic's messages."""
        messages: list[Any] = []
        self.node.create_subscription(message_type, topic, messages.append, qos)
        return messages

    def every(self, period: float, callback: Callable[[], object]) -> Any:
        """Return a timer; `cancel()` ends it."""
        return self.node.create_timer(period, callback)

    def spin(self, duration: float) -> None:
        """Run callbacks for this many seconds."""
        end = time.monotonic() + duration
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def wait_until(self, condition: Callable[[], Any], timeout: float = PATIENCE) -> Any:
        """Spin until `condition()` is true, and return its value."""
        end = time.monotonic() + timeout
        while not (result := condition()):
            if time.monotonic() > end:
                raise TimeoutError(f"The condition did not come true in {timeout} s.")
            self._executor.spin_once(timeout_sec=0.02)
        return result

    def call(self, service_type: Any, name: str, request: Any = None) -> Any:
        """Return a service's response."""
        client = self.node.create_client(service_type, name)
        self.wait_until(client.service_is_ready)
        future = client.call_async(request or service_type.Request())
        self.wait_until(future.done)
        self.node.destroy_client(client)
        return future.result()

    def close(self) -> None:
        """Leave the domain."""
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.try_shutdown()


class Network:
    """A private ROS domain. On leaving it ends its processes; on an error it shows their output."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.domain, self._lock = _claim_domain()
        self.processes: list[Process] = []
        # The probe reads these from this process's environment.
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        if os.environ.get("ROS_DISTRO") == "humble":
            os.environ["ROS_LOCALHOST_ONLY"] = "1"
        for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
            os.environ.pop(name, None)
        source = str(Path(cbf_safety_filter.__file__).parents[1])
        self.environment = os.environ | {
            "ROS_DOMAIN_ID": str(self.domain),
            "ROS_LOG_DIR": str(self.folder),
            "PYTHONPATH": os.pathsep.join(filter(None, [source, os.environ.get("PYTHONPATH")])),
            "PYTHONUNBUFFERED": "1",
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
        self.probe = Probe(self.domain)

    def start(
        self,
        executable: str,
        parameters: Mapping[str, Any] | None = None,
        *,
        files: Iterable[str | Path] = (),
        ros_args: Sequence[str] = (),
        time_limit: float = 400,
    ) -> Process:
        """Start one of the package's nodes, or a module with a dotted name.

        `parameters` go under `/**`, after `files`.
        """
        paths = list(files)
        if parameters:
            paths.append(file := self.folder / f"{executable}_{len(self.processes)}.yaml")
            file.write_text(yaml.safe_dump({"/**": {"ros__parameters": parameters}}))
        module = executable if "." in executable else f"cbf_safety_filter.nodes.{executable}"
        command: list[Any] = [sys.executable, "-m", module, "--ros-args"]
        for path in paths:
            command += ["--params-file", path]
        return self.run([*command, *ros_args], time_limit)

    def run(self, command: Sequence[Any], time_limit: float = 400) -> Process:
        """Start any command in this domain."""
        log = self.folder / f"process_{len(self.processes)}.log"
        self.processes.append(Process(command, self.environment, log, time_limit))
        return self.processes[-1]

    def __enter__(self) -> "Network":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        for process in reversed(self.processes):
            process.end()
            if failure is not None:
                print(process.output)
        self.probe.close()
        self._lock.close()


def _claim_domain() -> tuple[int, IO[str]]:
    """Return a domain id that no concurrent run holds, and the open file that holds it."""
    for domain in random.SystemRandom().sample(DOMAINS, len(DOMAINS)):
        path = Path(tempfile.gettempdir()) / f"cbf_safety_filter_{os.getuid()}_domain_{domain}.lock"
        lock = path.open("w")
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
        else:
            return domain, lock
    raise RuntimeError("Every test domain is in use.")
