"""Back a gripper out when its fingers are about to close on an obstacle, or open against two.

The rows of the two sides then oppose each other, and neither gradient shows the way out. That way
is towards the wrist, and takes the place of the wish.
"""

import math
from typing import Any

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import Body
from cbf_safety_filter.barriers.knots import Knots
from cbf_safety_filter.barriers.samples import Samples, is_present
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.geometry.tree import add_jacobian
from cbf_safety_filter.geometry.vectors import along, dot, length_and_direction, load, subtract
from cbf_safety_filter.program.rows import NOBODY, Rows

_OPPOSED = -0.5  # the cosine between two normals
_SPEED = 0.2  # m/s
_SHORT_LEVER = 0.05  # m/rad: where joints move the gripper less, they do not race to make up
_GIVE = 0.2  # of the speed at which a finger closes: what the way out may add to it


@pinned
@kernel
def back_out(body: Body, knots: Knots, samples: Samples, rows: Rows, rate: Array) -> int:
    """Return the sample of a finger that is about to pinch, and write the way out; or NOBODY."""
    records = samples.records[: samples.tally[0].found]
    for index in range(len(records)):
        sample = records[index]
        if not (is_present(sample) and _is_closing(body, sample)):
            continue
        wrist = _wrist_of(body, sample)
        if not _is_opposed(body, records, sample, wrist, knots.search[0].lookahead):
            continue
        point, normal, poses = load(sample.point), load(sample.normal), knots.poses[0]
        back = subtract(load(poses[wrist].origin), point)
        back = length_and_direction(along(back, normal, -dot(back, normal)))[1]
        for i in range(len(rate)):
            rate[i] = 0.0
        add_jacobian(body.joints, poses, wrist, 0, point, back, rate)
        gain = _SPEED / (inner(rate, rate) + _SHORT_LEVER**2)
        for i in range(len(rate)):
            rate[i] *= gain
        _lower_floors(body, samples, wrist, rows)
        return index
    return NOBODY


@kernel
def _lower_floors(body: Body, samples: Samples, wrist: int, rows: Rows) -> None:
    """Between opposed floors, fingers that tilt by a fraction of a degree would wedge the arm."""
    for row, owner in enumerate(rows.owners[: rows.summary[0].count]):
        if owner < 0:
            continue
        sample, jacobian = samples.records[owner], samples.jacobians[owner]
        if _is_closing(body, sample) and _wrist_of(body, sample) == wrist:
            lever = math.sqrt(inner(jacobian, jacobian) + _SHORT_LEVER**2)
            rows.floors[row] = min(rows.floors[row], -_GIVE * sample.closing / lever)


@kernel
def _is_closing(body: Body, sample: Any) -> bool:
    """Tell whether joints outside the state move a link towards what it may not touch."""
    return bool(_is_kept_clear(sample) and sample.closing > 0.0 and body.links[sample.link].speed)


@kernel
def _is_opposed(body: Body, records: Records, sample: Any, wrist: int, lookahead: float) -> bool:
    """Tell whether the same gripper will soon have no room on its other side."""
    for other in records:
        if (
            is_present(other)
            and _is_kept_clear(other)
            and dot(load(sample.normal), load(other.normal)) < _OPPOSED
            and sample.h + other.h < (sample.closing + other.closing) * lookahead
            and _wrist_of(body, other) == wrist
        ):
            return True
    return False


@kernel
def _is_kept_clear(sample: Any) -> bool:
    """Tell whether a sample is of a link, and of something that it may not touch."""
    normal = load(sample.normal)
    return bool(sample.energy == 0.0 and dot(normal, normal) > 0.0)


@kernel
def _wrist_of(body: Body, sample: Any) -> int:
    """Return the last joint of the state that carries a sample's link."""
    joint: int = body.links[sample.link].joint
    while joint and body.joints[joint].source < 0:
        joint = body.joints[joint].parent
    return joint
