"""Checks each measured state against the ones before it, and estimates what is missing or wrong.

Each joint has a *track*: position, velocity and acceleration fitted to its positions alone, by a
critically damped g-h-k filter. The track's velocity stands in where none is reported, and where the
reported ones do not add up to the distance that the joint has moved.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters

TRACK_TIME = 0.012
"""The track's memory, s. It balances a 12-bit encoder's noise against the lag at 10 rad/s^2."""
TIMING_SLACK = 0.02
"""How far apart in time a position, its velocity and their stamp may be, s."""
FASTEST = 20.0
"""Taken as the speed limit of a joint that has none, rad/s or m/s."""

_FAR_ANGLE, _FAR_LENGTH = 0.25, 0.1  # rad and m beyond its range, where no joint can be
_FIRST_SPAN = 0.015  # s of positions behind a first estimate
_LONGEST_GAP = 0.25  # s, or five periods if longer, after which a track starts again
_MISMATCH_TIME = 0.25  # s over which travel and reported velocities are compared
_RESOLUTION = 0.003  # rad or m: two counts of a 12-bit encoder
_PROOF = 0.5  # s of motion in agreement, after which a joint's velocities are believed again
_MOVING = 0.1  # rad/s or m/s
_NOISE_SAMPLES = 32  # that the measures of noise remember
_NEGLIGIBLE = 0.003  # rad/s or m/s

_REPORTED, _MISSING, _REPLACED, _MISPLACED = range(4)

_JOINT = np.dtype(
    [
        ("lowest", np.float64),  # believable position
        ("highest", np.float64),
        ("speed_limit", np.float64),
        ("acceleration_limit", np.float64),
        ("turns", np.bool_),
        ("turns_added", np.float64),
        ("verdict", np.int64),
        ("samples", np.int64),  # since the track began; 0 if there is none
        ("age", np.float64),  # of the track, s
        ("interval", np.float64),  # the usual time between two samples
        ("measured", np.float64),  # the last position, unwrapped
        ("reported", np.float64),  # the last velocity, and its last change
        ("reported_change", np.float64),
        ("position", np.float64),  # the track
        ("velocity", np.float64),
        ("acceleration", np.float64),
        ("position_variance", np.float64),  # of the positions about the track
        ("kick", np.float64),  # what the largest recent surprise has done to `velocity`
        ("track_error", np.float64),  # a bound on the error of `velocity`
        ("roughness", np.float64),  # mean magnitude of the velocities' second difference
        ("stray", np.float64),  # mean distance of the positions' slope from the velocities
        ("stray_share", np.float64),  # of the samples, in which there is any
        ("mismatch", np.float64),  # travel less the integral of the velocities, fading
        ("peak", np.float64),  # the highest reported speed, fading
        ("leap", np.float64),  # a change of velocity that the positions have yet to show
        ("doubt", np.float64),  # what is still to serve of _PROOF
    ],
    align=True,
)


class CheckedState(NamedTuple):
    """A checked state, in `joint_names` order.

    Attributes:
        position: As measured, plus any whole turns that the driver was seen to wrap away.
        velocity: As reported, or the estimate.
        velocity_error: About three standard deviations of the noise in `velocity`. Zero if clean.
            An estimate also lags, by up to TRACK_TIME times a sudden change of acceleration.
        missing: The joints that came without a velocity.
        replaced: The joints whose velocities contradict their positions.
        fault: Why the positions cannot be true. Empty if they can.
        settled: False while an estimate is still a guess: at first, that the joint is at rest.
        wrapped: The indices of the positions that have turns added.
    """

    position: Array
    velocity: Array
    velocity_error: Array
    missing: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()
    fault: str = ""
    settled: bool = True
    wrapped: tuple[int, ...] = ()

    @property
    def finding(self) -> str:
        """The replaced velocities in words, or nothing if there are none."""
        if not self.replaced:
            return ""
        return f"Velocities contradict the positions and are estimated: {', '.join(self.replaced)}."


class Estimator:
    """Give it every measured state, in order.

    A state that does not continue the last one, in time or in position, starts the checks afresh.
    So unrelated states pass unchanged, unless a position is far outside its joint's range.
    """

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        self._names = robot.joint_names
        self._period = 1.0 / parameters.rate
        described = [robot.description.joints[name] for name in self._names]
        self._blank = joints = np.zeros(len(described), _JOINT)
        joints["turns"] = [joint.type != "prismatic" for joint in described]
        far = np.where(joints["turns"], _FAR_ANGLE, _FAR_LENGTH)
        # The arm may well be far outside `limits` that are narrower than the URDF's.
        self._lower = np.minimum(robot.lower, [joint.lower for joint in described])
        self._upper = np.maximum(robot.upper, [joint.upper for joint in described])
        joints["lowest"], joints["highest"] = self._lower - far, self._upper + far
        fastest = np.maximum(robot.velocity_limit, [joint.velocity for joint in described])
        joints["speed_limit"] = np.minimum(fastest, FASTEST)
        joints["acceleration_limit"] = robot.acceleration_limit
        joints["interval"] = self._period
        self.reset()
        self.update(np.zeros(len(described)), None, 0.0)  # loads the kernel
        self.reset()

    def reset(self) -> None:
        """Forget every state so far."""
        self._joints = self._blank.copy()
        self._time = -math.inf
        self._name_verdicts()

    def update(self, position: ArrayLike, velocity: ArrayLike | None, t: float) -> CheckedState:
        """Take the state measured at `t`. A NaN velocity is a missing one; all else is finite."""
        rows = np.empty((3, len(self._names)))
        rows[0], rows[1] = position, math.nan if velocity is None else velocity
        changed, settled = _update(self._joints, rows, float(t - self._time), self._period)
        self._time = t
        if changed:
            self._name_verdicts()
        fault = self._describe(self._misplaced[0], rows[0]) if self._misplaced else ""
        return CheckedState(
            rows[0], rows[1], rows[2], self._missing, self._replaced, fault, settled, self._wrapped
        )

    def _name_verdicts(self) -> None:
        verdicts = list(zip(self._names, self._joints["verdict"].tolist(), strict=True))
        self._missing, self._replaced, self._misplaced = (
            tuple(name for name, verdict in verdicts if verdict == wanted)
            for wanted in (_MISSING, _REPLACED, _MISPLACED)
        )
        self._wrapped = tuple(np.flatnonzero(self._joints["turns_added"]).tolist())

    def _describe(self, name: str, position: Array) -> str:
        i = self._names.index(name)
        return (
            f"'{name}' is at {position[i]:.4g}, far outside its range of {self._lower[i]:.4g} to "
            f"{self._upper[i]:.4g}. Does the driver wrap angles, or not use radians and metres?"
        )


@pinned
@kernel
def _update(joints: Records, rows: Array, elapsed: float, period: float) -> tuple[bool, bool]:
    """Turn `rows` into position, velocity and error. Return: a finding changed; all are settled."""
    changed, settled = False, True
    is_gap = elapsed > max(_LONGEST_GAP, 5.0 * period)
    step = elapsed if elapsed > 0.0 else period  # for the track, if time stands still
    fading = math.exp(-step / TRACK_TIME)
    kept = math.exp(-step / _MISMATCH_TIME)
    is_jump = False
    for i in range(len(joints)):
        turns = joints[i].turns_added
        rows[0, i] = _unwrapped(joints[i], rows[0, i], step)
        changed |= joints[i].turns_added != turns
        is_jump |= _is_jump(joints[i], rows[0, i], rows[1, i], step)
    for i in range(len(joints)):
        joint, position, reported = joints[i], rows[0, i], rows[1, i]
        if is_gap or joint.samples == 0:
            _restart(joint, position, 0.0)
        elif elapsed <= 0.0 and not math.isnan(reported):
            if position != joint.measured or reported != joint.reported:
                _restart(joint, position, reported)  # without time there is nothing to check
        elif is_jump:
            _restart(joint, position, joint.velocity)
        elif elapsed > 0.0 or position != joint.measured:
            joint.samples += 1
            if not math.isnan(reported + joint.reported):
                _measure_noise(joint, (position - joint.measured) / step, reported)
                _compare(joint, position - joint.measured, reported, step, kept)
            _track(joint, position, step, fading)
        joint.measured, joint.reported = position, reported

        verdict = _verdict(joint)
        changed |= verdict != joint.verdict
        joint.verdict = verdict
        error = _reported_error(joint)
        if verdict == _REPLACED or math.isnan(reported):
            rows[1, i], error = joint.velocity, joint.track_error
            settled &= joint.age >= _FIRST_SPAN
        rows[2, i] = error if error > _NEGLIGIBLE else 0.0
    return changed, settled


@kernel
def _verdict(joint: Any) -> int:
    if not joint.lowest <= joint.measured <= joint.highest:
        return _MISPLACED
    if math.isnan(joint.reported):
        return _MISSING
    return _REPLACED if joint.doubt > 0.0 or joint.leap > 0.0 else _REPORTED


@kernel
def _unwrapped(joint: Any, position: float, step: float) -> float:
    """Add the whole turns that make a position continue the track, if there are such."""
    turns = np.rint((joint.measured - position) / math.tau)
    moved = position + math.tau * turns
    reach = min(joint.speed_limit * (step + TIMING_SLACK), 1.0)
    continues = abs(moved - joint.measured) <= reach and joint.lowest <= moved <= joint.highest
    is_seen = joint.samples > 1 or turns == joint.turns_added
    joint.turns_added = turns if joint.turns and continues and is_seen else 0.0
    return float(moved) if joint.turns_added else position


@kernel
def _is_jump(joint: Any, position: float, reported: float, step: float) -> bool:
    """Whether no motion leads from the track to this position."""
    speed = abs(joint.velocity)
    if abs(reported) > speed:  # not if it is NaN
        speed = abs(reported)
    noise = 3.0 * _RESOLUTION + 10.0 * math.sqrt(joint.position_variance)
    if joint.age < _FIRST_SPAN:
        reach = max(speed, joint.speed_limit) * (step + TIMING_SLACK)
        return bool(abs(position - joint.measured) > noise + reach)
    reach = speed * (step + TIMING_SLACK) + 5.0 * joint.acceleration_limit * step**2
    return bool(abs(position - joint.measured - step * joint.velocity) > noise + reach)


@kernel
def _restart(joint: Any, position: float, velocity: float) -> None:
    """Begin a track, from a guess at the velocity. Doubt in the reported ones remains."""
    joint.samples, joint.position, joint.velocity = 1, position, velocity
    joint.age = joint.acceleration = joint.position_variance = joint.track_error = 0.0
    joint.roughness = joint.stray = joint.stray_share = joint.reported_change = 0.0
    joint.mismatch = joint.peak = joint.leap = joint.kick = 0.0


@kernel
def _track(joint: Any, position: float, step: float, fading: float) -> None:
    """Advance the track to a position. The gains put all three poles at `fading`."""
    age, joint.age = joint.age, joint.age + step
    if age < _FIRST_SPAN:  # the guess stands until there is a slope over the whole span
        if joint.age >= _FIRST_SPAN:
            joint.position, joint.velocity = position, (position - joint.position) / joint.age
        return
    rest = 1.0 - fading
    expected = joint.position + step * (joint.velocity + 0.5 * step * joint.acceleration)
    surprise = position - expected
    correction = 1.5 * rest**2 * (1.0 + fading) * surprise / step
    joint.position = position - fading**3 * surprise
    joint.velocity += step * joint.acceleration + correction
    joint.acceleration += rest**3 * surprise / step**2

    # The variances of `surprise` and of the velocity, for white noise of variance one.
    shared = (1.0 + fading) ** 5
    of_surprise = (20.0 + fading * (10.0 + 2.0 * fading)) / shared
    of_velocity = rest**3 * (6.5 + fading * (25.0 + 24.5 * fading)) / (shared * step**2)
    of_velocity = max(of_velocity, (step + TRACK_TIME) ** -2)  # rounding is not white when slow
    joint.position_variance += _weight(joint) * (
        surprise**2 / of_surprise - joint.position_variance
    )
    noise = 3.0 * math.sqrt(joint.position_variance * of_velocity)
    # What is no white noise, such as a lone count of an encoder, rings through the track.
    joint.kick = max(math.sqrt(fading) * joint.kick, abs(surprise) / (step + TRACK_TIME))
    joint.track_error = max(noise, abs(correction), joint.kick)


@kernel
def _weight(joint: Any) -> float:
    """Of the newest sample in a running mean."""
    return float(1.0 / min(joint.samples - 1, _NOISE_SAMPLES))


@kernel
def _measure_noise(joint: Any, slope: float, reported: float) -> None:
    """Between two clean samples the slope lies between their velocities, but at a turning point."""
    change = reported - joint.reported
    stray = max(abs(slope - reported + 0.5 * change) - 0.5 * abs(change), 0.0)
    weight = _weight(joint)
    joint.roughness += weight * (abs(change - joint.reported_change) - joint.roughness)
    joint.stray += weight * (stray - joint.stray)
    joint.stray_share += ((stray > 0.1 * _NEGLIGIBLE) - joint.stray_share) / _NOISE_SAMPLES
    joint.reported_change = change


@kernel
def _velocity_deviation(joint: Any) -> float:
    """Noise is roughness that the positions do not share.

    White noise of deviation one has a roughness of 1.95, and strays by 0.23 in the mean. The second
    scatters more, so it only caps the first, with room to spare.
    """
    return float(min(joint.roughness / 1.95, 2.0 * joint.stray / 0.23))


@kernel
def _reported_error(joint: Any) -> float:
    """White noise strays in every second sample, and clean motion in far fewer."""
    return 3.0 * _velocity_deviation(joint) if joint.stray_share > 0.25 else 0.0


@kernel
def _compare(joint: Any, travel: float, reported: float, step: float, kept: float) -> None:
    """Doubt the reported velocities once they fail to add up to the travel.

    That takes about TIMING_SLACK, which is too long if they fail at speed. So a leap that no
    acceleration explains is not believed either, until the positions show it.
    """
    is_late = step > max(2.5 * joint.interval, TIMING_SLACK)
    joint.interval += 0.25 * (step - joint.interval)
    if is_late or (travel == 0.0 and joint.velocity == 0.0):
        joint.leap = 0.0
        return  # much may have happened meanwhile, or it is the position that is stuck

    deviation = _velocity_deviation(joint)
    change, unseen = abs(reported - joint.reported), abs(reported - travel / step)
    explained = 2.0 * _MOVING + 4.0 * joint.acceleration_limit * step + 8.0 * deviation
    if change > explained and unseen > 0.75 * change:
        joint.leap = change
    elif unseen < 0.5 * joint.leap:
        joint.leap = 0.0

    joint.mismatch = kept * joint.mismatch + travel - 0.5 * step * (reported + joint.reported)
    joint.peak = max(kept * joint.peak, abs(reported), abs(joint.reported))
    variance = joint.position_variance + deviation**2 * 0.5 * step * _MISMATCH_TIME
    allowed = _RESOLUTION + (TIMING_SLACK + 0.5 * step) * joint.peak + 5.0 * math.sqrt(variance)
    if abs(joint.mismatch) > allowed and joint.samples > 2:
        joint.doubt = _PROOF
    elif abs(joint.mismatch) < 0.5 * allowed and abs(joint.velocity) > _MOVING + joint.track_error:
        joint.doubt = max(joint.doubt - step, 0.0)
