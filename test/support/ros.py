"""Real node processes and a probe to talk to them, on loopback and a domain of their own.

with Network(tmp_path) as network:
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
from pathlib import Path

import rclpy
import yaml
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

import cbf_safety_filter

DOMAINS = range(20, 60)
PATIENCE = 30.0
"""Seconds to wait for what should happen at once. Only a failing test waits this long."""
START_PATIENCE = 240.0
"""Seconds to wait for a filter, which may have to compile its kernels on a busy machine."""

# An alarm survives exec, so it ends the process even if the test that started it is killed.
_WITH_ALARM = (
    "import os, signal, sys; signal.alarm(int(sys.argv[1])); os.execvp(sys.argv[2], sys.argv[2:])"
)


class Process:
    """A child process whose output goes to a file."""

    def __init__(self, command, environment, log, time_limit):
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
    def output(self):
        return self._log.read_text(errors="replace")

    @property
    def running(self):
        return self.popen.poll() is None

    def signal(self, number):
        self.popen.send_signal(number)

    def wait(self, timeout=PATIENCE):
        """Return the exit code."""
        return self.popen.wait(timeout)

    def end(self):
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
    """An rclpy node in the test's own thread. Callbacks run only while it spins or waits."""

    def __init__(self, domain):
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

    def publisher(self, message_type, topic, qos=10):
        return self.node.create_publisher(message_type, topic, qos)

    def listen(self, message_type, topic, qos=None):
        """Return a list that fills with the topic's messages."""
        messages = []
        self.node.create_subscription(
            message_type, topic, messages.append, qos or QoSProfile(depth=1000)
        )
        return messages

    def every(self, period, callback):
        """Return a timer; `cancel()` ends it."""
        return self.node.create_timer(period, callback)

    def spin(self, duration):
        end = time.monotonic() + duration
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def wait_until(self, condition, timeout=PATIENCE):
        """Spin until `condition()` is true, and return its value."""
        end = time.monotonic() + timeout
        while not (result := condition()):
            if time.monotonic() > end:
                raise TimeoutError(f"The condition did not come true in {timeout} s.")
            self._executor.spin_once(timeout_sec=0.02)
        return result

    def call(self, service_type, name, request=None):
        client = self.node.create_client(service_type, name)
        self.wait_until(client.service_is_ready)
        future = client.call_async(request or service_type.Request())
        self.wait_until(future.done)
        self.node.destroy_client(client)
        return future.result()

    def close(self):
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.try_shutdown()


class Network:
    """A private ROS domain. On leaving, it ends its processes and prints their output."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.domain, self._lock = _claim_domain()
        self.processes = []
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

    def start(self, executable, parameters=None, *, files=(), ros_args=(), time_limit=400):
        """Start one of the package's nodes. `parameters` go under `/**`, after `files`."""
        files = list(files)
        if parameters:
            files.append(self.folder / f"{executable}_{len(self.processes)}.yaml")
            files[-1].write_text(yaml.safe_dump({"/**": {"ros__parameters": parameters}}))
        command = [sys.executable, "-m", f"cbf_safety_filter.nodes.{executable}", "--ros-args"]
        for path in files:
            command += ["--params-file", path]
        return self.run([*command, *ros_args], time_limit)

    def run(self, command, time_limit=400):
        """Start any command in this domain."""
        log = self.folder / f"process_{len(self.processes)}.log"
        self.processes.append(Process(command, self.environment, log, time_limit))
        return self.processes[-1]

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        for process in reversed(self.processes):
            process.end()
            if failure is not None or "PYTEST_CURRENT_TEST" in os.environ:
                print(process.output)
        self.probe.close()
        self._lock.close()


def _claim_domain():
    """Return a domain id that no concurrent test run holds, and the open file that holds it."""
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
