"""A `moveit_msgs/PlanningScene`, as a message or as the mappings of a YAML file.

YAML may be as `ros2 topic echo` prints it, or in Robowflex's shorter form: lists for vectors and
rows, words for constants, and a `resource` for a mesh. A key that neither has is refused, since a
misspelt pose would otherwise count as the identity.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError, suggest
from cbf_safety_filter.parameters import values
from cbf_safety_filter.scenes import updates
from cbf_safety_filter.scenes.updates import (
    CollisionMatrix,
    Operation,
    SceneError,
    SceneObject,
    SceneUpdate,
    Solid,
)

MeshReader = Callable[[str], Array]

_SCENE = "world robot_state fixed_frame_transforms allowed_collision_matrix is_diff"
_SHAPES = "primitives primitive_poses meshes mesh_poses planes plane_poses"
_PRIMITIVES = {"1": "box", "2": "sphere", "3": "cylinder", "4": "cone"}
_OPERATIONS = {  # a byte: as itself, as a number, by name, and as YAML's !!binary
    spelling: operation
    for operation, binary in zip(Operation, ("AA==", "AQ==", "Ag==", "Aw=="), strict=True)
    for spelling in (chr(operation), str(operation.value), operation.name, binary.upper())
}


def read_scene_message(message: Any, read_resource: MeshReader | None = None) -> SceneUpdate:
    """Return what the scene says. An object that cannot be read comes with its `problem`."""
    world, state, frames, matrix, is_diff, paddings, scales = _fields(
        message, f"{_SCENE} link_padding link_scale", "name robot_model_name object_colors"
    )
    objects, octomap = _fields(world, "collision_objects octomap")
    joints, virtual, attached = _fields(
        state, "joint_state multi_dof_joint_state attached_collision_objects", "is_diff"
    )
    objects, attached = _list(objects), _list(attached)
    _check_size([*objects, *(_get(each, "object") for each in attached)])
    bases = _list(_get(virtual, "transforms"))
    names = map(_name, _list(_get(joints, "name")))
    return SceneUpdate(
        is_diff=_flag(is_diff),
        objects=[_object(each, read_resource) for each in objects],
        attached=[_attached(each, read_resource) for each in attached],
        matrix=_matrix(matrix),
        planning_frame=next(filter(None, map(_frame, (virtual, joints, *_list(frames)))), ""),
        fixed_frames={
            _name(_get(each, "child_frame_id")).lstrip("/"): _transform(_get(each, "transform"))
            for each in _list(frames)
        },
        base=_transform(bases[0]) if bases else None,
        joint_positions=dict(zip(names, _numbers(_get(joints, "position")), strict=False)),
        has_octomap=bool(len(_get(_get(octomap, "octomap"), "data") or ())),
        resized_links=[*_changed(paddings, "padding", 0.0), *_changed(scales, "scale", 1.0)],
    )


def _check_size(objects: Sequence[Any]) -> None:
    """Count before anything is converted, so that the refusal is quick."""
    kinds = ("primitives", "meshes", "planes")
    solids = (sum(len(_list(_get(each, kind))) for kind in kinds) for each in objects)
    meshes = (mesh for each in objects for mesh in _list(_get(each, "meshes")))
    updates.check_size(sum(solids), sum(len(_list(_get(mesh, "triangles"))) for mesh in meshes))


def _attached(item: Any, read_resource: MeshReader | None) -> SceneObject:
    body, link, touch_links, weight = _fields(
        item, "object link_name touch_links weight", "detach_posture"
    )
    (mass,) = updates.numbers([weight or 0.0]).tolist()
    touching = tuple(map(_name, _list(touch_links)))
    return replace(_object(body, read_resource), link=_name(link), touch_links=touching, mass=mass)


def _object(item: Any, read_resource: MeshReader | None) -> SceneObject:
    name = _name(_get(item, "id"))
    try:
        code, pose, subframes, subframe_poses, *shapes = _fields(
            item,
            f"operation pose subframe_names subframe_poses {_SHAPES}",
            "id header frame_id type color",
        )
        operation = _operation(code)
        poses = [[_pose(each) for each in _list(listed)] for listed in shapes[1::2]]
        has_solids = operation in (Operation.ADD, Operation.APPEND)
        solids = _solids(shapes[::2], poses, read_resource) if has_solids else []
        places = map(_pose, _list(subframe_poses))
        return SceneObject(
            name,
            operation,
            _frame(item),
            _pose(pose),
            tuple(solids),
            tuple(pose for listed in poses for pose in listed),
            dict(zip(map(_name, _list(subframes)), places, strict=False)),
        )
    except (SceneError, ModelError) as cause:
        return SceneObject(name, problem=str(cause))


def _solids(
    shapes: Sequence[Any], poses: Sequence[list[Array]], read_resource: MeshReader | None
) -> list[Solid]:
    def mesh(item: Any, pose: Array) -> Solid:
        return _mesh(item, pose, read_resource)

    solids: list[Solid] = []
    for read, listed, places in zip((_primitive, mesh, _plane), shapes, poses, strict=True):
        missing = len(_list(listed)) - len(places)
        if missing < 0:
            raise SceneError("it has more poses than shapes.")
        solids += map(read, _list(listed), [*places, *[updates.IDENTITY] * missing])
    return solids


def _primitive(item: Any, pose: Array) -> Solid:
    code, dimensions = _fields(item, "type dimensions", "polygon")
    kind = _PRIMITIVES.get(str(code), str(code).lower())
    if kind not in _PRIMITIVES.values():
        raise SceneError(f"its type '{kind:.40}' is not one of {', '.join(_PRIMITIVES.values())}.")
    return updates.primitive(kind, _numbers(dimensions), pose)


def _plane(item: Any, pose: Array) -> Solid:
    (coefficients,) = _fields(item, "coef")
    return updates.primitive("plane", _numbers(coefficients), pose)


def _mesh(item: Any, pose: Array, read_resource: MeshReader | None) -> Solid:
    vertices, triangles, resource, scale = _fields(item, "vertices triangles resource dimensions")
    if resource and read_resource:
        return Solid("mesh", read_resource(_name(resource)) * _vector(scale or [1, 1, 1]), pose)
    corners = [part for vertex in _list(vertices) for part in _components(vertex, "xyz")]
    rows = (
        each if isinstance(each, list) else _get(each, "vertex_indices")
        for each in _list(triangles)
    )
    indices = [index for row in rows for index in _components(_list(row), "ijk")]
    return updates.mesh(_numbers(corners).reshape(-1, 3), _numbers(indices).reshape(-1, 3), pose)


def _matrix(item: Any) -> CollisionMatrix | None:
    names, rows, default_names, defaults = map(
        _list, _fields(item, "entry_names entry_values default_entry_names default_entry_values")
    )
    names, default_names = list(map(_name, names)), list(map(_name, default_names))
    rows = [row if isinstance(row, list) else _list(_get(row, "enabled")) for row in rows]
    if {len(rows), *map(len, rows)} != {len(names)} or len(defaults) != len(default_names):
        raise SceneError("The allowed collision matrix does not have one value for each name.")
    if not (names or default_names):
        return None
    return CollisionMatrix(
        {
            name: dict(zip(names, map(_flag, row), strict=True))
            for name, row in zip(names, rows, strict=True)
        },
        dict(zip(default_names, map(_flag, defaults), strict=True)),
    )


def _changed(links: Any, key: str, usual: float) -> list[str]:
    return [
        _name(_get(each, "link_name"))
        for each in _list(links)
        if _numbers([_get(each, key)])[0] != usual
    ]


def _pose(item: Any, keys: str = "position orientation") -> Array:
    position, turn = _fields(item, keys)
    return updates.pose_matrix(_vector(position).tolist(), _vector(turn, "xyzw").tolist())


def _transform(item: Any) -> Array:
    return _pose(item, "translation rotation")


def _vector(item: Any, axes: str = "xyz") -> Array:
    return updates.numbers(_components(item, axes))


def _components(item: Any, axes: str) -> Sequence[Any]:
    if not isinstance(item, list):
        return [part or 0.0 for part in _fields(item, " ".join(axes))]
    if len(item) != len(axes):
        raise SceneError(f"{item!r:.60} is not {len(axes)} numbers.")
    return item


def _operation(code: Any) -> Operation:
    word = code.decode("latin-1") if isinstance(code, bytes) else str(code or 0).strip().upper()
    if word not in _OPERATIONS:
        raise SceneError(f"its operation {word!r:.40} is not known.")
    return _OPERATIONS[word]


def _frame(item: Any) -> str:
    return _name(_get(_get(item, "header"), "frame_id") or _get(item, "frame_id")).lstrip("/")


def _fields(item: Any, wanted: str, unused: str = "") -> list[Any]:
    """Return the values of the `wanted` keys. None is absent."""
    if isinstance(item, Mapping):
        known = f"{wanted} {unused}".split()
        for key in item:
            if key not in known:
                raise SceneError(f"the key '{key:.40}' is not known. {suggest(key, known)}")
    return [_get(item, key) for key in wanted.split()]


def _get(item: Any, key: str) -> Any:
    if isinstance(item, str | list):
        raise SceneError(f"expected keys such as '{key}', not {item!r:.40}.")
    return item.get(key) if isinstance(item, dict) else getattr(item, key, None)


def _list(item: Any) -> list[Any]:
    if isinstance(item, str | Mapping):
        raise SceneError(f"expected a list, not {item!r:.40}.")
    items = [] if item is None else item if isinstance(item, list) else list(item)
    if items and isinstance(items[-1], str) and items[-1] == "...":
        raise SceneError("a list is cut short. Print the scene with `ros2 topic echo -f`.")
    return items


def _numbers(item: Any) -> Array:
    return updates.numbers(_list(item))


def _name(item: Any) -> str:
    if not isinstance(item, str | None):
        raise SceneError(f"expected a name, not {item!r:.40}.")
    return item or ""


def _flag(item: Any) -> bool:
    try:
        return item is not None and values.flag({"0": False, "1": True}.get(str(item), item))
    except ValueError:
        raise SceneError(f"expected true or false, not {item!r:.40}.") from None
