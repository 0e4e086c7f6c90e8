"""What was written for the last release still works.

`programs/` and `config/` are the manual's examples and the shipped files of that release, as they
were. Never edit them to make a test pass.
"""

import inspect
import pkgutil
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from cbf_safety_filter import FilterResult, SafetyFilter
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.parameters.fields import describe, dotted, flatten
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.cli import main

HERE = Path(__file__).parent
SOURCE = HERE.parents[1]
RELEASED = yaml.safe_load((HERE / "interface.yaml").read_text())


def resolve(name):
    if name.startswith("nodes."):
        pytest.importorskip("rclpy")
    return pkgutil.resolve_name(f"cbf_safety_filter.{name}")


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """The working folder that the manual assumes."""
    shutil.copytree(HERE / "config", tmp_path / "config")
    shutil.copytree(share_path("urdf/arm.urdf").parent, tmp_path / "urdf")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_program(name):
    return runpy.run_path(str(HERE / f"programs/{name}.py"))


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_call_takes_its_arguments_in_order_and_by_name(name):
    signature = inspect.signature(resolve(name))
    words = ["self"] * ("self" in signature.parameters) + RELEASED["calls"][name].split()
    in_order = [word.strip("?") for word in words if not word.startswith("*")]
    assert list(signature.parameters)[: len(in_order)] == in_order
    signature.bind(*in_order, **{word.strip("*?"): 0 for word in words if word.startswith("*")})
    signature.bind(**{word.strip("*"): 0 for word in words if not word.endswith("?")})


def test_names_result_fields_and_status_words():
    assert all(map(resolve, RELEASED["names"]))
    assert list(FilterResult._fields[: len(RELEASED["result"])]) == RELEASED["result"]
    for name, words in RELEASED["words"].items():
        assert set(words) <= {each.value for each in resolve(name)}


@pytest.mark.parametrize("schema", RELEASED["parameters"])
def test_parameters(schema):
    assert set(RELEASED["parameters"][schema]) <= dict(describe(resolve(schema))).keys()


@pytest.mark.parametrize("subcommand", RELEASED["flags"])
def test_flags(subcommand, capsys):
    with pytest.raises(SystemExit):
        main([subcommand, "--help"])
    assert set(RELEASED["flags"][subcommand]) <= set(
        re.findall("--[a-z-]+", capsys.readouterr().out)
    )


def test_executables_and_launch_arguments():
    """In the sources, since neither an installation nor `launch` need be there."""
    setup = (SOURCE / "setup.py").read_text()
    assert all(re.search(rf'"{name}[" ]', setup) for name in RELEASED["executables"])
    included = (SOURCE / "launch/safety_filter.launch.py").read_text()
    for file, arguments in RELEASED["launch"].items():
        text = (SOURCE / f"launch/{file}.launch.py").read_text() + included
        assert all(f'"{name}"' in text for name in arguments)


@pytest.mark.parametrize(
    "file", sorted({path.name for path in HERE.glob("config/*.yaml")} - {"arm_path.yaml"})
)
def test_a_parameter_file_opens_whole(file):
    path = HERE / "config" / file
    loaded = flatten(load_parameters(path, "/left/safety_filter" if "two" in file else None))
    sections = yaml.safe_load(path.read_text())
    for key in ("/**", "/**/safety_filter", "/**/cart_pole_filter", "/left/safety_filter"):
        sections |= sections.get(key, {}).get("ros__parameters", {})
    known = {name.partition(".")[0] for name in RELEASED["parameters"]["parameters.Parameters"]}
    for name, value in dotted({key: sections[key] for key in known & sections.keys()}).items():
        assert loaded[name] in (value, [value], (value,)) or list(loaded[name]) == value, name


def test_the_library_program(clone):
    program = run_program("library")
    safety, result, position = (program[name] for name in ("safety", "result", "position"))
    assert result.status in ("filtered", "blocked") and result.limiting.endswith(" / ball")
    assert safety.parameters.margin <= result.clearance < 0.1
    assert safety.joint_names == safety.command_names and "visitor" not in safety.obstacles
    assert safety.step(position, [0.0] * 6, None, 0.8).status != "internal_error"
    starts, ends, radii = safety.capsules(position)
    assert starts.shape == ends.shape == (len(radii), 3) and len(radii) >= 6
    assert safety.nearest(position).other == "ball" and safety.stopping_distance().shape == (6,)


def test_the_effort_program(clone):
    program = run_program("effort")
    assert program["result"].status in ("ok", "limited", "filtered")
    assert program["result"].command.shape == (6,)


def test_the_laws_program():
    assert run_program("laws")["command"] == pytest.approx([-0.8, 1.0])


def test_the_trace_program(clone):
    run_program("trace")
    assert len(Trace.load("run.npz").time) == 300
    assert "link_6 / ball" in (clone / "report.html").read_text()


def test_a_released_trace_gets_its_report(clone):
    assert main(["report", str(HERE.parent / "sim/data/trace_format_1.npz"), "-o", "old.html"]) == 0
    assert "link_6 / ball" in (clone / "old.html").read_text()


def test_the_cart_poles_files_make_a_filter(clone):
    for file in ("cart_pole", "manual_bands"):
        safety = SafetyFilter.from_urdf("urdf/cart_pole.urdf", f"config/{file}.yaml")
        assert safety.command_names == ["slider"]


def test_a_node_of_ones_own_and_the_others_have_their_topics_and_services(clone):
    pytest.importorskip("rclpy")
    from support.ros import START_PATIENCE, Network

    arguments = ["--ros-args", "--params-file", "config/arm.yaml", "-p", "urdf:=urdf/arm.urdf"]
    with Network(clone) as network:
        own = network.run([sys.executable, HERE / "programs/own_node.py", *arguments])
        for name in RELEASED["graph"].keys() - {"safety_filter"}:
            files = ["config/arm_path.yaml"] if name == "cartesian_nominal" else []
            network.start(name, files=files, ros_args=arguments[1:])
        node = network.probe.node
        queries = {
            "reads": node.get_subscriber_names_and_types_by_node,
            "writes": node.get_publisher_names_and_types_by_node,
            "serves": node.get_service_names_and_types_by_node,
        }

        def has(name, role, wanted):
            found = queries[role](name, "/") if name in node.get_node_names() else []
            return wanted.items() <= {(n[1:], kinds[0].rpartition("/")[2]) for n, kinds in found}

        network.probe.wait_until(lambda: "Ready" in own.output or not own.running, START_PATIENCE)
        for name, roles in RELEASED["graph"].items():
            for each in roles.items():
                network.probe.wait_until(lambda name=name, each=each: has(name, *each))
