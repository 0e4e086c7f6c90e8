"""The `scene` parameter: a MoveIt scene file, as further `obstacles` and `attachments`."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.description import Description, locate
from cbf_safety_filter.model.meshes import read_mesh
from cbf_safety_filter.model.packages import Packages
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.schema import MAX_ATTACHMENTS
from cbf_safety_filter.parameters.shapes import Attachment
from cbf_safety_filter.parameters.yaml_text import parse_yaml
from cbf_safety_filter.scenes.mesh_files import MeshFiles
from cbf_safety_filter.scenes.messages import read_scene_message
from cbf_safety_filter.scenes.planning_scene import PlanningScene
from cbf_safety_filter.scenes.text import read_scene_text
from cbf_safety_filter.scenes.updates import (
    IDENTITY,
    Operation,
    SceneError,
    SceneUpdate,
    check_size,
)
from cbf_safety_filter.text_files import read_text

MAX_FILE_BYTES = 16 * 2**20

_TEXT_FORM = re.compile(r"\A\s*(?:.*\n\s*)?(?:\*|\.\s*\Z)")  # an object or the end, after the name


def add_scene(robot: Robot, parameters: Parameters) -> tuple[Robot, Parameters]:
    """Return both with the objects of the `scene`, if there is one."""
    merged = with_scene(parameters, robot.description)
    return (robot if merged is parameters else Robot(robot.description, merged)), merged


def with_scene(parameters: Parameters, description: Description) -> Parameters:
    """Return the parameters with the objects of their `scene`, and its warnings, added."""
    if not parameters.scene:
        return parameters
    path = locate(parameters.scene, description.packages)
    text = read_text(path, MAX_FILE_BYTES, ParameterError)
    try:
        return _merged(parameters, description, _read(text, path, description.packages))
    except ParameterError as cause:
        raise SceneError(f"'scene' ({path}): {cause}") from None


def _read(text: str, path: Path, packages: Packages) -> SceneUpdate:
    if _TEXT_FORM.match(text):
        return read_scene_text(text)
    document = parse_yaml(text)
    if document is None:
        raise SceneError("It is empty.")
    if isinstance(document, Mapping) and list(document) == ["scene"]:  # a service's response
        document = document["scene"]
    if not isinstance(document, Mapping):
        raise SceneError("It is neither MoveIt's .scene text nor a PlanningScene as YAML.")
    beside = Packages(packages.search_path, path.parent)
    update = read_scene_message(document, lambda address: read_mesh(beside.resolve_mesh(address)))
    for items in (update.objects, update.attached):
        counts = Counter(item.id for item in items if item.operation == Operation.ADD)
        if repeated := [name for name, count in counts.items() if name and count > 1]:
            raise SceneError(f"Two objects have the id '{repeated[0]}', so one would be lost.")
    return replace(update, is_diff=False)


def _merged(parameters: Parameters, description: Description, update: SceneUpdate) -> Parameters:
    warnings = list(parameters.warnings)

    def find_frame(frame: str) -> Array:
        if frame not in (update.planning_frame, "world"):
            raise LookupError("it is neither a link of the URDF nor a fixed frame of the scene")
        if update.base is not None:
            return np.linalg.inv(update.base).astype(np.float64)
        root = description.root_link
        warnings.append(f"The URDF has no link '{frame}', so the scene's is taken to be '{root}'.")
        return IDENTITY

    scene = PlanningScene(description, find_frame, MeshFiles.cached())
    scene.apply(update)
    parts = scene.changes()
    if scene.problems:
        raise SceneError(next(iter(scene.problems.values())))
    obstacles, attachments = dict(parameters.obstacles), dict(parameters.attachments)
    for name, part in parts.items():
        group: dict[str, Any] = attachments if isinstance(part, Attachment) else obstacles
        if group.setdefault(name, part) != part:
            raise SceneError(f"Its object '{name}' has the name of one in the parameters.")
    check_size(len(obstacles), 0)
    if len(attachments) > MAX_ATTACHMENTS:
        raise SceneError(f"It has more than the limit of {MAX_ATTACHMENTS} attached shapes.")
    warnings += [*scene.warnings, *_remarks(scene, parameters, description)]
    if not parts:
        warnings.append("The 'scene' has no objects.")
    return replace(
        parameters,
        obstacles=obstacles,
        attachments=attachments,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _remarks(
    scene: PlanningScene, parameters: Parameters, description: Description
) -> Iterator[str]:
    pairs = combinations(description.inertias, 2)
    if (
        parameters.self_collision
        and not parameters.srdf
        and any(scene.matrix.allows(*pair) for pair in pairs)
    ):
        yield (
            "The scene's matrix lets some links touch each other. That part is not used: the "
            "filter works these pairs out itself, and reads more from 'srdf'."
        )
