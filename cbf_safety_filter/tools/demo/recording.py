"""One run of a scene over DDS, watched by a node that only listens."""

import json
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import JointState, PointCloud2
from std_msgs.msg import Float64MultiArray, String

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.clouds.message import decode
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.nodes.common.message_pump import MessagePump
from cbf_safety_filter.nodes.common.topics import command_topic, heartbeat_topic
from cbf_safety_filter.parameters.fields import flatten
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.result import FilterResult, Status
from cbf_safety_filter.sim.trace import Trace, TraceRecorder
from cbf_safety_filter.supervision.faults import NodeStatus
from cbf_safety_filter.supervision.timing import seconds
from cbf_safety_filter.tools.demo.processes import Nodes, isolate
from cbf_safety_filter.tools.demo.scene import Scene

_PATIENCE = 240.0  # s; where Numba's cache cannot be written, the node compiles again
_PROGRESS_PERIOD = 0.5  # s
_QUEUE = 1000  # messages, so that a pause of this process loses none
_CLOUD_PERIOD = 0.5  # s between the clouds that are kept
_NOT_READY = (
    NodeStatus.WAITING_FOR_STATE,
    NodeStatus.OBSTACLES_STALE,
    NodeStatus.OBSTACLE_UNPLACEABLE,
)
_STATUSES: dict[str, Any] = {status.value: status for status in (*Status, *NodeStatus)}


def record(scene: Scene, folder: Path, filtered: bool) -> Trace:
    """Start the nodes, print their progress until the run is over, and end them."""
    commands = command_topic(scene.parameters.command_interface)
    guards = (*scene.sensor_nodes, scene.filter_node, "watchdog") if filtered else ()
    namespace = isolate(os.environ)
    logs = folder / "logs" / ("filtered" if filtered else "unfiltered")
    arguments = [
        *("--params-file", str(_write_parameters(scene, folder))),
        *("--params-file", str(share_path("config/lockstep.yaml"))),
        *("-r", f"__ns:={namespace}", "--disable-external-lib-logs"),
    ]
    print(
        f"\n{'With' if filtered else 'Without'} the filter: starting "
        f"{', '.join(('sim_robot', *guards, scene.nominal_node))} "
        f"on loopback, domain {os.environ['ROS_DOMAIN_ID']}.",
        flush=True,
    )
    with _node(namespace) as node, Nodes(arguments, logs) as nodes:
        watcher = _Watcher(node, nodes, scene, commands, filtered)
        for name in ("sim_robot", *guards):
            nodes.start(name)
        bypass = () if filtered else ("-r", f"{scene.nominal_topic}:={commands}")
        nodes.start(scene.nominal_node, "-p", "wait_for_subscribers:=2", *bypass)
        return watcher.follow()


def _write_parameters(scene: Scene, folder: Path) -> Path:
    sections = {f"/**/{name}": values for name, values in scene.settings.items()}
    sections = {"/**": flatten(scene.parameters), **sections}
    document = {pattern: {"ros__parameters": values} for pattern, values in sections.items()}
    path = folder / "parameters.yaml"
    path.write_text(yaml.safe_dump(document, sort_keys=False, default_flow_style=None))
    return path


@contextmanager
def _node(namespace: str) -> Iterator[Node]:
    rclpy.init(
        args=["--ros-args", "--disable-external-lib-logs"],
        signal_handler_options=SignalHandlerOptions.NO,
    )
    node = Node("demo", namespace=namespace, start_parameter_services=False)
    try:
        yield node
    finally:
        node.destroy_node()
        rclpy.shutdown()


class _Watcher:
    """From the first nominal on, notes each joint state with the latest commands and status."""

    def __init__(
        self, node: Node, nodes: Nodes, scene: Scene, commands: str, filtered: bool
    ) -> None:
        self._node, self._nodes, self._scene = node, nodes, scene
        self._commands, self._filtered = commands, filtered
        self._steps = TraceRecorder.of(scene)
        self._result = FilterResult(np.zeros(len(scene.robot.command_names)), Status.OK)
        self._status_seen = False
        self._position: Array | None = None
        self._nominal: Array | None = None
        self._nominal_count = 0
        self._start = math.nan
        self._time = -math.inf
        self._is_over = False

        self._nominals = scene.nominal_topic if filtered else commands
        status = f"{scene.filter_node}/status"
        node.create_subscription(DiagnosticStatus, status, self._on_status, _QUEUE)
        if filtered:
            node.create_subscription(Float64MultiArray, commands, self._on_command, _QUEUE)
        node.create_subscription(JointState, "joint_states", self._on_state, _QUEUE)
        node.create_subscription(String, "scene_changes", self._on_change, _QUEUE)
        self._clouds_due: dict[str, float] = {}
        for name in scene.parameters.point_clouds:
            topic = f"{scene.filter_node}/point_clouds/{name}"
            node.create_subscription(PointCloud2, topic, partial(self._on_cloud, name), 1)
        self._pump = MessagePump(node)

    def follow(self) -> Trace:
        """Start the run once all is ready, and print a line now and then until it is over."""
        self._wait_for(self._is_ready, "the nodes to find each other")
        # The nominal has been waiting for this, its second subscriber.
        self._node.create_subscription(Float64MultiArray, self._nominals, self._on_nominal, _QUEUE)
        due = 0.0

        def has_news() -> bool:
            return self._is_over or self._time >= due

        while not self._is_over:
            self._wait_for(has_news, "the nominal and the robot")
            assert self._position is not None
            status = f"  {self._result.status.value} {self._result.limiting}"
            line = f"{self._time:6.1f} s  {self._scene.progress(self._position)}"
            print((line + status if self._filtered else line).rstrip(), flush=True)
            due = self._time + _PROGRESS_PERIOD
        return self._steps.finish()

    def _is_ready(self) -> bool:
        node = self._node
        if self._position is None or not node.count_publishers(self._nominals):
            return False
        return not self._filtered or (
            self._status_seen
            and self._result.status not in _NOT_READY
            and node.count_subscribers(heartbeat_topic(self._commands)) > 0  # the watchdog
        )

    def _wait_for(self, condition: Callable[[], bool], what: str) -> None:
        give_up = time.monotonic() + _PATIENCE
        while not condition():
            self._pump.deliver(math.inf)
            self._nodes.check()
            if time.monotonic() > give_up:
                raise SafetyFilterError(f"Gave up waiting for {what} after {_PATIENCE:g} s.")

    def _on_nominal(self, message: Float64MultiArray) -> None:
        self._nominal = np.array(message.data)
        self._nominal_count += 1
        if not self._filtered:
            self._on_command(message)

    def _on_command(self, message: Float64MultiArray) -> None:
        self._result = self._result._replace(command=np.array(message.data))

    def _on_change(self, message: String) -> None:
        change = json.loads(message.data)
        for name, obstacle in change["obstacles"].items():
            self._steps.set_obstacle(name, obstacle, self._time)
        for name, part in change["attachments"].items():
            self._steps.attach(name, part, self._time)

    def _on_cloud(self, name: str, message: PointCloud2) -> None:
        t = max(self._time, 0.0)
        if t >= self._clouds_due.get(name, 0.0):
            self._clouds_due[name] = t + _CLOUD_PERIOD
            self._steps.set_points(name, decode(message).T, t)

    def _on_status(self, message: DiagnosticStatus) -> None:
        values = {entry.key: entry.value for entry in message.values}
        self._status_seen = True
        self._result = self._result._replace(
            status=_STATUSES[message.message],
            limiting=values["limiting"],
            clearance=float(values["clearance"]),
            energy_barrier=float(values["energy_barrier"]),
        )

    def _on_state(self, message: JointState) -> None:
        if self._is_over:
            return
        order = [message.name.index(name) for name in self._scene.robot.joint_names]
        self._position, velocity = np.array([message.position, message.velocity])[:, order]
        if self._nominal is None:
            return
        if math.isnan(self._start):
            self._start = seconds(message.header.stamp)
        self._time = max(self._time, seconds(message.header.stamp) - self._start)
        self._steps.add(self._time, self._position, velocity, self._nominal, self._result)
        # The nominal's script advances a period with each command, however slow the machine is.
        script_time = self._nominal_count / self._scene.parameters.rate
        self._is_over = script_time > self._scene.time_limit or self._scene.is_over(self._position)
