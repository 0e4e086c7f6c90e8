"""The loop of a node whose nominal command is a function of the state and the time."""

import math
import time
from collections.abc import Callable

from rclpy.node import Node

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.nodes.common.commander import Commander
from cbf_safety_filter.nodes.common.message_pump import MessagePump
from cbf_safety_filter.parameters.companions import NominalParameters
from cbf_safety_filter.sim.loop import Nominal
from cbf_safety_filter.supervision.timing import Pacer

_LEAD_IN = 0.5  # s at the script's first command, while late subscribers connect


class ScriptedNominal:
    """Runs a script from the moment that there is a state, and subscribers to take commands.

    `start` is given the first position and returns the script. Each new state is answered at once,
    at up to `rate`, and moves the script on by a period. So without states its time stands still.
    """

    def __init__(
        self,
        node: Node,
        commander: Commander,
        own: NominalParameters,
        start: Callable[[Array], Nominal],
    ) -> None:
        self._commander = commander
        self._start = start
        self._script: Nominal | None = None
        self._period = 1.0 / own.rate
        self._audience = own.wait_for_subscribers
        self._time = -_LEAD_IN
        self._pacer = Pacer(own.rate)
        self._pump = MessagePump(node)

    def spin_once(self) -> None:
        """Wait for messages, and answer the newest state."""
        self._pump.deliver(math.inf)
        if self._commander.take_fresh() and self._pacer.admit(self._commander.stamp):
            self._tick()
        self._pump.serve(time.monotonic())

    def _tick(self) -> None:
        is_early = self._script is None and self._commander.listeners < self._audience
        if is_early or self._commander.state_fault():
            return
        position, velocity = self._commander.state()
        self._script = self._script or self._start(position)
        self._commander.send(self._script(position, velocity, max(self._time, 0.0)))
        self._time += self._period
