"""Write rosbag2 recordings of simulated runs."""

import time

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

COMMANDS = "/forward_velocity_controller/commands"
EPOCH = 1_700_000_000.0

_STORE = get_typestore(Stores.ROS2_JAZZY)


def message(kind, **fields):
    return _STORE.types[kind.replace("/", "/msg/")](**fields)


def header(t):
    stamp = message("builtin_interfaces/Time", sec=int(t), nanosec=int(t % 1 * 1e9))
    return message("std_msgs/Header", stamp=stamp, frame_id="")


def array(values):
    layout = message("std_msgs/MultiArrayLayout", dim=[], data_offset=0)
    return message("std_msgs/Float64MultiArray", layout=layout, data=np.array(values, float))


def joint_state(stamp, names, position, velocity):
    """A state in alphabetical order, as joint_state_broadcaster sends it."""
    order = np.argsort(names)
    return message(
        "sensor_msgs/JointState",
        header=header(stamp),
        name=[names[index] for index in order],
        position=np.array(position, float)[order],
        velocity=np.array(velocity, float)[order] if len(velocity) else np.zeros(0),
        effort=np.zeros(0),
    )


def status(word, name="safety_filter", **values):
    pairs = [message("diagnostic_msgs/KeyValue", key=k, value=str(v)) for k, v in values.items()]
    return message(
        "diagnostic_msgs/DiagnosticStatus",
        level=0,
        name=name,
        message=word,
        hardware_id="",
        values=pairs,
    )


def record_topic(node, message_type, topic, records):
    """Append what a real node hears to `records`, as `write_bag` takes them."""
    kind = f"{message_type.__module__.partition('.')[0]}/msg/{message_type.__name__}"

    def keep(raw):
        records.append((time.time() - EPOCH, topic, _STORE.deserialize_cdr(raw, kind)))

    node.create_subscription(message_type, topic, keep, 1000, raw=True)


def write_bag(path, records, storage="mcap"):
    """Write (seconds after EPOCH, topic, message) records, and return the path."""
    plugin = StoragePlugin.MCAP if storage == "mcap" else StoragePlugin.SQLITE3
    connections = {}
    with Writer(path, version=9, storage_plugin=plugin) as writer:
        for t, topic, content in sorted(records, key=lambda record: record[0]):
            kind = content.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=_STORE)
            stamp = int(EPOCH) * 10**9 + round(t * 1e9)
            writer.write(connections[topic], stamp, _STORE.serialize_cdr(content, kind))
    return path
