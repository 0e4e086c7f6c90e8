"""`report` on traces: what the page is given to show."""

import base64
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("plotly")

from support.traces import MARKUP, SAMPLE, curves, headlines, read_report, sample, sample_named
from support.urdfs import binary_stl, box_triangles

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.model.elements import Collision
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.trace import Trace, TraceRecorder
from cbf_safety_filter.tools.cli import main
from cbf_safety_filter.tools.report import write_report
from cbf_safety_filter.tools.report.mesh_store import MOST_TRIANGLES, MeshStore
from cbf_safety_filter.tools.report.plots import MOST_POINTS

MESH_ARM = """<robot name="mesh"><link name="base"/>
<link name="arm"><collision><geometry><mesh filename="parts/arm.obj"/></geometry></collision></link>
<joint name="turn" type="continuous"><parent link="base"/><child link="arm"/></joint></robot>"""
TETRAHEDRON = "v 0 0 0\nv 0.1 0 0\nv 0 0.1 0\nv 0 0 0.1\nf 1 3 2\nf 1 2 4\nf 2 3 4\nf 3 1 4\n"


@pytest.fixture
def report(tmp_path):
    """Run the command on a trace or its file, and return the page's data."""

    def run(trace, *options):
        if isinstance(trace, Trace):
            trace.save(tmp_path / "trace.npz")
            trace = tmp_path / "trace.npz"
        output = tmp_path / "new folder" / "page.html"
        assert main(["report", str(trace), "-o", str(output), *map(str, options)]) == 0
        return read_report(output)

    return run


def unpack(text):
    return np.frombuffer(base64.b64decode(text), "<f4")


def points(replay, item, frame=None):
    """The vertices of an obstacle or, at a frame, of a part, as the page's script places them."""
    placed = unpack(replay["meshes"][item["mesh"]]["vertices"]).reshape(-1, 3)
    maps = [np.reshape(item["placement"], (3, 4))]
    if frame is not None:
        poses = unpack(replay["poses"]).reshape(-1, replay["joints"], 3, 4)
        maps.append(poses[frame, item["joint"]])
    for each in maps:
        placed = placed @ each[:, :3].T + each[:, 3]
    return placed


def one_step(safety, position):
    rest, wish = np.zeros(len(position)), np.zeros(len(safety.command_names))
    result = safety.step(position, rest, wish, 0.0)
    return TraceRecorder.of(safety).add(0.0, position, rest, wish, result).finish()


def test_plots_what_was_recorded(report):
    page, trace = report(SAMPLE), sample()
    for name, values in {
        "clearance": [trace.clearance * 1e3],
        "energy barrier": [trace.energy_barrier],
        "nominal": trace.nominal.T,
        "filtered": trace.command.T,
    }.items():
        plotted = np.array(curves(page, name), dtype=float)
        np.testing.assert_allclose(plotted[0, 0], trace.time)
        np.testing.assert_allclose(plotted[:, 1], values, rtol=1e-4)
    assert headlines(page)["Least clearance"] == "24.6 mm"
    assert page["notes"] == []


def test_marks_each_kind_of_intervention(report):
    status = ["ok"] * 10 + ["limited"] * 2 + ["filtered"] * 4 + ["blocked"] * 4
    status += ["nominal_silent"] * 20 + ["a_later_fault"] + ["ok"] * 19
    page = report(sample(status=status, limiting=[""] * 60, time=100 + np.arange(60.0)))
    spans = {
        shape["name"]: re.findall(r"M([\d.]+),0L([\d.]+)", shape["path"])
        for shape in page["plots"]["layout"]["shapes"]
        if "path" in shape
    }
    assert {kind: np.array(found, float).tolist() for kind, found in spans.items()} == {
        "limit": [[10, 12]],
        "barrier": [[12, 20]],
        "fault": [[40, 41]],
    }
    rows = [(row["cells"][0], row["time"]) for row in page["interventions"]]
    assert rows == [("limited", 10), ("filtered", 12), ("blocked", 16), ("a_later_fault", 40)]


def test_the_replay_follows_the_robot_and_the_obstacles(report):
    replay, trace = report(SAMPLE)["replay"], sample()
    robot = Robot.load(trace.urdf, Parameters())
    (flange,) = (part for part in replay["parts"] if part["name"] == "link_6")
    for frame in (0, 22, 59):
        tip = robot.frame_position(trace.position[frame], "tool0")
        assert np.linalg.norm(points(replay, flange, frame) - tip, axis=1).min() < 0.01
    ball, floor, crate = replay["obstacles"]
    radii = np.linalg.norm(points(replay, ball) - [0.55, 0.0, 0.2], axis=1)
    assert radii == pytest.approx(0.15, rel=0.01)
    assert points(replay, floor)[:, 2].max() == pytest.approx(0.0, abs=1e-6)
    assert np.ptp(points(replay, crate), axis=0) == pytest.approx([0.1, 0.1, 0.2])
    assert (crate["start"], crate["end"], crate["velocity"]) == (0.5, 2.0, [-0.1, 0, 0])


@pytest.mark.parametrize(
    ("shape", "extent"),
    [
        ({"type": "cylinder", "radius": 0.1, "length": 0.5}, [0.2, 0.2, 0.5]),
        ({"type": "capsule", "radius": 0.1, "length": 0.5}, [0.2, 0.2, 0.7]),
        ({"type": "box", "size": [1, 2, 3], "rpy": [0, 0, np.pi / 2]}, [2, 1, 3]),
        ({"type": "keep_in_box", "size": [1, 2, 3]}, [1, 2, 3]),
    ],
)
def test_obstacles_have_their_size(report, shape, extent):
    parameters = {"obstacles": {"one": shape | {"position": [1, 2, 3]}}}
    replay = report(sample(parameters=parameters))["replay"]
    drawn = points(replay, replay["obstacles"][0])
    assert np.ptp(drawn, axis=0) == pytest.approx(extent, rel=0.01)
    assert drawn.max(axis=0) + drawn.min(axis=0) == pytest.approx([2, 4, 6])


def test_draws_a_mesh_obstacle_if_its_file_is_there(report, tmp_path):
    (tmp_path / "shelf.stl").write_bytes(binary_stl(box_triangles((0, 0, 0), (100, 200, 300))))
    mesh = {"type": "mesh", "scale": 0.001, "position": [1, 2, 3]}
    obstacles = {name: mesh | {"file": str(tmp_path / f"{name}.stl")} for name in ("shelf", "gone")}
    replay = report(sample(parameters={"obstacles": obstacles}))["replay"]
    (shelf,) = [each for each in replay["obstacles"] if each["name"] in obstacles]
    assert points(replay, shelf).max(axis=0) == pytest.approx([1.1, 2.2, 3.3])


def test_draws_an_attachment_on_its_link(report):
    tool = {"type": "sphere", "radius": 0.05, "link": "tool0"}
    trace = sample(parameters={"attachments": {"probe": tool}})
    replay = report(trace)["replay"]
    tip = Robot.load(trace.urdf, Parameters()).frame_position(trace.position[9], "tool0")
    assert points(replay, replay["parts"][-1], 9).mean(axis=0) == pytest.approx(tip, abs=1e-3)


def test_a_long_run_stays_small_and_keeps_its_single_worst_step(tmp_path):
    index, short = np.arange(200_000) % 56, sample()
    columns = ("position", "velocity", "nominal", "command", "clearance", "energy_barrier")
    long = {name: getattr(short, name)[index] for name in columns}
    long["clearance"][123_457], status = -0.004, ["ok"] * len(index)
    status[77_777] = "solver_failed"
    time = np.arange(len(index)) / 1e3
    write_report(
        sample(**long, time=time, status=status, limiting=[""] * len(index)), tmp_path / "a"
    )
    page = read_report(tmp_path / "a")
    ((x, y),) = curves(page, "clearance")
    assert len(x) <= MOST_POINTS + 2
    assert (x[np.argmin(y)], min(y)) == (123.457, -4.0)
    assert {123.457, 77.777} <= set(page["frames"]["time"])
    assert [card["alarming"] for card in page["headlines"]] == [False, True, False, False, True]
    assert (tmp_path / "a").stat().st_size < 12e6


def test_a_fine_mesh_is_simplified_and_keeps_its_shape(tmp_path):
    x, y = np.mgrid[:100, :100].reshape(2, -1) / 99
    lines = [f"v {a} {b} {a * b}" for a, b in zip(x, y, strict=True)]
    lines += [f"f {i} {i + 1} {i + 101} {i + 100}" for i in range(1, 9900) if i % 100]
    (tmp_path / "saddle.obj").write_text("\n".join(lines))
    store = MeshStore()
    store.add(Collision("link", "mesh", np.eye(4), tmp_path / "saddle.obj"))
    vertices, faces = store.meshes[0]
    assert MOST_TRIANGLES / 3 < len(faces) <= MOST_TRIANGLES
    assert vertices[:, 2] == pytest.approx(vertices[:, 0] * vertices[:, 1], abs=1e-3)
    assert np.ptp(vertices, axis=0) == pytest.approx(1.0, abs=0.03)


def test_finds_meshes_where_they_were_or_are_told_to_be_or_draws_rods(report, tmp_path, capsys):
    (tmp_path / "old/parts").mkdir(parents=True)
    (tmp_path / "old/parts/arm.obj").write_text(TETRAHEDRON)
    (tmp_path / "old/arm.urdf").write_text(MESH_ARM)
    parameters = {"mode": "kinematic", "limits": {"velocity": 1.0}}
    trace = one_step(SafetyFilter.from_urdf(tmp_path / "old/arm.urdf", parameters), [0.0])
    replay = report(trace)["replay"]
    assert len(points(replay, replay["parts"][0], 0)) == 4

    shutil.move(tmp_path / "old", tmp_path / "new")
    assert report(trace)["replay"]["parts"]
    assert re.search("drawn as rods.*parts/arm.obj", capsys.readouterr().out)
    assert report(trace, "--package-dir", tmp_path / "new")["replay"] == replay
    assert report(trace, "--urdf", tmp_path / "new/arm.urdf")["replay"] == replay


def test_the_cart_pole_has_a_force_and_a_barrier_without_unit(report):
    files = map(share_path, ["urdf/cart_pole.urdf", "config/cart_pole.yaml"])
    page = report(one_step(SafetyFilter.from_urdf(*files), [0.0, np.pi]))
    assert headlines(page)["Least barrier value"] == f"{(np.pi / 6) ** 2:.3g}"
    assert page["plots"]["layout"]["annotations"][-1]["text"] == "slider, N"


def test_copes_with_missing_numbers_no_urdf_and_unknown_parameters(report):
    position = sample().position
    position[[0, 30]] = np.nan
    page = report(sample(position=position, clearance=np.full(60, np.inf)))
    poses = unpack(page["replay"]["poses"]).reshape(60, -1)
    assert (poses[[0, 30]] == poses[[1, 29]]).all()
    assert headlines(page)["Least clearance"] == "none"

    page = report(sample(urdf="", parameters={"of_another_release": 1}))
    assert page["replay"] is None
    assert "--urdf" in page["notes"][0]


def test_names_never_reach_the_markup(tmp_path):
    write_report(sample_named(MARKUP), tmp_path / "page.html", MARKUP, [MARKUP])
    assert "<img src=x" not in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert read_report(tmp_path / "page.html")["title"] == MARKUP


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["absent.npz"], "Cannot read 'absent.npz'"),
        ([__file__], "is not a trace"),
        (["trace.npz", "-o", "trace.npz"], "would overwrite"),
        (["trace.npz", "-o", "."], "directory"),
        (["trace.npz", "--urdf", share_path("urdf/cart_pole.urdf")], "joint_1"),
    ],
)
def test_refuses_in_one_line(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLE, "trace.npz")
    assert main(["report", *map(str, words)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert list(Path().iterdir()) == [Path("trace.npz")]


def test_a_saved_trace_shows_its_clouds_and_what_was_held(report):
    start = sample().time[0]
    part = {"link": "tool0", "type": "sphere", "radius": 0.03, "position": [0.0, 0.0, 0.1]}
    dense = np.random.default_rng(0).uniform(0.2, 0.5, (50_000, 3))
    replay = report(
        sample(
            attachment_changes=[(start + 1.0, "part", part), (start + 2.0, "part", None)],
            cloud_changes=[(start, "camera", dense), (start + 1.0, "camera", [[0.3, 0.2, 0.1]])],
        )
    )["replay"]
    (held,) = (each for each in replay["parts"] if each["held"])
    assert (held["name"], held["start"], held["end"]) == ("part", *map(pytest.approx, (1.0, 2.0)))
    first, second = (unpack(cloud["xyz"]).reshape(3, -1).T for cloud in replay["clouds"])
    assert 3000 < len(first) <= 12_000
    assert np.ptp(first, axis=0) == pytest.approx(0.3, abs=0.01)
    assert second == pytest.approx(np.array([[0.3, 0.2, 0.1]]))
