"""Waiting, during set-up, for what other nodes provide."""

import time
from collections.abc import Callable

import rclpy
from rclpy.node import Node

PATIENCE = 10.0
"""Seconds after its start in which a node takes it as normal that others are not there yet."""


def log(node: Node, text: str, *, is_warning: bool) -> None:
    """Log at either level; rclpy wants a call site for each."""
    if is_warning:
        node.get_logger().warning(text)
    else:
        node.get_logger().info(text)


def wait_for(node: Node, is_done: Callable[[], object], what: str) -> None:
    """Spin during set-up until `is_done()`, and say every few seconds what is missing."""
    start = time.monotonic()
    reminder = start + 2.0
    while not is_done():
        rclpy.spin_once(node, timeout_sec=0.02)
        if time.monotonic() > reminder:
            log(node, f"Waiting for {what}.", is_warning=reminder > start + PATIENCE)
            reminder += 10.0
