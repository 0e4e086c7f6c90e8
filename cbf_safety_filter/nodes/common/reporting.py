"""`~/status`, `/diagnostics` and the log: what the filter is doing, and why."""

import logging
import math
import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.node import Node

from cbf_safety_filter.nodes.common.controller import UNKNOWN_NODE, Controller
from cbf_safety_filter.nodes.common.diagnostics import diagnostic, stamped
from cbf_safety_filter.nodes.common.waiting import PATIENCE, log
from cbf_safety_filter.result import Status
from cbf_safety_filter.supervision.faults import NodeStatus
from cbf_safety_filter.supervision.following import FollowingMonitor
from cbf_safety_filter.supervision.state_rate import StateRateMonitor
from cbf_safety_filter.supervision.supervisor import Supervisor

_OK, _WARN, _ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_LEVELS = {
    Status.OK: _OK,
    Status.LIMITED: _OK,
    Status.FILTERED: _OK,
    NodeStatus.NOMINAL_SILENT: _OK,  # an idle planner is normal
    Status.BLOCKED: _WARN,
    Status.RECOVERING: _WARN,
    Status.STOPPED: _WARN,
    NodeStatus.WAITING_FOR_STATE: _WARN,
    NodeStatus.WAITING_FOR_CONTROLLER: _WARN,
    NodeStatus.SHUTTING_DOWN: _WARN,
}
_STATUS_PERIOD = 0.05
_CHECK_PERIOD = 0.5
_LOG_PERIOD = 5.0  # s before the same news is logged again
_DISCOVERY = 2.0  # s after the start in which what is missing may yet appear
_STARTING = (NodeStatus.WAITING_FOR_STATE, NodeStatus.WAITING_FOR_CONTROLLER)
_MAY_START_LATER = ("controller", "watchdog", "output", "state rate", "point clouds")
_LOGGED_ONCE = ("point clouds", "velocities", "controller", "watchdog")


def forward_library_log(node: Node) -> None:
    """Send the library's log to the node's, and so to /rosout."""

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            log(node, self.format(record), is_warning=record.levelno >= logging.WARNING)

    logger = logging.getLogger("cbf_safety_filter")
    logger.setLevel(logging.INFO)
    logger.addHandler(Forward())


class Reporter:
    """Call `update` after a command has gone out. It builds no message that nobody reads."""

    def __init__(
        self, node: Node, supervisor: Supervisor, controller: Controller, nominal_input: Any
    ) -> None:
        self._node, self._supervisor, self._controller = node, supervisor, controller
        self._nominal_input = nominal_input
        self._name = node.get_fully_qualified_name().lstrip("/")
        self._status = node.create_publisher(DiagnosticStatus, "~/status", 50)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        safety = supervisor.safety
        self._state_rate = StateRateMonitor(safety.parameters.rate)
        self.following = FollowingMonitor(safety.robot, safety.parameters)
        self._reported: Status | NodeStatus | None = None
        self._status_sent = self._checked = self._diagnosed = -math.inf
        self._findings: dict[str, str] = {}
        self._started = time.monotonic()
        self._logged: dict[str, float] = {}

    def update(self, now: float) -> None:
        """Publish the status if it changed or is due, and the diagnostics likewise."""
        supervisor = self._supervisor
        status, detail = supervisor.fault or (supervisor.result.status, supervisor.result.detail)
        if status is self._reported and now - self._status_sent < _STATUS_PERIOD:
            return
        level = _LEVELS.get(status, _ERROR)
        changed = status is not self._reported
        self._reported, self._status_sent = status, now
        if self._status.get_subscription_count():
            self._status.publish(self._describe(level, status.value, detail))
        if changed and level != _OK:
            self._log(status, f"{status.value}: {detail or supervisor.result.limiting}", now)
        if now - self._checked >= _CHECK_PERIOD:
            self._check(now)
        elif not (changed and level == _ERROR and now - self._diagnosed >= _STATUS_PERIOD):
            return
        self._diagnosed = now
        if self._diagnostics.get_subscription_count():
            self._publish_diagnostics(self._describe(level, status.value, detail))

    def _describe(self, level: bytes, word: str, detail: str) -> DiagnosticStatus:
        result = self._supervisor.result
        values = {
            "limiting": result.limiting,
            "clearance": result.clearance,
            "energy_barrier": result.energy_barrier,
            "correction": result.correction,
            "detail": detail,
        }
        return diagnostic(self._name, level, word, values)

    def _check(self, now: float) -> None:
        self._checked = now
        t = self._supervisor.time(now)
        self._state_rate.check(t, self._supervisor.state_count)
        self._findings = {
            "servo": self.following.finding(t),
            "state rate": self._state_rate.finding(),
            "velocities": self._supervisor.states.finding(),
            "output": self._other_publishers(),
            "controller": self._unheard(),
            "watchdog": self._unguarded(),
            "nominal": self._wrong_nominal_type(),
        }
        if self._supervisor.safety.parameters.point_clouds:
            self._findings["point clouds"] = self._supervisor.clouds.finding()
        if now - self._started < _DISCOVERY:
            return
        for check, finding in self._findings.items():
            if check in _MAY_START_LATER and now - self._started < PATIENCE:
                continue
            if finding and not (check in _LOGGED_ONCE and check in self._logged):
                self._log(check, finding, now)

    def _other_publishers(self) -> str:
        publishers = _owners(self._node.get_publishers_info_by_topic(self._controller.topic))
        listeners = self._node.get_subscriptions_info_by_topic(self._controller.heartbeat_topic)
        for expected in ["/" + self._name, *_owners(listeners)]:  # watchdogs hear the heartbeat
            if expected in publishers:
                publishers.remove(expected)
        publishers = [name for name in publishers if not name.endswith(UNKNOWN_NODE)]
        if not publishers:
            return ""
        return (
            f"A second publisher on {self._controller.topic} bypasses the filter: "
            f"{', '.join(publishers)}."
        )

    def _unheard(self) -> str:
        controller = self._controller
        return "" if controller.listeners else f"Nothing subscribes to {controller.topic}."

    def _unguarded(self) -> str:
        is_position = self._supervisor.safety.parameters.command_interface == "position"
        if is_position or self._node.count_subscribers(self._controller.heartbeat_topic):
            return ""
        return "No watchdog yet: if this process is killed, its last command stands."

    def _wrong_nominal_type(self) -> str:
        topic, expected = self._nominal_input.topic_name, self._nominal_input.msg_type.__name__
        for publisher in self._node.get_publishers_info_by_topic(topic):
            if not publisher.topic_type.endswith("/" + expected):
                return f"{topic} carries {publisher.topic_type}, but `nominal_type` is {expected}."
        return ""

    def _publish_diagnostics(self, status: DiagnosticStatus) -> None:
        values: dict[str, dict[str, Any]] = {
            "state rate": {"measured": self._state_rate.measured},
            "point clouds": self._supervisor.clouds.counts(),
            "controller": {
                "subscribers": self._controller.listeners,
                "joints_checked": bool(self._controller.joints),
            },
        }
        checks = [
            diagnostic(
                f"{self._name}: {check}",
                _WARN if finding else _OK,
                finding or "ok",
                values.get(check, {}),
            )
            for check, finding in self._findings.items()
        ]
        self._diagnostics.publish(stamped(self._node, status, *checks))

    def _log(self, subject: str, text: str, now: float) -> None:
        if now - self._logged.get(subject, -math.inf) > _LOG_PERIOD:
            self._logged[subject] = now
            is_starting = subject in _STARTING and now - self._started < PATIENCE
            is_routine = is_starting or subject is NodeStatus.SHUTTING_DOWN
            log(self._node, text, is_warning=not is_routine)


def _owners(endpoints: list[Any]) -> list[str]:
    return [f"{each.node_namespace.rstrip('/')}/{each.node_name}" for each in endpoints]
