"""Waiting, during set-up, for what other nodes provide."""

import time
from collections.abc import Callable

import rclpy
from rclpy.node import Node


def wait_for(node: Node, is_done: Callable[[], object], what: str) -> None:
    """Spin during set-up until `is_done()`, and say every few seconds what is missing."""
    reminder = time.monotonic() + 2.0
    while not is_done():
        rclpy.spin_once(node, timeout_sec=0.02)
        if time.monotonic() > reminder:
            node.get_logger().warning(f"Waiting for {what}.")
            reminder += 10.0
