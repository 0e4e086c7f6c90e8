"""Small URDFs and mesh files, written out in the tests that use them."""

import struct
from itertools import product

import numpy as np

from cbf_safety_filter.model.collision import CollisionModel
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters

INERTIAL = (
    '<inertial><mass value="1"/>'
    '<inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial>'
)


def urdf(*parts):
    return '<robot name="test">\n' + "\n".join(parts) + "\n</robot>\n"


def link(name, *shapes, inertial=INERTIAL):
    return f'<link name="{name}">{inertial}{"".join(shapes)}</link>'


def shape(geometry, xyz="0 0 0", rpy="0 0 0"):
    origin = f'<origin xyz="{xyz}" rpy="{rpy}"/>'
    return f"<collision>{origin}<geometry>{geometry}</geometry></collision>"


def ball(xyz="0 0 0", radius=0.05):
    return shape(f'<sphere radius="{radius}"/>', xyz)


def joint(name, parent, child, kind="revolute", xyz="0 0 0", axis="0 0 1", span=(-3, 3), extra=""):
    return (
        f'<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>'
        f'<origin xyz="{xyz}"/><axis xyz="{axis}"/>'
        f'<limit lower="{span[0]}" upper="{span[1]}" velocity="2" effort="50"/>{extra}</joint>'
    )


def one_link(*shapes):
    """A single link, `arm`, that turns about z."""
    return urdf('<link name="base"/>', link("arm", *shapes), joint("turn", "base", "arm"))


def load(source, package_dirs=(), **values):
    return Robot.load(source, load_parameters(values), package_dirs)


def collision_model(source, package_dirs=(), **values):
    return CollisionModel.build(load(source, package_dirs, **values), load_parameters(values))


def box_triangles(low, high):
    corners = np.array(list(product(*zip(low, high, strict=True))), dtype=float)
    faces = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
    return corners[[half for a, b, c, d in faces for half in ((a, b, c), (a, c, d))]]


def binary_stl(triangles, header=b""):
    facets = [struct.pack("<12fH", 0, 0, 0, *corners.ravel(), 0) for corners in triangles]
    return header.ljust(80) + struct.pack("<I", len(facets)) + b"".join(facets)


def text_stl(triangles):
    lines = ["solid part"]
    for corners in triangles:
        vertices = [f"vertex {x:g} {y:g} {z:g}" for x, y, z in corners]
        lines += ["facet normal 0 0 0", "outer loop", *vertices, "endloop", "endfacet"]
    return "\n".join([*lines, "endsolid part", ""])


def obj(triangles):
    vertices = [f"v {x:g} {y:g} {z:g}" for x, y, z in triangles.reshape(-1, 3)]
    faces = [f"f {k + 1} {k + 2} {k + 3}" for k in range(0, len(vertices), 3)]
    return "\n".join(["# Größe", *vertices, *faces, ""])


def dae(triangles, meter=1.0, up="Z_UP", nodes="<node>{}</node>"):
    """`nodes` is the scene, with `{}` wherever the triangles are placed."""
    count = triangles.size
    return f"""<?xml version="1.0" encoding="utf-8"?>
<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
<!-- Größe -->
<asset><unit name="unit" meter="{meter}"/><up_axis>{up}</up_axis></asset>
<library_geometries><geometry id="part"><mesh>
<source id="xyz">
<float_array id="numbers" count="{count}">{" ".join(map(str, triangles.ravel()))}</float_array>
<technique_common><accessor source="#numbers" count="{count // 3}" stride="3">
<param name="X" type="float"/><param name="Y" type="float"/><param name="Z" type="float"/>
</accessor></technique_common></source>
<vertices id="corners"><input semantic="POSITION" source="#xyz"/></vertices>
<triangles count="{len(triangles)}"><input semantic="VERTEX" source="#corners" offset="0"/>
<p>{" ".join(map(str, range(count // 3)))}</p></triangles>
</mesh></geometry></library_geometries>
<library_visual_scenes><visual_scene id="scene">
{nodes.replace("{}", '<instance_geometry url="#part"/>')}
</visual_scene></library_visual_scenes>
<scene><instance_visual_scene url="#scene"/></scene>
</COLLADA>
"""
