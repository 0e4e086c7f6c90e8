"""Both ends of the channel between a node and its intake, in one process and on a made-up clock."""

from multiprocessing import Pipe

import numpy as np
import pytest
from support.clouds import cloud_message
from support.demo_arm import ARM, HOME

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.clouds.intake import Intake
from cbf_safety_filter.supervision.cloud_feed import CloudFeed
from cbf_safety_filter.supervision.faults import NodeStatus
from cbf_safety_filter.supervision.frames import Frames
from cbf_safety_filter.supervision.scene_edits import SceneEdits

TURN = np.eye(6)[0]
AHEAD = [[0.0, 0.0, 0.3]]


class Bench:
    """An arm that turns at 1 rad/s from stamp 10 on, with the sources `a` and `b`."""

    def __init__(self, monkeypatch, **settings):
        sources = {"a": {"topic": "/a", **settings}, "b": {"topic": "/b", "required": False}}
        self.safety = SafetyFilter.from_urdf(
            ARM["urdf"], {**ARM, "obstacles": {}, "point_clouds": sources}
        )
        self.frames = Frames(self.safety.robot)
        self.feed = CloudFeed(self.safety, self.frames)
        self.feed.connection, self.far_end = Pipe()
        self.queues = {name: [] for name in sources}
        self.intakes = {
            name: Intake(name, own, self.feed.shared_memory(name), self.far_end, self._reader(name))
            for name, own in self.safety.parameters.point_clouds.items()
        }
        self.now = 10.0
        monkeypatch.setattr("cbf_safety_filter.clouds.intake.time", self)
        self.wait(0.3)

    def monotonic(self):
        return self.now

    def _reader(self, name):
        return lambda: self.queues[name].pop() if self.queues[name] else None

    def wait(self, duration):
        for _ in range(round(duration / 0.01)):
            self.now += 0.01
            self.frames.record(self.now, HOME + (self.now - 10.0) * TURN)
            for intake in self.intakes.values():
                intake.offer()
            self.feed.tend(self.now)
            while self.far_end.poll():
                note = self.far_end.recv()
                self.intakes[note.source].answer(note)
        return self.feed.fault(self.now)

    def send(self, points=AHEAD, frame="tool0", age=0.0, name="a"):
        self.queues[name][:] = [cloud_message(points, frame, self.now - age)]
        return self.queues[name][0]

    def points(self, name="a"):
        return self.safety.barriers.clouds.sources[name].tree.balls["centre"].copy()


@pytest.fixture
def bench(monkeypatch):
    return Bench(monkeypatch)


@pytest.mark.parametrize("age", [0.2, -0.1], ids=["late", "before its state"])
def test_a_wrist_cloud_is_placed_and_cleaned_at_its_stamp(bench, age):
    then = HOME + (bench.now - age - 10.0) * TURN
    bench.send([*AHEAD, [0.0, 0.0, 0.001]], age=age)
    assert bench.wait(0.15) is None
    (point,) = bench.points()
    tool, wrist = (bench.safety.robot.frame_position(then, link) for link in ("tool0", "link_6"))
    assert point == pytest.approx(tool + 3.0 * (tool - wrist), abs=1e-5)


def test_a_required_source_is_named_until_it_delivers_and_once_it_stops(bench):
    fault = bench.wait(0.01)
    assert fault.status is NodeStatus.OBSTACLES_STALE and "'a' (/a)" in fault.detail
    bench.send([])
    assert bench.wait(0.4) is None
    assert bench.feed.finding() == "No point cloud yet from 'b' (/b)."
    bench.send(name="b")
    assert "'a'" in bench.wait(0.2).detail
    assert bench.feed.counts() == {"a clouds": 1, "a cells": 0, "b clouds": 1, "b cells": 1}


def test_fresh_messages_with_old_stamps_are_stale(bench):
    bench.wait(1.0)
    bench.send(age=0.8)
    assert bench.wait(0.05).status is NodeStatus.OBSTACLES_STALE


def test_a_map_from_before_the_first_state_is_used(bench):
    bench.send([[0.5, 0.5, 0.5]], "base_link", age=5.0, name="b")
    bench.wait(0.05)
    assert len(bench.points("b")) == 1


def test_allowed_links_change_through_scene_changes(bench):
    edits = SceneEdits(bench.safety)
    for text in ("{allowed_links: [link_6]}", "{padding: 0.1}"):
        edits.read(f"point_clouds: {{a: {text}}}")
        while edits.work():
            pass
        assert bench.safety.barriers.clouds.sources["a"].settings.allowed_links == ("link_6",)
    assert "only 'allowed_links'" in edits.fault().detail


def test_a_part_that_is_attached_leaves_the_intake_s_memory(bench):
    bench.send([[0.0, 0.0, 0.1], [0.0, 0.0, 0.3]])
    position = HOME + (bench.now - 10.0) * TURN
    bench.wait(0.05)
    bench.safety.step(position, np.zeros(6), np.zeros(6), bench.now)
    part = {"link": "tool0", "type": "sphere", "radius": 0.03, "position": [0.0, 0.0, 0.1]}
    bench.safety.attach("part", part)
    assert len(bench.points()) == 2
    bench.wait(0.05)
    assert len(bench.points()) == 1


def test_a_missing_transform_stops_the_arm_and_names_both_frames(monkeypatch):
    bench = Bench(monkeypatch, required=False)
    bench.send(frame="moon")
    fault = bench.wait(2.0)
    assert fault.status is NodeStatus.OBSTACLE_UNPLACEABLE
    assert "'a': no transform from 'moon' to 'base_link'" in fault.detail
    bench.send()
    assert bench.wait(0.6) is None


def test_a_broken_cloud_stops_the_arm_and_keeps_the_scene(bench):
    bench.send()
    bench.wait(0.05)
    before = bench.points()
    bench.send().data = b""
    assert "'a': its 0 bytes" in bench.wait(0.05).detail
    assert np.array_equal(bench.points(), before)
    bench.send()
    assert bench.wait(0.05) is None


def test_the_tree_in_use_is_not_written_to(bench):
    for x in (0.1, 0.2, 0.3):
        bench.send([[x, 0.5, 0.5]], "base_link")
        bench.wait(0.01)  # the next tree is built, and not yet taken
        assert x == 0.1 or bench.points()[:, 0] == pytest.approx([x - 0.1])
        bench.wait(0.01)
        assert bench.points()[:, 0] == pytest.approx([x])


def test_the_end_of_the_intake_stops_the_arm(monkeypatch):
    bench = Bench(monkeypatch, required=False)
    bench.far_end.close()
    bench.feed.tend(bench.now + 0.01)
    assert "has ended" in bench.feed.fault(bench.now).detail
