"""A process with a node of its own, for messages that are too large to take between commands.

rclpy holds the interpreter while it builds a message, so a thread would delay commands too.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

import rclpy
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from cbf_safety_filter.nodes.common.transport import wide_transport

_NICENESS = 10
_GRACE = 1.0  # s between asking the process to end and killing it


class HelperProcess:
    """Runs `serve(node, connection, setup)` in a new process, whose node is named `<ours>_<role>`.

    `serve` must keep reading its connection. That ends it when our process ends, however it does.

    Attributes:
        connection: Our end.
    """

    def __init__(
        self,
        node: Node,
        role: str,
        serve: Callable[[Node, Connection, Any], None],
        setup: Any,
        descriptors: Sequence[int] = (),
    ) -> None:
        """`setup` is pickled, and `descriptors` stay open in the new process."""
        self.connection, other_end = Pipe()
        program = f"import {__name__} as helper; helper.main({other_end.fileno()})"
        self._process = subprocess.Popen(
            [sys.executable, "-c", program],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            pass_fds=[other_end.fileno(), *descriptors],
            start_new_session=True,  # Linux shares time by session: its work would count as ours
        )
        other_end.close()
        remappings = [
            f"{topic}:={node.resolve_topic_name(topic)}" for topic in ("/tf", "/tf_static")
        ]
        name = f"{node.get_name()}_{role}"
        self.connection.send((name, node.get_namespace(), remappings, serve, setup))

    def end(self) -> None:
        """End the process."""
        self.connection.close()
        try:
            self._process.wait(_GRACE)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def main(descriptor: int) -> None:
    """Serve the node at the other end of this socket, until it closes it."""
    for number in (signal.SIGINT, signal.SIGHUP):  # the node still has an arm to stop
        signal.signal(number, signal.SIG_IGN)
    with suppress(AttributeError, OSError):  # a real-time priority is for the commands alone
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    connection = Connection(descriptor)
    with suppress(EOFError, ConnectionError):
        name, namespace, remappings, serve, setup = connection.recv()
        rules = [word for remapping in remappings for word in ("-r", remapping)]
        with wide_transport():
            rclpy.init(
                args=["--ros-args", "--disable-external-lib-logs", *rules],
                signal_handler_options=SignalHandlerOptions.NO,
            )
            node = Node(
                name, namespace=namespace, start_parameter_services=False, enable_rosout=False
            )
        os.nice(_NICENESS)  # this thread alone: if those of DDS fall behind, fragments are lost
        try:
            serve(node, connection, setup)
        finally:
            node.destroy_node()
            rclpy.shutdown()
