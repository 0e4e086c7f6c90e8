"""Whether a recording has enough motion, and which joint each value of a command drives.

A Float64MultiArray has no names, and `/joint_states` is alphabetical whatever the controller's
order. So the order is taken only from the user, or from motion that leaves no doubt.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.tools.bags import BagError, JointHistory, Signal
from cbf_safety_filter.tools.identify.fit import MAX_DELAY, lagged

ADVICE = "Record at least 10 s in which each joint starts, stops and reverses several times."
_LEAST_SPREAD = 0.01  # rad/s or m/s
_LEAST_DURATION = 2.0  # s
_LEAST_SAMPLES = 50
_COMPARED_SAMPLES = 5000
_ROUGH_DELAYS = (0.005, 0.02, 0.04, 0.07, 0.12, 0.2, 0.35)
_ROUGH_LAGS = (0.005, 0.03, 0.07, 0.15, 0.3, 0.7)
_CLEARLY_WORSE = 2.0


def as_responses(
    commands: Signal, states: Mapping[str, JointHistory]
) -> tuple[Signal, dict[str, JointHistory]]:
    """Return position commands, and states with the positions in their velocities' place.

    A position follows its command by the same equation as a velocity does. Both lose their means,
    and with them a servo's sag.
    """
    time = np.linspace(commands.time[0], commands.time[-1], _COMPARED_SAMPLES)
    responses = {
        name: each._replace(velocity=np.unwrap(each.position) - each.position_at(time).mean())
        for name, each in states.items()
    }
    return Signal(commands.time, commands.values - commands.at(time).mean(axis=0)), responses


def require_motion(
    commands: Signal, states: Mapping[str, JointHistory], names: Sequence[str]
) -> None:
    """Refuse a recording that is too short, or in which a command hardly changes.

    `names` is empty if the order is not known yet.
    """
    usable = {name: states[name].time for name in names or states}
    usable = {name: time[time >= commands.time[0] + MAX_DELAY] for name, time in usable.items()}
    time = (min if names else max)(usable.values(), key=len)
    if len(time) < _LEAST_SAMPLES or time[-1] - time[0] < _LEAST_DURATION:
        raise BagError(f"Too little motion: too few states follow the first command. {ADVICE}")
    spread = np.std(commands.at(time), axis=0)
    labels = names or [f"value {index + 1}" for index in range(len(spread))]
    if still := [label for label, s in zip(labels, spread, strict=True) if s < _LEAST_SPREAD]:
        raise BagError(
            f"Too little motion: the command of {', '.join(still)} varies by less than "
            f"{_LEAST_SPREAD}. {ADVICE}"
        )


def likeliest_order(commands: Signal, states: Mapping[str, JointHistory]) -> list[str]:
    """Return the joint that follows each value of the commands best, however slight the lead."""
    names = list(states)
    return [names[joint] for joint in linear_sum_assignment(_mismatch(commands, states, names))[1]]


def infer_order(commands: Signal, states: Mapping[str, JointHistory]) -> list[str]:
    """Return the joint that follows each value of the commands, if no other order comes close."""
    names = list(states)
    mismatch = _mismatch(commands, states, names)
    columns, joints = linear_sum_assignment(mismatch)
    if len(names) > 1:
        for column, joint in zip(columns, joints, strict=True):
            forbidden = mismatch.copy()
            forbidden[column, joint] = np.inf
            rival = linear_sum_assignment(forbidden)[1]
            if not _clearly_better(mismatch, joints, rival):
                raise BagError(
                    f"The motion does not show whether value {column + 1} of the commands drives "
                    f"'{names[joint]}' or '{names[rival[column]]}'. Give the controller's order "
                    "with --joints or --params."
                )
    return [names[joint] for joint in joints]


def check_order(commands: Signal, states: Mapping[str, JointHistory], names: Sequence[str]) -> None:
    """Refuse an order that the motion contradicts."""
    mismatch = _mismatch(commands, states, names)
    given, best = linear_sum_assignment(mismatch)
    if _clearly_better(mismatch, best, given):
        raise BagError(
            f"The joints were given as {', '.join(names)}, but they follow the commands in the "
            f"order {', '.join(names[joint] for joint in best)}. Check the controller's 'joints'."
        )


def _mismatch(commands: Signal, states: Mapping[str, JointHistory], names: Sequence[str]) -> Array:
    """Return the mean square by which each joint (column) misses each command (row)."""
    if len(names) < commands.values.shape[1]:
        raise BagError(
            f"The commands have {commands.values.shape[1]} values, but the bag has states of only "
            f"{', '.join(names)}."
        )
    speeds = [states[name].speeds() for name in names]
    end = max(signal.time[-1] for signal in speeds)
    time = np.linspace(commands.time[0], end, _COMPARED_SAMPLES)
    measured = np.array([np.interp(time, *signal) for signal in speeds])
    delayed = time - np.array(_ROUGH_DELAYS)[:, None]
    rows = []
    for values in commands.values.T:
        command = Signal(commands.time, values)
        responses = np.vstack([lagged(command, lag, delayed) for lag in _ROUGH_LAGS])
        rows.append([np.mean((responses - speed) ** 2, axis=1).min() for speed in measured])
    return np.array(rows)


def _clearly_better(mismatch: Array, order: IndexArray, rival: IndexArray) -> bool:
    """Compare two orders on the commands about which they disagree."""
    disputed = np.flatnonzero(order != rival)
    ours, theirs = (mismatch[disputed, each[disputed]].sum() for each in (order, rival))
    return bool(theirs > _CLEARLY_WORSE * ours)
