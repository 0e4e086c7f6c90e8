"""Descriptions load as vendors ship them: with arguments, in any folder, from any machine."""

import pytest
from support.urdfs import ball, box_triangles, joint, link, load, obj, one_link, shape, urdf

from cbf_safety_filter.errors import ModelError, ParameterError

XACRO = 'xmlns:xacro="http://www.ros.org/wiki/xacro"'


def xacro(*parts):
    return urdf(*parts).replace('name="test"', f'name="test" {XACRO}')


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def package(folder, name):
    write(folder / "package.xml", f"<package><name>{name}</name></package>")
    return folder


def with_mesh(address):
    return one_link(shape(f'<mesh filename="{address}"/>'))


def mesh_of(robot):
    (collision,) = robot.description.collisions
    return collision.path


@pytest.fixture(autouse=True)
def no_ros(monkeypatch):
    for name in ("AMENT_PREFIX_PATH", "ROS_PACKAGE_PATH"):
        monkeypatch.delenv(name, raising=False)


PREFIXED = xacro(
    '<xacro:arg name="reach" default="1"/>',
    link("base"),
    link("arm"),
    joint("$(arg prefix)turn", "base", "arm", span=("-$(arg reach)", "$(arg reach)")),
)


@pytest.mark.parametrize("given", [["prefix:=my ", "reach:=2"], "prefix:=my reach:=2"])
def test_xacro_arguments_are_used_once(given):
    robot = load(PREFIXED, xacro_args=given)
    assert (robot.joint_names, robot.upper[0], robot.warnings) == (["myturn"], 2.0, [])
    assert load(PREFIXED, xacro_args=["prefix:="]).upper[0] == 1.0


def test_a_missing_a_misspelt_and_a_malformed_argument_are_named():
    with pytest.raises(ModelError, match="needs the argument 'prefix'"):
        load(PREFIXED)
    (warning,) = load(PREFIXED, xacro_args="prefix:=a raech:=2").warnings
    assert "no argument 'raech'. Did you mean 'reach'" in warning
    with pytest.raises(ParameterError, match="name:=value"):
        load(PREFIXED, xacro_args="prefix=a")


def test_a_default_that_only_stands_for_a_choice_is_named(tmp_path):
    source = xacro(
        '<xacro:arg name="model" default="none_yet"/>',
        '<xacro:include filename="$(arg model)/arm.xacro"/>',
    )
    with pytest.raises(ModelError, match=r"Set model \(now 'none_yet'\)"):
        load(write(tmp_path / "arm.urdf.xacro", source))


@pytest.mark.parametrize("where", ["beside", "package_dirs", "sourced"])
def test_a_package_is_found_by_its_declared_name(tmp_path, monkeypatch, where):
    folder = {
        "beside": "ws/src/Vendor_Repo/clone",
        "package_dirs": "elsewhere/deep/Vendor_Repo/clone",
        "sourced": "opt/share/arm_description",
    }[where]
    write(package(tmp_path / folder, "arm_description") / "arm.xacro", one_link(ball()))
    include = '<xacro:include filename="$(find arm_description)/arm.xacro"/>'
    cell = write(tmp_path / "ws/src/cell/cell.urdf.xacro", xacro(include))
    if where != "beside":
        with pytest.raises(ModelError, match="package 'arm_description'") as refusal:
            load(cell)
        assert str(refusal.value).count("Cannot find") == 1
        assert "ModelError" not in str(refusal.value)
    if where == "sourced":
        monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "opt"))
    folders = [tmp_path / "elsewhere"] if where == "package_dirs" else []
    assert load(cell, folders).joint_names == ["turn"]


def test_the_package_that_holds_the_urdf_is_found(tmp_path):
    clone = package(tmp_path / "Vendor-main", "arm_description")
    mesh = write(clone / "meshes/part.obj", obj(box_triangles((0, 0, 0), (1, 1, 1))))
    source = write(clone / "urdf/arm.urdf", with_mesh("package://arm_description/meshes/part.obj"))
    assert mesh_of(load(source)) == mesh


@pytest.mark.parametrize(
    "address",
    [
        "/home/lost/ws/install/arm_description/share/arm_description/collision/part.obj",
        "file:///home/lost/arm_description/collision/part.obj",
        r"C:\Users\lost\arm_description\collision\part.obj",
    ],
)
@pytest.mark.parametrize("folder", ["collision", "collision/small"])
def test_a_mesh_under_another_machines_path_is_found_and_said_so(tmp_path, address, folder):
    clone = package(tmp_path / "clone", "arm_description")
    write(clone / "visual/part.obj", "")
    mesh = write(clone / folder / "part.obj", "")
    robot = load(write(clone / "urdf/arm.urdf", with_mesh(address)))
    assert mesh_of(robot) == mesh
    assert robot.warnings == [f"There is no mesh '{address}', so '{mesh}' is used."]


@pytest.mark.parametrize("folders", [["visual"], ["collision/small", "collision/large"]])
def test_a_mesh_is_not_guessed_from_its_name(tmp_path, folders):
    clone = package(tmp_path / "clone", "arm_description")
    for folder in folders:
        write(clone / folder / "part.obj", "")
    source = write(clone / "arm.urdf", with_mesh("/lost/arm_description/collision/part.obj"))
    with pytest.raises(ModelError, match="Cannot find '/lost/arm_description"):
        mesh_of(load(source))


@pytest.mark.parametrize(("shapes", "missing"), [([], []), ([ball()], ["tip"])])
def test_a_joint_that_moves_only_a_frame_needs_no_inertia(shapes, missing):
    tip = link("tip", *shapes, inertial=""), joint("spin", "arm", "tip")
    robot = load(urdf(link("base"), link("arm"), joint("turn", "base", "arm"), *tip))
    assert robot.links_without_inertia == missing


def hand(*joints):
    """An arm of two joints, and links `a` and `b` for `joints` to carry."""
    arm = joint("shoulder", "base", "arm"), joint("gripper_roll", "arm", "palm")
    return urdf(*map(link, ("base", "arm", "palm", "a", "b")), *arm, *joints)


MIMIC = '<mimic joint="left" multiplier="-1"/>'
SLIDE = {"kind": "prismatic", "span": (0, 0.04)}


@pytest.mark.parametrize(
    ("joints", "expected"),
    [
        ([joint("gripper", "palm", "a"), joint("tip", "a", "b", "fixed")], ["gripper"]),
        ([joint("left", "palm", "a"), joint("right", "palm", "b", extra=MIMIC)], ["left"]),
        (
            [joint("left", "palm", "a", **SLIDE), joint("right", "palm", "b", **SLIDE)],
            ["left", "right"],
        ),
        ([joint("quill", "palm", "a", **SLIDE), joint("tip", "a", "b", "fixed")], []),
        ([joint("gripper_mount", "palm", "a"), joint("wrist", "a", "b")], []),
    ],
    ids=["by name", "mirrored", "two sliders", "one slider", "carries a wrist"],
)
def test_a_grippers_joints_are_told_from_the_arms(joints, expected):
    robot = load(hand(*joints))
    marked = zip(robot.joint_names, robot.is_gripper, strict=True)
    assert [name for name, is_gripper in marked if is_gripper] == expected


@pytest.mark.parametrize(("mass", "bare"), [("1e-9", []), ("0.01", ["arm"])])
def test_a_frame_with_a_token_mass_is_no_unprotected_link(mass, bare):
    source = one_link().replace('<mass value="1"/>', f'<mass value="{mass}"/>')
    assert load(source).description.bare_links == bare
