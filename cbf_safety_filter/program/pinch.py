"""Back a gripper out when its fingers are about to close on an obstacle, or open against two.

The rows of the two sides then oppose each other, and neither gradient shows the way out. That way
is towards the wrist. It only takes the place of the wish, so every row still holds.
"""

from typing import Any

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import Body
from cbf_safety_filter.barriers.knots import Knots
from cbf_safety_filter.barriers.samples import Samples, is_present
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.geometry.tree import add_jacobian
from cbf_safety_filter.geometry.vectors import along, dot, length_and_direction, load, subtract
from cbf_safety_filter.program.rows import NOBODY

_OPPOSED = -0.5  # the cosine between two normals
_SPEED = 0.2  # m/s
_SHORT_LEVER = 0.05  # m/rad: where joints move the gripper less, they do not race to make up


@pinned
@kernel
def back_out(body: Body, knots: Knots, samples: Samples, rate: Array) -> int:
    """Return the sample of a finger that is about to pinch, and write the way out; or NOBODY."""
    records = samples.records[: samples.tally[0].found]
    for index in range(len(records)):
        sample = records[index]
        if not (_is_kept_clear(sample) and sample.closing > 0.0):
            continue
        if body.links[sample.link].speed == 0.0:
            continue  # it is the obstacle that moves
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
        return index
    return NOBODY


@kernel
def _is_opposed(body: Body, records: Records, sample: Any, wrist: int, lookahead: float) -> bool:
    """Tell whether the same gripper will soon have no room on its other side."""
    for other in records:
        if (
            _is_kept_clear(other)
            and dot(load(sample.normal), load(other.normal)) < _OPPOSED
            and sample.h + other.h < (sample.closing + other.closing) * lookahead
            and _wrist_of(body, other) == wrist
        ):
            return True
    return False


@kernel
def _is_kept_clear(sample: Any) -> bool:
    """Tell whether a sample is of a link, at present, and of something that it may not touch."""
    normal = load(sample.normal)
    return is_present(sample) and sample.energy == 0.0 and dot(normal, normal) > 0.0


@kernel
def _wrist_of(body: Body, sample: Any) -> int:
    """Return the last joint of the state that carries a sample's link."""
    joint: int = body.links[sample.link].joint
    while joint and body.joints[joint].source < 0:
        joint = body.joints[joint].parent
    return joint
