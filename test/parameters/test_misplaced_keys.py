"""A setting that stands where the filter does not read it is named, with its place."""

import pytest

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters import Parameters, load_parameters


def under(node, values):
    return load_parameters({node: {"ros__parameters": values}})


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        ({"delay": 0.2}, "under 'servo'"),
        ({"velocity": 0.1}, "under 'limits'"),
        ({"allowed_links": ["hand"]}, "under 'obstacles.<name>'"),
        ({"joint_limits": {"elbow": {"max_velocity": 0.1}}}, "'limits.file'"),
        ({"robot_description_planning": {"joint_limits": {"a": {"b": 1}}}}, "'limits.file'"),
    ],
)
def test_a_warning_where_other_nodes_may_read_it_and_else_an_error(values, advice):
    parameters = under("/**", values)
    (warning,) = parameters.warnings
    assert f"'{next(iter(values))}'" in warning and advice in warning
    assert parameters == Parameters()
    with pytest.raises(ParameterError, match=advice):
        under("safety_filter", values)


def test_other_nodes_keys_pass_in_silence():
    controller = {"type": "forward_command_controller/ForwardCommandController"}
    assert under("/**", {"update_rate": 100, "arm": controller, "link": "a"}).warnings == ()


@pytest.mark.parametrize(("key", "meant"), [("scenes", "scene"), ("xacro_arg", "xacro_args")])
def test_a_file_is_not_refused_for_resembling_a_key_that_is_newer(key, meant):
    (warning,) = under("/**", {key: "a"}).warnings
    assert f"Did you mean '{meant}'" in warning
