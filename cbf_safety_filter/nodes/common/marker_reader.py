"""Reads a serialised MarkerArray one marker at a time.

rclpy builds a whole message in one call, which takes many periods if it is a large scene.
"""

import struct
from collections.abc import Iterator
from types import SimpleNamespace as Record
from typing import Any

from rclpy.serialization import deserialize_message
from visualization_msgs.msg import Marker, MarkerArray

_LITTLE_ENDIAN_CDR = b"\x00\x01"
_FIELDS = (
    "header ns id type action pose scale color lifetime frame_locked points colors "
    "texture_resource texture uv_coordinates text mesh_resource mesh_file "
    "mesh_use_embedded_materials"
)
_IS_KNOWN_LAYOUT = " ".join(Marker.get_fields_and_field_types()) == _FIELDS


def read_markers(message: bytes) -> Iterator[Any]:
    """Yield each marker, with the fields that describe an obstacle."""
    if not (_IS_KNOWN_LAYOUT and message.startswith(_LITTLE_ENDIAN_CDR)):
        yield from deserialize_message(message, MarkerArray).markers
        return
    stream = _Stream(message)
    for _ in range(stream.count()):
        yield _marker(stream)


class _Stream:
    def __init__(self, message: bytes) -> None:
        self._bytes, self._at = memoryview(message)[4:], 0

    def numbers(self, code: str, count: int) -> tuple[Any, ...]:
        """Numbers start at a multiple of their size."""
        size = struct.calcsize(code)
        start = self._at + -self._at % size if count else self._at
        self._at = start + size * count
        return struct.unpack_from(f"<{count}{code}", self._bytes, start)

    def count(self) -> int:
        return int(self.numbers("I", 1)[0])

    def skip_sequence(self, item_size: int = 1) -> None:
        length = self.count()
        self._at += item_size * length

    def text(self) -> str:
        length = self.count()
        self._at += length
        return str(self._bytes[self._at - length : self._at], "utf-8", "replace").rstrip("\0")

    def time(self) -> Record:
        return Record(sec=self.numbers("i", 1)[0], nanosec=self.count())


def _marker(stream: _Stream) -> Record:
    marker = Record(header=Record(stamp=stream.time(), frame_id=stream.text()), ns=stream.text())
    marker.id, marker.type, marker.action = stream.numbers("i", 3)
    x, y, z, i, j, k, w, *size = stream.numbers("d", 10)
    marker.pose = Record(position=Record(x=x, y=y, z=z), orientation=Record(x=i, y=j, z=k, w=w))
    marker.scale = Record(x=size[0], y=size[1], z=size[2])
    stream.numbers("f", 4)  # color
    marker.lifetime, marker.frame_locked = stream.time(), stream.numbers("?", 1)[0]
    flat = stream.numbers("d", 3 * stream.count())
    marker.points = [
        Record(x=flat[n], y=flat[n + 1], z=flat[n + 2]) for n in range(0, len(flat), 3)
    ]
    stream.skip_sequence(16)  # colors
    stream.skip_sequence()  # texture_resource
    stream.time()  # texture: its stamp, then its frame, format and data
    for _ in range(3):
        stream.skip_sequence()
    stream.skip_sequence(8)  # uv_coordinates
    for _ in range(4):  # text, mesh_resource, and mesh_file's name and data
        stream.skip_sequence()
    stream.numbers("?", 1)
    return marker
