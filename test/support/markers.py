"""Markers for the obstacle feed. Without ROS they are plain objects with the same fields."""

from types import SimpleNamespace

CUBE, SPHERE, CYLINDER, CUBE_LIST, SPHERE_LIST, MESH = 1, 2, 3, 6, 7, 10
DELETE, DELETE_ALL = 2, 3


def marker(
    position=(1.0, 0.0, 0.5),
    *,
    blank=None,
    frame="base_link",
    scale=(0.2, 0.2, 0.2),
    turn=(0.0, 0.0, 0.0, 1.0),
    stamp=0.0,
    lifetime=0.0,
    **fields,
):
    """Return a sphere called `seen/0`, unless told otherwise. `blank` is a message to fill."""
    result = blank or _Record()
    usual = {
        "ns": "seen",
        "id": 0,
        "type": SPHERE,
        "action": 0,
        "frame_locked": False,
        "points": [],
    }
    for name, value in (usual | fields).items():
        setattr(result, name, value)
    result.header.frame_id = frame
    pose = result.pose
    for vector, values in (
        (pose.position, position),
        (pose.orientation, turn),
        (result.scale, scale),
    ):
        for axis, value in zip("xyzw", values, strict=False):
            setattr(vector, axis, float(value))
    for time, seconds in ((result.header.stamp, stamp), (result.lifetime, lifetime)):
        time.sec, time.nanosec = divmod(round(seconds * 1e9), 10**9)
    return result


class _Record(SimpleNamespace):
    def __getattr__(self, name):
        return vars(self).setdefault(name, _Record())
