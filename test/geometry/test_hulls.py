"""Trees of hulls against coal's distances on the triangles themselves."""

import coal
import numpy as np
import pinocchio as pin
import pytest
from scipy.spatial.transform import Rotation
from support.urdfs import binary_stl, box_triangles

from cbf_safety_filter.geometry.convex import Convex, separation, separation_from
from cbf_safety_filter.geometry.hulls import (
    Target,
    join,
    moved,
    new_stack,
    point_distance,
    tree_distance,
)
from cbf_safety_filter.geometry.placements import placement
from cbf_safety_filter.geometry.solids import MESH, ROUNDED_BOX, SPHERE
from cbf_safety_filter.model import meshes
from cbf_safety_filter.model.elements import Collision, pose
from cbf_safety_filter.model.link_hulls import content_key, hulls_of
from testbed.robots import UR5

PRIMITIVES = {
    "sphere": Collision("a", "sphere", np.eye(4), radius=0.01),
    "box": Collision("a", "box", np.eye(4), size=np.array([0.05, 0.1, 0.02])),
    "capsule": Collision("a", "capsule", np.eye(4), radius=0.005, length=0.1),
    "cylinder": Collision("a", "cylinder", np.eye(4), radius=0.03, length=0.04),
}
WHOLE = Target(MESH, (0.0, 0.0, 0.0), 0.0, 0)


def tree(*shapes, obstacle=False):
    return hulls_of(shapes, content_key(shapes), obstacle)


def mesh(folder, *parts):
    path = folder / "shape.stl"
    path.write_bytes(binary_stl(np.concatenate(parts)))
    return Collision("a", "mesh", np.eye(4), path)


def from_point(hulls, *point, root=0):
    return point_distance(hulls, root, tuple(map(float, point)), 1.0, 1e-4)


@pytest.mark.parametrize("kind", PRIMITIVES)
@pytest.mark.parametrize("link", ["forearm_link", "wrist_1_link"])
def test_distances_never_exceed_the_truth_and_are_close_to_it(link, kind):
    shapes = [shape for shape in UR5.robot().description.collisions if shape.link == link]
    triangles, hulls, probe = meshes.triangles(shapes), tree(*shapes), tree(PRIMITIVES[kind])
    surface, solid = meshes.surface(triangles), meshes.geometry(PRIMITIVES[kind])
    random, stack, errors = np.random.default_rng(0), new_stack(), []
    while len(errors) < 100:
        turn = np.ascontiguousarray(Rotation.from_rotvec(random.normal(size=3)).as_matrix())
        origin = random.uniform(triangles.min((0, 1)) - 0.05, triangles.max((0, 1)) + 0.05)
        found = tree_distance(
            probe, 0, placement(turn, tuple(origin)), hulls, WHOLE, 1.0, 0.0, stack
        )
        if 0.0 < found < 0.04:
            placed = solid, coal.Transform3s(turn, origin), surface, coal.Transform3s()
            errors.append(coal.distance(*placed, coal.DistanceRequest(), coal.DistanceResult()))
            errors[-1] -= found
    assert min(errors) > -1e-5
    assert np.quantile(errors, 0.95) < 0.0015


@pytest.mark.parametrize(
    ("kind", "half_size"),
    [(SPHERE, (0.0, 0.0, 0.0)), (ROUNDED_BOX, (0.1, 0.02, 0.05)), (MESH, (0.0,) * 3)],
)
def test_a_gap_is_the_same_from_any_start(kind, half_size):
    """The start is where the last search ended, after a small move, or else any vertices."""
    hulls = tree(*[s for s in UR5.robot().description.collisions if s.link == "wrist_1_link"])
    graph, count, random = hulls.graph, hulls.pieces[0]["vertex_count"], np.random.default_rng(0)
    other, apart = Convex(kind, half_size, 0), 0
    for number in range(600):
        if number % 3 == 0:
            place = random.normal(0.0, [1.0, 1.0, 1.0, 0.2, 0.2, 0.2])
            drawn = random.integers([count, count if kind == MESH else 8], size=(3, 2))
            start = tuple(map(tuple, drawn.tolist()))
        place += random.normal(0.0, 0.002, 6)
        turn = np.ascontiguousarray(Rotation.from_rotvec(place[:3]).as_matrix())
        problem = graph, 0, placement(turn, tuple(place[3:])), graph, other, (0.0, 0.0, 1.0), np.inf
        (gap, start), expected = separation_from(start, *problem), separation(*problem)
        assert max(gap.distance, 0.0) == pytest.approx(max(expected.distance, 0.0), abs=1e-6)
        apart += expected.distance > 0.0
    assert apart > 400


def test_the_leaves_hold_every_triangle_and_all_that_is_solid():
    shapes = [shape for shape in UR5.robot().description.collisions if shape.link == "forearm_link"]
    triangles, hulls = meshes.triangles(shapes), tree(*shapes)
    weights = np.random.default_rng(0).dirichlet(np.ones(3), len(triangles))
    for point in np.einsum("kc,kcx->kx", weights, triangles):
        assert from_point(hulls, *point)[0] <= 0.0
    for height in np.linspace(0.0, 0.39, 80):
        assert from_point(hulls, 0.003, 0.002, height)[0] < 0.0


def test_the_space_between_two_fingers_is_free(tmp_path):
    palm = box_triangles((-0.05, -0.01, -0.02), (0.05, 0.01, 0.0))
    fingers = [box_triangles((x, -0.01, 0.0), (x + 0.01, 0.01, 0.08)) for x in (-0.05, 0.04)]
    hulls = tree(mesh(tmp_path, palm, *fingers))
    distance, normal = from_point(hulls, 0.01, 0.0, 0.06)
    assert distance == pytest.approx(0.03, abs=2e-4)
    assert normal == pytest.approx((-1, 0, 0), abs=1e-2)
    assert from_point(hulls, 0.045, 0.0, 0.04)[0] == pytest.approx(-0.005, abs=2e-4)


def test_a_flat_mesh_has_a_tree(tmp_path):
    hulls = tree(mesh(tmp_path, np.array([[[0, 0, 0], [0.1, 0, 0], [0, 0.1, 0]]], float)))
    assert from_point(hulls, 0.02, 0.02, -0.01)[0] == pytest.approx(0.01, abs=1e-5)


def test_an_obstacle_is_free_between_its_walls(tmp_path):
    room = mesh(tmp_path, *(box_triangles([-half] * 3, [half] * 3) for half in (0.5, 0.55)))
    assert from_point(tree(room, obstacle=True), 0.4, 0.1, 0.0)[0] == pytest.approx(0.1, abs=1e-3)


def test_joined_and_moved_trees_keep_their_distances():
    place = pose([0.1, 0.2, 0.3], [0.4, 0.5, 0.6])
    box, both = tree(PRIMITIVES["box"]), tree(PRIMITIVES["sphere"], PRIMITIVES["capsule"])
    hulls, (_, root) = join([box, moved(both, place)])
    point = pin.SE3(place).act(np.array([0.03, 0.0, 0.04]))
    assert from_point(hulls, *point, root=root)[0] == pytest.approx(0.025, abs=1e-6)
    assert from_point(hulls, 0.0, 0.0, 0.02)[0] == pytest.approx(0.01, abs=1e-6)
