"""A simulated robot and a planner inside the probe, whose messages can be tampered with."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.time import Time
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.nodes.common.topics import command_topic, nominal_topic
from cbf_safety_filter.sim.plants import EffortPlant, Plant, PositionPlant
from testbed.dds.network import START_PATIENCE, Probe, Process

_LONGEST_GAP = 0.04  # s; as in `sim_robot`, the robot waits while its own process is held up
_INTERFACES = {EffortPlant: "effort", PositionPlant: "position"}

Nominal = Callable[[Array, Array, float], Any]


class Cell:
    """Surrounds a filter node. As at a forward controller, the last command persists.

    Attributes:
        nominal: Gives numbers or a whole message from position, velocity and time. None is silent.
        send_state: Publishes a state; replace it to drop or change them.
        clock_offset: The simulated clock's reading, less the plant's time.
        commands, statuses: Everything received.
        times, path: Where the robot has truly been.
    """

    def __init__(
        self,
        probe: Probe,
        plant: Plant,
        *,
        rate: float = 100.0,
        node: str = "safety_filter",
        nominal_type: type = Float64MultiArray,
        state_qos: Any = 10,
    ) -> None:
        self.probe, self.plant, self.node, self._period = probe, plant, node, 1.0 / rate
        prefix = node[: node.rfind("/") + 1]
        self.interface = _INTERFACES.get(type(plant), "velocity")
        self.topic = prefix + command_topic(self.interface)
        self.states = probe.publisher(JointState, f"{prefix}joint_states", state_qos)
        self._nominals = probe.publisher(nominal_type, prefix + nominal_topic(self.interface))
        self.nominal: Nominal | None = None
        self.send_state: Callable[[JointState], object] = self.states.publish
        self.clock_offset = 1.0
        self.commands: list[Array] = []
        self.statuses = probe.listen(DiagnosticStatus, f"{node}/status")
        self.diagnostics: dict[str, DiagnosticStatus] = {}
        self.times, self.path = [plant.time], [plant.position]
        self.plug_in()
        probe.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)
        self._ticked = time.monotonic()
        self._timer = probe.every(self._period, self._tick)
        self._timer.cancel()

    @property
    def status(self) -> str:
        """The latest status word."""
        return str(self.statuses[-1].message) if self.statuses else ""

    def connect(self, process: Process) -> None:
        """Wait until the filter in `process` listens and reports."""
        self.probe.wait_until(lambda: self.statuses or not process.running, START_PATIENCE)
        if not process.running:
            raise RuntimeError(f"The filter exited:\n{process.output}")
        self.probe.wait_until(lambda: self.commands or self.interface != "velocity")
        self.probe.wait_until(self.states.get_subscription_count)
        self.probe.wait_until(self._nominals.get_subscription_count)

    def plug_in(self) -> None:
        """Listen to the commands, as it does from the start."""
        self._input: Any = self.probe.node.create_subscription(
            Float64MultiArray, self.topic, self._on_command, 1000
        )

    def unplug(self) -> None:
        """Stop listening and moving, like a controller that is unloaded."""
        self.probe.node.destroy_subscription(self._input)
        self._input = None
        if self.interface == "velocity":
            self.plant.send(np.zeros_like(self.plant.position))

    def run_in_real_time(self) -> None:
        """From now on, move and publish whenever the probe spins."""
        self._ticked = time.monotonic()
        self._timer.reset()

    def run_in_lockstep(self, duration: float) -> None:
        """Simulate a period for each command, for a filter with `use_sim_time`.

        The outcome then depends on no process being quick.
        """
        for _ in range(round(duration / self._period)):
            self._advance(self._period)
            self._exchange()

    def publish_at_simulated_time(self) -> None:
        """Publish the nominal and the state without moving on."""
        self._publish(Time(seconds=self.plant.time + self.clock_offset))

    def wait_for_status(self, *words: str) -> dict[str, str]:
        """Return the values of the next status that is one of `words`."""
        first = len(self.statuses)
        found = self.probe.wait_until(
            lambda: next((each for each in self.statuses[first:] if each.message in words), None)
        )
        return values_of(found)

    def _exchange(self) -> None:
        count = len(self.commands)
        self.publish_at_simulated_time()
        self.probe.wait_until(lambda: len(self.commands) > count)

    def _tick(self) -> None:
        # The executor takes one command a turn, so on a busy machine they would queue for seconds.
        while self._input and (taken := self._input.handle.take_message(Float64MultiArray, False)):
            self._on_command(taken[0])
        before, self._ticked = self._ticked, time.monotonic()
        self._advance(min(self._ticked - before, _LONGEST_GAP))
        self._publish(self.probe.node.get_clock().now())

    def _advance(self, duration: float) -> None:
        for t, position in self.plant.advance(duration):
            self.times.append(t)
            self.path.append(position)

    def _publish(self, stamp: Time) -> None:
        plant = self.plant
        if self.nominal is not None:
            wish = self.nominal(plant.position, plant.velocity, plant.time)
            if isinstance(wish, Iterable):
                wish = Float64MultiArray(data=[float(value) for value in wish])
            self._nominals.publish(wish)
        state = JointState(
            name=list(plant.robot.joint_names),
            position=plant.position.tolist(),
            velocity=plant.velocity.tolist(),
        )
        state.header.stamp = stamp.to_msg()
        self.send_state(state)

    def _on_command(self, message: Float64MultiArray) -> None:
        command = np.array(message.data)
        if command.shape != (len(self.plant.robot.command_names),) or not all(np.isfinite(command)):
            raise AssertionError(f"A controller could not use the command {command}.")
        self.commands.append(command)
        self.plant.send(command)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        self.diagnostics |= {status.name: status for status in message.status}


def values_of(status: DiagnosticStatus) -> dict[str, str]:
    """Return a status's keys and values."""
    return {pair.key: pair.value for pair in status.values}
