"""The node behind the `safety_filter` and `cart_pole_filter` executables."""

import dataclasses
import gc
import itertools
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from rclpy.node import Node
from std_srvs.srv import Trigger

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.nodes.common.activity import Activity
from cbf_safety_filter.nodes.common.cloud_intake import follow_clouds
from cbf_safety_filter.nodes.common.controller import Controller
from cbf_safety_filter.nodes.common.description import find_urdf
from cbf_safety_filter.nodes.common.heartbeat import Heartbeat
from cbf_safety_filter.nodes.common.inputs import (
    ObstacleInput,
    subscribe_to_nominal,
    subscribe_to_states,
)
from cbf_safety_filter.nodes.common.markers import Markers
from cbf_safety_filter.nodes.common.message_pump import MessagePump
from cbf_safety_filter.nodes.common.reporting import Reporter, forward_library_log
from cbf_safety_filter.nodes.common.ros_parameters import declare, on_change
from cbf_safety_filter.nodes.common.scene_input import (
    check_planning_scene,
    follow_planning_scene,
    subscribe_to_scene_changes,
)
from cbf_safety_filter.nodes.common.transforms import transform_tree
from cbf_safety_filter.nodes.common.waiting import log
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.result import Status
from cbf_safety_filter.supervision.faults import Fault, NodeStatus
from cbf_safety_filter.supervision.supervisor import Supervisor
from cbf_safety_filter.supervision.takeover import LastRamp
from cbf_safety_filter.supervision.timing import HEARTBEAT_PERIOD, takeover_time, watchdog_timeout

_CHORE_PERIOD = 0.009  # s; chores take turns, so that each fits between two states
_LONGEST_IDLE = 0.02  # s without a command, after which reports and services go ahead anyway
_LONGEST_STOP = 3.0  # s; launch turns SIGINT into SIGTERM after 5
_AT_REST = 0.01  # rad/s or m/s


class FilterNode(Node):
    """Filters nominal commands on their way to a forward controller.

    Attributes:
        safety: The filter. Add barriers of your own to it before the node spins.
    """

    def __init__(
        self, name: str, defaults: Mapping[str, Any] | None = None, default_urdf: str = ""
    ) -> None:
        self._helpers: list[Any] = []  # first: from Kilted on, a half-built node is destroyed too
        super().__init__(name)
        forward_library_log(self)
        parameters = declare(self, Parameters, defaults)
        check_planning_scene(parameters.planning_scene)
        self._controller = Controller(self, parameters)
        self._heartbeat = Heartbeat(self, self._controller.topic)
        self.safety = safety = self._load(parameters, default_urdf)
        self._joints = safety.command_names
        self._interface = parameters.command_interface
        self._may_send = self._has_backlog = False
        self._supervisor = Supervisor(safety)
        self._supervisor.frames.tree = transform_tree(self)
        self._supervisor.hold = Fault(
            NodeStatus.WAITING_FOR_CONTROLLER,
            f"No controller on {self._controller.topic} has been found and checked yet.",
        )
        self._activity = Activity(self, self._controller)
        self._check_controller()

        nominal_input = subscribe_to_nominal(self, self._supervisor)
        self._obstacles = ObstacleInput(self, self._supervisor)
        subscribe_to_scene_changes(self, self._supervisor)
        subscribe_to_states(self, self._supervisor)
        self._reporter = Reporter(self, self._supervisor, self._controller, nominal_input)
        self._markers = Markers(self, safety)
        self.create_service(Trigger, "~/stop", self._stop)
        self.create_service(Trigger, "~/resume", self._resume)
        on_change(self, safety.update)
        if parameters.planning_scene.topic:
            self._helpers.append(follow_planning_scene(self, self._supervisor))
        if parameters.point_clouds:
            self._helpers.append(follow_clouds(self, self._supervisor))
        self._pump = MessagePump(self)
        self._chores = itertools.cycle(
            [self._tend_obstacles, self._check_servo, self._draw, self._check_controller]
        )
        self._commanded = self._beaten = self._chores_done = -math.inf
        gc.freeze()  # else a full collection walks every imported module, and misses periods
        self.get_logger().info(
            f"Ready: filtering {', '.join(safety.command_names)} at {parameters.rate:g} Hz "
            f"among {len(safety.parameters.obstacles)} obstacles, to {self._controller.topic}."
        )

    def spin_once(self) -> None:
        """Send the next command, then use the time until the next state for everything else."""
        now = self._control()
        # If another message has woken the node, a state may come at any moment.
        is_between = 0.0 < now - self._commanded < _LONGEST_IDLE
        self._has_backlog = self._obstacles.work(has_time=not is_between)
        if is_between:
            return
        self._reporter.update(now)
        self._pump.serve(now)
        self._supervisor.clouds.tend(now)
        if now - self._chores_done >= _CHORE_PERIOD:
            self._chores_done = now
            next(self._chores)()

    def on_exit(self) -> None:
        """Bring the arm to rest. The controller would keep the last command for ever."""
        if not self._may_send:
            return  # it has had no command
        try:
            if not self._controller.disagreement(self._joints):
                self._brake()
        finally:
            if self._interface == "velocity":
                count = len(self._controller.joints) or len(self._joints)
                for _ in range(5):  # a best-effort reader acknowledges nothing
                    self._heartbeat.send(count, LastRamp(np.zeros(count), 0.0))
                    self._controller.send(np.zeros(count))
                    time.sleep(0.01)
            self._controller.flush()

    def destroy_node(self) -> None:
        """End the helper processes too."""
        for helper in self._helpers:
            helper.end()
        super().destroy_node()

    def _brake(self) -> None:
        self._supervisor.latch = Fault(NodeStatus.SHUTTING_DOWN, "The node is exiting.")
        give_up = time.monotonic() + _LONGEST_STOP
        before = self._supervisor.result.command
        while (now := self._control()) < give_up and not self._has_stopped(before):
            before = self._supervisor.result.command
            self._reporter.update(now)

    def _load(self, parameters: Parameters, default_urdf: str) -> SafetyFilter:
        urdf = find_urdf(self, parameters.urdf, parameters.robot_description or default_urdf)
        joints = parameters.joints or self._controller.wait_for_joints()
        source = "robot_description" if urdf.lstrip("\ufeff \t\r\n").startswith("<") else urdf
        self.get_logger().info(f"Loading the robot from {source}.")
        parameters = dataclasses.replace(parameters, joints=joints)
        return SafetyFilter.from_urdf(urdf, self._with_takeover(parameters))

    def _with_takeover(self, parameters: Parameters) -> Parameters:
        if parameters.command_interface != "velocity" or parameters.servo.takeover is not None:
            return parameters
        takeover = takeover_time(parameters)
        is_short = takeover < watchdog_timeout(parameters)
        advice = ": shorten 'watchdog_timeout', or set 'servo.takeover'" if is_short else ""
        text = f"The barriers allow {takeover:g} s for the watchdog's takeover{advice}."
        log(self, text, is_warning=is_short)
        servo = dataclasses.replace(parameters.servo, takeover=takeover)
        return dataclasses.replace(parameters, servo=servo)

    def _control(self) -> float:
        self._pump.deliver(0.0 if self._has_backlog else self._supervisor.deadline)
        now = time.monotonic()
        command = self._supervisor.poll(now)
        if command is not None and self._may_send and self._controller.send(command, self._is_late):
            self._commanded = now
            self._reporter.following.record(self._supervisor.time(now), command)
        if now - self._beaten >= HEARTBEAT_PERIOD:
            self._beaten = now
            self._beat()
        return now

    def _beat(self) -> None:
        ramp = None
        if self._interface == "velocity":
            ramp = LastRamp(self._supervisor.result.command, self.safety.motor_stop_time())
        self._heartbeat.send(0 if self._interface == "position" else len(self._joints), ramp)

    def _is_late(self) -> bool:
        """A freeze within the step leaves a command for an arm that has since been stopped."""
        return self._supervisor.is_overruled(time.monotonic())

    def _tend_obstacles(self) -> None:
        now = time.monotonic()
        self._supervisor.feed.queue_expiry(self._supervisor.time(now), now)
        self._obstacles.match_publishers()

    def _check_servo(self) -> None:
        state = self._supervisor.state
        if state is not None and self._interface != "effort":
            self._reporter.following.check(self._supervisor.time(time.monotonic()), *state)

    def _draw(self) -> None:
        state = self._supervisor.state
        self._markers.update(None if state is None else state[0])

    def _check_controller(self) -> None:
        controller = self._controller
        controller.ask()
        if disagreement := controller.disagreement(self._joints):
            raise ParameterError(disagreement)
        self._may_send = controller.is_ready()
        if not self._may_send:
            return
        if absence := self._activity.absence():
            self._supervisor.hold = Fault(NodeStatus.WAITING_FOR_CONTROLLER, absence)
        else:
            self._supervisor.release()

    def _has_stopped(self, before: Array) -> bool:
        supervisor, command = self._supervisor, self._supervisor.result.command
        if self._interface == "velocity":
            return not command.any()
        if supervisor.fault is not supervisor.latch:
            return False  # the latest command was not yet a stopping one
        if self._interface == "position":
            return command is not before and np.array_equal(command, before)
        state = supervisor.state
        return state is None or bool(np.abs(state[1][: len(self._joints)]).max() < _AT_REST)

    def _stop(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._supervisor.latch = Fault(Status.STOPPED, "Stopped until `resume` is called.")
        response.success, response.message = True, "Stopping."
        return response

    def _resume(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        fault = self._supervisor.resume()
        response.success = fault is None
        response.message = f"Still {fault.status.value}: {fault.detail}" if fault else "Resumed."
        return response
