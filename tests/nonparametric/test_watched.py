"""The Aalen–Johansen estimate on a cycle, and restricted means, by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_ms as ms

from support import frame_of, shared

EDGES = [(0, 1), (1, 0), (1, 2)]
ROWS = frame_of(
    [(0, 0), (1, 1), (3, 0), (5, 0)], [(0, 0), (2, 1), (4, 2)], [(0, 0), (1.5, 0)], [(0, 0), (5, 0)]
)
#: From times 0, 1, 2, 3 and 4. At 1 four are at risk, at 2 and 3 two, and at 4 one.
STEPS = np.array([[16, 0, 0], [12, 4, 0], [6, 10, 0], [11, 5, 0], [11, 0, 5]]) / 16


def test_a_cycle_whose_moves_are_all_seen():
    estimate = ms.npmle(EDGES, ms.Panel(ROWS, obstype="continuous"), bootstrap=20, seed=1)
    assert_allclose(estimate.occupancy(range(5)).estimate[0], STEPS)
    assert_allclose(estimate.cumulative_hazard(5).estimate[0, 0], [1 / 4 + 1 / 2, 1 / 2, 1])
    areas = estimate.time_in_state(4.5)
    assert_allclose(areas.estimate[0], [1, 1, 1, 1, 0.5] @ STEPS)
    assert_allclose(areas.sum([0, 1, 2]).draws, 4.5)


def test_a_cycle_at_visits_is_refused():
    with pytest.raises(ms.ModelError, match="obstype='continuous'"):
        ms.npmle(EDGES, ms.Panel(ROWS))


def test_the_prothrombin_trial_as_in_r():
    """survival 3.5.3's survfit from state 1, without the patients who have a stay of no length."""
    rows = shared("data/prothr.csv")
    rows = rows[~rows["id"].isin(rows.query("Tstart == Tstop")["id"])]
    panel = ms.Panel.from_intervals(rows, "id", start="Tstart", stop="Tstop")
    estimate = ms.npmle([(1, 2), (2, 1), (1, 3), (2, 3)], panel)
    expected = [
        [0.70972783, 0.143567362, 0.14670481],
        [0.53500886, 0.152051582, 0.31293956],
        [0.30221818, 0.031001631, 0.66678019],
    ]
    assert_allclose(estimate.occupancy([365, 1000, 3000], state=1).estimate[0], expected, atol=1e-7)
    days = estimate.time_in_state(3000, state=1).estimate[0]
    assert_allclose(days, [1477.657298, 345.216883, 1177.125819], rtol=1e-7)


def test_a_stratum_that_changes_warns():
    panel = ms.Panel(ROWS.assign(late=ROWS["time"] > 0), obstype="continuous")
    with pytest.warns(ms.DataWarning, match="'late' changes during the follow-up of 2 subjects"):
        ms.npmle(EDGES, panel, strata="late")
