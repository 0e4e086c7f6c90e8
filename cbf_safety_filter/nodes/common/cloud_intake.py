"""The helper process in which a filter node takes in its point clouds."""

import re
from multiprocessing.connection import Connection
from typing import NamedTuple

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.validate_topic_name import validate_topic_name

from cbf_safety_filter.clouds.channel import SharedMemory
from cbf_safety_filter.clouds.intake import Intake
from cbf_safety_filter.clouds.memory import load_kernels
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.nodes.common.cloud_topics import CloudDisplay, CloudInput
from cbf_safety_filter.nodes.common.helper_process import HelperProcess
from cbf_safety_filter.parameters.clouds import PointCloud
from cbf_safety_filter.supervision.supervisor import Supervisor

_POLL_PERIOD = 0.004  # s


class _Source(NamedTuple):
    name: str
    settings: PointCloud
    topic: str
    display_topic: str
    descriptor: int


def follow_clouds(node: Node, supervisor: Supervisor) -> HelperProcess:
    """Start the process for the node's `point_clouds`, and connect the supervisor to it."""
    feed = supervisor.clouds
    sources = [
        _Source(name, own, *_topics(node, name, own), feed.shared_memory(name).descriptor)
        for name, own in supervisor.safety.parameters.point_clouds.items()
    ]
    descriptors = [source.descriptor for source in sources]
    helper = HelperProcess(node, "clouds", _serve, (supervisor.frames.root, sources), descriptors)
    feed.connection = helper.connection
    return helper


def _topics(node: Node, name: str, settings: PointCloud) -> tuple[str, str]:
    try:
        validate_topic_name(settings.topic)
    except InvalidTopicNameException:
        raise ParameterError(
            f"'point_clouds.{name}.topic' ({settings.topic!r}) must be a topic's name."
        ) from None
    display = "~/point_clouds/" + re.sub(r"^(?=\d)|[^a-zA-Z0-9]+", "_", name)
    return node.resolve_topic_name(settings.topic), node.resolve_topic_name(display)


def _serve(node: Node, connection: Connection, setup: tuple[str, list[_Source]]) -> None:
    root, sources = setup
    load_kernels()
    intakes, displays = {}, {}
    for source in sources:
        shared, newest = SharedMemory(source.descriptor), CloudInput(node, source.topic).newest
        intakes[source.name] = Intake(source.name, source.settings, shared, connection, newest)
        displays[source.name] = CloudDisplay(node, source.display_topic, root)
    while True:
        if connection.poll(_POLL_PERIOD):
            note = connection.recv()
            intakes[note.source].answer(note)
        for name, intake in intakes.items():
            intake.offer()
            displays[name].update(intake.tree)
