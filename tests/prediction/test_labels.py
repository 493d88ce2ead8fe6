"""Profiles, strata and subjects are joined by their labels, whatever their order."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

from weibull_paths import simulate

EDGE = (0, 1)


@pytest.fixture(scope="module")
def trial():
    treated = np.arange(200) % 2 == 0
    frame = simulate({EDGE: (1, 4.0)}, range(6), 200, 1, exact=[1], speed=np.exp(-1.0 * treated))
    panel = ms.Panel(frame.assign(treated=treated[frame["subject"]]), exact=[1])
    fit = ms.Model({EDGE: ms.Exponential("treated")}, panel).fit_ml()
    yield fit, ms.npmle([EDGE], panel, strata="treated"), panel
    plt.close("all")


def last_step(ax):
    steps = [line for line in ax.lines if "steps" in line.get_drawstyle()]
    return steps[0].get_xdata()[-1], steps[0].get_ydata()[-1]


def alive(panel, treated, time):
    rows = panel.frame.query("treated == @treated")
    return 1 - ((rows["state"] == 1) & (rows["time"] <= time)).sum() / rows["subject"].nunique()


@pytest.mark.parametrize("order", [[True, False], [False, True], [1, 0], [True]])
def test_each_panel_has_its_own_arms_steps(trial, order):
    fit, steps, panel = trial
    axes = np.ravel(fit.occupancy([0, 4], {"treated": order}).plot(npmle=steps, prob=None))
    for ax, treated in zip(axes, order, strict=True):
        assert last_step(ax) == pytest.approx((4, alive(panel, treated, 4)), abs=1e-3)


def test_the_steps_follow_a_selection_and_the_start(trial):
    fit, steps, panel = trial
    curves = fit.occupancy([0, 2], {"treated": [False, True]}, start=2, since_start=True)
    wanted = alive(panel, True, 4) / alive(panel, True, 2)
    ax = curves.sel(profile=1).plot(npmle=steps, prob=None)
    assert last_step(ax) == pytest.approx((2, wanted), abs=1e-3)
    with pytest.raises(ms.ModelError, match="each value of 'treated'"):
        fit.occupancy([0, 4]).plot(npmle=steps, prob=None)


def test_a_contrast_by_value(trial):
    fit = trial[0]
    wanted = np.subtract(*(fit.survival(3, {"treated": t}).estimate.item() for t in (True, False)))
    for order in ([True, False], [False, True]):
        found = fit.survival(3, {"treated": order}).contrast(True, False)
        assert found.estimate.item() == pytest.approx(wanted)
    labelled = pd.DataFrame({"treated": [1, 0]}, [1, 0])
    assert fit.survival(3, labelled).contrast(1, 0).estimate.item() == pytest.approx(wanted)
    with pytest.warns(ms.FitWarning, match="picks those in which 'treated' is 0, 1"):
        found = fit.survival(3, {"treated": [1, 0]}).contrast(1, 0)
    assert found.estimate.item() == pytest.approx(-wanted)
