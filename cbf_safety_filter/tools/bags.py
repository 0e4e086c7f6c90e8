"""Read joint states, commands and text from a rosbag2, without ROS."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rosbags.rosbag2 import Reader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.errors import SafetyFilterError, suggest
from cbf_safety_filter.supervision.timing import seconds

JOINT_STATE = "sensor_msgs/msg/JointState"
ARRAY = "std_msgs/msg/Float64MultiArray"
JOINT_JOG = "control_msgs/msg/JointJog"
_JOINT_JOG_FIELDS = """
std_msgs/Header header
string[] joint_names
float64[] displacements
float64[] velocities
float64 duration
"""
_CLOCK_WANDER = 0.05  # s; stamps that stray further from the recorder's clock are of another one


class BagError(SafetyFilterError):
    """A bag cannot be read, or lacks what is needed."""


class Signal(NamedTuple):
    """Values that each hold until the next: (k,) increasing times, s, and k values."""

    time: Array
    values: Array

    def at(self, time: Array, before: float = 0.0) -> Array:
        """Return the values in force at these times, and `before` ahead of the first."""
        index = latest(self.time, time)
        values = self.values[index]
        values[index < 0] = before
        return values


class JointHistory(NamedTuple):
    """One joint's states: (k,) increasing times, s, finite positions, and velocities or NaN."""

    time: Array
    position: Array
    velocity: Array

    def speeds(self) -> Signal:
        """Return the reported velocities, or where there are none, the positions' slopes."""
        reported = np.isfinite(self.velocity)
        if reported.mean() > 0.5 and self.velocity[reported].any():
            return Signal(self.time[reported], self.velocity[reported])
        slopes = np.diff(np.unwrap(self.position)) / np.diff(self.time)
        return Signal((self.time[1:] + self.time[:-1]) / 2, slopes)

    def position_at(self, time: Array) -> Array:
        """Interpolate the position, also where a continuous joint wraps."""
        return np.interp(time, self.time, np.unwrap(self.position))


class Bag:
    """A rosbag2 folder, or one .mcap or .db3 file. Times are seconds from its first message.

    Only standard messages are read, and with their known layouts. So bags that embed no type
    definitions, such as Humble's, read like any other, and foreign topics are never parsed.

    Attributes:
        topics: The type of each topic that has messages.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.parent if path.name == "metadata.yaml" else path
        self._types = get_typestore(Stores.ROS2_JAZZY)
        self._types.register(get_types_from_msg(_JOINT_JOG_FIELDS, JOINT_JOG))
        with self._open() as reader:
            self.topics = {c.topic: c.msgtype for c in reader.connections if c.msgcount}

    def find(
        self, types: Sequence[str], endings: Sequence[str], option: str, chosen: str | None
    ) -> str | None:
        """Return the `chosen` topic, else the only one of these types with one of these endings."""
        fitting = [topic for topic, kind in self.topics.items() if kind in types]
        if chosen:
            chosen = "/" + chosen.lstrip("/")
            if chosen not in fitting:
                raise BagError(
                    f"The bag has no {' or '.join(types)} on '{chosen}'. {suggest(chosen, fitting)}"
                )
            return chosen
        usual = [topic for topic in fitting if topic.endswith(tuple(endings))]
        if len(usual) > 1:
            raise BagError(f"Choose one of {', '.join(usual)} with {option}.")
        return usual[0] if usual else None

    def messages(self, topic: str) -> Iterator[tuple[float, Any]]:
        """Yield when each of a topic's messages was recorded, and the message."""
        with self._open() as reader:
            start = reader.start_time
            connections = [c for c in reader.connections if c.topic == topic]
            for connection, stamp, raw in reader.messages(connections):
                yield (stamp - start) * 1e-9, self._types.deserialize_cdr(raw, connection.msgtype)

    def description(self) -> str | None:
        """Return the URDF, if a `robot_description` topic was recorded."""
        topic = self.find(["std_msgs/msg/String"], ["/robot_description"], "--urdf", None)
        return [message.data for _, message in self.messages(topic)][-1] if topic else None

    def joint_states(self, chosen: str | None) -> dict[str, JointHistory]:
        """Return each joint's states by name, whichever messages they came in."""
        rows = defaultdict(list)
        topic = self._require(JOINT_STATE, "/joint_states", "--state-topic", chosen)
        for recorded, message in self.messages(topic):
            stamp = seconds(message.header.stamp)
            velocities = message.velocity.tolist()
            if len(velocities) != len(message.name):
                velocities = [np.nan] * len(message.name)
            if len(message.position) == len(message.name):
                positions = message.position.tolist()
                for name, *state in zip(message.name, positions, velocities, strict=True):
                    rows[name].append((recorded, stamp, *state))
        histories = {name: _history(np.array(states)) for name, states in rows.items()}
        histories = {name: history for name, history in histories.items() if len(history.time) > 1}
        if not histories:
            raise BagError(f"'{topic}' holds too few joint positions.")
        return histories

    def commands(self, chosen: str | None) -> Signal:
        """Return the commands that a forward controller acts on: finite and of the usual length."""
        topic = self._command_topic(chosen)
        rows = [
            (recorded, *message.data.tolist())
            for recorded, message in self.messages(topic)
            if len(message.data) and np.isfinite(message.data).all()
        ]
        if not rows:
            raise BagError(f"'{topic}' holds no finite command.")
        width = Counter(map(len, rows)).most_common(1)[0][0]
        table = _in_order(np.array([row for row in rows if len(row) == width]))
        return Signal(table[:, 0], table[:, 1:])

    def interface(self, chosen: str | None) -> str:
        """Return the `command_interface` that the topics' names point to."""
        names = [self._command_topic(chosen), *self.topics]
        if "position_controller" in names[0] or any(n.endswith("/cmd_pos_joint") for n in names):
            return "position"
        return "effort" if any(name.endswith("/cmd_force") for name in names) else "velocity"

    def _command_topic(self, chosen: str | None) -> str:
        return self._require(ARRAY, "/commands", "--command-topic", chosen)

    def _require(self, kind: str, ending: str, option: str, chosen: str | None) -> str:
        topic = self.find([kind], [ending], option, chosen)
        if topic is None:
            others = [name for name, found in self.topics.items() if found == kind]
            hint = f"Choose from {', '.join(others)} with {option}." if others else "Record one."
            raise BagError(f"The bag has no {kind} on a topic that ends in '{ending}'. {hint}")
        return topic

    @contextmanager
    def _open(self) -> Iterator[Reader]:
        try:
            with Reader(self.path) as reader:
                yield reader
        except Exception as cause:  # each storage back end has its own errors for a damaged file
            raise BagError(f"Cannot read '{self.path}' as a rosbag2: {cause}") from cause


def check_joints(
    names: Sequence[str], states: dict[str, JointHistory], commands: Signal, passive: int = 0
) -> None:
    """Raise a BagError unless these joints, the last `passive` uncommanded, are the bag's."""
    for name in names:
        if name not in states:
            raise BagError(f"The bag has no states of joint '{name}'. {suggest(name, states)}")
    if len(names) - passive != commands.values.shape[1]:
        raise BagError(
            f"The bag's commands have {commands.values.shape[1]} values, but the joints are "
            f"{', '.join(names[: len(names) - passive])}. List them with --joints or --params."
        )


def latest(times: Array, at: Array) -> IndexArray:
    """Return the index of the last of `times` that is not after each of `at`; -1 if none."""
    return np.searchsorted(times, at, side="right") - 1


def _history(rows: Array) -> JointHistory:
    """Date one joint's rows of recording time, stamp, position and velocity.

    Commands have no stamp, so everything is dated on the recorder's clock. Stamps that keep step
    with that clock still take the recorder's jitter out of the states.
    """
    rows = rows[np.isfinite(rows[:, 2])]
    recorded, stamps = rows[:, 0], rows[:, 1]
    if len(rows) > 1 and np.mean(np.diff(stamps) > 0) > 0.9:
        early, usual, late = np.percentile(recorded - stamps, [5, 50, 95])
        if late - early < _CLOCK_WANDER:
            recorded = np.where(abs(recorded - stamps - usual) < 1.0, stamps + usual, recorded)
    return JointHistory(*_in_order(np.column_stack([recorded, rows[:, 2:]])).T)


def _in_order(table: Array) -> Array:
    """Sort rows by their first column, a time, and keep the last of those that share one."""
    table = table[np.argsort(table[:, 0], kind="stable")]
    return table[np.diff(table[:, 0], append=np.inf) > 0]
