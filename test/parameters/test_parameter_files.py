"""A file gives the same parameters however it was saved, or an error that names the cause."""

import codecs

import pytest

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.parameters.files import MAX_FILE_BYTES
from cbf_safety_filter.parameters.schema import MAX_OBSTACLES

TEXT = """\
# Zelle 3: Greifer für Würfel, 20°
/**:
  ros__parameters:
    rate: 100.0
    margin: 0.01
    self_collision: false
    obstacles:
      ball:
        type: sphere
        position: [0.0, 0.5, 1.0]
        radius: 0.1
"""
BALL = {"type": "sphere", "position": [0, 0.5, 1], "radius": 0.1}
EXPECTED = load_parameters({"margin": 0.01, "self_collision": False, "obstacles": {"ball": BALL}})


@pytest.fixture
def load(tmp_path):
    def load(content, node=None):
        path = tmp_path / "my cell.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_parameters(path, node)

    return load


def changed(old, new):
    assert old in TEXT
    return TEXT.replace(old, new)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, line_end):
    assert load(changed("\n", line_end).encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("100.0", "100"),
        ("100.0", "0100"),
        ("0.01", "1e-2"),
        ("0.01", "'.01'"),
        ("sphere", "Sphere"),
        ("    margin: ", "\xa0\xa0\xa0\xa0margin:\xa0"),
        ("false", "Off"),
        ("[0.0, 0.5, 1.0]", "[0, 0.5, 1]"),
        ("[0.0, 0.5, 1.0]", "\n        - 0\n        - 0.5\n        - 1"),
        ("obstacles:\n      ball:", "obstacles.ball:"),
        ("type: sphere", "<<: &round {type: sphere, radius: 9}"),
        ("/**:", "---\nsafety_filter:"),
        ("/**:", "/cell/safety_filter:"),
        ("/**:", "/**/safety_filter:"),
        ("/**:", "my_own_name:"),
        ("/**:\n  ros__parameters:\n", ""),
        ("    rate:", "    update_rate: 5\n    model: ur5\n    planner: {type: rrt}\n    rate:"),
        ("/**:", "planner:\n  ros__parameters: {rate: 5}\n/**:"),
    ],
)
def test_spellings(load, old, new):
    assert load(changed(old, new)) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("obstacles", "obstacels", "'obstacels'. Did you mean 'obstacles'"),
        ("obstacles", "Obstacles", "'Obstacles'. Did you mean 'obstacles'"),
        ("obstacles", "things", "'things.ball' is a shape outside 'obstacles'"),
        ("margin", "margins", "Did you mean 'margin'"),
        ("radius", "raduis", "'obstacles.ball.raduis'. Did you mean 'radius'"),
        ("sphere", "spere", "Did you mean 'sphere'"),
        ("0.1\n", "-0.1\n", "'obstacles.ball.radius' .* must be positive"),
        ("0.1\n", "\n", "needs 'radius'"),
        ("0.01", ".nan", "'margin'"),
        ("0.01", "NaN", "'margin' .* must be finite"),
        ("0.01", "0,01", "'margin' .* must be a number"),
        ("0.01", "", "'margin'"),
        ("0.5, 1.0", "0.5", "three numbers"),
        ("false", "maybe", "true or false"),
        ("0.1\n", "0.1\n      ball: {}\n", "Line 12: duplicate key 'ball'"),
        ("0.1\n", "0.1\n    obstacles.ball.radius: 1\n", "'obstacles.ball.radius' is given twice"),
        ("0.1\n", "0.1\n---\nmargin: 1\n", "a second YAML document"),
        ("    obstacles:", "  obstacles:", "'obstacles' is outside 'ros__parameters'"),
        ("    rate", "\trate", "Not valid YAML.*line 4.*not tabs"),
        ("ros__parameters", "ros_parameters", "Did you mean 'ros__parameters'"),
        ("/**:\n", "", "needs a node name above it"),
        ("/**", "saftey_filter", "Did you mean 'safety_filter'"),
        (TEXT, "# nothing\n", "holds no parameters"),
        (TEXT, "- rate\n", "must be keys and values"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_refused_by_name(load, old, new, message):
    with pytest.raises(ParameterError, match=message):
        load(changed(old, new))


@pytest.mark.parametrize(
    ("pattern", "node"),
    [
        ("safety_filter", "/left/safety_filter"),
        ("/right/safety_filter", "/left/safety_filter"),
        ("/*/safety_filter", "/safety_filter"),
        ("safety_filter", "/renamed"),
        ("cbf", "/safety_filter"),
    ],
)
@pytest.mark.parametrize("shared", ["", "/**:\n  ros__parameters: {rate: 50}\n"])
def test_a_node_name_that_does_not_match_is_refused(load, pattern, node, shared):
    with pytest.raises(ParameterError, match=f"does not match '{node}'"):
        load(shared + changed("/**", pattern), node)


def test_each_of_two_filters_reads_its_own_section_over_the_shared_one(load):
    text = "".join(
        f"/{side}/safety_filter:\n  ros__parameters: {{margin: {margin}}}\n"
        for side, margin in (("left", 0.1), ("right", 0.2))
    )
    right = load(text + TEXT, "/right/safety_filter")
    assert right.margin == 0.2 and list(right.obstacles) == ["ball"]
    with pytest.raises(ParameterError, match="Several filters"):
        load(text + TEXT)


def test_paths_are_relative_to_the_file(load, tmp_path):
    parameters = load("urdf: my robot.urdf\npackage_dirs: [meshes, /opt]\nsrdf: package://a/b")
    assert parameters.urdf == str(tmp_path / "my robot.urdf")
    assert parameters.package_dirs == (str(tmp_path / "meshes"), "/opt")
    assert parameters.srdf == "package://a/b"


def test_joints_may_have_names_that_yaml_takes_for_other_types(load):
    assert load("joints: [x, y, no, 1]").joints == ("x", "y", "no", "1")


def test_unreadable_and_oversized_input_is_refused(load, tmp_path):
    laughs = "a0: &a0 [x]\n" + "".join(
        f"a{level}: &a{level} [{f'*a{level - 1}, ' * 10}]\n" for level in range(1, 12)
    )
    for content, message in [
        (b"#" * (MAX_FILE_BYTES + 1), "larger than the limit"),
        (codecs.BOM_UTF16_LE + b"odd", "not a text file"),
        (laughs, "beyond the limit"),
        ("rate: " + "[" * 100 + "]" * 100, "beyond the limit"),
    ]:
        with pytest.raises(ParameterError, match=message):
            load(content)
    with pytest.raises(ParameterError, match=r"Cannot read .*absent\.yaml"):
        load_parameters(tmp_path / "absent.yaml")
    crowd = {f"ball_{number}": BALL for number in range(MAX_OBSTACLES + 1)}
    with pytest.raises(ParameterError, match=f"the limit is {MAX_OBSTACLES}"):
        load_parameters({"obstacles": crowd})
