"""A nominal controller that balances the cart-pole, and makes moves too hard for it."""

import dataclasses
import sys

from rclpy.node import Node

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.nodes import runtime
from cbf_safety_filter.nodes.common.commander import Commander
from cbf_safety_filter.nodes.common.companion import declare_beside_filter, load_robot
from cbf_safety_filter.nodes.common.scripted_nominal import ScriptedNominal
from cbf_safety_filter.parameters.companions import NominalParameters
from cbf_safety_filter.sim.cart_pole_nominal import BalancingMoves


class CartPoleNominal(Node):
    """Publishes `BalancingMoves` on `cmd_force`."""

    def __init__(self) -> None:
        super().__init__("cart_pole_nominal")
        own, shared = declare_beside_filter(self, NominalParameters)
        robot = load_robot(self, own, shared)
        if robot.actuation.shape != (2, 1):
            raise ParameterError(
                "A cart-pole has one of 'joints' and one of 'passive_joints'. "
                "Give this node the filter's parameter file."
            )
        moves = BalancingMoves(robot)
        commander = Commander(self, robot, dataclasses.replace(shared, command_interface="effort"))
        self.spin_once = ScriptedNominal(self, commander, own, lambda _: moves.command).spin_once


def main() -> int:
    """Run the node."""
    return runtime.run(CartPoleNominal)


if __name__ == "__main__":
    sys.exit(main())
