"""The manual's programs and commands work as they are printed.

A page's Python blocks run as one program, and its `cbf-safety-filter` lines as one script, in a
folder with the files that a reader would have. `<!-- not run: why -->` before a block leaves it
out; its commands are then still checked for options that do not exist.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from support.traces import SAMPLE

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.sim.plants import ServoPlant
from cbf_safety_filter.tools import cli
from cbf_safety_filter.tools.demo.processes import isolate

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run: [^\n]+ -->\n+)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
TOOL = "cbf-safety-filter"
THROUGH_ROS = "ros2 run cbf_safety_filter "
# Long or endless, and run as they are by test/tools and test/released.
RUN_ELSEWHERE = re.compile(rf"{TOOL} (paper|demo(?! --urdf)|.*--interactive)|nodes\.runtime")


class Block(NamedTuple):
    is_run: bool
    language: str
    text: str


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [Block(not excuse, language, text) for excuse, language, text in found]


def lines(page, only_run=False):
    shell = (b for b in blocks(page) if b.language in ("sh", "bash") and b.is_run >= only_run)
    text = "".join(block.text for block in shell).replace("\\\n", " ")
    return [line.replace(THROUGH_ROS + TOOL, TOOL) for line in text.splitlines()]


def program(page):
    texts = [b.text for b in blocks(page) if b.language == "python" and b.is_run]
    return "\n".join(text for text in texts if not RUN_ELSEWHERE.search(text))


def script(page):
    ours = [line for line in lines(page, True) if re.match(rf"{TOOL} |[A-Z]+=\S", line)]
    return "\n".join(line for line in ours if not RUN_ELSEWHERE.search(line))


def pages(has):
    return pytest.mark.parametrize("page", [*filter(has, PAGES)], ids=lambda page: page.stem)


@pytest.fixture
def run(tmp_path):
    for folder in ("config", "urdf"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "urdf/arm.urdf", tmp_path / "my_arm.urdf")
    shutil.copy(ROOT / "config/arm.yaml", tmp_path / "my_arm.yaml")
    (tmp_path / "out/demo/arm").mkdir(parents=True)
    shutil.copy(SAMPLE, tmp_path / "out/demo/arm/filtered.npz")
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "VIRTUAL_ENV": sys.prefix}
    isolate(environment)

    def in_the_folder(*words):
        done = subprocess.run(
            words, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=280
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert "internal_error" not in done.stdout

    return in_the_folder


def write_bags(folder):
    """Record the demo arm while every joint is jogged back and forth."""
    pytest.importorskip("rosbags")
    from support import bags

    safety = SafetyFilter.from_urdf(folder / "my_arm.urdf", ROOT / "config/arm.yaml")
    start, gain = [0.0, -0.5, 1.0, 0.0, 0.7, 0.0], safety.parameters.servo.gain
    plant, records = ServoPlant(safety.robot, start, delay=0.02, gain=gain), []
    for wish in np.random.default_rng(0).uniform(-0.5, 0.5, (20, 6)).repeat(20, axis=0):
        t = plant.time
        state = bags.joint_state(bags.EPOCH + t, safety.joint_names, plant.position, plant.velocity)
        records += [(t, "/joint_states", state), (t, bags.COMMANDS, bags.array(wish))]
        plant.send(wish)
        plant.advance(0.01)
    for name in ("servo_bag", "run_bag"):
        bags.write_bag(folder / name, records)


@pages(program)
def test_the_programs_run(page, run):
    run(sys.executable, "-c", program(page))


@pages(script)
def test_the_commands_run(page, run, tmp_path):
    commands = script(page)
    if "--starter my_arm.yaml" in commands:
        (tmp_path / "my_arm.yaml").unlink()
    if "_bag" in commands:
        write_bags(tmp_path)
    if " demo" in commands:
        pytest.importorskip("rclpy")
    tool = f'{TOOL}() {{ {shlex.quote(sys.executable)} -m cbf_safety_filter "$@"; }}\n'
    run("bash", "-ec", tool + commands)


@pages(lines)
def test_options_launch_arguments_and_make_targets_exist(page):
    launch = ROOT / "launch"
    for line in lines(page):
        if line.startswith(TOOL):
            cli._parse(shlex.split(line, comments=True)[1:])
        elif found := re.match(r"ros2 launch cbf_safety_filter (\S+)(.*)", line):
            text = (launch / found[1]).read_text() + (
                launch / "safety_filter.launch.py"
            ).read_text()
            for word in shlex.split(found[2], comments=True):
                assert f'"{word.partition(":=")[0]}"' in text, line
        elif found := re.match(r"make (?:-C \S+ )?([\w-]+)", line):
            assert f"\n{found[1]}:" in (ROOT / "Makefile").read_text(), line


@pages(lambda page: page.parent == ROOT)
def test_links_from_outside_the_site_lead_somewhere(page):
    """`make docs` checks those inside it."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = ROOT / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
