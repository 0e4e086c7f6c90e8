"""Each joint may be faster than declared by a factor of its own."""

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, plane_at

from cbf_safety_filter.sim.loop import simulate


@pytest.mark.parametrize("ending", ["reverse", "brake"])
@pytest.mark.parametrize("fast", [[0], [1], [2], [0, 1, 3, 4, 5]], ids=str)
@pytest.mark.parametrize("along", [(0.0, 0.0, 1.0), (0.0, 1.0, 0.0), (0.0, 0.0, -1.0)], ids=str)
def test_stopping_a_fast_slide_does_not_cut_into_the_wall(along, fast, ending):
    wall = {"wall": plane_at(DEMO_ARM, (-1.0, 0.0, 0.0), 0.05)}
    lags = np.full(6, 0.15)
    rig = Rig(DEMO_ARM, "lag", {"time_constant": list(lags)}, obstacles=wall)
    lags[fast] = 0.01
    real = Rig(DEMO_ARM, "lag", {"time_constant": list(lags)})

    def wish(tip, t):
        if t > 1.2 and ending == "brake":
            return np.zeros(3)
        return [0.3, 0.0, 0.0] + 0.8 * np.array(along) * (0 if t < 0.6 else 1 if t < 1.2 else -1)

    run, twin = (
        simulate(rig.safety, real.plant(), rig.tip_mover(wish), 2.2, filtered=filtered)
        for filtered in (True, False)
    )
    rig.assert_only_the_twin_touches(run, twin)
