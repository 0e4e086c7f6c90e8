"""A running filter follows the planning scene and `scene_changes`, and stops when it cannot."""

import json
import time
from multiprocessing import Pipe
from types import SimpleNamespace

import numpy as np
import pytest
from support.scenes import REMOVE, cube, diff, held, scene, sphere, thing
from support.urdfs import ball, one_link

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.scenes.mesh_files import MeshFiles
from cbf_safety_filter.scenes.relay import MAX_MESSAGE_BYTES, SceneRelay
from cbf_safety_filter.supervision.faults import NodeStatus
from cbf_safety_filter.supervision.scene_edits import SceneEdits
from cbf_safety_filter.supervision.scene_feed import SceneFeed

ROD = one_link(ball("0.5 0 0"))
PART = {"link": "arm", "type": "sphere", "radius": 0.05, "position": [0.7, 0, 0]}
TABLE = {"type": "box", "size": [0.2, 0.2, 0.2], "position": [0, 0.8, 0]}


class Link:
    """A relay and a feed, with the socket between them."""

    def __init__(self, folder):
        self.safety = SafetyFilter.from_urdf(ROD, {"planning_scene": {"topic": "scene"}})
        self.feed = SceneFeed(self.safety)
        self.feed.connection, self.far_end = Pipe()
        near = SimpleNamespace(send_bytes=self._pass)
        self.relay = SceneRelay(
            self.safety.robot.description, {}.__getitem__, MeshFiles(folder), near
        )

    def _pass(self, chunk):
        self.far_end.send_bytes(chunk)
        assert self.feed.work() and not self.feed.work()

    def take(self, *messages, **options):
        for message in messages:
            self.relay.read(0, lambda message=message: message, **options)
        self.relay.flush("Not there yet.")
        return self.feed.fault(time.monotonic())


@pytest.fixture
def link(tmp_path):
    return Link(tmp_path)


def test_the_arm_waits_for_the_whole_scene_and_no_diff_is_lost_meanwhile(link):
    assert link.feed.fault(0.0).status is NodeStatus.OBSTACLES_STALE
    assert link.take(diff(sphere("covered by the answer"))).detail == "Not there yet."
    link.relay.asked()
    assert link.take(diff(thing("gone", operation=REMOVE), sphere("new", (2, 0, 0))))
    assert link.take(scene(sphere("gone"), sphere("old", (3, 0, 0))), is_answer=True) is None
    assert set(link.safety.obstacles) == {"moveit/old", "moveit/new"}


def test_an_answer_does_not_undo_a_whole_scene_from_the_topic(link):
    link.relay.asked()
    link.take(scene(sphere("new", (2, 0, 0))))
    link.take(scene(), is_answer=True)
    assert list(link.safety.obstacles) == ["moveit/new"]


def test_a_mesh_arrives_ready_and_moves(link, monkeypatch):
    link.take(scene(cube("crate", (1.1, 0, 0))))
    assert link.safety.nearest(np.zeros(1)).clearance == pytest.approx(0.45, abs=0.002)
    monkeypatch.delattr("cbf_safety_filter.model.meshes.mesh_bytes")
    assert link.take(diff(cube("crate", (0.9, 0, 0)))) is None
    assert link.safety.nearest(np.zeros(1)).clearance == pytest.approx(0.25, abs=0.002)


def test_a_part_is_picked_up_and_put_down(link):
    safety = link.safety
    link.take(scene(sphere("part", (0.7, 0, 0)), joints={"turn": 0}))
    assert link.take(diff(attached=[held({"id": "part"}, "arm")])) is None
    assert (list(safety.attachments), list(safety.obstacles)) == (["moveit/part"], [])
    assert link.take(diff(attached=[held(thing("part", operation=REMOVE), "")])) is None
    assert (list(safety.attachments), list(safety.obstacles)) == ([], ["moveit/part"])


@pytest.mark.parametrize("bad", [sphere("a", radius=-1), cube("a", half=0.0)], ids=["ball", "mesh"])
def test_an_unusable_object_stops_the_arm_until_it_is_gone(link, bad):
    fault = link.take(scene(bad))
    assert fault.status is NodeStatus.OBSTACLE_UNPLACEABLE and "a'" in fault.detail
    assert link.take(diff(thing("a", operation=REMOVE))) is None


def test_a_huge_message_is_refused_unread_and_diffs_do_not_mend_that(link):
    link.take(scene())
    link.relay.read(MAX_MESSAGE_BYTES + 1, lambda: pytest.fail("It was decoded."))
    assert "limit of 32 MiB" in link.take(diff()).detail
    assert link.take(scene()) is None


def test_a_slow_change_and_a_dead_relay_stop_the_arm(link):
    link.take(scene())
    before = time.monotonic()
    link.relay.read(0, diff)
    assert link.feed.fault(before) is None
    assert "taking over 1 s" in link.feed.fault(time.monotonic() + 1.1).detail
    assert link.take() is None
    link.far_end.close()
    link.feed.work()
    assert "has ended" in link.feed.fault(before).detail


def test_an_octomap_is_named_once(link, caplog):
    message = scene() | {"world": {"octomap": {"octomap": {"data": [1]}}}}
    assert link.take(message) is None and link.take(message) is None
    assert caplog.text.count("octomap is not used") == 1


@pytest.fixture
def editor():
    safety = SafetyFilter.from_urdf(ROD, {"obstacles": {"table": TABLE}})
    edits = SceneEdits(safety)

    def edit(*messages):
        for message in messages:
            edits.read(message if isinstance(message, str) else json.dumps(message))
        while edits.work():
            pass
        return edits.fault()

    return safety, edit


def test_attaching_waits_for_a_good_moment_and_keeps_its_place_in_the_queue():
    safety = SafetyFilter.from_urdf(ROD, {})
    edits = SceneEdits(safety)
    for group, name in (("obstacles", "before"), ("attachments", "part"), ("obstacles", "after")):
        edits.read(json.dumps({group: {name: PART if name == "part" else TABLE}}))
    for has_time, names in ((False, {"before"}), (True, {"before", "part", "after"})):
        while edits.work(has_time):
            pass
        assert {*safety.obstacles, *safety.attachments} == names


def test_edits_attach_amend_and_detach(editor):
    safety, edit = editor
    empty = safety.robot.inertia(np.zeros(1)).item()
    assert edit({"attachments": {"part": PART}}, "attachments: {part: {mass: 1}}") is None
    assert safety.robot.inertia(np.zeros(1)).item() == pytest.approx(empty + 0.491)
    assert safety.nearest(np.array([np.pi / 2])).clearance < 0.0
    assert edit("obstacles: {table: {allowed_links: [part]}}") is None
    assert safety.nearest(np.array([np.pi / 2])).clearance == pytest.approx(0.15, abs=0.002)
    assert (
        edit({"obstacles": {"part": TABLE, "table": None}, "attachments": {"part": None}}) is None
    )
    assert (list(safety.attachments), list(safety.obstacles)) == ([], ["part"])


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        ("{", "Not valid YAML"),
        ("attachment: {}", "Did you mean 'attachments'"),
        ("obstacles: {part: 1}", "must hold keys"),
        ("#" * 3000, "limit of 2048"),
        ("attachments: {part: {mass: 1}}", "needs a 'type'"),
        ({"attachments": {"part": PART | {"link": "hand"}}}, "'hand'"),
        ("obstacles: {part: {type: mesh, file: a.stl}}", "takes too long"),
    ],
    ids=range(7),
)
def test_a_bad_edit_stops_the_arm_until_it_is_made_good(editor, message, reason):
    _, edit = editor
    fault = edit(message)
    assert fault.status is NodeStatus.OBSTACLE_UNPLACEABLE and reason in fault.detail
    assert edit({"attachments": {"part": PART}}) is None


def test_an_edit_of_something_else_does_not_make_a_refused_part_good(editor):
    _, edit = editor
    assert edit({"attachments": {"part": PART | {"radius": -1}}}, "obstacles: {table: null}")


def test_a_flood_of_edits_is_named(editor):
    _, edit = editor
    assert "lost" in edit(*["obstacles: {a: null}"] * 1001).detail
