"""The `scene` parameter gives the filter of the same obstacles typed by hand."""

import math

import numpy as np
import pytest
import yaml
from support.scenes import cube, held, matrix, scene, sphere
from support.urdfs import ball, binary_stl, box_triangles, one_link

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.description import Description
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.scenes.files import with_scene

ROD = one_link(ball("0.5 0 0"))
BY_HAND = {
    "top shelf": {
        "type": "box",
        "size": [0.4, 0.2, 0.1],
        "position": [0, 0.9, 0],
        "rpy": [0, 0, math.pi / 2],
    },
    "post": {"type": "cylinder", "radius": 0.05, "length": 1.0, "position": [-0.7, 0, 0.25]},
}
NEW_TEXT = """\
(noname)+
* top shelf
0 0.5 0
0 0 0.70710678 0.70710678
1
box
0.4 0.2 0.1
0.4 0 0
0 0 0 1
0 0 0 0
1
slot
0 0 0.1
0 0 0 1
* post
-0.7 0 0.25
0 0 0 1
1
cylinder
0.05 1
0 0 0
0 0 0 1
0.5 0.5 0.5 1
0
.
"""
OLD_TEXT = """
* top shelf
1
box
0.4 0.2 0.1
0 0.9 0
0 0 0.707 0.707
0 0 0 0
* post
1
cylinder
0.05 1
-0.7 0 0.25
0 0 0 1
0 0 0 0
.
"""
ECHOED = r"""
name: (noname)+
world:
  collision_objects:
  - header: {stamp: {sec: 0, nanosec: 0}, frame_id: base}
    pose: {position: {x: 0.0, y: 0.9, z: 0.0}, orientation: {x: 0.0, y: 0.0, z: 0.707, w: 0.707}}
    id: top shelf
    type: {key: '', db: ''}
    primitives:
    - {type: 1, dimensions: [0.4, 0.2, 0.1], polygon: {points: []}}
    meshes: []
    operation: "\0"
  - header: {frame_id: base}
    id: post
    primitives:
    - {type: 3, dimensions: [1.0, 5e-2]}
    primitive_poses:
    - {position: {x: -0.7, z: 0.25}, orientation: {w: 1}}
    operation: !!binary |
      AA==
  octomap: {octomap: {binary: false, id: '', data: []}}
link_padding: [{link_name: arm, padding: 0.0}]
link_scale: [{link_name: arm, scale: 1.0}]
is_diff: false
---
"""
SHORT = """
fixed_frame_transforms:
  - {child_frame_id: world, transform: {rotation: [0, 0, 0, 1], translation: [0, 0, 0]}}
world:
  collision_objects:
    - id: top shelf
      header: {frame_id: world}
      primitives: [{type: box, dimensions: [0.4, 0.2, 0.1]}]
      primitive_poses: [{position: [0, 0.9, 0], orientation: [0, 0, 0.707, 0.707]}]
    - id: post
      operation: add
      primitives: [{type: cylinder, dimensions: [1, 0.05]}]
      pose: {position: [-0.7, 0, 0.25], orientation: [0, 0, 0, 1]}
"""
MESH_TEXT = "wedge\n* wedge\n1\nmesh\n3 1\n1 0 0\n1 1 0\n1 0 1\n0 1 2\n0 0 0\n0 0 0 1\n0 0 0 0\n.\n"


@pytest.fixture
def saved(tmp_path):
    """Write a scene beside a parameter file that names it, and return that file."""

    def save(content, encoding="utf-8", **others):
        text = content if isinstance(content, str) else yaml.safe_dump(content)
        (tmp_path / "my scene").write_bytes(text.encode(encoding))
        (tmp_path / "filter.yaml").write_text(yaml.safe_dump({"scene": "my scene", **others}))
        return tmp_path / "filter.yaml"

    return save


def read(file):
    return with_scene(load_parameters(file), Description.load(ROD))


def clearances(safety):
    return [safety.step([q], [0.0], [0.0], 0.0).clearance for q in np.linspace(0.0, 2.9, 12)]


@pytest.mark.parametrize(
    "text", [NEW_TEXT, OLD_TEXT, ECHOED, SHORT], ids=["new", "old", "echoed", "short"]
)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_every_form_gives_the_clearances_of_the_obstacles_typed_by_hand(saved, text, encoding, end):
    safety = SafetyFilter.from_urdf(ROD, saved(text.replace("\n", end), encoding))
    typed = SafetyFilter.from_urdf(ROD, {"obstacles": BY_HAND})
    assert list(safety.obstacles) == list(BY_HAND) and safety.warnings == typed.warnings
    assert clearances(safety) == pytest.approx(clearances(typed), abs=1e-6)


@pytest.mark.parametrize("form", ["text", "inline", "resource"])
def test_meshes(saved, tmp_path, form):
    (tmp_path / "cube.stl").write_bytes(binary_stl(box_triangles([-100] * 3, [100] * 3)))
    resource = cube("a", (1.1, 0, 0)) | {
        "meshes": [{"resource": "cube.stl", "dimensions": [0.001] * 3}]
    }
    content = {
        "text": MESH_TEXT,
        "inline": scene(cube("a", (1.1, 0, 0))),
        "resource": scene(resource),
    }
    safety = SafetyFilter.from_urdf(ROD, saved(content[form]))
    assert safety.nearest(np.zeros(1)).clearance == pytest.approx(0.45, abs=0.002)


def test_an_attached_object_joins_the_arm_with_its_mass_and_what_it_may_touch(saved):
    part = held(sphere("part", (0.7, 0, 0)), "arm", weight=2.0)
    content = scene(sphere("table", (0.85, 0, 0)), attached=[part])
    bare, loaded = SafetyFilter.from_urdf(ROD), SafetyFilter.from_urdf(ROD, saved(content))
    added = loaded.robot.inertia(np.zeros(1)) - bare.robot.inertia(np.zeros(1))
    assert added.item() == pytest.approx(2.0 * (0.7**2 + 0.4 * 0.1**2))
    assert clearances(loaded)[0] < 0.0
    content["allowed_collision_matrix"] = matrix(("part", "table"))
    assert clearances(SafetyFilter.from_urdf(ROD, saved(content)))[0] > 0.1


def test_the_scene_joins_the_parameters_own_obstacles_once(saved):
    once = read(saved(scene(sphere("a.b"), sphere("arm")), obstacles=BY_HAND))
    assert list(once.obstacles) == ["post", "top shelf", "a_b", "arm_object"]
    assert with_scene(once, Description.load(ROD)) == once
    with pytest.raises(ParameterError, match="'post' has the name of one in the parameters"):
        read(saved(scene(sphere("post")), obstacles=BY_HAND))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (
            scene(sphere("a", frame="world")),
            "no link 'world', so the scene's is taken to be 'base'",
        ),
        (scene(sphere("a"), allowed_collision_matrix=matrix(("base", "arm"))), "'srdf'"),
        (ECHOED.replace("data: []", "data: [1, 2]"), "octomap is not used"),
        ("empty\n.\n", "has no objects"),
    ],
    ids=["frame", "matrix", "octomap", "empty"],
)
def test_what_is_assumed_or_not_used_is_named(saved, content, warning):
    assert any(warning in each for each in SafetyFilter.from_urdf(ROD, saved(content)).warnings)


BAD = {
    "Line 25, in 'post': the file is cut short": NEW_TEXT[:-2],
    "Line 7, in 'top shelf': '0,4' is not a finite number": NEW_TEXT.replace("0.4", "0,4"),
    "Line 6.*Did you mean 'box'": NEW_TEXT.replace("box", "bx"),
    "Line 10.*one word too many": NEW_TEXT.replace("0.4 0.2 0.1", "0.4 0.2 0.1 0.1 0.1"),
    "a name of its own": NEW_TEXT.replace("* post", "* top shelf"),
    "more objects after": NEW_TEXT + OLD_TEXT,
    "limit of 1,000,000 triangles": MESH_TEXT.replace("3 1\n", "3 2000000\n"),
    "limit of 10,000 shapes": scene(sphere("a") | {"primitives": [{}] * 10_001}),
    "limit of 16 MiB": " " * (2**24 + 1),
    "neither": "just some words",
    "key 'margin' is not known": "margin: 1",
    "ros2 topic echo -f": ECHOED.replace("[0.4, 0.2, 0.1]", "[0.4, '...']"),
    "second YAML document": ECHOED + ECHOED,
    "Two objects have the id 'a'": scene(sphere("a"), sphere("a", (1, 0, 0))),
    "from 'camera' to 'base'": scene(sphere("a", frame="camera")),
    "attached to 'hand', which the URDF lacks": scene(attached=[held(sphere("a"), "hand")]),
    "one value for each name": scene(allowed_collision_matrix={"entry_names": ["a"]}),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(saved, message):
    with pytest.raises(ParameterError, match=f"my scene.*{message}"):
        read(saved(BAD[message]))
