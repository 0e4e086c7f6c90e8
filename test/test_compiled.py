"""How kernels are compiled: with tuples taken by reference, and loops left as they are."""

import copy
import pickle
from typing import NamedTuple

import numba
import numpy as np
import pytest

from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.compiled.loops import ShortLoops

RECORD = np.dtype([("flag", np.bool_), ("value", np.float64)], align=True)


@by_reference
class Inner(NamedTuple):
    block: np.ndarray
    records: np.ndarray


@by_reference
class Outer(NamedTuple):
    first: np.ndarray
    inner: Inner
    last: np.ndarray


@kernel
def gather(outer):
    """Slices of the block go by its strides, and single elements by its shape."""
    for k, value in enumerate(outer.inner.block[1, :, 2]):
        outer.last[k] = value + outer.inner.block[0, k, 1] + outer.inner.records[k].value
    return len(outer.first)


def filled():
    records = np.array([(True, 100.0), (False, 200.0), (True, 300.0)], RECORD)
    return Outer(
        np.zeros(0, np.int32), Inner(np.arange(24.0).reshape(2, 3, 4), records), np.zeros(3)
    )


def test_nested_arrays_are_read_and_written_in_place():
    outer = filled()
    assert gather(outer) == 0
    assert outer.last.tolist() == [115.0, 223.0, 331.0]
    outer.inner.block[:] = 0.0
    gather(outer)
    assert outer.last.tolist() == [100.0, 200.0, 300.0]


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda outer: pickle.loads(pickle.dumps(outer)),
        lambda outer: outer._replace(last=np.zeros(3)),
    ],
    ids=["copied", "pickled", "replaced"],
)
def test_a_duplicate_does_not_write_to_the_original(duplicate):
    outer = filled()
    gather(outer)
    other = duplicate(outer)
    outer.last[:] = other.last[:] = 0.0
    gather(other)
    assert (outer.last.tolist(), other.last.tolist()) == ([0.0] * 3, [115.0, 223.0, 331.0])


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match=r"Outer\.last must be a contiguous array"):
        gather(filled()._replace(last=np.zeros(6)[::2]))


@pytest.mark.parametrize(
    ("options", "vectorised"), [({"pipeline_class": ShortLoops}, False), ({}, True)]
)
def test_our_loops_are_not_vectorised_and_the_users_still_are(options, vectorised):
    @numba.njit(**options)
    def double(values):
        for i in range(len(values)):
            values[i] *= 2.0

    values = np.arange(40.0)
    double(values)
    assert values.tolist() == list(range(0, 80, 2))
    assert ("vector.body" in double.inspect_llvm(double.signatures[0])) == vectorised
