"""The text that `check` prints."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator

from cbf_safety_filter.actuation.braking import braking_of
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.tools.columns import aligned

_WIDTH = 98


def summary(safety: SafetyFilter, position: Array) -> str:
    """Return the report on a filter, with its clearance measured at `position`."""
    robot, shapes = safety.robot, safety.shapes
    warnings = [*safety.warnings, *_more_warnings(safety, position)]
    sections = {
        "Joints (rad, or m where prismatic)": _joints(safety),
        "Stopping distance from full speed, one joint at a time": _stopping(safety),
        "Shapes": _shapes(safety),
        "Self-collision": _pairs(safety),
        "Obstacles": _obstacles(safety, position),
        "Warnings": (line for warning in warnings for line in _wrapped(f"- {warning}")),
    }
    lines = []
    for title, section in sections.items():
        if body := [f"  {line}" for line in section]:
            lines += [title, *body, ""]
    lines.append(
        f"'{robot.description.name}' is usable. Joints: {len(robot.joint_names)}, links with a "
        f"shape: {len(shapes.hulls)}, warnings: {len(warnings)}."
    )
    return "\n".join(lines)


def _joints(safety: SafetyFilter) -> Iterator[str]:
    robot = safety.robot
    joints = robot.description.joints
    efforts = dict(zip(robot.command_names, map(_number, robot.effort_limit), strict=True))
    limits = (
        robot.lower,
        robot.upper,
        robot.velocity_limit,
        robot.acceleration_limit,
        robot.jerk_limit,
    )
    rows = [
        [name, joints[name].type, *map(_number, values), efforts.get(name, "passive")]
        for name, *values in zip(robot.joint_names, *limits, strict=True)
    ]
    yield from aligned(
        [["joint", "type", "lower", "upper", "speed", "acceleration", "jerk", "effort"], *rows]
    )
    if robot.other_joint_names:
        yield from _wrapped(f"Followed, not commanded: {', '.join(robot.other_joint_names)}")
    for name, joint in joints.items():
        if joint.mimic:
            yield f"{name} mimics {joint.mimic.joint}"


def _stopping(safety: SafetyFilter) -> Iterator[str]:
    if safety.parameters.command_interface == "effort":
        return
    names, braking = safety.joint_names, braking_of(safety.robot)
    columns = safety.stopping_distance(), safety.barriers.levers, *braking[:2]
    rows = [
        [
            name,
            *map(_number, (travel, travel * lever, deceleration)),
            "acceleration" if weakest < 0 else f"{names[weakest]}'s effort",
        ]
        for name, travel, lever, deceleration, weakest in zip(names, *columns, strict=True)
    ]
    heading = ["joint", "rad or m", "m at full reach", "deceleration", "limited by"]
    yield from aligned([heading, *rows])


def _shapes(safety: SafetyFilter) -> Iterator[str]:
    leaves = {link: safety.shapes.leaves(link) for link in safety.shapes.hulls}
    rows = [[link, str(count), f"{excess * 1000:.1f}"] for link, (count, excess) in leaves.items()]
    if rows:
        yield from aligned([["link", "convex pieces", "worst stand-off, mm"], *rows])


def _pairs(safety: SafetyFilter) -> Iterator[str]:
    shapes, parameters = safety.shapes, safety.parameters
    if not parameters.self_collision:
        yield "Off: 'self_collision' is false."
        return
    yield f"Link pairs kept apart: {len(shapes.pairs)}"
    for (first, second), cap in shapes.pair_margin_cap.items():
        if cap < parameters.margin:
            yield f"  {first} / {second}: margin lowered to {cap * 1000:.0f} mm"
    for reason in dict.fromkeys(shapes.ignored_pairs.values()):
        yield f"Left out, {reason}:"
        others: dict[str, list[str]] = {}
        for (first, second), why in shapes.ignored_pairs.items():
            if why == reason:
                others.setdefault(first, []).append(second)
        for first, seconds in others.items():
            yield from _wrapped(f"  {first} / {', '.join(seconds)}")


def _obstacles(safety: SafetyFilter, position: Array) -> Iterator[str]:
    parameters = safety.parameters
    kinds = Counter(obstacle.type for obstacle in parameters.obstacles.values())
    if not kinds:
        return
    yield (
        f"{', '.join(f'{count} {kind}' for kind, count in kinds.items())}; margin "
        f"{parameters.margin * 1000:g} mm, in the frame of {safety.robot.description.root_link}"
    )
    barriers = safety.barriers
    if gaps := barriers.obstacle_gaps(position, math.inf):
        slot, link = min(gaps, key=gaps.__getitem__)
        yield from _wrapped(
            f"Nearest at {_pose(position)}: {barriers.links[link]} / "
            f"{barriers.obstacles.names[slot]}, {gaps[slot, link] * 1000:.0f} mm"
        )


def _more_warnings(safety: SafetyFilter, position: Array) -> Iterator[str]:
    """Yield what is legal in a running filter, but is seldom meant."""
    robot, parameters = safety.robot, safety.parameters
    if not parameters.obstacles:
        yield "There are no 'obstacles', so not even the floor is avoided until one is published."
    speeds = zip(robot.command_names, robot.velocity_limit, strict=False)
    if unlimited := [name for name, speed in speeds if math.isinf(speed)]:
        yield f"No speed limit for {', '.join(unlimited)}. Set 'limits.velocity'."
    near = safety.barriers.linearize(position, 0.0)
    if inside := dict.fromkeys(name for name, h in zip(near.names, near.h, strict=True) if h < 0):
        yield (
            f"Inside the margin at {_pose(position)}: {', '.join(inside)}. If the arm never stands "
            "like this, give --position. If a link is meant to touch an obstacle, add it to that "
            "obstacle's 'allowed_links'."
        )


def _number(value: float) -> str:
    return f"{value:.4g}" if math.isfinite(value) else "none"


def _pose(position: Iterable[float]) -> str:
    return f"[{', '.join(f'{value:.3g}' for value in position)}]"


def _wrapped(text: str) -> list[str]:
    indent = " " * (len(text) - len(text.lstrip()) + 2)
    return textwrap.wrap(
        text, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
