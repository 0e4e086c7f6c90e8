"""URDFs as people write and save them, and the messages for those that cannot be used."""

import numpy as np
import pytest
from support.urdfs import (
    INERTIAL,
    ball,
    binary_stl,
    box_triangles,
    collision_model,
    joint,
    link,
    load,
    one_link,
    shape,
    urdf,
)

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.model.description import MAX_LINKS, Description
from cbf_safety_filter.model.documents import MAX_DOCUMENT_BYTES

XACRO = '<robot name="test" xmlns:xacro="http://www.ros.org/wiki/xacro">{}</robot>'


def with_mesh(address):
    return one_link(shape(f'<mesh filename="{address}"/>'))


@pytest.fixture
def package(tmp_path):
    """The package `my_arm` with one mesh, below a folder with a space in its name."""
    folder = tmp_path / "my robots" / "my_arm"
    (folder / "meshes").mkdir(parents=True)
    (folder / "urdf").mkdir()
    (folder / "meshes/a link.stl").write_bytes(binary_stl(box_triangles((0, 0, 0), (0.02,) * 3)))
    return folder


def mesh_of(source, package_dirs=()):
    return load(source, package_dirs).description.collisions[0].path.resolve()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"], ids=["lf", "crlf"])
def test_urdf_xacro_include_and_srdf_in_any_encoding(tmp_path, encoding, line_end):
    def save(name, text):
        text = f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- 90° für 5 € -->\n{text}'
        (tmp_path / name).write_bytes(text.replace("\n", line_end).encode(encoding))
        return str(tmp_path / name)

    parts = [link(name, ball()) for name in ("a", "b", "größe")]
    parts += [joint("j1", "a", "b"), joint("j2", "b", "größe", xyz="1e-1 0 0", span=(-1, "2."))]
    plain = save("my arm.urdf", urdf(*parts))
    including = save("my arm.xacro", XACRO.format('<xacro:include filename="./my arm.urdf"/>'))
    srdf = save("my arm.srdf", urdf('<disable_collisions link1="a" link2="größe"/>'))
    for source in (plain, including):
        assert load(source).upper.tolist() == [3.0, 2.0]
        assert collision_model(source, srdf=srdf).ignored_pairs["a", "größe"] == "SRDF"


def test_xacro_with_macros_arguments_and_find(package):
    (package / "urdf/macros.xacro").write_text(
        XACRO.format(
            '<xacro:macro name="segment" params="name parent">'
            + link("${name}", shape('<mesh filename="file://$(find my_arm)/meshes/a link.stl"/>'))
            + joint("$(arg prefix)${name}", "${parent}", "${name}", span=("${-pi}", "${pi / 2}"))
            + "</xacro:macro>"
        )
    )
    text = XACRO.format(
        '<xacro:arg name="prefix" default="left_"/><link name="base"/>'
        '<xacro:include filename="$(find my_arm)/urdf/macros.xacro"/>'
        '<xacro:segment name="upper" parent="base"/><xacro:segment name="lower" parent="upper"/>'
    )
    robot = load(text, [package.parent])
    assert robot.joint_names == ["left_upper", "left_lower"]
    assert robot.upper == pytest.approx(np.pi / 2)
    assert mesh_of(text, [package.parent]) == package / "meshes/a link.stl"
    with pytest.raises(ModelError, match=r"xacro.*my_arm.*package_dirs"):
        load(text)


@pytest.mark.parametrize(
    "address",
    [
        "package://my_arm/meshes/a link.stl",
        "package://my_arm/meshes/a%20link.stl",
        "file://{package}/meshes/a link.stl",
        "{package}/meshes/a link.stl",
        "../meshes/a link.stl",
        "..\\meshes\\a link.stl",
    ],
)
def test_a_urdf_inside_its_package_needs_no_package_dirs(package, address):
    (package / "urdf/arm.urdf").write_text(with_mesh(address.format(package=package)))
    assert mesh_of(package / "urdf/arm.urdf") == package / "meshes/a link.stl"


def test_packages_are_found_by_folder_by_manifest_and_in_a_sourced_workspace(package, monkeypatch):
    source, mesh = with_mesh("package://my_arm/meshes/a link.stl"), "meshes/a link.stl"
    assert mesh_of(source, [package]) == mesh_of(source, [package.parent]) == package / mesh

    clone = package.rename(package.with_name("my_arm-main"))
    (clone / "package.xml").write_text("<package><name>my_arm</name></package>")
    assert mesh_of(source, [clone]) == clone / mesh

    (package.parent / "share").mkdir()
    installed = clone.rename(package.parent / "share/my_arm")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(package.parent))
    assert mesh_of(source) == installed / mesh


@pytest.mark.parametrize(
    "address", ["package://my_arm/meshes/lost.stl", "package://lost/a.stl", "file:///lost.stl"]
)
def test_a_missing_mesh_is_an_error_that_names_the_link_and_the_file(package, address):
    with pytest.raises(ModelError, match=f"Link 'arm'.*{address}"):
        SafetyFilter.from_urdf(with_mesh(address), {}, [package.parent])


def test_a_link_without_collision_geometry_is_warned_of_but_a_mere_frame_is_not():
    visual = '<visual><geometry><mesh filename="package://lost/a.dae"/></geometry></visual>'
    source = urdf(
        link("base", ball()),
        link("heavy"),
        link("seen", visual, inertial=""),
        '<link name="tool0"/>',
        joint("turn", "base", "heavy"),
        joint("cover", "heavy", "seen", "fixed"),
        joint("flange", "heavy", "tool0", "fixed"),
    )
    (warning,) = collision_model(source).warnings
    assert warning.startswith("No collision geometry") and warning.endswith(": heavy, seen.")


def test_an_inertia_with_a_negative_moment_is_taken_by_its_size():
    inertial = INERTIAL.replace('izz="0.01"', 'izz="-0.03"')
    source = urdf(link("base"), link("arm", inertial=inertial), joint("turn", "base", "arm"))
    assert load(source).inertia(np.zeros(1)).item() == pytest.approx(0.03)


TWO = (link("a"), link("b"))
BAD = {
    "not well-formed XML.*line 2": "<robot>\n<link></robot>",
    "starts with <sdf>": "<sdf/>",
    "no links": urdf(),
    "2 links named 'a'": urdf(link("a"), link("a")),
    "No joint connects the links a, b": urdf(*TWO),
    "unknown link 'bb'. Did you mean 'b'": urdf(*TWO, joint("j", "a", "bb")),
    "child of both": urdf(*TWO, joint("j", "a", "b"), joint("k", "a", "b")),
    "form a loop": urdf(*TWO, joint("j", "a", "b"), joint("k", "b", "a")),
    "'j' is floating": urdf(*TWO, joint("j", "a", "b", "floating")),
    "Did you mean 'revolute'": urdf(*TWO, joint("j", "a", "b", "revolut")),
    "'j' has a zero axis": urdf(*TWO, joint("j", "a", "b", axis="0 0 0")),
    'xyz="0,1 0 0".*3 numbers': urdf(*TWO, joint("j", "a", "b", xyz="0,1 0 0")),
    'xyz="nan 0 0"': urdf(*TWO, joint("j", "a", "b", xyz="nan 0 0")),
    "'j' has no room to move": urdf(*TWO, joint("j", "a", "b", span=(0, 0))),
    "no joint that can be commanded": urdf(*TWO, joint("j", "a", "b", "fixed")),
    "negative mass": one_link().replace('value="1"', 'value="-1"'),
    "'arm'.*<sphere> of negative size": one_link(ball(radius=-1)),
    "'arm'.*Did you mean 'cylinder'": one_link(shape("<cylindre/>")),
    "'arm'.*without 'size'": one_link(shape("<box/>")),
    "'arm'.*empty collision": one_link(shape("")),
    "entities": '<!DOCTYPE robot [<!ENTITY a "b">]><robot/>',
    "xacro.*undefined_name": XACRO.format('<link name="${undefined_name}"/>'),
    "needs the argument .ur_type.. Give ur_type:=VALUE": XACRO.format(
        '<link name="$(arg ur_type)"/>'
    ),
    f"{MAX_LINKS + 1} links; the limit": urdf(*["<link/>"] * (MAX_LINKS + 1)),
    "251 links have collision geometry; the limit is 250": urdf(
        link("base"),
        *(link(f"l{k}", ball()) + joint(f"j{k}", "base", f"l{k}") for k in range(251)),
    ),
    "Cannot read '/no such.urdf'": "/no such.urdf",
    "No URDF was given": "",
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_urdf_is_refused_with_its_cause(message):
    with pytest.raises(ModelError, match=message):
        collision_model(BAD[message])


def test_an_oversized_urdf_is_refused_before_it_is_parsed(tmp_path):
    text = "<" * (MAX_DOCUMENT_BYTES + 1)
    (tmp_path / "huge.urdf").write_text(text)
    for source in (text, tmp_path / "huge.urdf"):
        with pytest.raises(ModelError, match="limit of 16 MiB"):
            Description.load(source)
