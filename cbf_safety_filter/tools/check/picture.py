"""The convex pieces drawn over the collision meshes, in parallel views that are true to scale."""

import numpy as np
import pinocchio as pin
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.geometry.hulls import corners, moved
from cbf_safety_filter.model import meshes
from cbf_safety_filter.model.chain import transform

# The directions to the right, up and towards the viewer, and the names of the first two.
_VIEWS = (
    (np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]]), "x", "z"),
    (np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]), "y", "z"),
    (np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1]]), "x", "y"),
)
_ANGLES = np.linspace(0.0, 2 * np.pi, 96, endpoint=False)
_AROUND = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_LEGEND_ROWS = 28


def draw(safety: SafetyFilter, position: Array) -> Figure:
    """Return three views of the robot at `position`: grey meshes, and a colour for each link."""
    shapes = safety.shapes
    palette = colormaps["tab10"]
    colours = {link: palette(k % palette.N) for k, link in enumerate(shapes.hulls)}
    pieces = _placed_pieces(safety, position)
    piece_colours = [colours[link] for link, _, _ in pieces]
    triangles = _placed_triangles(safety, position)

    figure = Figure(figsize=(13, 10), dpi=120, layout="constrained")
    *panels, key = figure.subplots(2, 2).flat
    for panel, (view, right, up) in zip(panels, _VIEWS, strict=True):
        outlines = [_outline(points @ view[:2].T, radius) for _, points, radius in pieces]
        panel.add_collection(PolyCollection(outlines, facecolors=piece_colours, alpha=0.18))
        _draw_mesh(panel, triangles @ view.T)
        panel.add_collection(
            PolyCollection(outlines, facecolors="none", edgecolors=piece_colours, linewidths=0.4)
        )
        panel.set(xlabel=f"{right}, m", ylabel=f"{up}, m")
        panel.set_aspect("equal", adjustable="datalim")
        panel.autoscale_view()

    key.axis("off")
    legend = key.legend(
        [Patch(color=colour, alpha=0.6) for colour in colours.values()],
        [f"{link}: {shapes.leaves(link)[1] * 1000:.1f} mm" for link in colours],
        title="The most that each link's pieces stand off",
        loc="center",
        ncol=len(colours) // _LEGEND_ROWS + 1,
        fontsize="small",
        frameon=False,
    )
    legend.set_in_layout(False)
    title = figure.suptitle(f"{safety.robot.description.name}: {len(pieces)} convex pieces")
    for text in (title, *legend.get_texts()):
        text.set_parse_math(False)  # names may hold dollar signs
    return figure


def _placed_triangles(safety: SafetyFilter, position: Array) -> Array:
    """Return (k, 3, 3) all collision geometry in the root frame."""
    robot = safety.robot
    pin.framesForwardKinematics(robot.model, robot.data, robot.configuration(position))
    placed = [np.empty((0, 3, 3))]
    for link, collisions in safety.shapes.geometry.items():
        pose = robot.data.oMf[robot.frame_id(link)].homogeneous
        placed.append(transform(pose[None], meshes.triangles(collisions))[0])
    return np.concatenate(placed)


def _draw_mesh(panel: Axes, triangles: Array) -> None:
    """Paint the triangles from back to front, lighter where they face the viewer."""
    triangles = triangles[np.argsort(triangles[:, :, 2].mean(axis=1))]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    facing = np.abs(normals[:, 2]) / (np.linalg.norm(normals, axis=1) + 1e-30)
    greys = np.outer(0.35 + 0.5 * facing, np.ones(3))
    panel.add_collection(
        PolyCollection(list(triangles[:, :, :2]), color=greys, linewidths=0.2, rasterized=True)
    )


def _placed_pieces(safety: SafetyFilter, position: Array) -> list[tuple[str, Array, float]]:
    """Return each leaf's link, its vertices in the root frame, and its radius."""
    robot, pieces = safety.robot, []
    pin.framesForwardKinematics(robot.model, robot.data, robot.configuration(position))
    for link, tree in safety.shapes.hulls.items():
        placed = moved(tree, robot.data.oMf[robot.frame_id(link)].homogeneous)
        for leaf in np.flatnonzero(tree.pieces["size"] == 1).tolist():
            pieces.append((link, corners(placed, leaf), float(tree.pieces["radius"][leaf])))
    return pieces


def _outline(points: Array, radius: float) -> Array:
    """Return a piece's silhouette, from its projected vertices."""
    return points[(points @ _AROUND.T).argmax(axis=0)] + radius * _AROUND
