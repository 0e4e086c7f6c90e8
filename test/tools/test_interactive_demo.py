"""`demo --interactive`: its simulation, its command, and its page under a mouse in Chromium."""

import re
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pinocchio as pin
import pytest

pytest.importorskip("viser")

from support.browser import CHROMIUM, FLAGS, PATIENCE

from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.tools.cli import main
from cbf_safety_filter.tools.demo.arm import ArmScene
from cbf_safety_filter.tools.demo.sandbox import Sandbox
from cbf_safety_filter.tools.demo.viewer import HANDLE, Viewer
from testbed.robots import PANDA, SHARE

WIDTH, HEIGHT = 800, 450


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("filtered", [True, False])
@pytest.mark.parametrize("moved", ["target", "ball"])
def test_the_tool_and_the_ball_meet_only_without_the_filter(moved, filtered):
    sandbox = Sandbox(ArmScene.shipped())
    judge, least = ContactJudge(sandbox.safety.robot, {}), np.inf
    sandbox.filtered = filtered
    if moved == "target":
        sandbox.target.translation = sandbox.ball_goal
    else:
        sandbox.ball_goal = sandbox.target.translation.copy()
    for _ in range(400):
        sandbox.step()
        judge.set_obstacles({"ball": sandbox.ball})
        least = min(least, judge.clearance(sandbox.plant.position))
    assert (least > 0.0) == filtered
    assert least < 0.05


def test_a_free_target_is_reached_in_position_and_rotation():
    sandbox = Sandbox(ArmScene.shipped())
    start = sandbox.target
    turned = pin.exp3(np.array([0.3, 0.0, 0.4])) @ start.rotation
    sandbox.target = pin.SE3(turned, start.translation + np.array([-0.1, 0.0, 0.2]))
    for _ in range(300):
        sandbox.step()
    origin, rotation, _ = sandbox.tool.at(sandbox.plant.position)
    assert origin == pytest.approx(sandbox.target.translation, abs=1e-3)
    assert rotation == pytest.approx(turned, abs=1e-2)


@pytest.mark.parametrize(
    "words", ["--interactive --cart-pole", "--interactive --port 70000", "--port 8080"]
)
def test_options_that_do_not_fit_are_refused(words, capsys):
    assert main(["demo", *words.split()]) == 1
    assert re.search("error: --(port|interactive)", capsys.readouterr().err)


def test_the_command_serves_your_own_arm_on_loopback_only():
    words = ["--urdf", PANDA.urdf, "--package-dir", str(SHARE), "--port", str(free_port())]
    command = [sys.executable, "-m", "cbf_safety_filter", "demo", "--interactive", *words]
    # A shell's background jobs start with SIGINT ignored, and would pass that on.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        try:
            line = next(line for line in process.stdout if line.startswith("Open"))
            port = int(re.search(r"http://127\.0\.0\.1:(\d+)", line)[1])
            tables = "".join(path.read_text() for path in Path("/proc/net").glob("tcp*"))
            assert re.findall(rf"(\w+):{port:04X} 0+:0000 0A", tables) == ["0100007F"]
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()


class Visit:
    """A page open on a viewer whose simulation runs only when it is told to."""

    def __init__(self, page, viewer, sandbox):
        self.page, self.viewer, self.sandbox = page, viewer, sandbox

    def until(self, condition):
        give_up = time.monotonic() + PATIENCE / 1000
        while not condition():
            assert time.monotonic() < give_up
            self.page.wait_for_timeout(100)
            self.viewer.advance(0.0)

    def shows(self, name, pattern):
        self.page.locator(f"#{name}", has_text=re.compile(pattern)).wait_for()

    def pixel(self, point):
        (client,) = self.viewer.server.get_clients().values()
        camera = client.camera
        x, y, z = pin.Quaternion(*map(float, camera.wxyz)).matrix().T @ (point - camera.position)
        focal = 0.5 * HEIGHT / np.tan(0.5 * camera.fov)
        return 0.5 * WIDTH + focal * x / z, 0.5 * HEIGHT + focal * y / z

    def drag(self, origin, axis, distance):
        """Take a handle by its arrow along `axis`."""
        grip = origin + 0.8 * HANDLE * self.sandbox.tool.reach * axis
        self.page.mouse.move(*self.pixel(grip))
        self.page.mouse.down()
        self.page.mouse.move(*self.pixel(grip + distance * axis), steps=2)
        self.page.mouse.up()


@pytest.fixture
def visit():
    if not CHROMIUM:
        pytest.skip("Chromium is not on the PATH")
    sandbox, trouble = Sandbox(ArmScene.shipped()), []
    viewer = Viewer(sandbox, free_port())
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=FLAGS, timeout=PATIENCE)
        page = browser.new_page(viewport={"width": WIDTH, "height": HEIGHT})
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: trouble.append(error.message))
        page.route(
            lambda url: not url.startswith(viewer.url),
            lambda route: (trouble.append(route.request.url), route.abort()),
        )
        page.goto(viewer.url)
        yield Visit(page, viewer, sandbox)
        browser.close()
    viewer.server.stop()
    assert trouble == []


def test_a_mouse_drags_the_target_and_the_ball_and_switches_the_filter(visit):
    page, viewer, sandbox = visit.page, visit.viewer, visit.sandbox
    visit.shows("status", "^ok$")
    page.screenshot()  # waits for the scene to be drawn
    start, ball = sandbox.target.copy(), sandbox.ball_goal.copy()
    across = np.eye(3)[1]
    distance = across @ (ball - start.translation)
    visit.drag(start.translation, across, distance)
    goal = start.translation + distance * across
    visit.until(lambda: np.allclose(sandbox.target.translation, goal, atol=0.02))
    viewer.advance(0.8)
    assert "/ ball" in sandbox.result.limiting
    visit.shows("limiting", "/ ball")
    gap = sandbox.safety.nearest(sandbox.plant.position).clearance
    visit.shows("clearance", f"^{1e3 * gap:.0f} mm")

    page.get_by_role("checkbox").uncheck()
    visit.until(lambda: not sandbox.filtered)
    viewer.advance(2.0)
    visit.shows("status", "off: CONTACT")

    page.get_by_role("checkbox").check()
    page.get_by_role("button", name="Reset").click()
    visit.until(lambda: np.allclose(sandbox.target.translation, start.translation))
    visit.shows("status", "^ok$")
    visit.drag(ball, np.eye(3)[2], 0.2)
    visit.until(lambda: abs(sandbox.ball_goal[2] - ball[2] - 0.2) < 0.02)
    viewer.advance(3.0)
    assert sandbox.ball.position == pytest.approx(sandbox.ball_goal, abs=0.005)
