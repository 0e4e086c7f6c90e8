"""`cbf-safety-filter check`, as a user runs it."""

import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from matplotlib.image import imread
from support.urdfs import ball, joint, link, one_link, shape, urdf

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import LagPlant
from cbf_safety_filter.tools.cli import main
from testbed.robots import PANDA, SHARE

ARM, ARM_PARAMETERS = share_path("urdf/arm.urdf"), share_path("config/arm.yaml")


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(["check", *map(str, words)]) == status
        out, err = capsys.readouterr()
        assert (out if status else err) == ""
        return err if status else out

    return run


def save(name, content):
    text = content if isinstance(content, str) else yaml.safe_dump(content)
    Path(name).write_text(text, encoding="utf-8")
    return name


def rows(text, first_word):
    return [line.split()[1:] for line in text.splitlines() if line.split()[:1] == [first_word]]


def test_a_panda_is_described(check):
    parameters = save("panda.yaml", {"joints": PANDA.joints, "srdf": PANDA.srdf})
    text = check(PANDA.urdf, "--params", parameters, "--package-dir", SHARE)
    assert rows(text, "panda_joint4")[0] == [
        "revolute",
        "-3.072",
        "-0.0698",
        "2.175",
        "10",
        "none",
        "87",
    ]
    count, stand_off = rows(text, "panda_link3")[0]
    assert int(count) == 1 and float(stand_off) < 0.5
    assert "Followed, not commanded: panda_finger_joint1" in text
    assert "panda_finger_joint2 mimics panda_finger_joint1" in text
    assert "Left out, adjacent:\n    panda_link0 / panda_link1\n" in text
    assert "Left out, SRDF (Never):" in text
    assert "There are no 'obstacles'" in text and "'servo.time_constant'" in text
    assert "'panda' is usable. Joints: 7" in text


def test_the_stopping_distance_covers_a_simulated_stop(check):
    source = save("rod.urdf", one_link(ball("0.5 0 0")))
    parameters = {"servo": {"time_constant": 0.1, "delay": 0.04}}
    text = check(source, "--params", save("rod.yaml", parameters))
    angle, distance = map(float, rows(text, "turn")[1][:2])
    safety = SafetyFilter.from_urdf(source, parameters)
    plant = LagPlant(safety.robot, [-2.0], [2.0], 0.04, time_constant=0.1)
    travel = simulate(safety, plant, lambda *_: np.zeros(1), 1.5).path[-1, 0] + 2.0
    assert travel <= angle < 1.5 * travel
    assert distance == pytest.approx(0.5 * angle, rel=0.01)


def test_the_pose_is_measured_against_the_obstacles(check):
    post = {"type": "sphere", "position": [0.0, 0.61, 0.0], "radius": 0.05}
    source = save("rod.urdf", one_link(ball("0.5 0 0")))
    words = [source, "--params", save("rod.yaml", {"obstacles": {"post": post}}), "--position"]
    near, far = check(*words, np.pi / 2), check(*words, -np.pi / 2)
    assert "arm / post, 10 mm" in near and "Inside the margin at [1.57]: arm / post." in near
    assert "arm / post, 1010 mm" in far and "Inside the margin" not in far


def test_a_robot_with_no_speed_limit_or_shape_is_usable_with_warnings(check):
    text = check(save("bare.urdf", one_link().replace(' velocity="2"', "")), "--picture", "a.svg")
    assert "No speed limit for turn" in text and "No collision geometry" in text


def test_a_robot_with_a_passive_joint(check):
    words = [share_path("urdf/cart_pole.urdf"), "--params", share_path("config/cart_pole.yaml")]
    text = check(*words, "--starter", "pole.yaml")
    assert re.search(r"continuous .* passive\n", text) and "Stopping distance" not in text
    assert load_parameters("pole.yaml").bands == load_parameters(words[-1]).bands


def test_the_picture_shows_grey_meshes_and_coloured_pieces(check):
    check(ARM, "--picture", "my arm.png")
    front = imread("my arm.png")[60:520, 120:720, :3]
    colour, shade = np.ptp(front, axis=2), front.mean(axis=2)
    assert np.mean(colour > 0.05) > 0.01
    assert np.mean((colour < 0.01) & (shade > 0.3) & (shade < 0.9)) > 0.01


def test_the_starter_file_loads_as_it_is_and_with_its_examples(check):
    check(ARM, "--starter", "arm.yaml")
    plain = SafetyFilter.from_urdf(ARM, "arm.yaml")
    assert plain.parameters.joints == tuple(f"joint_{number}" for number in range(1, 7))
    assert plain.obstacles == {}

    text = Path("arm.yaml").read_text()
    assert "# Clearance to keep, m.\n    margin: 0.02\n" in text
    save("joint_limits.yaml", {"joint_limits": {"joint_1": {"max_jerk": 500}}})
    full = SafetyFilter.from_urdf(ARM, save("full.yaml", re.sub(r"(?m)^## ", "", text)))
    assert list(full.obstacles) == ["floor", "crate"]
    assert "payload" in full.shapes.hulls


def test_the_starter_file_keeps_the_given_parameters(check):
    check(ARM, "--params", ARM_PARAMETERS, "--starter", "arm.yaml")
    expected = dataclasses.replace(load_parameters(ARM_PARAMETERS), urdf=str(ARM))
    assert load_parameters("arm.yaml") == expected


def test_awkward_names_and_paths_survive_the_starter_file_and_the_picture(check, tmp_path):
    names = ["on", "1", "a: #b", "größe", "null"]
    links = [link(f"$\\{k}$", ball(f"0 0 {k}")) for k in range(len(names) + 1)]
    joints = [joint(name, f"$\\{k}$", f"$\\{k + 1}$") for k, name in enumerate(names)]
    source = save("my #1 arm.urdf", urdf(*links, *joints))
    check(source, "--package-dir", "my packages", "--starter", "a.yaml", "--picture", "a.png")
    parameters = load_parameters("a.yaml")
    assert parameters.joints == tuple(names)
    assert parameters.urdf == str(tmp_path / source)
    assert parameters.package_dirs == (str(tmp_path / "my packages"),)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["lost.urdf"], "Cannot read .*lost.urdf"),
        (["."], "Cannot read"),
        (["meshless.urdf"], "package://arm/lost.stl.*--package-dir"),
        (["massless.urdf"], "no usable inertia for arm.*kinematic"),
        (["good.urdf", "--params", "typo.yaml"], "Did you mean 'obstacles'"),
        (["good.urdf", "--position", "1", "2"], "one number for each of: turn"),
        (["good.urdf", "--picture", "a.txt"], "must end in"),
        (["good.urdf", "--picture", "lost/a.png"], "lost/a.png"),
        (["good.urdf", "--starter", "typo.yaml"], "exists already"),
    ],
)
def test_what_cannot_be_done_gets_one_line(check, words, message):
    save("good.urdf", one_link(ball()))
    save("meshless.urdf", one_link(shape('<mesh filename="package://arm/lost.stl"/>')))
    save("massless.urdf", urdf(link("a"), link("arm", inertial=""), joint("turn", "a", "arm")))
    save("typo.yaml", "obstacels: {}")
    assert re.fullmatch(f"cbf-safety-filter: error: .*{message}.*\n", check(*words, status=1))
    assert Path("typo.yaml").read_text() == "obstacels: {}"


def test_as_a_process_it_says_each_warning_once():
    command = [sys.executable, "-m", "cbf_safety_filter", "check", ARM]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == "" and done.stdout.count("is assumed") == 1


def test_xacro_arguments_may_stand_anywhere_and_reach_the_starter(check):
    source = save("arm.xacro", one_link(ball()).replace('"turn"', '"$(arg prefix)turn"'))
    assert "needs the argument 'prefix'" in check(source, status=1)
    assert "my_turn" in check(source, "--starter", "a.yaml", "prefix:=my_")
    assert SafetyFilter.from_urdf(source, "a.yaml").joint_names == ["my_turn"]


def test_the_starter_leaves_a_gripper_out(check):
    check(PANDA.urdf, "--package-dir", SHARE, "--starter", "panda.yaml")
    assert load_parameters("panda.yaml").joints == tuple(PANDA.joints)


def test_the_starter_of_a_urdf_without_inertias_is_kinematic(check):
    source = urdf(link("a"), link("arm", ball(), inertial=""), joint("turn", "a", "arm"))
    assert "no usable inertia for arm" in check(save("a.urdf", source), "--starter", "a.yaml")
    assert SafetyFilter.from_urdf("a.urdf", "a.yaml").parameters.mode == "kinematic"
    assert "inertia for arm" in Path("a.yaml").read_text()


def test_a_misplaced_key_is_among_the_warnings(check):
    parameters = save("a.yaml", {"/**": {"ros__parameters": {"delay": 0.2}}})
    assert "does not read 'delay'" in check(
        save("a.urdf", one_link(ball())), "--params", parameters
    )


def test_a_scene_is_counted_and_stays_a_file_in_the_starter(check):
    save("a.scene", "cell\n* post\n1\nsphere\n0.1\n1 0 0\n0 0 0 1\n0 0 0 0\n.\n")
    words = save("a.urdf", one_link(ball())), "--params", save("a.yaml", {"scene": "a.scene"})
    assert "1 sphere" in check(*words, "--starter", "b.yaml")
    starter = load_parameters("b.yaml")
    assert Path(starter.scene).samefile("a.scene") and not starter.obstacles
