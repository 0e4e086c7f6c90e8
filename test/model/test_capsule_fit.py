"""The fitted capsules, against meshes that Pinocchio loads and with geometry of this file's own."""

from functools import cache

import coal
import numpy as np
import pinocchio as pin
import pytest
from support.rig import by_name
from support.urdfs import binary_stl, box_triangles, collision_model, load, one_link, shape

from cbf_safety_filter.model.fitting import MAX_CAPSULES
from testbed.robots import PANDA, UR5, XARM7


@cache
def fitted(arm):
    """Return, by link, its capsules and its triangles, both in the frame of its joint."""
    shapes = collision_model(arm.urdf, arm.package_dirs, joints=arm.joints)
    model = pin.buildModelFromUrdf(arm.urdf)
    geometry = pin.buildGeomFromUrdf(
        model, arm.urdf, pin.GeometryType.COLLISION, package_dirs=arm.package_dirs
    )
    parts = {}
    for item in geometry.geometryObjects:
        placed = triangles_of(item.geometry) @ item.placement.rotation.T
        parts.setdefault(model.frames[item.parentFrame].name, []).append(
            placed + item.placement.translation
        )
    return shapes, {
        link: ([c for c in shapes.capsules if c.link == link], triangles)
        for link, triangles in parts.items()
    }


def triangles_of(solid):
    if isinstance(solid, coal.Box):
        return box_triangles(-solid.halfSide, solid.halfSide)
    if isinstance(solid, coal.Cylinder):
        return prism(solid.radius, 2 * solid.halfLength)
    faces = [[solid.tri_indices(k)[corner] for corner in range(3)] for k in range(solid.num_tris)]
    return solid.vertices()[np.array(faces)]


def prism(radius, length, sides=256):
    """The triangles of a prism that holds a cylinder."""
    angles = np.arange(sides) * 2 * np.pi / sides
    ring = radius / np.cos(np.pi / sides) * np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    up, after = np.array([0, 0, length / 2]), np.roll(ring, -1, axis=0)
    corners = [
        (ring - up, after - up, after + up),
        (ring - up, after + up, ring + up),
        (ring + up, after + up, 0 * ring + up),
        (after - up, ring - up, 0 * ring - up),
    ]
    return np.concatenate([np.stack(three, axis=1) for three in corners])


def outside(points, capsule, shrink=0.0):
    """The signed distance from a capsule to points (..., 3)."""
    span = capsule.end - capsule.start
    along = np.clip((points - capsule.start) @ span / max(span @ span, 1e-30), 0.0, 1.0)
    to_axis = np.linalg.norm(points - capsule.start - along[..., None] * span, axis=-1)
    return to_axis - capsule.radius + shrink


def encloses(capsules, triangles, shrink=0.0):
    """A proof: a convex capsule holds any triangle whose corners it holds. Quarter the others."""
    for _ in range(24):
        inside = np.array([outside(triangles, capsule, shrink) <= 0 for capsule in capsules])
        if not inside.any(axis=0).all():
            return False
        a, b, c = triangles[~inside.all(axis=2).any(axis=0)].transpose(1, 0, 2)
        if not len(a):
            return True
        ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
        quarters = [(a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca)]
        triangles = np.concatenate([np.stack(quarter, axis=1) for quarter in quarters])
    return False


def skin(capsules, count=1500):
    """Random points on the boundary of the capsules' union."""
    random, points = np.random.default_rng(0), []
    for capsule in capsules:
        span = capsule.end - capsule.start
        axis = span / max(np.linalg.norm(span), 1e-30)
        normals = random.normal(size=(count, 3))
        along = (normals @ axis > 0).astype(float)
        normals[::2] -= np.outer(normals[::2] @ axis, axis)
        along[::2] = random.random(count // 2)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        points.append(capsule.start + np.outer(along, span) + capsule.radius * normals)
    points = np.vstack(points)
    return points[np.min([outside(points, capsule) for capsule in capsules], axis=0) > -1e-9]


def is_within(point, triangles):
    """By the winding number, which tolerates holes in a mesh."""
    rays = triangles - point
    a, b, c = (rays / np.linalg.norm(rays, axis=2, keepdims=True)).transpose(1, 0, 2)
    angles = np.arctan2((a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1))
    return abs(angles.sum()) > np.pi


def stick_out(capsules, parts):
    """The farthest that a sample of the capsules' skin lies outside the link, m."""
    corners = np.concatenate(parts).reshape(-1, 3)
    mesh = coal.BVHModelOBBRSS()
    mesh.beginModel(0, 0)
    mesh.addVertices(corners)
    mesh.addTriangles(np.arange(len(corners)).reshape(-1, 3))
    mesh.endModel()
    dot, origin, request = coal.Sphere(0.0), coal.Transform3s(), coal.DistanceRequest()
    points = skin(capsules)
    distances = [
        coal.distance(mesh, origin, dot, coal.Transform3s(point), request, coal.DistanceResult())
        for point in points
    ]
    # The capsules cover the surface, and may leave a hollow inside the link.
    return next(
        distances[k]
        for k in np.argsort(distances)[::-1]
        if not any(is_within(points[k], part) for part in parts)
    )


@pytest.mark.parametrize("arm", [UR5, PANDA, XARM7], ids=by_name)
def test_the_capsules_hold_every_point_of_every_triangle(arm):
    shapes, links = fitted(arm)
    assert set(links) == set(shapes.overshoot)
    for link, (capsules, parts) in links.items():
        assert encloses(capsules, np.concatenate(parts)), link
        assert not encloses(capsules, np.concatenate(parts), shrink=0.002), link


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name)
def test_the_capsules_stick_out_no_more_than_25_mm_and_about_as_reported(arm):
    shapes, links = fitted(arm)
    for link, (capsules, parts) in links.items():
        assert stick_out(capsules, parts) <= min(0.025, shapes.overshoot[link] + 0.001), link


@pytest.mark.parametrize("arm", [UR5, PANDA, XARM7], ids=by_name)
def test_a_real_arm_takes_few_capsules_and_gives_no_warning(arm):
    shapes, _ = fitted(arm)
    assert len(shapes.capsules) <= 70
    assert shapes.warnings == []


AWKWARD = {
    "one huge triangle": np.array([[[0, 0, 0], [0.4, 0, 0], [0, 0.3, 0.1]]]),
    "sliver": np.array([[[0, 0, 0], [1.0, 0, 0], [0.5, 1e-7, 0]]]),
    "thin plate": box_triangles((0, 0, 0), (0.2, 0.15, 0.001)),
    "open box": box_triangles((0, 0, 0), (0.08, 0.08, 0.2))[:-2],
    "far from its frame": box_triangles((50, 0, 0), (50.05, 0.05, 0.3)),
    "two islands": np.vstack([box_triangles((x, 0, 0), (x + 0.03, 0.03, 0.03)) for x in (0, 1)]),
    "soup": np.random.default_rng(1).uniform(0.0, 0.15, (30, 3, 3)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_meshes_are_enclosed(name, tmp_path):
    triangles = AWKWARD[name].astype(np.float32).astype(float)
    (tmp_path / "part.stl").write_bytes(binary_stl(triangles))
    shapes = collision_model(one_link(shape(f'<mesh filename="{tmp_path}/part.stl"/>')))
    assert encloses(shapes.capsules, triangles)
    assert shapes.overshoot["arm"] < 0.025 or len(shapes.capsules) == MAX_CAPSULES


@pytest.mark.parametrize(
    ("geometry", "triangles"),
    [
        ('<box size="0.1 0.06 0.3"/>', box_triangles((-0.05, -0.03, -0.15), (0.05, 0.03, 0.15))),
        ('<cylinder radius="0.07" length="0.2"/>', prism(0.07, 0.2)),
    ],
    ids=["box", "cylinder"],
)
@pytest.mark.parametrize("tolerance", [0.01, 0.03])
def test_primitives_are_enclosed_to_the_tolerance_asked_for(geometry, triangles, tolerance):
    source = one_link(shape(geometry, xyz="0.3 0 0.1", rpy="0.3 0.5 0.7"))
    shapes = collision_model(source, shape_tolerance=tolerance)
    capsules = shapes.capsules
    placed = triangles @ pin.rpy.rpyToMatrix(0.3, 0.5, 0.7).T + [0.3, 0.0, 0.1]
    assert encloses(capsules, placed)
    assert stick_out(capsules, [placed]) <= shapes.overshoot["arm"] + 0.001
    assert shapes.overshoot["arm"] <= tolerance + 0.003 or len(capsules) == MAX_CAPSULES


def test_spheres_and_capsules_are_used_as_they_are():
    sphere = shape('<sphere radius="0.04"/>', xyz="0.1 0 0")
    rod = shape('<capsule radius="0.02" length="0.4"/>', rpy=f"0 {np.pi / 2} 0")
    shapes = collision_model(one_link(sphere, rod))
    found = [[*capsule.start, *capsule.end, capsule.radius] for capsule in shapes.capsules]
    expected = [[0.1, 0, 0, 0.1, 0, 0, 0.04], [-0.2, 0, 0, 0.2, 0, 0, 0.02]]
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert shapes.overshoot == {"arm": 0.0}


def test_a_sphere_beside_other_shapes_is_enclosed():
    source = one_link(shape('<sphere radius="0.06"/>'), shape('<box size="0.02 0.02 0.3"/>'))
    directions = np.random.default_rng(0).normal(size=(5000, 3))
    points = 0.06 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    distances = [outside(points, capsule) for capsule in collision_model(source).capsules]
    assert np.min(distances, axis=0).max() <= 0


def test_a_mesh_in_millimetres_is_enclosed_and_warned_of(tmp_path):
    triangles = box_triangles((0, 0, 0), (50, 50, 400))
    (tmp_path / "part.stl").write_bytes(binary_stl(triangles))
    shapes = collision_model(one_link(shape(f'<mesh filename="{tmp_path}/part.stl"/>')))
    assert encloses(shapes.capsules, triangles)
    assert "millimetres" in shapes.warnings[0]


def test_an_attachment_is_enclosed_where_it_sits_on_its_link():
    tool = {"link": "arm", "type": "box", "size": [0.04, 0.1, 0.2], "position": [0.5, 0.0, 0.0]}
    shapes = collision_model(one_link(), attachments={"tool": {**tool, "rpy": [0, np.pi / 2, 0]}})
    assert {capsule.link for capsule in shapes.capsules} == {"tool"}
    assert encloses(shapes.capsules, box_triangles((0.4, -0.05, -0.02), (0.6, 0.05, 0.02)))
    assert load(one_link(), attachments={"tool": tool}).moves("tool")
