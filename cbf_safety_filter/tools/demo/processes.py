"""Node processes that can reach no robot, and that never outlive the demo."""

import ctypes
import os
import secrets
import signal
import subprocess
import sys
from collections.abc import Callable, MutableMapping, Sequence
from pathlib import Path

from cbf_safety_filter.errors import SafetyFilterError

_DOMAINS = range(60, 100)  # up to 101, a domain's ports stay clear of the ephemeral ones
_NETWORK_SETTINGS = ("ROS_", "RMW_", "FASTDDS_", "FASTRTPS_", "CYCLONEDDS_", "ZENOH_", "NDDS_")
_HARMLESS = ("ROS_DISTRO", "ROS_VERSION", "ROS_PYTHON_VERSION", "ROS_PACKAGE_PATH", "ROS_HOME")
_GRACE = 10.0  # s between asking a node to end and killing it
_PR_SET_PDEATHSIG = 1


def isolate(environment: MutableMapping[str, str]) -> str:
    """Confine ROS to this host and a domain other than the user's. Return a fresh namespace.

    The namespace keeps the topics private even if something on this host uses the same domain.
    """
    usual = environment.get("ROS_DOMAIN_ID", "").strip()
    for name in list(environment):
        if name.startswith(_NETWORK_SETTINGS) and name not in _HARMLESS:
            del environment[name]
    environment["ROS_DOMAIN_ID"] = secrets.choice([str(d) for d in _DOMAINS if str(d) != usual])
    environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if environment.get("ROS_DISTRO") == "humble":
        environment["ROS_LOCALHOST_ONLY"] = "1"
    environment["SKIP_DEFAULT_XML_FILE"] = "1"  # else Fast DDS reads one in the working directory
    return f"/demo_{secrets.token_hex(4)}"


class Nodes:
    """Starts the package's nodes, and ends them when its `with` block is left.

    Args:
        ros_arguments: For every node.
        logs: A folder for what each node prints.
    """

    def __init__(self, ros_arguments: Sequence[str], logs: Path) -> None:
        self._ros_arguments = ros_arguments
        self._logs = logs
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        logs.mkdir(parents=True, exist_ok=True)

    def start(self, name: str, *ros_arguments: str) -> None:
        """Start one node."""
        program = [sys.executable, "-u", "-m", f"cbf_safety_filter.nodes.{name}"]
        with (self._logs / f"{name}.log").open("wb") as log:
            self._processes[name] = subprocess.Popen(
                [*program, "--ros-args", *self._ros_arguments, *ros_arguments],
                env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C reaches the demo alone, which ends them in order
                preexec_fn=_end_with_parent(),
            )

    def check(self) -> None:
        """Raise a SafetyFilterError if a node has ended."""
        for name, process in self._processes.items():
            if process.poll() is not None:
                log = self._logs / f"{name}.log"
                last_words = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise SafetyFilterError(
                    f"{name} ended with status {process.returncode}. {log} ends: {last_words}"
                )

    def __enter__(self) -> "Nodes":
        self._handler = signal.signal(signal.SIGTERM, signal.default_int_handler)  # as Ctrl-C
        return self

    def __exit__(self, *_: object) -> None:
        try:
            for process in reversed(self._processes.values()):
                process.terminate()
                process.wait(_GRACE)
        except subprocess.TimeoutExpired:
            pass
        finally:  # also on a second Ctrl-C
            for process in self._processes.values():
                process.kill()
                process.wait()
            signal.signal(signal.SIGTERM, self._handler)


def _end_with_parent() -> Callable[[], None] | None:
    """Return what a new child must call to get SIGTERM even if the demo is killed outright."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
