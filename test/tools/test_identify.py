"""`identify` on bags of the simulated plants."""

import dataclasses
import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import yaml

pytest.importorskip("rosbags")

from support.bags import COMMANDS, EPOCH, array, joint_state, message, write_bag

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.plants import IdealPlant, LagPlant, PositionPlant, ServoPlant
from cbf_safety_filter.tools.bags import Signal
from cbf_safety_filter.tools.cli import main
from cbf_safety_filter.tools.identify.fit import lagged

URDF, CONFIG = share_path("urdf/arm.urdf"), share_path("config/arm.yaml")
PARAMETERS = load_parameters(CONFIG)
ROBOT = Robot.load(URDF, PARAMETERS)
NAMES = ROBOT.joint_names
GAIN = np.array(PARAMETERS.servo.gain)
START = np.array([0.0, -0.5, 1.0, 0.0, 0.7, 0.0])
LAGS = np.array([0.12, 0.09, 0.06, 0.04, 0.03, 0.02])
DELAY = 0.023


def steps(scale=1.0):
    table = np.random.default_rng(0).uniform(-0.6, 0.6, (100, 6)) * scale
    return lambda t: table[int(t / 0.4)] * (-1) ** int(t / 0.2)


def record(plant, command, names=NAMES, duration=10.0, stamps=True, velocities=True):
    """Drive a plant at 100 Hz; record it with sensor noise and a recorder that is late at times."""
    rng = np.random.default_rng(1)
    records = []
    for _ in range(round(duration * 100)):
        t, wish = plant.time, command(plant.time)
        position = plant.position + rng.normal(0.0, 5e-5, 6)
        velocity = plant.velocity + rng.normal(0.0, 0.01, 6) if velocities else []
        state = joint_state(EPOCH + t if stamps else 0.0, names, position, velocity)
        records.append((t + rng.exponential(2e-4), "/joint_states", state))
        records.append((t + rng.exponential(2e-4), COMMANDS, array(wish)))
        plant.send(wish)
        plant.advance(0.01)
    return records


def lag_plant():
    return LagPlant(ROBOT, START, delay=DELAY, time_constant=LAGS)


@pytest.fixture
def identify(tmp_path, capsys):
    """Run the command; return the table's numbers by column, the parameters and the text."""

    def run(bag, *options):
        status = main(["identify", str(bag), *map(str, options)])
        text, errors = capsys.readouterr()
        assert status == 0, errors
        (tmp_path / "servo.yaml").write_text(text)
        parameters = load_parameters(tmp_path / "servo.yaml")
        header, *rows = (re.split(r"\s{3,}", line) for line in text.splitlines()[:7])
        cells = [[re.search(r"[\d.]+(e.\d+)?", cell)[0] for cell in row[1:7]] for row in rows]
        return dict(zip(header[1:7], np.array(cells, float).T, strict=True)), parameters, text

    return run


@pytest.fixture
def refusal(tmp_path, capsys):
    """Return the one line with which the command refuses these records."""

    def run(records, *options):
        assert main(["identify", str(write_bag(tmp_path / "bag", records)), *options]) == 1
        text, errors = capsys.readouterr()
        assert text == ""
        assert errors.count("\n") == 1
        return errors

    return run


@pytest.fixture(scope="module")
def servo_bag(tmp_path_factory):
    plant = ServoPlant(ROBOT, START, delay=DELAY, gain=GAIN)
    return write_bag(tmp_path_factory.mktemp("servo") / "bag", record(plant, steps()))


def assert_recovers_lags(table, parameters):
    np.testing.assert_allclose(table["delay, ms"], DELAY * 1e3, rtol=0.1)
    np.testing.assert_allclose(table["lag, ms"], LAGS * 1e3, rtol=0.1)
    np.testing.assert_allclose(table["gain"], 1.0, rtol=0.02)
    assert DELAY < parameters.servo.delay < DELAY + 0.015
    assert np.all(
        (parameters.servo.time_constant > LAGS) & (parameters.servo.time_constant < 1.4 * LAGS)
    )


def test_lagged_agrees_with_the_plant():
    plant, command = lag_plant(), steps()
    time, velocities = np.arange(300) * 0.01 + 1e-6, []
    for t in time:
        velocities.append(plant.velocity[3])
        plant.send(command(t))
        plant.advance(0.01)
    signal = Signal(np.append(-1.0, time), np.array([0.0] + [command(t)[3] for t in time]))
    np.testing.assert_allclose(lagged(signal, LAGS[3], time - DELAY), velocities, atol=1e-9)


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_recovers_lags_under_noise(identify, tmp_path, storage):
    table, parameters, _ = identify(
        write_bag(tmp_path / "bag", record(lag_plant(), steps()), storage)
    )
    assert_recovers_lags(table, parameters)


def test_reads_a_bag_without_type_definitions(identify, tmp_path):
    bag = write_bag(tmp_path / "bag", record(lag_plant(), steps()), "sqlite3")
    with closing(sqlite3.connect(bag / "bag.db3")) as database:  # as Humble writes it
        database.executescript(
            "DROP TABLE message_definitions; DROP TABLE metadata; UPDATE schema SET "
            "schema_version = 3; ALTER TABLE topics DROP COLUMN type_description_hash;"
        )
    metadata = yaml.safe_load((bag / "metadata.yaml").read_text())
    for topic in metadata["rosbag2_bagfile_information"]["topics_with_message_count"]:
        del topic["topic_metadata"]["type_description_hash"]
    (bag / "metadata.yaml").write_text(yaml.safe_dump(metadata))
    assert_recovers_lags(*identify(bag)[:2])


@pytest.mark.parametrize("lacking", ["stamps", "velocities"])
def test_copes_with_incomplete_states(identify, tmp_path, lacking):
    records = record(lag_plant(), steps(), **{lacking: False})
    assert_recovers_lags(*identify(write_bag(tmp_path / "bag", records))[:2])


def test_ignores_commands_that_a_controller_drops_and_other_joints(identify, tmp_path):
    records = record(lag_plant(), steps())
    for t in np.arange(0.005, 10.0, 0.1):
        records.append((t, COMMANDS, array([np.nan] * 6)))
        records.append((t, COMMANDS, array([])))
        records.append((t, "/joint_states", joint_state(0.0, ["finger"], [0.02], [np.nan])))
    assert_recovers_lags(*identify(write_bag(tmp_path / "bag", records))[:2])


def test_recovers_the_torque_servo(identify, servo_bag):
    table, parameters, _ = identify(servo_bag, "--urdf", URDF, "--params", CONFIG)
    np.testing.assert_allclose(table["K_vel"], GAIN, rtol=0.1)
    np.testing.assert_allclose(table["delay, ms"], DELAY * 1e3, rtol=0.1)
    assert np.all((parameters.servo.gain < GAIN) & (parameters.servo.gain > 0.7 * GAIN))
    assert parameters.servo.rotor_inertia == PARAMETERS.servo.rotor_inertia
    assert parameters.servo.gravity_compensated


def test_an_unknown_rotor_inertia_still_gives_a_slower_servo(identify, servo_bag):
    table, parameters, text = identify(servo_bag, "--urdf", URDF)
    np.testing.assert_allclose(table["K_vel"][2:5], GAIN[2:5], rtol=0.1)  # the loaded joints
    declared = Robot.load(URDF, parameters)
    for position in np.random.default_rng(2).uniform(-2.0, 2.0, (20, 6)):
        lags = declared.inertia(position).diagonal() / parameters.servo.gain
        assert np.all(lags > ROBOT.inertia(position).diagonal() / GAIN)
    assert "rotor inertia" in text


def test_finds_each_joints_own_lag_in_a_coupled_arm_without_its_urdf(identify, servo_bag):
    table, parameters, _ = identify(servo_bag)
    lags = ROBOT.inertia(START).diagonal() / GAIN
    np.testing.assert_allclose(table["delay, ms"], DELAY * 1e3, rtol=0.1)
    np.testing.assert_allclose(table["lag, ms"], lags * 1e3, rtol=0.1)
    assert np.all(parameters.servo.time_constant > lags)


def test_detects_a_servo_that_sags_from_the_recorded_urdf(identify, tmp_path):
    bare = dataclasses.replace(PARAMETERS, servo=type(PARAMETERS.servo)())
    gain = np.array([40.0, 200.0, 80.0, 5.0, 5.0, 0.05])
    plant = ServoPlant(
        Robot.load(URDF, bare), START, delay=DELAY, gain=gain, gravity_compensated=False
    )
    records = record(plant, steps())
    records.append((0.0, "/robot_description", message("std_msgs/String", data=URDF.read_text())))
    table, parameters, _ = identify(write_bag(tmp_path / "bag", records))
    assert not parameters.servo.gravity_compensated
    np.testing.assert_allclose(table["K_vel"][:3], gain[:3], rtol=0.1)


def test_a_stiff_arm_gets_a_lag_even_with_a_urdf(identify, tmp_path):
    bag = write_bag(tmp_path / "bag", record(lag_plant(), steps()))
    assert_recovers_lags(*identify(bag, "--urdf", URDF, "--params", CONFIG)[:2])


@pytest.mark.parametrize("options", [(), ("--urdf", URDF)])
def test_mock_hardware_has_delay_and_no_lag(identify, tmp_path, options):
    bag = write_bag(tmp_path / "bag", record(IdealPlant(ROBOT, START, delay=DELAY), steps()))
    table, parameters, _ = identify(bag, *options)
    assert np.all(table["lag, ms"] < 5.0)
    assert DELAY < parameters.servo.delay < DELAY + 0.025


def test_infers_a_command_order_that_is_not_alphabetical_and_says_so(identify, tmp_path):
    names = ["pan", "lift", "elbow", "wrist_1", "wrist_2", "wrist_3"]
    bag = write_bag(tmp_path / "bag", record(lag_plant(), steps(), names))
    table, parameters, text = identify(bag)
    assert list(parameters.joints) == names
    assert "inferred" in text
    assert_recovers_lags(table, parameters)
    assert "inferred" not in identify(bag, "--joints", *names)[2]


def test_refuses_to_guess_between_joints_that_move_alike(refusal):
    command = steps()
    plant = LagPlant(ROBOT, START, delay=DELAY, time_constant=0.05)
    errors = refusal(record(plant, lambda t: command(t)[[0, 0, 2, 3, 4, 5]]))
    assert all(word in errors for word in ("joint_1", "joint_2", "--joints"))


def test_refuses_an_order_that_the_motion_contradicts(refusal):
    errors = refusal(record(lag_plant(), steps()), "--joints", NAMES[1], NAMES[0], *NAMES[2:])
    assert f"in the order {', '.join(NAMES)}" in errors


@pytest.mark.parametrize(
    ("command", "duration", "named"),
    [
        (lambda t: np.zeros(6), 4.0, "joint_1"),
        (lambda t: np.full(6, 0.2), 4.0, "joint_1"),
        (steps(np.array([1, 1, 1, 0, 1, 1])), 4.0, "joint_4"),
        (steps(0.04), 4.0, "noise"),
        (steps(), 1.0, "too few states"),
    ],
)
def test_refuses_too_little_motion(refusal, command, duration, named):
    errors = refusal(record(lag_plant(), command, duration=duration), "--joints", *NAMES)
    assert "Too little motion" in errors
    assert named in errors


def test_refuses_an_arm_that_ignores_its_commands(refusal):
    plant = LagPlant(ROBOT, START, delay=100.0, time_constant=0.05)
    assert "active" in refusal(record(plant, steps(), duration=4.0), "--joints", *NAMES)


def test_refuses_motion_too_smooth_to_show_the_delay(refusal):
    records = record(lag_plant(), lambda t: np.full(6, 0.3 * np.sin(0.7 * t)))
    assert "too smooth" in refusal(records, "--joints", *NAMES)


@pytest.mark.parametrize("rate", [30, 100])
def test_a_position_servo_is_found_from_a_sagging_12_bit_encoder(identify, tmp_path, rate):
    plant, count = PositionPlant(ROBOT, START, delay=DELAY, time_constant=LAGS + 0.03), np.pi / 2048
    records, step = [], steps(0.3)
    for _ in range(12 * rate):
        t, target = plant.time, START + step(plant.time)
        position = count * np.round((plant.position - 0.02) / count)
        records.append((t, "/joint_states", joint_state(EPOCH + t, NAMES, position, [])))
        records.append((t, "/forward_position_controller/commands", array(target)))
        plant.send(target)
        plant.advance(1 / rate)
    table, parameters, _ = identify(write_bag(tmp_path / "bag", records))
    assert parameters.command_interface == "position" and list(parameters.joints) == NAMES
    assert table["lag, ms"] == pytest.approx(1e3 * (LAGS + 0.03), rel=0.1)
    assert DELAY < parameters.servo.delay < DELAY + 0.01 + 1 / rate
    assert (np.array(parameters.servo.time_constant) > LAGS + 0.03).all()
