"""Start-up, signals and shutdown, the same for every node."""

import signal
import sys
from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.nodes.common.arguments import split_arguments
from cbf_safety_filter.nodes.common.transport import use_udp

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run(node_factory: Callable[[], Node], *, receive_over_udp: bool = True) -> int:
    """Build a node, spin it until a signal comes, and return the exit code.

    A SafetyFilterError becomes one line and exit code 1. If the node has these methods,
    `spin_once()` replaces the executor, and `on_exit()` runs last, while publishing still works.
    `receive_over_udp` keeps Fast DDS off shared memory, unless the user has a profile.
    """
    for number in _SIGNALS:
        signal.signal(number, signal.default_int_handler)  # set-up may wait, and commands nothing
    try:
        if receive_over_udp:
            use_udp()
        _initialise()
        _spin(node_factory())
    except SafetyFilterError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        pass
    finally:
        rclpy.try_shutdown()
    return 0


def _initialise() -> None:
    # rclpy's own handlers would close the context before the last command is out.
    arguments = split_arguments(sys.argv).for_ros
    try:
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as cause:
        raise SafetyFilterError(f"ROS cannot start: {cause}") from None


def _spin(node: Any) -> None:
    signalled = []
    for number in _SIGNALS:
        signal.signal(number, lambda *_: signalled.append(True))
    spin_once = getattr(node, "spin_once", None) or _default_spin(node)
    try:
        while not signalled:
            spin_once()
    finally:
        if hasattr(node, "on_exit"):
            node.on_exit()
        if node.executor:  # left to the garbage collector, it can print a traceback at exit
            node.executor.shutdown()
        node.destroy_node()


def _default_spin(node: Node) -> Callable[[], None]:
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    return lambda: executor.spin_once(timeout_sec=0.1)
