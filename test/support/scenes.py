"""Planning scenes as the mappings of a YAML file, which the reader takes as it does messages."""

import numpy as np
from support.urdfs import box_triangles

ADD, REMOVE, APPEND, MOVE = range(4)
QUARTER_TURN = [0.0, 0.0, 0.5**0.5, 0.5**0.5]


def pose(position=(0, 0, 0), orientation=(0, 0, 0, 1)):
    return {
        "position": dict(zip("xyz", map(float, position), strict=True)),
        "orientation": dict(zip("xyzw", map(float, orientation), strict=True)),
    }


def transform(*place):
    return dict(zip(("translation", "rotation"), pose(*place).values(), strict=True))


def thing(name, position=(0, 0, 0), frame="", **fields):
    return {"id": name, "header": {"frame_id": frame}, "pose": pose(position), **fields}


def solid(kind, *dimensions):
    return {"primitives": [{"type": kind, "dimensions": list(map(float, dimensions))}]}


def sphere(name, position=(0, 0, 0), radius=0.1, **fields):
    return thing(name, position, **solid(2, radius), **fields)


def mesh(corners):
    vertices, indices = np.unique(np.reshape(corners, (-1, 3)), axis=0, return_inverse=True)
    return {
        "vertices": [dict(zip("xyz", each, strict=True)) for each in vertices.tolist()],
        "triangles": [{"vertex_indices": each} for each in indices.reshape(-1, 3).tolist()],
    }


def cube(name, position=(0, 0, 0), half=0.1):
    return thing(name, position, meshes=[mesh(box_triangles([-half] * 3, [half] * 3))])


def held(item, link, **fields):
    return {"link_name": link, "object": item, **fields}


def matrix(*pairs, **defaults):
    names = sorted({name for pair in pairs for name in pair})
    rows = [{"enabled": [(a, b) in pairs or (b, a) in pairs for b in names]} for a in names]
    return {
        "entry_names": names,
        "entry_values": rows,
        "default_entry_names": list(defaults),
        "default_entry_values": list(defaults.values()),
    }


def scene(*objects, attached=(), joints=None, **fields):
    joints = joints or {}
    state = {"name": list(joints), "position": list(map(float, joints.values()))}
    return {
        "world": {"collision_objects": list(objects)},
        "robot_state": {"joint_state": state, "attached_collision_objects": list(attached)},
        **fields,
    }


def diff(*objects, **fields):
    return scene(*objects, is_diff=True, **fields)
