"""Delivers a node's messages with as little as possible between arrival and callback."""

import time
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

_SERVICE_PERIOD = 0.01  # s
_EVENT_PERIOD = 0.1  # s, for what else the executor does, such as warning of incompatible QoS
_MOST_AT_ONCE = 32  # messages of one topic, so that a flood cannot hold up a command


class _HiddenFromExecutor(CallbackGroup):
    def can_execute(self, entity: Any) -> bool:
        return False


class MessagePump:
    """Waits on subscriptions alone, and leaves services to an executor that runs in between.

    For every message, rclpy's executor builds a wait set of all the node's entities, some twenty
    here, and runs one callback. That costs several times a filter step, and after a pause it would
    have the filter act on each old state in turn. This takes messages as `rclpy.wait_for_message`
    does, and empties every queue before it returns. All of it runs in one thread.
    Create it after the node's services and clients.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._subscriptions: list[Any] = []
        self._wait_set: Any = None
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        self._services, self._clients = list(node.services), list(node.clients)
        self._requests = rclpy_implementation.WaitSet(
            0, 0, 0, len(self._clients), len(self._services), 0, node.context.handle
        )
        self._looked = self._served = 0.0

    def deliver(self, deadline: float) -> None:
        """Wait until there are messages or `time.monotonic()` reaches `deadline`; deliver them."""
        subscriptions = list(self._node.subscriptions)
        if subscriptions != self._subscriptions:
            context = self._node.context.handle
            self._wait_set = rclpy_implementation.WaitSet(
                len(subscriptions), 0, 0, 0, 0, 0, context
            )
            self._subscriptions = subscriptions
            for subscription in subscriptions:
                subscription.callback_group = _HiddenFromExecutor()
        self._wait_set.clear_entities()
        for subscription in subscriptions:
            self._wait_set.add_subscription(subscription.handle)
        timeout = min(max(deadline - time.monotonic(), 0.0), _SERVICE_PERIOD)
        self._wait_set.wait(int(timeout * 1e9))
        ready = self._wait_set.get_ready_entities("subscription")
        for subscription in subscriptions:
            if subscription.handle.pointer in ready:
                for _ in range(_MOST_AT_ONCE):
                    taken = subscription.handle.take_message(
                        subscription.msg_type, subscription.raw
                    )
                    if taken is None:
                        break
                    subscription.callback(taken[0])

    def serve(self, now: float) -> None:
        """Answer a service request or take a response, if it is time to look for one."""
        if now - self._looked < _SERVICE_PERIOD:
            return
        self._looked = now
        if now - self._served >= _EVENT_PERIOD or self._has_request():
            self._served = now
            self._executor.spin_once(timeout_sec=0.0)

    def _has_request(self) -> bool:
        requests = self._requests
        requests.clear_entities()
        for service in self._services:
            requests.add_service(service.handle)
        for client in self._clients:
            requests.add_client(client.handle)
        requests.wait(0)
        return any(requests.get_ready_entities(kind) for kind in ("service", "client"))
