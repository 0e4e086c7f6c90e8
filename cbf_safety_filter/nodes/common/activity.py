"""Whether the forward controller acts on commands. An inactive one subscribes all the same."""

import math
import time
from typing import Any

from rclpy.node import Node

from cbf_safety_filter.nodes.common.controller import Controller

_PERIOD = 0.2  # s between two questions
_LOST = 2.0  # s after which a question is asked again


class Activity:
    """Keeps asking the controller manager in the controller's namespace, if there is one."""

    def __init__(self, node: Node, controller: Controller) -> None:
        self._controller = controller
        namespace, _, self._name = controller.name.rpartition("/")
        self._client: Any = None
        self._request: Any = None
        self._asked = -math.inf
        self._is_inactive = False
        try:
            from controller_manager_msgs.srv import ListControllers
        except ImportError:
            return
        service = f"{namespace}/controller_manager/list_controllers"
        self._client = node.create_client(ListControllers, service)

    def absence(self) -> str:
        """Return why commands would move nothing now, or nothing if they would. Call it often."""
        if self._client is not None:
            self._ask(self._client)
        if not self._controller.listeners:
            return f"Nothing subscribes to {self._controller.topic}."
        return f"{self._controller.name} is not active." if self._is_inactive else ""

    def _ask(self, client: Any) -> None:
        now, request = time.monotonic(), self._request
        if request is not None and request.done():
            listed = request.result().controller
            self._is_inactive = any(c.name == self._name and c.state != "active" for c in listed)
            request = self._request = None
        if now - self._asked < (_PERIOD if request is None else _LOST):
            return
        self._asked = now
        if request is not None:
            client.remove_pending_request(request)
        if client.service_is_ready():
            self._request = client.call_async(client.srv_type.Request())
        else:
            self._request, self._is_inactive = None, False
