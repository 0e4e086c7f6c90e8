"""PointCloud2 as drivers lay it out, and as they should not."""

import numpy as np
import pytest
from support.clouds import cloud_message

from cbf_safety_filter.clouds.message import decode
from cbf_safety_filter.errors import ParameterError

POINTS = np.random.default_rng(0).normal(size=(4, 5, 3)).astype(np.float32)


@pytest.mark.parametrize(
    "layout",
    [
        {"step": 12},
        {"step": 20},
        {"step": 32, "row_padding": 24},
        {"step": 15, "first": 3},
        {"kind": ">f4"},
        {"kind": "<f8", "step": 24},
    ],
    ids=str,
)
@pytest.mark.parametrize("points", [POINTS, POINTS.reshape(-1, 3)], ids=["organised", "one row"])
def test_every_layout_gives_the_same_points(points, layout):
    assert np.array_equal(decode(cloud_message(points, **layout)).T, POINTS.reshape(-1, 3))


def test_an_empty_cloud_needs_no_fields():
    message = cloud_message([])
    message.fields = []
    assert decode(message).shape == (3, 0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": bytes(100)}, "100 bytes"),
        ({"row_step": 16}, "rows of 16"),
        ({"point_step": 8}, "ends beyond"),
        ({"point_step": 0}, "ends beyond"),
        ({"fields": []}, "no field 'x'"),
        ({"width": 2**31, "height": 2**31}, "the limit is 4,000,000"),
    ],
)
def test_a_message_that_contradicts_itself_is_refused(change, words):
    message = cloud_message(POINTS)
    vars(message).update(change)
    with pytest.raises(ParameterError, match=words):
        decode(message)


def test_integer_coordinates_are_refused_because_their_unit_is_unknown():
    message = cloud_message(POINTS)
    message.fields[0].datatype = 5
    with pytest.raises(ParameterError, match="'z' of FLOAT32"):
        decode(message)
