"""Every mesh format gives the same triangles, and a bad mesh is an error that names it."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from support.urdfs import (
    binary_stl,
    box_triangles,
    collision_model,
    dae,
    load,
    obj,
    one_link,
    shape,
    text_stl,
)

from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.model import meshes
from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.sim.contact import ContactJudge
from testbed.robots import ROBOTS

BOX = box_triangles((0.01, 0.02, 0.03), (0.1, 0.2, 0.3))
TEXTS = {"part.stl": text_stl(BOX), "part.obj": obj(BOX), "part.dae": dae(BOX)}


@pytest.fixture
def robot_with(tmp_path):
    """Write a mesh, and return a URDF that uses it."""

    def write(name, content, scale="1 1 1", **origin):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return one_link(shape(f'<mesh filename="{tmp_path / name}" scale="{scale}"/>', **origin))

    return write


def assert_reads_as(source, expected):
    """Both the triangles that are fitted and the solid that pairs are measured on must agree."""
    (collision,) = load(source).description.collisions
    meshes.mesh_bytes(collision.path)
    found = meshes.triangles([collision])
    assert sorted(found.mean(axis=1).round(5).tolist()) == sorted(
        expected.mean(axis=1).round(5).tolist()
    )
    vertices = meshes.geometry(collision).vertices() @ collision.origin[:3, :3].T
    np.testing.assert_allclose(np.ptp(vertices, axis=0), np.ptp(expected, axis=(0, 1)), atol=1e-6)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"], ids=["lf", "crlf"])
def test_text_meshes_as_people_save_them(robot_with, name, encoding, line_end):
    assert_reads_as(robot_with(name, TEXTS[name].replace("\n", line_end).encode(encoding)), BOX)


@pytest.mark.parametrize("name", TEXTS)
def test_numbers_without_their_leading_zero(robot_with, name):
    assert_reads_as(robot_with(name, TEXTS[name].replace(" 0.", " .")), BOX)


@pytest.mark.parametrize("header", [b"", b"solid from a CAD export", b"\xff\xfe"])
@pytest.mark.parametrize("name", ["part.stl", "Größe 2.STL"])
def test_binary_stl(robot_with, name, header):
    assert_reads_as(robot_with(name, binary_stl(BOX, header)), BOX)


def test_every_solid_of_a_text_stl_is_read(robot_with):
    source = robot_with("two.stl", text_stl(BOX) + text_stl(BOX + 1))
    assert_reads_as(source, np.vstack([BOX, BOX + 1]))


def test_obj_with_quads_and_no_material_file(robot_with):
    text = "mtllib lost.mtl\nusemtl red\nv 0 0 0\nv 2 0 0\nv 2 1 0\nv 0 1 0\nf -4 -3 -2 -1\nl 1 3\n"
    a, b, c = meshes.triangles(load(robot_with("a.obj", text)).description.collisions).swapaxes(
        0, 1
    )
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(2.0)


def test_scale_mirrors_and_comes_before_the_origin(robot_with):
    content = binary_stl(1000 * BOX)
    source = robot_with("mm.stl", content, "0.001 -0.002 0.001", xyz="1 0 0", rpy=f"{np.pi} 0 0")
    assert_reads_as(source, BOX * [1, 2, -1] + [1, 0, 0])


@pytest.mark.parametrize("up", ["X_UP", "Y_UP", "Z_UP"])
@pytest.mark.parametrize("meter", [1.0, 0.0254, 0.001])
def test_a_dae_unit_is_applied_and_its_up_axis_is_not_as_in_rviz(robot_with, meter, up):
    assert_reads_as(robot_with("part.dae", dae(BOX / meter, meter, up), "2 2 2"), 2 * BOX)


def test_dae_node_transforms_nest_and_repeat(robot_with):
    nodes = (
        "<node><translate>100 0 0</translate><node><rotate>0 0 1 90</rotate>{}</node></node>"
        "<node><matrix>2 0 0 0 0 2 0 0 0 0 2 50 0 0 0 1</matrix>{}</node>"
    )
    turned = BOX[..., [1, 0, 2]] * [-1, 1, 1] + [1, 0, 0]
    source = robot_with("part.dae", dae(100 * BOX, 0.01, "Y_UP", nodes))
    assert_reads_as(source, np.vstack([turned, 2 * BOX + [0, 0, 0.5]]))


def test_the_transform_of_a_dae_with_one_node_is_kept(robot_with):
    source = robot_with("part.dae", dae(BOX, nodes="<node><translate>0 1 0</translate>{}</node>"))
    assert_reads_as(source, BOX + np.array([0, 1, 0]))


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        ("<translate>0 0.009 0</translate>", BOX + np.array([0, 0.009, 0])),
        ("<scale>1.008 1 1</scale>", BOX * [1.008, 1, 1]),
    ],
    ids=["shift", "scale"],
)
def test_a_slight_node_transform_is_kept(robot_with, transform, expected):
    assert_reads_as(
        robot_with("part.dae", dae(BOX, nodes=f"<node>{transform}{{}}</node>")), expected
    )


def two_materials():
    lines = obj(np.vstack([BOX, BOX + 1])).splitlines()
    lines.insert(-12, "usemtl blue")
    lines.insert(-25, "usemtl red")
    return "\n".join(lines) + "\n"


def test_every_material_is_read_and_judged(robot_with):
    source = robot_with("part.obj", two_materials())
    assert_reads_as(source, np.vstack([BOX, BOX + 1]))
    ball = Obstacle("sphere", (1.15, 1.1, 1.1), radius=0.02)
    assert ContactJudge(load(source), {"ball": ball}).clearance(np.zeros(1)) == pytest.approx(
        0.03, abs=1e-6
    )


@pytest.mark.parametrize(
    "name",
    [
        "ur_description/meshes/ur5/collision/forearm.stl",
        "ur_description/meshes/ur5/visual/wrist1.dae",  # several materials
        "panda_description/meshes/visual/finger.dae",  # a node for each material
        "panda_description/meshes/visual/link4.dae",  # nodes that shift it by 3 mm
    ],
)
def test_vendors_meshes_read_as_in_an_independent_reader(name):
    trimesh = pytest.importorskip("trimesh")
    path = ROBOTS / name
    scene = trimesh.load_scene(path)
    mesh = (scene.convert_units("m") if scene.units else scene).to_mesh()
    theirs = mesh.triangles[mesh.area_faces > 0]
    ours = meshes.read_mesh(path)
    for first, second in ((ours, theirs), (theirs, ours)):
        assert KDTree(first.mean(axis=1)).query(second.mean(axis=1))[0].max() < 1e-5


BAD = {
    "empty.stl": (b"", "Cannot read"),
    "cut_binary.stl": (binary_stl(BOX)[:-70], "Cannot read"),
    "cut_text.stl": (text_stl(BOX)[:700], "cut short"),
    "cut_utf16.stl": (text_stl(BOX)[:700].encode("utf-16"), "cut short"),
    "cut.dae": (dae(BOX)[:900], "Cannot read"),
    "no_faces.obj": ("v 0 0 0\nv 1 0 0\nv 0 1 0\n", "no triangles|Cannot read"),
    "words.obj": ("This is not a mesh at all.\n", "no triangles|Cannot read"),
    "nan.stl": (binary_stl(np.where(BOX > 0.25, np.nan, BOX)), "not a number"),
    "point.stl": (binary_stl(np.ones((1, 3, 3))), "no triangles"),
    "zero_unit.dae": (dae(BOX, meter=0), "no triangles"),
    "pointer.stl": ("version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    "part.step": ("ISO-10303-21;", "not STL, DAE or OBJ"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_mesh_is_refused_by_name(robot_with, name):
    content, reason = BAD[name]
    with pytest.raises(ModelError, match=reason) as refusal:
        collision_model(robot_with(name, content))
    assert name in str(refusal.value)


@pytest.mark.parametrize(
    ("count", "limit"), [(meshes.MAX_TRIANGLES + 1, "1,000,000 triangles"), (2_000_000, "64 MiB")]
)
def test_a_huge_mesh_is_refused_before_it_is_parsed(
    robot_with, tmp_path, monkeypatch, count, limit
):
    source = robot_with("huge.stl", bytes(80) + count.to_bytes(4, "little"))
    with (tmp_path / "huge.stl").open("r+b") as file:
        file.truncate(84 + 50 * count)
    monkeypatch.delattr(meshes.assimp, "read")
    with pytest.raises(ModelError, match=f"huge.stl' exceeds the limit of {limit}"):
        collision_model(source)
