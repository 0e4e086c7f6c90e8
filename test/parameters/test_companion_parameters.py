"""Every node reads the same file, so none may take another's key for a misspelling of its own."""

import pytest

from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.companions import (
    CartesianNominalParameters,
    FollowerParameters,
    SimRobotParameters,
)
from cbf_safety_filter.parameters.fields import keys
from cbf_safety_filter.parameters.sections import Section, own_values

SCHEMAS = (Parameters, CartesianNominalParameters, FollowerParameters, SimRobotParameters)


@pytest.mark.parametrize("schema", SCHEMAS)
def test_all_nodes_keys_may_stand_under_the_wildcard(schema):
    everything = Section("/**", {key: 1.0 for each in SCHEMAS for key in keys(each)})
    assert own_values(everything, keys(schema)).keys() == set(keys(schema))
