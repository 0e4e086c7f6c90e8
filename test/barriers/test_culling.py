"""The broad phase and the dropping of rows change the time taken, and nothing else."""

import numpy as np
import pytest

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.sim.loop import simulate
from testbed.campaign.episodes import Campaign, draw_episode

MOVING = {"type": "sphere", "position": [0.9, 0.3, 0.6], "radius": 0.1, "velocity": [-0.4, 0, 0]}


@pytest.mark.parametrize("mode", ["energy", "total_energy", "kinematic"])
@pytest.mark.parametrize("number", range(4))
def test_culling_never_changes_the_command(number, mode):
    episode = draw_episode(Campaign(overrides={"rate": 100.0, "mode": mode}), number)
    arm = episode.arm
    culled, whole = (
        SafetyFilter.from_urdf(arm.urdf, episode.parameters, arm.package_dirs) for _ in range(2)
    )
    whole.barriers.cull = False
    for safety in (culled, whole):
        safety.set_obstacle("moving", MOVING, t=0.0)
    # Both remember the same commands, or differences in the last bit would grow.
    rates, send, send_whole = [], culled._actuation.send, whole._actuation.send
    culled._actuation.send = lambda rate: rates.append(rate.copy()) or send(rate)
    chosen = []
    whole._actuation.send = lambda rate: chosen.append(rate) or send_whole(rates[len(chosen) - 1])
    trace = simulate(culled, episode.new_plant(), episode.nominal, 2.0).trace
    states = zip(trace.position, trace.velocity, trace.nominal, trace.time, strict=True)
    results = [whole.step(*state) for state in states]
    assert np.abs(np.subtract(chosen, rates)).max() < 1e-7
    assert [result.clearance for result in results] == pytest.approx(trace.clearance, abs=1e-12)
    assert sum(status not in ("ok", "limited") for status in trace.status) > 20
