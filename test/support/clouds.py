"""Point clouds, and their messages without ROS."""

from types import SimpleNamespace

import numpy as np


def sheet(centre, u, v, spacing=0.005):
    """Return a grid of points from `centre - u - v` to `centre + u + v`."""
    a, b = (np.linspace(-1, 1, round(2 * np.linalg.norm(w) / spacing) + 1) for w in (u, v))
    return (centre + np.multiply.outer(a, u)[:, None] + np.multiply.outer(b, v)).reshape(-1, 3)


def cloud_message(points, frame="camera", stamp=0.0, kind="<f4", step=16, row_padding=0, first=0):
    """Return what looks like a PointCloud2 of points (N, 3) or (rows, columns, 3)."""
    points = np.asarray(points, float)
    points = points if points.ndim == 3 else points.reshape(1, -1, 3)
    rows, columns, size = *points.shape[:2], np.dtype(kind).itemsize
    data = np.full((rows, columns * step + row_padding), 0x7F, np.uint8)
    if points.size:
        np.ndarray(points.shape, kind, data, first, (data.shape[1], step, size))[:] = points
    fields = [
        SimpleNamespace(name=name, offset=first + axis * size, datatype=6 + size // 4, count=1)
        for axis, name in enumerate("xyz")
    ]
    sec, nanosec = divmod(round(stamp * 1e9), 10**9)
    return SimpleNamespace(
        header=SimpleNamespace(frame_id=frame, stamp=SimpleNamespace(sec=sec, nanosec=nanosec)),
        height=rows,
        width=columns,
        fields=fields[::-1],
        is_bigendian=kind.startswith(">"),
        point_step=step,
        row_step=data.shape[1],
        data=data.tobytes(),
    )
