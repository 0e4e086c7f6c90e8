import numpy as np
import pytest

from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.supervision.state_rate import StateRateMonitor
from cbf_safety_filter.supervision.timing import (
    Pacer,
    SimulatedTime,
    state_timeout,
    watchdog_timeout,
)


@pytest.mark.parametrize(
    ("rate", "state", "watchdog"), [(1000, 0.1, 0.07), (100, 0.1, 0.07), (10, 0.3, 0.3)]
)
def test_default_timeouts(rate, state, watchdog):
    parameters = load_parameters({"rate": rate})
    assert (state_timeout(parameters), watchdog_timeout(parameters)) == (state, watchdog)


def test_the_pacer_passes_every_event_of_a_jittery_stream_at_its_rate():
    times = np.arange(1000) / 100 + np.random.default_rng(0).uniform(-0.003, 0.003, 1000)
    assert all(map(Pacer(100.0).admit, times))


@pytest.mark.parametrize("rate", [125, 500, 1000])
def test_the_pacer_thins_a_faster_stream_to_its_rate(rate):
    passed = sum(map(Pacer(100.0).admit, np.arange(10 * rate) / rate))
    assert passed == pytest.approx(1000, abs=2)


def test_simulated_time_counts_a_jump_either_way_as_one_period():
    clock, times = SimulatedTime(100.0), []
    for now, reading in enumerate([7.0, 7.02, 0.0, 0.03, 900.0, 900.01]):
        clock.read(reading, now)
        times.append(clock.t)
    assert np.diff(times) == pytest.approx([0.02, 0.01, 0.03, 0.01, 0.01])


def test_simulated_time_fills_in_between_the_ticks_of_a_coarse_clock():
    clock, times = SimulatedTime(100.0), []
    for tick in range(50):
        clock.read(tick // 5 * 0.05, tick * 0.01)
        times.append(clock.t)
    assert np.diff(times) == pytest.approx(0.01)


@pytest.mark.parametrize(("actual", "is_slow"), [(30, True), (90, False), (500, False)])
def test_slow_states_are_found(actual, is_slow):
    monitor = StateRateMonitor(100.0)
    for t in np.arange(0.0, 3.0, 0.5):
        monitor.check(t, round(actual * t))
    assert monitor.measured == pytest.approx(actual)
    assert (f"at {actual} Hz" in monitor.finding()) == is_slow
