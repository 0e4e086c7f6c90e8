"""The trace format, which every later release must still open."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np
import pytest
from support.traces import SAMPLE, sample

from cbf_safety_filter import FilterResult, Status
from cbf_safety_filter.sim.trace import FORMAT_VERSION, Trace, TraceError, TraceRecorder
from cbf_safety_filter.supervision.faults import NodeStatus


def rewritten(path, **changes):
    with np.load(SAMPLE) as archive:
        arrays = dict(archive) | changes
    np.savez(path / "trace.npz", **{k: v for k, v in arrays.items() if v is not None})
    return path / "trace.npz"


def test_opens_the_stored_sample_of_format_1():
    trace = Trace.load(SAMPLE)
    assert trace.joint_names == trace.command_names == [f"joint_{n}" for n in range(1, 7)]
    assert trace.time == pytest.approx(np.arange(60) * 0.05)
    columns = (trace.position, trace.velocity, trace.nominal, trace.command)
    assert [each[30, 0] for each in columns] == pytest.approx([0.2347, 1.0768, 1.016, 1.016], 1e-3)
    assert (trace.clearance[22], trace.energy_barrier[30]) == pytest.approx((0.02463, 2.995), 1e-3)
    assert (trace.status[20], trace.limiting[20]) == ("filtered", "link_6 / ball")
    assert trace.parameters["obstacles.ball.radius"] == 0.15
    assert '<robot name="arm"' in trace.urdf
    added, deleted = trace.obstacle_changes
    assert (added.time, added.name, added.obstacle["type"]) == (0.5, "crate", "box")
    assert deleted == (2.0, "crate", None)


def test_the_docs_define_every_entry_that_is_saved(tmp_path):
    sample().save(tmp_path / "trace")
    page = (Path(__file__).parents[2] / "docs/tools.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.partition("## The trace format")[2], re.MULTILINE)
    with np.load(tmp_path / "trace") as archive:
        assert set(archive) == set(re.findall(r"\w+", " ".join(rows)))


def test_recorded_steps_survive_saving(tmp_path):
    parameters = {"servo": {"gain": np.array([1.0])}, "srdf": Path("é.srdf")}
    recorder = TraceRecorder(["é", "pole"], ["é"], "<robot/>", parameters)
    position = np.zeros(2)
    recorder.add(0.0, position, [1, 2], [3], FilterResult(np.ones(1), Status.OK, "", math.inf))
    position += 1.0
    recorder.add(0.1, position, [], None, FilterResult(np.zeros(1), NodeStatus.STATE_STALE))
    recorder.set_obstacle("ball", {"type": "sphere", "position": np.ones(3), "radius": 1}, 0.05)
    recorder.finish().save(tmp_path / "run")
    np.testing.assert_equal(
        dataclasses.asdict(Trace.load(tmp_path / "run")),
        {
            "joint_names": ["é", "pole"],
            "command_names": ["é"],
            "time": [0.0, 0.1],
            "position": [[0, 0], [1, 1]],
            "velocity": [[1, 2], [math.nan] * 2],
            "nominal": [[3], [math.nan]],
            "command": [[1], [0]],
            "clearance": [math.inf, math.nan],
            "energy_barrier": [math.nan] * 2,
            "status": ["ok", "state_stale"],
            "limiting": ["", ""],
            "urdf": "<robot/>",
            "parameters": {"servo.gain": [1.0], "srdf": "é.srdf"},
            "obstacle_changes": [
                (0.05, "ball", {"type": "sphere", "position": [1, 1, 1], "radius": 1})
            ],
            "attachment_changes": [],
            "cloud_changes": [],
        },
    )


def test_skips_entries_that_it_does_not_know(tmp_path):
    assert len(Trace.load(rewritten(tmp_path, effort=np.zeros(3))).time) == 60


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": FORMAT_VERSION + 1}, f"trace format {FORMAT_VERSION + 1}"),
        ({"version": None}, "not a trace"),
        ({"command": None}, "command"),
        ({"position": np.zeros((60, 5))}, "'position' has shape"),
        ({"time": -np.arange(60.0)}, "never decrease"),
        ({"parameters": "{"}, "not a trace"),
        ({"obstacle_changes": "[[1]]"}, "not a trace"),
        ({"status": np.array([{}] * 60)}, "not a trace"),  # would need pickle
    ],
)
def test_refuses_a_wrong_archive(tmp_path, changes, cause):
    with pytest.raises(TraceError, match=cause):
        Trace.load(rewritten(tmp_path, **changes))


@pytest.mark.parametrize("length", [0, 3, 5000])
def test_refuses_a_file_that_is_cut_short(tmp_path, length):
    (tmp_path / "cut.npz").write_bytes(SAMPLE.read_bytes()[:length])
    with pytest.raises(TraceError, match=r"cut\.npz' is not a trace"):
        Trace.load(tmp_path / "cut.npz")
