"""`cbf-safety-filter demo`: the real nodes on a simulated robot, without the filter and with it."""

import argparse
import contextlib
import dataclasses
from pathlib import Path

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.tools.demo.arm import ArmScene
from cbf_safety_filter.tools.demo.cart_pole import CartPoleScene
from cbf_safety_filter.tools.demo.pick import PickScene
from cbf_safety_filter.tools.demo.scene import Scene
from cbf_safety_filter.tools.demo.staging import stage
from cbf_safety_filter.tools.robot_options import (
    add_robot_options,
    suited_to_robot,
    with_robot_options,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    robot = parser.add_mutually_exclusive_group()
    robot.add_argument(
        "task", nargs="?", choices=["pick"], help="move a part along a shelf seen by a camera"
    )
    robot.add_argument("--cart-pole", action="store_true", help="run the paper's cart-pole")
    robot.add_argument("--urdf", metavar="FILE", help="run your own arm, from a URDF or xacro")
    parser.add_argument("--params", metavar="FILE", help="your arm's parameter file")
    add_robot_options(parser)
    parser.add_argument(
        "--interactive", action="store_true", help="drive the arm yourself, in a browser"
    )
    parser.add_argument(
        "--port", type=int, help="of the interactive page (default: 8080, or the next free one)"
    )
    parser.add_argument(
        "--output", metavar="DIR", type=Path, help="where to write (default: out/demo/ROBOT)"
    )


def run(arguments: argparse.Namespace) -> int:
    """Run both halves and judge them. Return 0 only if the filtered one went well."""
    if not arguments.urdf and (arguments.params or arguments.package_dir or arguments.xacro_args):
        raise ParameterError(
            "--params, --package-dir and name:=value describe your own arm: add --urdf."
        )
    if arguments.interactive:
        return _interact(arguments)
    if arguments.port is not None:
        raise ParameterError("--port is that of the interactive page: add --interactive.")
    # Imported here, so that `--help` needs neither ROS nor plotly.
    from cbf_safety_filter.tools.demo.recording import record
    from cbf_safety_filter.tools.report import write_report

    scene = _scene(arguments)
    folder = arguments.output or Path("out", "demo", scene.name)
    folder.mkdir(parents=True, exist_ok=True)
    print(scene.story, flush=True)

    unfiltered, filtered = (record(scene, folder, on) for on in (False, True))
    unfiltered.save(folder / "unfiltered.npz")
    filtered.save(folder / "filtered.npz")
    verdict = scene.judge(filtered)
    print(f"\nWithout the filter: {scene.judge(unfiltered).summary}")
    print(f"With the filter:    {verdict.summary}\n", flush=True)

    scene.draw(unfiltered, filtered).savefig(folder / "plot.png")
    write_report(filtered, folder / "report.html", f"Demo: {scene.name}")
    print(f"Plot:   {folder / 'plot.png'}\nReport: {folder / 'report.html'}")
    if not verdict.passed:
        print(f"The filtered run FAILED. The nodes' logs are in {folder / 'logs'}.")
    return 0 if verdict.passed else 1


def _interact(arguments: argparse.Namespace) -> int:
    if arguments.cart_pole or arguments.output:
        raise ParameterError("--interactive drives an arm, and writes nothing to --output.")
    if arguments.task:
        raise ParameterError("`demo pick` runs by itself: drop --interactive.")
    port = 8080 if arguments.port is None else arguments.port
    if not 0 < port < 2**16:
        raise ParameterError(f"--port must be from 1 to 65535, not {port}.")
    from cbf_safety_filter.tools.demo.sandbox import Sandbox
    from cbf_safety_filter.tools.demo.viewer import Viewer

    viewer = Viewer(Sandbox(_arm_scene(arguments)), port)
    print(f"Open {viewer.url} in a browser on this machine. Ctrl-C ends the demo.", flush=True)
    with contextlib.suppress(KeyboardInterrupt):
        viewer.run()
    return 0


def _scene(arguments: argparse.Namespace) -> Scene:
    if arguments.task:
        return PickScene()
    return CartPoleScene() if arguments.cart_pole else _arm_scene(arguments)


def _arm_scene(arguments: argparse.Namespace) -> ArmScene:
    if not arguments.urdf:
        return ArmScene.shipped()
    given = with_robot_options(arguments, load_parameters(arguments.params))
    if given.command_interface == "position" and arguments.interactive:
        given = dataclasses.replace(given, command_interface="velocity")
    return stage(given if arguments.params else suited_to_robot(given))
