import sys

from cbf_safety_filter.barriers.custom import EndEffectorSphere
from cbf_safety_filter.nodes.filter_node import FilterNode
from cbf_safety_filter.nodes.runtime import run


def make_node():
    node = FilterNode("safety_filter")
    node.safety.add_barrier(EndEffectorSphere(node.safety.robot, "tool0", [0.3, 0.5, 0.5], 0.15))
    return node


sys.exit(run(make_node))
