"""The points of a `sensor_msgs/PointCloud2`, whatever its layout."""

from typing import Any

import numpy as np

from cbf_safety_filter.clouds.cells import Coordinates, check_count
from cbf_safety_filter.errors import ParameterError

_FLOATS = {7: "f4", 8: "f8"}  # by `PointField.datatype`


def decode(message: Any) -> Coordinates:
    """Return x, y and z, or raise a ParameterError that says what is wrong with the message."""
    rows, columns, step = message.height, message.width, message.point_step
    check_count(rows * columns)
    points = np.empty((3, rows, columns), np.float32)
    if not points.size:
        return points.reshape(3, 0)
    row_step = message.row_step if rows > 1 and message.row_step else columns * step
    needed = (rows - 1) * row_step + columns * step
    if row_step < columns * step or len(message.data) < needed:
        raise ParameterError(
            f"its {len(message.data)} bytes, in rows of {row_step}, cannot be {columns} x {rows} "
            f"points of {step}."
        )
    fields = {field.name: field for field in message.fields}
    for axis, name in enumerate("xyz"):
        field = fields.get(name)
        if field is None or field.datatype not in _FLOATS:
            raise ParameterError(f"it has no field '{name}' of FLOAT32 or FLOAT64.")
        kind = np.dtype((">" if message.is_bigendian else "<") + _FLOATS[field.datatype])
        if field.offset + kind.itemsize > step:
            raise ParameterError(f"its field '{name}' ends beyond its point_step of {step}.")
        with np.errstate(over="ignore", invalid="ignore"):
            points[axis] = np.ndarray(
                (rows, columns), kind, message.data, field.offset, (row_step, step)
            )
    return points.reshape(3, -1)
