"""A nominal controller that moves one link along straight lines, blind to obstacles."""

import sys

import numpy as np
from rclpy.node import Node

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.nodes import runtime
from cbf_safety_filter.nodes.common.commander import Commander
from cbf_safety_filter.nodes.common.companion import declare_beside_filter, load_robot
from cbf_safety_filter.nodes.common.scripted_nominal import ScriptedNominal
from cbf_safety_filter.parameters.companions import CartesianNominalParameters
from cbf_safety_filter.sim.loop import Nominal
from cbf_safety_filter.sim.nominal import CartesianPath, PathTracker

_PAUSE = 1.5  # s at each end of a repeated path, for an arm that the filter has delayed


class CartesianNominal(Node):
    """Publishes the paper's pseudoinverse law as the filter's nominal."""

    def __init__(self) -> None:
        super().__init__("cartesian_nominal")
        self._own, shared = declare_beside_filter(self, CartesianNominalParameters)
        self._robot = load_robot(self, self._own, shared)
        self._robot.frame_id(self._own.link)  # refuses an unknown link
        commander = Commander(self, self._robot, shared)
        self.spin_once = ScriptedNominal(self, commander, self._own, self._start).spin_once

    def _start(self, position: Array) -> Nominal:
        own = self._own
        here = self._robot.frame_position(position, own.link)
        points = np.vstack((here, np.reshape(own.waypoints, (-1, 3))))
        out, back = (
            PathTracker(self._robot, own.link, CartesianPath(way, own.speed), own.tracking_gain)
            for way in (points, points[::-1])
        )

        def script(position: Array, _velocity: Array, t: float) -> Array:
            leg, t = divmod(t, out.path.duration + _PAUSE) if own.repeat else (0, t)
            return (back if leg % 2 else out).command(position, t)

        return script


def main() -> int:
    """Run the node."""
    return runtime.run(CartesianNominal)


if __name__ == "__main__":
    sys.exit(main())
