"""Starts on an age scale with delayed entry, against Gompertz's closed form."""

import numpy as np
import pytest

import pymc_ms as ms

from support import frame_of

ROWS = frame_of([(50, "alive"), (70, "dead")], [(60, "alive"), (85, "alive")])
PANEL = ms.Panel(ROWS, exact=["dead"], origin=0)


def known(clock):
    return ms.Model({("alive", "dead"): ms.Gompertz(1e-4, 0.08, clock=clock)}, PANEL).at({})


def survival(first, last):
    return np.exp(-1e-4 / 0.08 * (np.exp(0.08 * last) - np.exp(0.08 * first)))


def test_a_restarted_clock_warns_and_both_remedies_work():
    with pytest.warns(ms.FitWarning, match="state='alive' and duration=60"):
        restarted = known("reset").survival([80], start=60)
    assert restarted.estimate.item() == pytest.approx(survival(0, 20))
    since_birth = {"start": 60, "state": "alive", "duration": 60}
    for value in (
        known("forward").survival([80], start=60).estimate,
        known("reset").survival([80], **since_birth).estimate,
        known("reset").occupancy([80], **since_birth).estimate.sel(state="alive"),
        1 - known("reset").first_passage([80], **since_birth).estimate.sel(state="dead"),
    ):
        assert value.item() == pytest.approx(survival(60, 80))
    meant = known("reset").survival([80], start=60, state="alive", duration=0)
    assert meant.estimate.equals(restarted.estimate)


def test_time_before_anyone_entered_warns_unless_it_is_asked_for():
    with pytest.warns(ms.FitWarning, match="no subject entered the study until 50"):
        known("forward").survival([10], since_start=True)
    assert known("forward").survival([10], start=0).estimate.item() == pytest.approx(
        survival(0, 10)
    )
