"""Diffs, frames, attached objects and allowed collisions, as MoveIt means them."""

import math
from pathlib import Path

import numpy as np
import pytest
from support.scenes import (
    APPEND,
    MOVE,
    QUARTER_TURN,
    REMOVE,
    cube,
    diff,
    held,
    matrix,
    mesh,
    pose,
    scene,
    solid,
    sphere,
    thing,
    transform,
)
from support.urdfs import box_triangles, joint, link, urdf

from cbf_safety_filter.model.description import Description
from cbf_safety_filter.model.meshes import read_mesh
from cbf_safety_filter.parameters.shapes import Attachment, Obstacle
from cbf_safety_filter.scenes.mesh_files import MeshFiles
from cbf_safety_filter.scenes.messages import read_scene_message
from cbf_safety_filter.scenes.planning_scene import PlanningScene
from cbf_safety_filter.scenes.updates import SceneError

ARM = urdf(
    *map(link, ("base", "arm", "hand", "finger")),
    joint("turn", "base", "arm", xyz="0 0 0.3"),
    joint("wrist", "arm", "hand", "fixed", xyz="1 0 0"),
    joint("mount", "hand", "finger", "fixed", xyz="0.1 0 0"),
)


class View:
    """What a filter would hold after every change so far."""

    def __init__(self, folder):
        self.frames, self.parts = {}, {}
        self.scene = PlanningScene(
            Description.load(ARM), self.frames.__getitem__, MeshFiles(folder)
        )

    def take(self, *messages):
        for message in messages:
            self.scene.apply(read_scene_message(message))
        changes = self.scene.changes()
        self.parts = {name: part for name, part in (self.parts | changes).items() if part}
        return changes

    def at(self, name):
        return pytest.approx(self.parts[name].position, abs=1e-9)


@pytest.fixture
def view(tmp_path):
    return View(tmp_path)


def test_a_shape_sits_at_frame_times_pose_times_its_own_pose(view):
    item = thing("post", frame="hand", **solid(3, 0.5, 0.1), primitive_poses=[pose((0.2, 0, 0))])
    view.take(scene(item | {"pose": pose((0.1, 0, 0), QUARTER_TURN)}, joints={"turn": math.pi / 2}))
    post = view.parts["post"]
    assert (post.type, post.length, post.radius) == ("cylinder", 0.5, 0.1)
    assert view.at("post") == (-0.2, 1.1, 0.3) and abs(post.rpy[2]) == pytest.approx(math.pi)


def test_diffs_add_replace_append_move_and_remove(view):
    view.take(scene(sphere("a", (1, 0, 0)), sphere("b")))
    assert view.take(diff(joints={"turn": 1})) == {}
    assert view.take(diff(sphere("a", (1, 0, 0)))) == {}
    assert list(view.take(diff(sphere("b", radius=0.3)))) == ["b"]
    view.take(diff(sphere("a", (9, 9, 9), operation=APPEND, primitive_poses=[pose((0, 1, 0))])))
    assert view.at("a[1]") == (1, 1, 0)
    view.take(diff(thing("a", (2, 0, 0), operation=MOVE)))
    assert view.at("a") == (2, 0, 0) and view.at("a[1]") == (2, 1, 0)
    view.take(diff(thing("a", operation=MOVE, primitive_poses=[pose(), pose((0, 0, 1))])))
    assert view.at("a[1]") == (0, 0, 1)
    assert view.take(diff(thing("a", operation=b"\x01"))) == {"a": None, "a[1]": None}
    assert view.take(diff(thing("", operation=REMOVE))) == {"b": None}


def test_a_lone_shapes_pose_is_the_one_that_a_move_replaces(view):
    view.take(scene(sphere("a", primitive_poses=[pose((1, 0, 0))])))
    view.take(diff(thing("a", (0, 2, 0), operation=MOVE)))
    assert view.at("a") == (0, 2, 0)


def test_a_whole_scene_replaces_everything_and_deletes_last(view):
    view.take(scene(sphere("old"), attached=[held(sphere("part"), "hand")]))
    assert list(view.take(scene(sphere("new")))) == ["new", "part", "old"]
    assert list(view.parts) == ["new"]


@pytest.mark.parametrize("geometry", [{}, {"pose": pose((0.2, 0, 0)), **solid(2, 0.1)}])
def test_an_object_is_picked_up_carried_and_put_down(view, geometry):
    view.take(scene(sphere("part", (1.2, 0, 0.3)), joints={"turn": 0}))
    grasp = held({"id": "part", **geometry}, "hand", touch_links=["finger"], weight=0.4)
    view.take(diff(attached=[grasp]))
    part = view.parts["part"]
    assert isinstance(part, Attachment) and view.at("part") == (0.2, 0, 0)
    assert (part.link, part.mass, part.allowed_links) == ("hand", 0.4, ("hand", "finger"))

    assert view.take(diff(joints={"turn": math.pi / 2}), diff(thing("", operation=REMOVE))) == {}
    view.take(diff(attached=[held(thing("", operation=REMOVE), "hand")]))
    assert isinstance(view.parts["part"], Obstacle) and view.at("part") == (0, 1.2, 0.3)


def test_the_monitors_own_detaching_needs_no_joint_state(view):
    view.take(scene(attached=[held(sphere("part"), "hand")]))
    view.take(diff(sphere("part", (1, 2, 3)), attached=[held(thing("part", operation=REMOVE), "")]))
    assert view.at("part") == (1, 2, 3) and not view.scene.problems


def test_the_matrix_says_what_may_touch(view):
    allowed = matrix(("table", "finger"), ("table", "part"), ("arm", "wall"), fog=True, base=False)
    things = sphere("table"), sphere("fog"), sphere("wall")
    view.take(
        scene(*things, attached=[held(sphere("part"), "hand")], allowed_collision_matrix=allowed)
    )
    assert view.parts["table"].allowed_links == ("finger", "part")
    assert view.parts["fog"].allowed_links == ("arm", "hand", "finger", "part")
    assert view.take(diff()) == {}
    view.take(diff(allowed_collision_matrix=matrix(("arm", "wall"))))
    assert [view.parts[name].allowed_links for name in ("table", "wall")] == [(), ("arm",)]


@pytest.mark.parametrize(
    ("coefficients", "point", "normal"),
    [
        ([0, 0, 2, 0.2], (0, 0, -0.1), (0, 0, 1)),
        ([0, 0, -1, 0], (0, 0, 0), (0, 0, 1)),
        ([1, 0, 0, -0.5], (0.5, 0, 0), (-1, 0, 0)),
        ([0, -1, 0, 0], (0, 0, 0), (0, -1, 0)),
    ],
)
def test_a_planes_free_side_is_the_arms(view, coefficients, point, normal):
    view.take(scene(thing("plane", planes=[{"coef": coefficients}])))
    assert view.at("plane") == point and view.parts["plane"].normal == normal


def test_a_mesh_is_kept_in_the_world_and_boxed_in_the_hand(view):
    corners = box_triangles((0, 0, 0), (0.5, 0.25, 0.125))
    tray = thing("tray", (1, 0, 0), meshes=[mesh(corners)])
    view.take(scene(tray))
    np.testing.assert_array_equal(read_mesh(Path(view.parts["tray"].file)), corners)
    view.take(diff(attached=[held(tray, "hand")]))
    assert view.parts["tray"].size == pytest.approx((0.5, 0.25, 0.125))
    assert view.at("tray") == (1.25, 0.125, 0.0625)
    assert "box around it" in next(iter(view.scene.warnings))


def test_objects_subframes_and_fixed_frames_are_frames(view):
    shelf = sphere("shelf", (1, 0, 0), frame="bench", subframe_names=["slot"])
    fixed = [{"child_frame_id": "bench", "transform": transform((0, 0, 1), QUARTER_TURN)}]
    things = sphere("a", (1, 0, 0), frame="shelf"), sphere("b", frame="shelf/slot")
    shelf["subframe_poses"] = [pose((0, 0, 1))]
    view.take(scene(shelf, *things, fixed_frame_transforms=fixed))
    assert view.at("a") == (0, 2, 1) and view.at("b") == (0, 1, 2)


def test_the_planning_frame_is_placed_by_tf_or_else_by_the_virtual_joint(view):
    message = scene(sphere("a", (3, 0, 0), frame="world"))
    virtual = {"header": {"frame_id": "world"}, "transforms": [transform((1, 0, 0))]}
    message["robot_state"]["multi_dof_joint_state"] = virtual
    view.take(message)
    assert view.at("a") == (2, 0, 0)
    view.frames["world"] = np.eye(4)
    view.take()
    assert view.at("a") == (3, 0, 0)


def test_an_unknown_frame_is_a_problem_until_it_is_known(view):
    view.take(scene(sphere("a", frame="camera")))
    assert "from 'camera' to 'base'" in view.scene.problems["a"]
    view.frames["camera"] = np.eye(4)
    assert list(view.take()) == ["a"] and not view.scene.problems


def test_what_is_not_used_is_named(view):
    message = scene(
        thing("c", **solid(4, 1, 0.5)), link_padding=[{"link_name": "arm", "padding": 1}]
    )
    message["world"]["octomap"] = {"octomap": {"data": [1]}}
    view.take(message)
    octomap, padding, cone = view.scene.warnings
    assert "octomap is not used" in octomap and "of arm" in padding and "cone of 'c'" in cone
    assert (view.parts["c"].length, view.parts["c"].radius) == (1, 0.5)


BAD = {
    "has no shapes": thing("a"),
    "type '5'": thing("a", **solid(5, 1)),
    "2 dimensions, not 3": thing("a", **solid(1, 1, 1)),
    "the dimensions": sphere("a", radius=-1),
    "not a finite number": sphere("a", (math.nan, 0, 0)),
    "no quaternion": sphere("a") | {"pose": pose(orientation=(0, 0, 90, 1))},
    "more poses than shapes": sphere("a", primitive_poses=[pose(), pose()]),
    "Did you mean 'primitive_poses'": sphere("a", primitive_pose=[pose()]),
    "none of its 1 vertices": thing(
        "a", meshes=[{"vertices": [[0, 0, 0]], "triangles": [[0, 0, 1]]}]
    ),
    "not in the world": thing("a", operation=MOVE),
    "operation '7'": sphere("a", operation=7),
    "lacks 'turn'": sphere("a", frame="hand"),
}


@pytest.mark.parametrize("reason", BAD)
def test_a_bad_object_is_a_problem_until_it_is_removed(view, reason):
    view.take(scene(BAD[reason], sphere("good")))
    assert reason in view.scene.problems["a"] and list(view.parts) == ["good"]
    view.take(diff(thing("a", operation=REMOVE)))
    assert not view.scene.problems


def test_diffs_cannot_grow_a_scene_past_the_limit(view, monkeypatch):
    monkeypatch.setattr("cbf_safety_filter.scenes.updates.MAX_TRIANGLES", 20)
    view.take(scene(cube("a")))
    with pytest.raises(SceneError, match="limit of 20 triangles"):
        view.take(diff(cube("b")))


def test_a_mesh_file_is_deleted_a_while_after_its_last_use(tmp_path):
    files = MeshFiles(tmp_path)
    kept, dropped = (files.store(box_triangles((0, 0, 0), (1, 1, z))) for z in (1, 2))
    files.prune({kept, dropped}, 0.0)
    files.prune({kept}, 1.0)
    assert Path(dropped).exists()
    files.prune({kept}, 100.0)
    assert list(tmp_path.iterdir()) == [Path(kept)]
