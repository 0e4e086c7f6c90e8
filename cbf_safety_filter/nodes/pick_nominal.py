"""The script of `demo pick`: velocities on `cmd_vel_joint`, and its grip on `scene_changes`."""

import json
import sys

from rclpy.node import Node
from std_msgs.msg import String

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.nodes import runtime
from cbf_safety_filter.nodes.common.commander import Commander
from cbf_safety_filter.nodes.common.companion import declare_beside_filter, load_robot
from cbf_safety_filter.nodes.common.scripted_nominal import ScriptedNominal
from cbf_safety_filter.parameters.companions import NominalParameters
from cbf_safety_filter.sim.pick import Change, PickScript


class PickNominal(Node):
    """Runs a `PickScript`."""

    def __init__(self) -> None:
        super().__init__("pick_nominal")
        own, shared = declare_beside_filter(self, NominalParameters)
        self._robot = load_robot(self, own, shared)
        self._changes = self.create_publisher(String, "scene_changes", 10)
        commander = Commander(self, self._robot, shared)
        self.spin_once = ScriptedNominal(self, commander, own, self._start).spin_once

    def _start(self, position: Array) -> PickScript:
        return PickScript(self._robot, position, self._announce)

    def _announce(self, change: Change) -> None:
        self._changes.publish(String(data=json.dumps(change)))


if __name__ == "__main__":
    sys.exit(runtime.run(PickNominal))
